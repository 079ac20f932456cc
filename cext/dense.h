/* Small dense systems, one in each lane, real or complex (with the imaginary parts in arrays of their own).
 *
 * There is no pivoting: the matrices come from stable implicit schemes, and the callers' error control rejects a step
 * whose elimination broke down. A factorised matrix holds L below the diagonal, U above it and the reciprocal pivots
 * on it. The size of one panel is compiled apart, unrolled, so that a whole row stays in registers.
 */
#ifndef MK_DENSE_H
#define MK_DENSE_H

#include "simd.h"

#define NODES 12 /* collocation nodes in a panel of the age walk */
#define UNROLL _Pragma("GCC unroll 12")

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

MK_INLINE void factor_sized(vec *mr, vec *mi, const int n, const int imaginary) {
    for (int i = 0; i < n; i++) {
        vec *rowr = mr + i * n, *rowi = imaginary ? mi + i * n : mi;
        if (n == NODES) {
            vec xr[NODES], xi[NODES];
            UNROLL for (int j = 0; j < NODES; j++) xr[j] = rowr[j], xi[j] = imaginary ? rowi[j] : xr[j];
            eliminate(mr, mi, xr, xi, i, NODES, imaginary);
            UNROLL for (int j = 0; j < NODES; j++) {
                rowr[j] = xr[j];
                if (imaginary) rowi[j] = xi[j];
            }
        } else {
            eliminate(mr, mi, rowr, rowi, i, n, imaginary);
        }
        if (imaginary) {
            vec inverse = vreciprocal(rowr[i] * rowr[i] + rowi[i] * rowi[i]);
            rowr[i] *= inverse, rowi[i] *= -inverse;
        } else {
            rowr[i] = vreciprocal(rowr[i]);
        }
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

MK_INLINE void solve_panel(const vec *mr, const vec *mi, vec *br, vec *bi, const int imaginary) {
    vec xr[NODES], xi[NODES];
    UNROLL for (int j = 0; j < NODES; j++) xr[j] = br[j], xi[j] = imaginary ? bi[j] : xr[j];
    substitute(mr, mi, xr, xi, NODES, imaginary);
    UNROLL for (int j = 0; j < NODES; j++) {
        br[j] = xr[j];
        if (imaginary) bi[j] = xi[j];
    }
}

/* A null `mi` means that the system is real. */
static void factor(vec *mr, vec *mi, int n) {
    if (n == NODES)
        mi ? factor_sized(mr, mi, NODES, 1) : factor_sized(mr, mi, NODES, 0);
    else
        mi ? factor_sized(mr, mi, n, 1) : factor_sized(mr, mi, n, 0);
}

static void solve(const vec *mr, const vec *mi, vec *xr, vec *xi, int n) {
    if (n == NODES)
        mi ? solve_panel(mr, mi, xr, xi, 1) : solve_panel(mr, mi, xr, xi, 0);
    else
        mi ? substitute(mr, mi, xr, xi, n, 1) : substitute(mr, mi, xr, xi, n, 0);
}

#endif
