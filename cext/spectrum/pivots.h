/* The pivots of one complex matrix, by Gaussian elimination row by row.
 *
 * The real and the imaginary parts lie in arrays of their own, with rows of `stride` doubles that end in at least LANES
 * zeros. Each finished row is divided by its pivot, and a later row subtracts several of them in one pass.
 */
#ifndef MK_PIVOTS_H
#define MK_PIVOTS_H

#include "common/simd.h"

#define TOGETHER 4 /* rows subtracted in one pass, which leaves it bound by arithmetic and not by memory */

/* Eliminates the columns from k up to k + count in the row (xr, xi). (ur, ui) is the finished row k. */
MK_INLINE void subtract_rows(double *xr, double *xi, const double *ur, const double *ui, int k, int n, intptr_t stride,
                             const int count) {
    double fr[TOGETHER], fi[TOGETHER];
    for (int r = 0; r < count; r++) {
        fr[r] = xr[k + r], fi[r] = xi[k + r];
        for (int q = 0; q < r; q++) {
            const double ar = ur[q * stride + k + r], ai = ui[q * stride + k + r];
            fr[r] -= fr[q] * ar - fi[q] * ai, fi[r] -= fr[q] * ai + fi[q] * ar;
        }
    }
    for (int j = k + count; j < n; j += LANES) {
        vec real = *(vec *)(xr + j), imag = *(vec *)(xi + j);
        for (int r = 0; r < count; r++) {
            const vec ar = *(const vec *)(ur + r * stride + j), ai = *(const vec *)(ui + r * stride + j);
            real -= fr[r] * ar, real += fi[r] * ai, imag -= fr[r] * ai, imag -= fi[r] * ar;
        }
        *(vec *)(xr + j) = real, *(vec *)(xi + j) = imag;
    }
}

MK_INLINE void swap_columns(double *m, int one, int other, int n, intptr_t stride) {
    for (int i = 0; i < n; i++, m += stride) {
        const double kept = m[one];
        m[one] = m[other], m[other] = kept;
    }
}

/* Leaves the pivots on the diagonal. With `pivoting` it swaps columns, and returns whether it did so an odd number of
 * times. */
static int find_pivots(double *real, double *imag, int n, intptr_t stride, int pivoting) {
    int odd = 0;
    for (int i = 0; i < n; i++) {
        double *xr = real + i * stride, *xi = imag + i * stride, largest = 0;
        int k = 0, best = i;
        for (; k + TOGETHER <= i; k += TOGETHER)
            subtract_rows(xr, xi, real + k * stride, imag + k * stride, k, n, stride, TOGETHER);
        for (; k < i; k++) subtract_rows(xr, xi, real + k * stride, imag + k * stride, k, n, stride, 1);
        for (int j = i; pivoting && j < n; j++) {
            const double size = fabs(xr[j]) + fabs(xi[j]);
            if (!(size <= largest)) best = j, largest = size;
        }
        if (best != i) odd = !odd, swap_columns(real, i, best, n, stride), swap_columns(imag, i, best, n, stride);
        const double size = fabs(xr[i]) + fabs(xi[i]); /* divided out first, so that no square overflows */
        if (size == 0) continue;
        const double pr = xr[i] / size, pi = xi[i] / size, scale = 1 / (size * (pr * pr + pi * pi));
        const double fr = pr * scale, fi = -pi * scale;
        for (int j = i + 1; j < n; j++) {
            const double kept = xr[j];
            xr[j] = kept * fr - xi[j] * fi, xi[j] = kept * fi + xi[j] * fr;
        }
    }
    return odd;
}

#endif
