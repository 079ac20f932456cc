/* The trapezoid step of cohorts whose flows form no cycle, with its integrals, in one sweep over memory.
 *
 * Row i is one compartment: x = (z + sum of gains) / (1 + sum of losses). A loss is a scalar times an array over the
 * cohorts, and a gain is that times the x of an earlier row.
 */
#ifndef MK_ROWS_H
#define MK_ROWS_H

#include "operations.h"

#define EACH_VECTOR _Pragma("GCC unroll 4") for (int v = 0; v < GROUP; v++)

typedef struct {
    int losses, gains, sums; /* its terms, in this order */
    vec *x;                  /* null if nothing reads it */
} Row;

typedef struct {
    int tabulated;     /* whether its array is among the tables or among the spreads */
    intptr_t offset;   /* of its array there */
    double *number;    /* for each lane: the scalar, or where the sum of array times x goes */
    const vec *source; /* the x of a gain */
} Term;

typedef struct {
    const vec *spreads, *tables, *z;
    vec *next;
    intptr_t spacing, count; /* from row to row, and in each, in vectors */
    double reach;            /* the next z is x + reach*(x - z) */
    int lane;
} Sweep;

#define FEW 3        /* the most sums in a row; common rows are compiled apart, with their terms in registers */
#define ROW_BLOCK 64 /* vectors that pass through all rows together, so that x is still in cache when it is read */
#define EACH_TERM(count) _Pragma("GCC unroll 3") for (int k = 0; k < count; k++)
#define ARRAY(term) (((term).tabulated ? sweep.tables : sweep.spreads) + (term).offset)
#define RATE(term, k) ((few ? scalars[k] : splat((term).number[sweep.lane])) * (few ? arrays[k] : ARRAY(term))[j + v])

MK_INLINE void advance_row(const Sweep sweep, const Term *loss, vec *kept, const intptr_t first, intptr_t stop,
                           const int losses, const int gains, const int sums, const int few) {
    const Term *gain = loss + losses, *sum = gain + gains;
    const vec *arrays[2 * FEW], *sources[FEW], *weights[FEW] = {0};
    vec scalars[2 * FEW], totals[FEW] = {0};
    if (few) {
        EACH_TERM(losses) arrays[k] = ARRAY(loss[k]), scalars[k] = splat(loss[k].number[sweep.lane]);
        EACH_TERM(gains) arrays[FEW + k] = ARRAY(gain[k]), scalars[FEW + k] = splat(gain[k].number[sweep.lane]);
        EACH_TERM(gains) sources[k] = gain[k].source;
    }
    EACH_TERM(sums) weights[k] = ARRAY(sum[k]);
    const double back = 1 / (1 + sweep.reach);
    vec d[GROUP], left, right, all;
    /* One division serves four vectors, and it starts a group ahead: otherwise everything would wait for it. */
#define DIVIDE(start)                                                \
    do {                                                             \
        const intptr_t j = start;                                    \
        EACH_VECTOR d[v] = splat(1);                                 \
        EACH_TERM(losses) EACH_VECTOR d[v] += RATE(loss[k], k);      \
        left = d[0] * d[1], right = d[2] * d[3];                     \
        all = (1 + sweep.reach) / (left * right);                    \
    } while (0)
    DIVIDE(first);
    for (intptr_t j = first, ahead = j + GROUP; j < stop; j = ahead, ahead += GROUP) {
        const vec over_left = all * right, over_right = all * left;
        vec old[GROUP], x[GROUP] = {d[1] * over_left, d[0] * over_left, d[3] * over_right, d[2] * over_right};
        if (ahead < stop) DIVIDE(ahead);
        EACH_VECTOR {
            vec people = old[v] = sweep.z[j + v];
            EACH_TERM(gains) people += RATE(gain[k], FEW + k) * (few ? sources[k] : gain[k].source)[j + v];
            x[v] *= people; /* which leaves (1 + reach) times x */
        }
        EACH_TERM(sums) EACH_VECTOR totals[k] += weights[k][j + v] * x[v];
        if (kept) EACH_VECTOR kept[j + v] = x[v] * back;
        EACH_VECTOR sweep.next[j + v] = x[v] - sweep.reach * old[v];
    }
    EACH_TERM(sums) sum[k].number[sweep.lane] = (first ? sum[k].number[sweep.lane] : 0) + vsum(totals[k]) * back;
}

#define SHAPE(losses, gains, sums) ((losses) << 4 | (gains) << 2 | (sums))
#define ROW_CASE(losses, gains, sums)                                          \
    case SHAPE(losses, gains, sums):                                           \
        advance_row(sweep, term, row->x, first, stop, losses, gains, sums, 1); \
        break;
#define ROW_CASES(losses, gains) ROW_CASE(losses, gains, 0) ROW_CASE(losses, gains, 1) ROW_CASE(losses, gains, 2)

MK_INLINE void advance_rows(const Row *rows, int n, const Term *terms, const Sweep *whole) {
    for (intptr_t first = 0, stop; first < whole->count; first = stop) {
        Sweep sweep = *whole;
        const Term *term = terms;
        stop = n > 1 && first + ROW_BLOCK < sweep.count ? first + ROW_BLOCK : sweep.count;
        for (const Row *row = rows; row < rows + n; row++, sweep.z += sweep.spacing, sweep.next += sweep.spacing) {
            switch ((row->losses | row->gains) > FEW ? -1 : SHAPE(row->losses, row->gains, row->sums)) {
                ROW_CASES(1, 0) ROW_CASES(2, 0) ROW_CASES(3, 0)
                ROW_CASES(0, 1) ROW_CASES(1, 1) ROW_CASES(2, 1) ROW_CASES(1, 2)
            default:
                advance_row(sweep, term, row->x, first, stop, row->losses, row->gains, row->sums, 0);
            }
            term += row->losses + row->gains + row->sums;
        }
    }
}

#endif
