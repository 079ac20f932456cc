/* The trapezoid step of cohorts whose flows form no cycle, with its integrals, in one sweep over memory.
 *
 * A row is one compartment: x = (z + sum of gains) / (diagonal + sum of losses). A loss is a scalar times a table, and
 * a gain is that, or a scalar alone, times the x of an earlier row. Each group of cohorts passes through all rows while
 * it is in registers. A band of a contact matrix is a term like any other, in the stretches that its window covers.
 */
#ifndef MK_ROWS_H
#define MK_ROWS_H

#include "common/machine.h"

enum { LOSS, GAIN, EVEN_GAIN, SUM, KINDS };

typedef struct {
    int terms[KINDS];       /* how many it has of each kind, in this order */
    intptr_t offset;        /* of its z, in vectors */
    const double *diagonal; /* like every scalar, one for each lane */
    vec *x;                 /* room for one group, or null if no later row reads it */
    vec *kept;              /* room for all cohorts, or null if no program reads them */
} Row;

typedef struct {
    intptr_t offset; /* of its table, as if that began with the youngest cohort */
    const double *scalar;
    vec *other; /* the x that a gain takes, or the partial sums */
} Term;

typedef struct { /* cohorts that have the same terms */
    intptr_t stop;
    const Row *rows;
    const Term *terms;
} Stretch;

typedef struct {
    const vec *tables, *z;
    vec *next;
    intptr_t count; /* vectors */
    double reach;   /* the next z is x + reach*(x - z) */
    int lane;
} Sweep;

/* One division serves the four vectors of a group. */
typedef struct { vec left, right, all; } Division;

MK_INLINE Division begin_division(double top, const vec *d) {
    const vec left = d[0] * d[1], right = d[2] * d[3];
    return (Division){left, right, top / (left * right)};
}

MK_INLINE void end_division(Division division, const vec *d, vec *quotients) {
    const vec over_left = division.all * division.right, over_right = division.all * division.left;
    quotients[0] = d[1] * over_left, quotients[1] = d[0] * over_left;
    quotients[2] = d[3] * over_right, quotients[3] = d[2] * over_right;
}

#define EACH_TERM(count) for (int left = count; left; left--, term++)
#define WITH_TERM const vec *table = OPAQUE(tables + term->offset), scalar = splat(term->scalar[lane])

/* The first `n` rows. They hold (1 + reach) times x, which the scalars of gains and sums allow for. */
static __attribute__((noinline)) void advance_rows(const Stretch *stretch, int n, const Sweep *sweep) {
    const intptr_t lane = sweep->lane;
    const double reach = sweep->reach, top = 1 + reach;
    for (intptr_t j = 0; j < sweep->count; j += GROUP) {
        stretch += j == stretch->stop;
        const vec *tables = sweep->tables + j, *now = sweep->z + j;
        vec *ahead = sweep->next + j;
        const Term *term = stretch->terms;
        for (const Row *row = stretch->rows, *end = row + n; row < end; row++) {
            const vec *z = OPAQUE(now + row->offset);
            vec d[GROUP], factors[GROUP], x[GROUP], *out;
            if (row->terms[LOSS]) {
                WITH_TERM, diagonal = splat(row->diagonal[lane]);
                EACH_VECTOR d[v] = diagonal + scalar * table[v];
                term++;
                EACH_TERM(row->terms[LOSS] - 1) {
                    WITH_TERM;
                    EACH_VECTOR d[v] += scalar * table[v];
                }
                end_division(begin_division(top, d), d, factors);
            } else {
                EACH_VECTOR factors[v] = splat(top / row->diagonal[lane]);
            }
            EACH_VECTOR x[v] = z[v];
            EACH_TERM(row->terms[GAIN]) {
                WITH_TERM;
                EACH_VECTOR x[v] += table[v] * term->other[v] * scalar;
            }
            EACH_TERM(row->terms[EVEN_GAIN]) EACH_VECTOR x[v] += term->scalar[lane] * term->other[v];
            EACH_VECTOR x[v] *= factors[v];
            if ((out = row->x)) EACH_VECTOR out[v] = x[v];
            z = OPAQUE(z), out = OPAQUE(ahead + row->offset);
            EACH_VECTOR d[v] = x[v] - reach * z[v];
            EACH_VECTOR out[v] = d[v];
            EACH_TERM(row->terms[SUM]) {
                WITH_TERM;
                *term->other += scalar * (table[0] * x[0] + table[1] * x[1] + table[2] * x[2] + table[3] * x[3]);
            }
            if (row->kept) {
                out = OPAQUE(row->kept + j);
                EACH_VECTOR out[v] = x[v] * (1 / top);
            }
        }
    }
}

/* A clock with one row, no bands and FEW terms of each kind is compiled apart, with all its scalars in registers. */
#define FEW 3
#define EACH_OF(count) _Pragma("GCC unroll 3") for (int k = 0; k < count; k++)

MK_INLINE void advance_shaped(const Stretch *stretch, const Sweep sweep, const int losses, const int sums) {
    const Term *loss = stretch->terms, *sum = loss + losses;
    const vec *rates[FEW], *weights[FEW], diagonal = splat(stretch->rows->diagonal[sweep.lane]);
    vec scalars[FEW], totals[FEW] = {0}, d[GROUP];
    Division division;
    EACH_OF(losses) rates[k] = sweep.tables + loss[k].offset, scalars[k] = splat(loss[k].scalar[sweep.lane]);
    EACH_OF(sums) weights[k] = sweep.tables + sum[k].offset;
    /* The division starts a group ahead: no other row gives work to do while it lasts. */
#define DIVIDE(j)                                                         \
    do {                                                                  \
        EACH_VECTOR d[v] = diagonal;                                      \
        EACH_OF(losses) EACH_VECTOR d[v] += scalars[k] * rates[k][j + v]; \
        division = begin_division(1 + sweep.reach, d);                    \
    } while (0)
    DIVIDE(0);
    for (intptr_t j = 0, ahead = GROUP; j < sweep.count; j = ahead, ahead += GROUP) {
        vec old[GROUP], x[GROUP];
        end_division(division, d, x);
        if (ahead < sweep.count) DIVIDE(ahead);
        EACH_VECTOR x[v] *= old[v] = sweep.z[j + v];
        EACH_OF(sums) EACH_VECTOR totals[k] += weights[k][j + v] * x[v];
        EACH_VECTOR sweep.next[j + v] = x[v] - sweep.reach * old[v];
    }
    EACH_OF(sums) *sum[k].other = sum[k].scalar[sweep.lane] * totals[k];
}

#define SHAPE(losses, sums) \
    case 4 * losses + sums: advance_shaped(stretch, *sweep, losses, sums); break;
#define SHAPES(losses) SHAPE(losses, 0) SHAPE(losses, 1) SHAPE(losses, 2) SHAPE(losses, 3)

MK_INLINE void advance_lone_row(const Stretch *stretch, const Sweep *sweep) {
    switch (4 * stretch->rows->terms[LOSS] + stretch->rows->terms[SUM]) { SHAPES(0) SHAPES(1) SHAPES(2) SHAPES(3) }
}

#endif
