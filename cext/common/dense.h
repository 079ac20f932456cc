/* Small dense systems, one in each lane, real or complex (with the imaginary parts in arrays of their own).
 *
 * There is no pivoting: the matrices come from stable implicit schemes, and the callers' error control rejects a step
 * whose elimination broke down. A factorised matrix holds L below the diagonal, U above it and the reciprocal pivots
 * on it. With the size of one panel the loops unroll, so that a whole row stays in registers.
 */
#ifndef MK_DENSE_H
#define MK_DENSE_H

#include "simd.h"

#define NODES 12 /* collocation nodes in a panel of the age walk */
#ifndef UNROLL /* the checked build turns it off, since instrumenting unrolled code takes many minutes */
#define UNROLL _Pragma("GCC unroll 12")
#endif

/* z -= x*y and z *= x */
#define SUBTRACT(zr, zi, xr, xi, yr, yi)                         \
    do {                                                         \
        zr -= xr * yr;                                           \
        if (imaginary) zr += xi * yi, zi -= xr * yi, zi -= xi * yr; \
    } while (0)
#define SCALE(zr, zi, xr, xi)                                    \
    do {                                                         \
        vec real = zr * xr;                                      \
        if (imaginary) real -= zi * xi, zi = zr * xi + zi * xr;  \
        zr = real;                                               \
    } while (0)

/* Eliminates row i, held in (xr, xi), with the rows above it. */
MK_INLINE void eliminate(const vec *mr, const vec *mi, vec *xr, vec *xi, int i, const int n, const int imaginary) {
    UNROLL for (int k = 0; k < n; k++) {
        if (k >= i) break;
        if (n != NODES && !vany(xr[k]) && !(imaginary && vany(xi[k]))) continue;
        SCALE(xr[k], xi[k], mr[k * n + k], mi[k * n + k]);
        UNROLL for (int j = k + 1; j < n; j++) SUBTRACT(xr[j], xi[j], xr[k], xi[k], mr[k * n + j], mi[k * n + j]);
    }
}

MK_INLINE void invert(vec *re, vec *im, const int imaginary) {
    vec inverse = vreciprocal(imaginary ? *re * *re + *im * *im : *re);
    if (imaginary) *im *= -inverse;
    *re = imaginary ? *re * inverse : inverse;
}

MK_INLINE void factor_sized(vec *mr, vec *mi, const int n, const int imaginary) {
    for (int i = 0; i < n; i++) {
        vec *rowr = mr + i * n, *rowi = imaginary ? mi + i * n : rowr;
        eliminate(mr, mi, rowr, rowi, i, n, imaginary);
        invert(rowr + i, rowi + i, imaginary);
    }
}

MK_INLINE void substitute(const vec *mr, const vec *mi, vec *xr, vec *xi, const int n, const int imaginary) {
    UNROLL for (int k = 0; k < n; k++)
        UNROLL for (int i = k + 1; i < n; i++) SUBTRACT(xr[i], xi[i], xr[k], xi[k], mr[i * n + k], mi[i * n + k]);
    UNROLL for (int k = n - 1; k >= 0; k--) {
        SCALE(xr[k], xi[k], mr[k * n + k], mi[k * n + k]);
        UNROLL for (int i = 0; i < k; i++) SUBTRACT(xr[i], xi[i], xr[k], xi[k], mr[i * n + k], mi[i * n + k]);
    }
}

/* A null `mi` means that the system is real. */
static __attribute__((unused)) void factor(vec *mr, vec *mi, int n) { mi ? factor_sized(mr, mi, n, 1) : factor_sized(mr, mi, n, 0); }

static __attribute__((unused)) void solve(const vec *mr, const vec *mi, vec *xr, vec *xi, int n) {
    mi ? substitute(mr, mi, xr, xi, n, 1) : substitute(mr, mi, xr, xi, n, 0);
}

#endif
