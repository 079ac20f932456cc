/* The cohorts of a cell as a queue that is multiplied by one matrix at every step, at a cost that ignores its length.
 *
 * A window lasts as many steps as the cell has cohorts. Those who were there when it began are stored as they were
 * then, and P, the product of the window's propagators, brings one up to date when it leaves. Those who came since
 * are stored as they arrived, and their sum W is kept up to date. The cell's totals are P times the sum of the former
 * that remain, plus W. When the window ends, the newcomers catch up from last to first, with the products taken
 * backwards. Nothing is subtracted and no matrix inverted, so small totals keep their relative accuracy.
 *
 * A block is LANES neighbouring cells with equally many cohorts. cells.pxd documents the fields. */
#ifndef MK_QUEUES_H
#define MK_QUEUES_H

#include "common/simd.h"

typedef struct { int row, column; } Entry;
typedef struct { int result, left, right; } Product;
typedef struct { int size, entry_count, product_count; const Entry *entries; const Product *products; } Pattern;
typedef struct { vec *product, *newcomers, *queue, *log; int cells, cohorts, head; } Block;
typedef struct {
    Pattern pattern;
    Block *blocks;
    int block_count, stride;
    vec *totals, *leaving, *scratch;
    double *newborn;
    double trace;
} Queues;

/* Up to this many densities, full and triangular patterns have code of their own, which keeps matrices in registers. */
#define SMALL 5
enum { SPARSE, TRIANGULAR, FULL };
typedef struct { int kind, size, entries; const Pattern *pattern; } Shape;

#ifndef UNROLL
#define UNROLL _Pragma("GCC unroll 25")
#endif
#define EACH(i, count) for (int i = 0; i < (count); i++)
/* Unrolled where the count is a constant. */
#define EACH_OF(shape, i, count, ...) \
    { if (shape.kind == SPARSE) EACH(i, count) { __VA_ARGS__; } else UNROLL EACH(i, count) { __VA_ARGS__; } }

MK_INLINE int row_length(Shape s, int i) { return s.kind == FULL ? s.size : i + 1; }
MK_INLINE int place(Shape s, int i, int j) { return (s.kind == FULL ? i * s.size : i * (i + 1) / 2) + j; }

/* y = M x */
MK_INLINE void apply(Shape s, const vec *M, const vec *x, vec *restrict y) {
    if (s.kind == SPARSE) {
        const Entry *entry = s.pattern->entries;
        for (int i = 0, e = 0; i < s.size; i++) {
            vec sum = splat(0);
            for (; e < s.entries && entry[e].row == i; e++) sum += M[e] * x[entry[e].column];
            y[i] = sum;
        }
        return;
    }
    UNROLL EACH(i, s.size) {
        vec sum = M[place(s, i, 0)] * x[0];
        UNROLL EACH(j, s.size) if (j && j < row_length(s, i)) sum += M[place(s, i, j)] * x[j];
        y[i] = sum;
    }
}

/* C = A B */
MK_INLINE void multiply(Shape s, const vec *A, const vec *B, vec *restrict C) {
    if (s.kind == SPARSE) {
        const Product *p = s.pattern->products, *end = p + s.pattern->product_count;
        EACH(e, s.entries) {
            vec sum = splat(0);
            for (; p < end && p->result == e; p++) sum += A[p->left] * B[p->right];
            C[e] = sum;
        }
        return;
    }
    UNROLL EACH(i, s.size) UNROLL EACH(j, s.size) if (j < row_length(s, i)) {
        vec sum = A[place(s, i, j)] * B[place(s, j, j)];
        UNROLL EACH(k, s.size)
            if (k != j && k < row_length(s, i) && j < row_length(s, k)) sum += A[place(s, i, k)] * B[place(s, k, j)];
        C[place(s, i, j)] = sum;
    }
}

MK_INLINE void set_identity(const Pattern *pattern, vec *M, int stride) {
    EACH(e, pattern->entry_count) EACH(b, stride)
        M[e * stride + b] = splat(pattern->entries[e].row == pattern->entries[e].column);
}

/* Two matrices and four vectors of work space, on the stack if they are small. */
#define SCRATCH(s, q)                                                                        \
    vec local[2 * SMALL * SMALL + 4 * SMALL], *M = s.kind == SPARSE ? q->scratch : local;    \
    vec *next = M + s.entries, *x = next + s.entries, *y = x + s.size, *z = y + s.size, *carry = z + s.size

/* Bring the newcomers up to date if they are `behind`, and store with each the sum of those who leave after it. */
MK_INLINE void begin_window(Shape s, const Queues *q, Block *b, int behind) {
    SCRATCH(s, q);
    (void)z, (void)carry;
    set_identity(s.pattern, b->product, 1);
    EACH_OF(s, e, s.entries, M[e] = b->product[e])
    EACH_OF(s, i, s.size, y[i] = splat(0))
    for (intptr_t k = b->cohorts - 1; k >= 0; k--) {
        vec *cohort = b->queue + 2 * s.size * k;
        if (behind) {
            apply(s, M, cohort, x);
            EACH_OF(s, i, s.size, cohort[i] = x[i])
            multiply(s, M, b->log + s.entries * k, next);
            EACH_OF(s, e, s.entries, M[e] = next[e])
        }
        EACH_OF(s, i, s.size, cohort[s.size + i] = y[i]; y[i] += cohort[i])
    }
    if (behind) EACH_OF(s, i, s.size, b->newcomers[i] = splat(0))
    b->head = 0;
}

MK_INLINE void renew_windows(Shape s, const Queues *q) {
    for (Block *b = q->blocks; b < q->blocks + q->block_count; b++)
        if (b->log && b->head == b->cohorts) begin_window(s, q, b, 1);
}

/* Each lane gets the value of the one before, the first that of `carry`, and those past `cells` get 0. */
MK_INLINE vec shifted(vec x, vec carry, int cells) {
    vec result, index;
    EACH_LANE result[l] = x[l ? l - 1 : 0], index[l] = l;
    return if_less(index, splat(cells), if_less(index, splat(1), carry, result), splat(0));
}

MK_INLINE void advance_as(Shape s, Queues *q, const vec *propagator) {
    const int stride = q->stride;
    renew_windows(s, q);
    SCRATCH(s, q);
    EACH_OF(s, i, s.size, carry[i] = splat(q->newborn[i]))
    EACH(index, q->block_count) {
        const Block b = q->blocks[index];
        vec *cohort = b.queue + 2 * s.size * (intptr_t)b.head, *leaving = q->leaving + index;
        EACH_OF(s, e, s.entries, M[e] = propagator[e * stride + index])
        if (b.log) {
            vec *logged = b.log + s.entries * (intptr_t)b.head;
            EACH_OF(s, e, s.entries, logged[e] = M[e]; __builtin_prefetch(logged + s.entries + e, 1))
        }
        apply(s, M, b.newcomers, z);
        if (b.cohorts) {
            multiply(s, M, b.product, next);
            EACH_OF(s, e, s.entries, b.product[e] = next[e])
            apply(s, next, cohort, x), apply(s, next, cohort + s.size, y);
            EACH_OF(s, i, s.size, __builtin_prefetch(cohort + 2 * (s.size + i), 1))
            q->blocks[index].head++;
        } else EACH_OF(s, i, s.size, x[i] = y[i] = splat(0))
        EACH_OF(s, i, s.size,
            const vec arriving = shifted(x[i], carry[i], b.cells), newcomers = z[i] + arriving;
            leaving[i * stride] = x[i];
            carry[i] = splat(((const double *)(leaving + i * stride))[b.cells - 1]);
            cohort[i] = arriving, b.newcomers[i] = newcomers;
            q->totals[i * stride + index] = y[i] + newcomers + q->trace * x[i])
    }
}

MK_INLINE Shape any_shape(const Queues *q) {
    return (Shape){SPARSE, q->pattern.size, q->pattern.entry_count, &q->pattern};
}

#define AS_SHAPE(kind, size, entries) \
    if (n == size && count == entries) return advance_as((Shape){kind, size, entries, &q->pattern}, q, propagator);

/* One step: the propagator, and then the oldest cohort of each cell moves on to the next.
 * The plan fills a small pattern up to a triangle or a square, so the count of its entries tells which. */
static void advance_queues(Queues *q, const vec *propagator) {
    const int n = q->pattern.size, count = q->pattern.entry_count;
    AS_SHAPE(TRIANGULAR, 1, 1) AS_SHAPE(TRIANGULAR, 2, 3) AS_SHAPE(TRIANGULAR, 3, 6) AS_SHAPE(TRIANGULAR, 4, 10)
    AS_SHAPE(TRIANGULAR, 5, 15) AS_SHAPE(FULL, 2, 4) AS_SHAPE(FULL, 3, 9) AS_SHAPE(FULL, 4, 16) AS_SHAPE(FULL, 5, 25)
    advance_as(any_shape(q), q, propagator);
}

static void begin_queues(Queues *q) { EACH(index, q->block_count) begin_window(any_shape(q), q, q->blocks + index, 0); }

/* The totals after the half step `pending`, with a trace of the cohorts that are about to arrive. */
static void restart_queues(Queues *q, const vec *pending) {
    const Shape s = any_shape(q);
    renew_windows(s, q);
    SCRATCH(s, q);
    EACH(i, s.size) carry[i] = splat(q->newborn[i]);
    EACH(index, q->block_count) {
        const Block b = q->blocks[index];
        const vec *cohort = b.queue + 2 * s.size * (intptr_t)b.head;
        EACH(e, s.entries) M[e] = pending[e * q->stride + index];
        apply(s, M, b.newcomers, z);
        EACH(i, s.size) x[i] = y[i] = splat(0);
        if (b.head < b.cohorts) {
            multiply(s, M, b.product, next);
            apply(s, next, cohort, x), apply(s, next, cohort + s.size, y);
        }
        EACH(i, s.size) {
            q->totals[i * q->stride + index] = x[i] + y[i] + z[i] + q->trace * shifted(x[i], carry[i], b.cells);
            carry[i] = splat(x[i][b.cells - 1]);
        }
    }
}

/* Add `weight` times the cohorts after the half step `pending` to people[density, cohort], whose rows have this
 * `length`. The layout is that of the start. Every block with cohorts needs a log, and restart_queues comes first. */
MK_INLINE void unload_as(Shape s, const Queues *q, const vec *pending, double weight, double *people, intptr_t length) {
    SCRATCH(s, q);
    (void)y, (void)z, (void)carry;
    EACH(index, q->block_count) {
        const Block b = q->blocks[index];
        const intptr_t slots = b.cohorts + 1;
#define PUT(slot) EACH_OF(s, i, s.size, EACH(l, b.cells) people[i * length + l * slots + (slot)] += x[i][l])
        EACH_OF(s, e, s.entries, M[e] = weight * pending[e * q->stride + index])
        if (!b.cohorts) {
            apply(s, M, b.newcomers, x);
            PUT(0)
        }
        multiply(s, M, b.product, next);
        for (intptr_t k = b.head; k < b.cohorts; k++) {
            apply(s, next, b.queue + 2 * s.size * k, x);
            PUT(b.cohorts + b.head - k)
        }
        for (intptr_t k = b.head - 1; k >= 0; k--) {
            apply(s, M, b.queue + 2 * s.size * k, x);
            PUT(b.head - k)
            multiply(s, M, b.log + s.entries * k, next);
            EACH_OF(s, e, s.entries, M[e] = next[e])
        }
#undef PUT
        people += b.cells * slots;
    }
}

static void unload_queues(const Queues *q, const vec *pending, double weight, double *people, intptr_t length) {
    unload_as(any_shape(q), q, pending, weight, people, length);
}

#endif
