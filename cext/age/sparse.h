/* Products of sparse matrices, real or complex, for a block of independent problems at once. */
#ifndef MK_SPARSE_H
#define MK_SPARSE_H

#include "common/machine.h"

#define NEAR_ONE 0.5 /* within this distance of 1, a diagonal entry less 1 is the more accurate form */

/* One entry in each problem. The imaginary part of a real entry is never written, and stays 0. */
typedef struct { vec real[GROUP], imag[GROUP]; } Block;
typedef struct { int left, right; } Term;
/* Result i is the sum of left*right over the terms from firsts[i] up to firsts[i + 1]. In those before fulls[i], the
 * left factor is known to be real. */
typedef struct { const Term *terms; const int *firsts, *fulls; } Sums;

MK_INLINE void multiply_add(vec *real, vec *imag, vec ar, vec ai, vec br, vec bi, const int imaginary) {
    *real += ar * br;
    if (imaginary) *real -= ai * bi, *imag += ar * bi, *imag += ai * br;
}

/* Adds to `start`, unless that is null. */
MK_INLINE Block sum_terms(Sums sums, int i, const Block *left, const Block *right, const Block *start,
                          const int imaginary) {
    const Term *t = sums.terms + sums.firsts[i];
    Block sum;
    EACH_VECTOR sum.real[v] = sum.imag[v] = splat(0);
    if (start) EACH_VECTOR sum.real[v] = start->real[v], sum.imag[v] = imaginary ? start->imag[v] : splat(0);
    for (const Term *end = sums.terms + sums.fulls[i]; imaginary && t < end; t++) {
        const Block *a = OPAQUE(left + t->left), *b = OPAQUE(right + t->right);
        EACH_VECTOR sum.real[v] += a->real[v] * b->real[v], sum.imag[v] += a->real[v] * b->imag[v];
    }
    for (const Term *end = sums.terms + sums.firsts[i + 1]; t < end; t++) {
        const Block *a = OPAQUE(left + t->left), *b = OPAQUE(right + t->right);
        EACH_VECTOR multiply_add(sum.real + v, sum.imag + v, a->real[v], a->imag[v], b->real[v], b->imag[v], imaginary);
    }
    return sum;
}

MK_INLINE void store(Block *out, int v, vec real, vec imag, const int imaginary) {
    out->real[v] = real;
    if (imaginary) out->imag[v] = imag;
}

/* One step of Horner's rule, new = 1 + factor*matrix*old, for the entries from `first` up to `last`. */
MK_INLINE void horner_step(Block *new, Block *less_one, const Block *matrix, const Block *old, const vec *factor,
                           Sums sums, const unsigned char *diagonal, int first, int last, const int imaginary) {
    for (int e = first; e < last; e++) {
        Block sum = sum_terms(sums, e, matrix, old, 0, imaginary);
        EACH_VECTOR sum.real[v] *= factor[v], sum.imag[v] *= factor[v];
        if (diagonal[e]) EACH_VECTOR store(less_one + e, v, sum.real[v], sum.imag[v], imaginary), sum.real[v] += 1;
        EACH_VECTOR store(new + e, v, sum.real[v], sum.imag[v], imaginary);
    }
}

/* new = old*old, for the same entries. `sums` leaves out the square of a diagonal entry itself. An entry that
 * `integrates` lies in a row whose diagonal is 1, and is not stored. The problems in the mask `waiting`, if there is
 * one, keep their values. */
MK_INLINE void square_step(Block *new, Block *less_one, const Block *old, const vec *waiting, Sums sums,
                           const unsigned char *diagonal, const unsigned char *integrates, int first, int last,
                           const int imaginary) {
    for (int e = first; e < last; e++) {
        Block sum = sum_terms(sums, e, old, old, integrates[e] ? old + e : 0, imaginary);
        const Block *x = old + e;
        Block *d = less_one + e;
        if (diagonal[e]) EACH_VECTOR {
            vec dr = sum.real[v], di = sum.imag[v];
            multiply_add(&dr, &di, d->real[v] + 2, d->imag[v], d->real[v], d->imag[v], imaginary);
            multiply_add(sum.real + v, sum.imag + v, x->real[v], x->imag[v], x->real[v], x->imag[v], imaginary);
            bits near = (bits)((imaginary ? vabs(dr) + vabs(di) : vabs(dr)) < NEAR_ONE);
            sum.real[v] = pick(near, dr + 1, sum.real[v]), sum.imag[v] = pick(near, di, sum.imag[v]);
            if (waiting) dr = vwhere(waiting[v], d->real[v], dr), di = vwhere(waiting[v], d->imag[v], di);
            store(d, v, dr, di, imaginary);
        }
        if (waiting) EACH_VECTOR {
            sum.real[v] = vwhere(waiting[v], x->real[v], sum.real[v]);
            sum.imag[v] = vwhere(waiting[v], x->imag[v], sum.imag[v]);
        }
        EACH_VECTOR store(new + e, v, sum.real[v], sum.imag[v], imaginary);
    }
}

/* Of `size` entries, the first `real` are real. */
static void horner(Block *new, Block *less_one, const Block *matrix, const Block *old, const vec *factor, Sums sums,
                   const unsigned char *diagonal, int real, int size) {
    horner_step(new, less_one, matrix, old, factor, sums, diagonal, 0, real, 0);
    horner_step(new, less_one, matrix, old, factor, sums, diagonal, real, size, 1);
}

static void square(Block *new, Block *less_one, const Block *old, const vec *waiting, Sums sums,
                   const unsigned char *diagonal, const unsigned char *integrates, int real, int size) {
    square_step(new, less_one, old, waiting, sums, diagonal, integrates, 0, real, 0);
    square_step(new, less_one, old, waiting, sums, diagonal, integrates, real, size, 1);
}

/* The problems from `at` on, as a vector. Lanes past the last problem hold other numbers. */
MK_INLINE vec from_problem(const vec *x, int at) { return *(const vec *)((const double *)x + at); }

/* new = matrix*old for a block of vectors of length `size`, with the one matrix that begins at the problem `at`. */
MK_INLINE void carry_block(Block *new, const Block *matrix, int at, const Block *old, Sums sums, int size,
                           const int imaginary) {
    for (int i = 0; i < size; i++) {
        Block sum;
        EACH_VECTOR sum.real[v] = sum.imag[v] = splat(0);
        for (const Term *t = sums.terms + sums.firsts[i], *end = sums.terms + sums.firsts[i + 1]; t < end; t++) {
            const vec real = from_problem(matrix[t->left].real, at), imag = from_problem(matrix[t->left].imag, at);
            const Block *b = OPAQUE(old + t->right);
            EACH_VECTOR multiply_add(sum.real + v, sum.imag + v, real, imag, b->real[v], b->imag[v], imaginary);
        }
        EACH_VECTOR store(new + i, v, sum.real[v], sum.imag[v], imaginary);
    }
}

static void carry(Block *new, const Block *matrix, int at, const Block *old, Sums sums, int size, int imaginary) {
    imaginary ? carry_block(new, matrix, at, old, sums, size, 1) : carry_block(new, matrix, at, old, sums, size, 0);
}

/* Row i of that matrix times one real vector. */
MK_INLINE void apply_row(vec *real, vec *imag, const Block *matrix, int at, const vec *x, Sums sums, int i) {
    vec sum[2] = {splat(0), splat(0)};
    for (const Term *t = sums.terms + sums.firsts[i], *end = sums.terms + sums.firsts[i + 1]; t < end; t++) {
        sum[0] += from_problem(matrix[t->left].real, at) * x[t->right];
        sum[1] += from_problem(matrix[t->left].imag, at) * x[t->right];
    }
    *real = sum[0], *imag = sum[1];
}

#endif
