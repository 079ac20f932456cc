/* Taylor series of a system of equations, with one point in each lane. ode.pxd documents the structs.
 *
 * A series is POWERS groups of vectors. Its variable is the time over `unit`, a likely step, so that nothing overflows.
 */
#ifndef MK_SERIES_H
#define MK_SERIES_H

#include "common/machine.h"

#define POWERS 21 /* odd, which spreads the series over the cache */

enum RuleKind { COMBINATION, INTEGRAL, PRODUCT, QUOTIENT };

typedef struct {
    const vec *factor, *series;
    double first;
} Addend;

typedef struct {
    int kind, counts[2];
    int uniform;
    vec *out;
    const vec *a, *b;
    Addend *addends;
} Recurrence;

/* For each k from `first` to below `stop`: order k + 1 of each integral, and order k of every other series.
 *
 * Product c = a*b:   c[k] = sum of a[j]*b[k - j] over 0 <= j <= k
 * Quotient c = a/b:  c[k] = (a[k] - sum of c[j]*b[k - j] over 0 <= j < k) / b[0]
 * Integral c' = a:   c[k + 1] = a[k]*unit/(k + 1)
 */
static __attribute__((noinline)) void recur(const Recurrence *rules, int count, int first, int stop, const vec *unit) {
    for (intptr_t k = first; k < stop; k++) {
        const intptr_t at = k * GROUP, later = k > 0;
        const double share = 1.0 / (k + 1);
        vec step[GROUP];
        EACH_VECTOR step[v] = unit[v] * share;
        for (const Recurrence *rule = rules; rule < rules + count; rule++) {
            vec x[GROUP] = {0}, *out = OPAQUE(rule->out + at);
            if (rule->kind <= INTEGRAL) {
                const Addend *addend = rule->addends;
#define ADD_UP(factor)                                             \
    for (int left = rule->counts[later]; left; left--, addend++) { \
        const vec *series = OPAQUE(addend->series + at);           \
        EACH_VECTOR x[v] += factor * series[v];                    \
    }
                if (rule->uniform)
                    ADD_UP(addend->first)
                else
                    ADD_UP(addend->factor[v])
                if (rule->kind == INTEGRAL)
                    EACH_VECTOR out[GROUP + v] = x[v] * step[v];
                else
                    EACH_VECTOR out[v] = x[v];
                continue;
            }
            /* The newest orders come last, so that the sum need not wait for them. */
            const vec *a = rule->kind == PRODUCT ? rule->a : rule->out, *b = rule->b, *newest = OPAQUE(b + at);
            const vec *rising = a + GROUP, *falling = newest - GROUP;
            vec y[GROUP] = {0};
            for (; falling > b + GROUP; rising += 2 * GROUP, falling -= 2 * GROUP)
                EACH_VECTOR x[v] += rising[v] * falling[v], y[v] += rising[GROUP + v] * falling[v - GROUP];
            if (falling > b) EACH_VECTOR x[v] += rising[v] * falling[v];
            if (k) EACH_VECTOR y[v] += a[v] * newest[v];
            a = OPAQUE(rule->a + at);
            if (rule->kind == PRODUCT)
                EACH_VECTOR out[v] = (x[v] + a[v] * b[v]) + y[v];
            else
                EACH_VECTOR out[v] = (a[v] - (x[v] + y[v])) / b[v];
        }
    }
}

/* A series of the given order and its derivative, at `x`. */
MK_INLINE void sum_series(const vec *series, int order, const vec *x, vec *values, vec *slopes) {
    const vec *term = series + order * GROUP;
    vec value[GROUP], slope[GROUP] = {0};
    EACH_VECTOR value[v] = term[v];
    while (term > series) {
        term -= GROUP;
        EACH_VECTOR slope[v] = slope[v] * x[v] + value[v], value[v] = value[v] * x[v] + term[v];
    }
    EACH_VECTOR values[v] = value[v], slopes[v] = slope[v];
}

/* One vector of a series at `x`. Even and odd orders are summed side by side, which halves the latency. */
MK_INLINE vec value_of_series(const vec *series, int order, vec x) {
    const vec *term = series + (order & ~1) * GROUP, square = x * x;
    vec even = term[0], odd = order & 1 ? term[GROUP] : splat(0);
    while (term > series) {
        term -= 2 * GROUP;
        even = even * square + term[0], odd = odd * square + term[GROUP];
    }
    return odd * x + even;
}

/* The binary logarithm of a positive number, too small by up to 0.09, and its inverse: the bits, read as an integer. */
MK_INLINE vec rough_log2(vec x) { return ((vec)((ubits)x >> 32 | (ubits)splat(0x1p52)) - 0x1p52) * 0x1p-20 - 1023; }
MK_INLINE vec rough_exp2(vec x) { return (vec)((ubits)(x * 0x1p20 + (0x1p52 + 1023 * 0x1p20)) << 32); }
/* 1/x, too large by up to an eighth. */
MK_INLINE vec rough_reciprocal(vec x) { return vabs((vec)((ubits)splat(0x1p1023) - (ubits)x)); }

#endif
