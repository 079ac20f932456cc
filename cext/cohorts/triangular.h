/* Solves (1 - q A) X = Z by forward substitution, when the flows on a clock form no cycle and A is lower triangular.
 *
 * Each cohort has a system of its own, with one row for each density:
 *
 *     x_i = (z_i + sum of terms times x_j, j < i) / (diagonal_i + sum of terms),
 *
 * where a term is a scalar times a table over the cohorts. A band of a contact matrix is a term like any other, in the
 * stretches that its window covers. A group of cohorts goes through all rows, its linear integrals and its next Z
 * while it is in registers, so memory is read once. cohorts.pxd documents the structs.
 */
#ifndef MK_TRIANGULAR_H
#define MK_TRIANGULAR_H

#include "common/machine.h"

enum TermKind { DIAGONAL, OFF_DIAGONAL, UNIFORM_OFF_DIAGONAL, INTEGRAL, TERM_KINDS };

typedef struct { int terms[TERM_KINDS]; intptr_t offset; const double *diagonal; vec *x, *kept; } Row;
typedef struct { intptr_t offset; const double *scalar; vec *operand; } Term;
typedef struct { intptr_t stop; const Row *rows; const Term *terms; } Stretch;
typedef struct { const vec *tables, *z; vec *next; intptr_t count; double extension; int lane; } Operands;

/* top/d for the four vectors of a group, with one division by their product. */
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

/* The first `n` rows. The next Z is (1 + extension) X - extension Z, so the rows hold (1 + extension) X, which saves a
 * product. The scalars of the terms that read them are divided by that factor. */
static __attribute__((noinline)) void solve_rows(const Stretch *stretch, int n, const Operands *pass) {
    const intptr_t lane = pass->lane;
    const double extension = pass->extension, top = 1 + extension;
    for (intptr_t j = 0; j < pass->count; j += GROUP) {
        stretch += j == stretch->stop;
        const vec *tables = pass->tables + j, *now = pass->z + j;
        vec *ahead = pass->next + j;
        const Term *term = stretch->terms;
        for (const Row *row = stretch->rows, *end = row + n; row < end; row++) {
            const vec *z = OPAQUE(now + row->offset);
            vec d[GROUP], factors[GROUP], x[GROUP], *out;
            if (row->terms[DIAGONAL]) {
                WITH_TERM, diagonal = splat(row->diagonal[lane]);
                EACH_VECTOR d[v] = diagonal + scalar * table[v];
                term++;
                EACH_TERM(row->terms[DIAGONAL] - 1) {
                    WITH_TERM;
                    EACH_VECTOR d[v] += scalar * table[v];
                }
                end_division(begin_division(top, d), d, factors);
            } else {
                EACH_VECTOR factors[v] = splat(top / row->diagonal[lane]);
            }
            EACH_VECTOR x[v] = z[v];
            EACH_TERM(row->terms[OFF_DIAGONAL]) {
                WITH_TERM;
                EACH_VECTOR x[v] += table[v] * term->operand[v] * scalar;
            }
            EACH_TERM(row->terms[UNIFORM_OFF_DIAGONAL]) EACH_VECTOR x[v] += term->scalar[lane] * term->operand[v];
            EACH_VECTOR x[v] *= factors[v];
            if ((out = row->x)) EACH_VECTOR out[v] = x[v];
            z = OPAQUE(z), out = OPAQUE(ahead + row->offset);
            EACH_VECTOR d[v] = x[v] - extension * z[v];
            EACH_VECTOR out[v] = d[v];
            EACH_TERM(row->terms[INTEGRAL]) {
                WITH_TERM;
                *term->operand += scalar * (table[0] * x[0] + table[1] * x[1] + table[2] * x[2] + table[3] * x[3]);
            }
            if (row->kept) {
                out = OPAQUE(row->kept + j);
                EACH_VECTOR out[v] = x[v] * (1 / top);
            }
        }
    }
}

/* The same for one row without bands, compiled for each number of terms so that all scalars stay in registers.
 * It is kept beside solve_rows for speed alone: without it a sweep of the sei model takes 1.4 times as long. */
#define FEW 3
#define EACH_OF(count) _Pragma("GCC unroll 3") for (int k = 0; k < count; k++)

MK_INLINE void solve_shaped(const Stretch *stretch, const Operands pass, const int losses, const int sums) {
    const Term *loss = stretch->terms, *sum = loss + losses;
    const vec *rates[FEW], *weights[FEW], diagonal = splat(stretch->rows->diagonal[pass.lane]);
    vec scalars[FEW], totals[FEW] = {0}, d[GROUP];
    Division division;
    EACH_OF(losses) rates[k] = pass.tables + loss[k].offset, scalars[k] = splat(loss[k].scalar[pass.lane]);
    EACH_OF(sums) weights[k] = pass.tables + sum[k].offset;
    /* The division starts a group ahead, since there is no other row to work on while it lasts. */
#define DIVIDE(j)                                                         \
    do {                                                                  \
        EACH_VECTOR d[v] = diagonal;                                      \
        EACH_OF(losses) EACH_VECTOR d[v] += scalars[k] * rates[k][j + v]; \
        division = begin_division(1 + pass.extension, d);                 \
    } while (0)
    DIVIDE(0);
    for (intptr_t j = 0, ahead = GROUP; j < pass.count; j = ahead, ahead += GROUP) {
        vec old[GROUP], x[GROUP];
        end_division(division, d, x);
        if (ahead < pass.count) DIVIDE(ahead);
        EACH_VECTOR x[v] *= old[v] = pass.z[j + v];
        EACH_OF(sums) EACH_VECTOR totals[k] += weights[k][j + v] * x[v];
        EACH_VECTOR pass.next[j + v] = x[v] - pass.extension * old[v];
    }
    EACH_OF(sums) *sum[k].operand = sum[k].scalar[pass.lane] * totals[k];
}

#define SHAPE(losses, sums) \
    case (FEW + 1) * losses + sums: solve_shaped(stretch, *pass, losses, sums); break;
#define SHAPES(losses) SHAPE(losses, 0) SHAPE(losses, 1) SHAPE(losses, 2) SHAPE(losses, 3)

MK_INLINE void solve_single_row(const Stretch *stretch, const Operands *pass) {
    const int *terms = stretch->rows->terms;
    switch ((FEW + 1) * terms[DIAGONAL] + terms[INTEGRAL]) { SHAPES(0) SHAPES(1) SHAPES(2) SHAPES(3) }
}

#endif
