/* The system of one compartment on one panel of the age walk: (K + half*W*(shift - rate)) x = right.
 *
 * Where the rate is constant over the panel, the matrix is K + zW, which the Legendre polynomials make tridiagonal.
 * Each lane takes that way or dense elimination by its own rate, so its result does not depend on its neighbours.
 * The dense way is that of common/dense.h, with each row built in registers just before it is eliminated.
 */
#ifndef MK_PANEL_H
#define MK_PANEL_H

#include "common/dense.h"

#define EACH_NODE(j) UNROLL for (int j = 0; j < NODES; j++)
#define EACH_PAIR(j) UNROLL for (int j = 0; j < NODES / 2; j++)

/* Lobatto collocation on (-1, 1), from lobatto_rule in steady/walk_plan.py. */
typedef struct {
    double nodes[NODES], weights[NODES]; /* the weights are the diagonal of W */
    double highest[2][NODES];            /* the two highest Legendre coefficients, from the values at the nodes */
    double stiffness[NODES][NODES];      /* K: W times the differentiation matrix, plus the upwind term */
    double legendre[NODES][NODES];       /* V: [node][degree] */
    double projection[NODES][NODES];     /* the inverse of WV */
    double below[NODES], middle[NODES], above[NODES]; /* the three diagonals of (KV)^-1 WV, which has no others */
} Rule;

/* What solve_single needs besides the dense factors. */
typedef struct {
    vec varies;                             /* a mask of the lanes whose rate is not constant */
    vec pivots[2][NODES], ratios[2][NODES]; /* of the tridiagonal system: 1/pivot and z/pivot, real and imaginary */
    int any_varies, any_constant;
} Single;

MK_INLINE void clear_panel(vec *x) {
    EACH_NODE(j) *(volatile vec *)(x + j) = splat(0); /* or the compiler calls memset */
}

MK_INLINE void add_product(vec *sum, const vec *a, const vec *x) { EACH_NODE(j) sum[j] += a[j] * x[j]; }

/* Adds a*x to an integrand, and its absolute value to the integrand's size. */
MK_INLINE void add_term(vec *sum, vec *size, const vec *a, const vec *x) {
    EACH_NODE(j) {
        vec term = a[j] * x[j];
        sum[j] += term, size[j] += vabs(term);
    }
}

MK_INLINE void scale_panel(vec *out, vec factor, const vec *x) { EACH_NODE(j) out[j] = factor * x[j]; }

/* The nodes are symmetric, so an even or odd functional needs only the sums or the differences of their values. */
MK_INLINE vec functional(const double *weights, const vec *x, const int odd) {
    vec sum = splat(0);
    EACH_PAIR(j) sum += weights[j] * (odd ? x[j] - x[NODES - 1 - j] : x[j] + x[NODES - 1 - j]);
    return sum;
}

/* The integral over (-1, 1), that of the absolute value, and the size of the two highest Legendre coefficients. */
MK_INLINE vec quadrature(const vec *x, const Rule *rule) { return functional(rule->weights, x, 0); }

MK_INLINE vec magnitude(const vec *x, const Rule *rule) {
    vec size[NODES];
    EACH_NODE(j) size[j] = vabs(x[j]);
    return quadrature(size, rule);
}

MK_INLINE vec tail_of(const vec *x, const Rule *rule) {
    return vabs(functional(rule->highest[0], x, 0)) + vabs(functional(rule->highest[1], x, 1));
}

/* Turns a source into a right-hand side, and says whether any of it is not zero. */
MK_INLINE int weigh(vec *x, const vec *weights, vec start) {
    bits seen = (bits)start;
    EACH_NODE(j) seen |= (bits)(x[j] *= weights[j]);
    x[0] += start;
    return vany((vec)seen);
}

MK_INLINE void factor_dense(vec *mr, vec *mi, const vec *rate, vec half, const vec *shift, const Rule *rule,
                            const int imaginary) {
    UNROLL for (int i = 0; i < NODES; i++) {
        vec xr[NODES], xi[NODES], weight = half * rule->weights[i];
        EACH_NODE(j) xr[j] = splat(rule->stiffness[i][j]), xi[j] = splat(0);
        xr[i] += weight * (imaginary ? shift[0] - rate[i] : -rate[i]), xi[i] = weight * shift[1];
        eliminate(mr, mi, xr, xi, i, NODES, imaginary);
        invert(xr + i, xi + i, imaginary);
        EACH_NODE(j) {
            mr[i * NODES + j] = xr[j];
            if (imaginary) mi[i * NODES + j] = xi[j];
        }
    }
}

/* Each pivot is the ratio of two leading minors. Their recurrence has no division, so the reciprocals do not wait for
 * each other. The minors are kept in units of 1 + |z|, in which they cannot overflow. */
MK_INLINE void factor_constant(Single *s, vec zr, vec zi, const Rule *rule, const int imaginary) {
    vec unit = vreciprocal(1 + vabs(zr) + (imaginary ? vabs(zi) : splat(0))), ur = unit * zr, ui = unit * zi;
    vec squarer = ur, squarei = ui, lastr = splat(1), lasti = splat(0), olderr = splat(0), olderi = splat(0);
    SCALE(squarer, squarei, ur, ui);
    EACH_NODE(k) {
        vec minorr = unit * lastr, minori = unit * lasti, pr = minorr, pi = minori;
        if (k == 0 || k == NODES - 1) {
            vec fr = -rule->middle[k] * ur, fi = -rule->middle[k] * ui;
            SUBTRACT(minorr, minori, fr, fi, lastr, lasti);
        }
        if (k) {
            double product = rule->below[k] * rule->above[k - 1];
            vec fr = product * squarer, fi = product * squarei;
            SUBTRACT(minorr, minori, fr, fi, olderr, olderi);
        }
        olderr = lastr, olderi = lasti, lastr = minorr, lasti = minori;
        invert(&minorr, &minori, imaginary);
        SCALE(pr, pi, minorr, minori);
        s->pivots[0][k] = pr;
        if (imaginary) s->pivots[1][k] = pi;
        SCALE(pr, pi, zr, zi);
        s->ratios[0][k] = pr;
        if (imaginary) s->ratios[1][k] = pi;
    }
}

/* A null `rate` is zero, and a null `mi` means that there is no shift. */
static void factor_single(Single *s, vec *mr, vec *mi, const vec *rate, vec half, const vec *shift,
                          const Rule *rule) {
    vec first = rate ? rate[0] : splat(0);
    bits varies = {0};
    if (rate) EACH_NODE(j) varies |= (bits)(rate[j] != first);
    s->varies = truth(varies), s->any_varies = vany(s->varies), s->any_constant = vany(1 - s->varies);
    if (s->any_varies && mi) factor_dense(mr, mi, rate, half, shift, rule, 1);
    if (s->any_varies && !mi) factor_dense(mr, mi, rate, half, shift, rule, 0);
    if (s->any_constant && mi) factor_constant(s, half * (shift[0] - first), half * shift[1], rule, 1);
    if (s->any_constant && !mi) factor_constant(s, -half * first, first, rule, 0);
}

MK_INLINE void solve_dense(const vec *mr, const vec *mi, vec *br, vec *bi, const int imaginary) {
    vec xr[NODES], xi[NODES];
    EACH_NODE(j) xr[j] = br[j], xi[j] = imaginary ? bi[j] : xr[j];
    substitute(mr, mi, xr, xi, NODES, imaginary);
    EACH_NODE(j) {
        br[j] = xr[j];
        if (imaginary) bi[j] = xi[j];
    }
}

/* The right-hand side of the tridiagonal system. */
static void to_series(const vec *restrict x, vec *restrict series, const Rule *restrict rule) {
    vec sum[NODES];
    EACH_NODE(k) sum[k] = functional(rule->projection[k], x, k % 2);
    series[0] = sum[0] + rule->above[0] * sum[1];
    UNROLL for (int k = 1; k < NODES - 1; k++) series[k] = rule->below[k] * sum[k - 1] + rule->above[k] * sum[k + 1];
    series[NODES - 1] = rule->below[NODES - 1] * sum[NODES - 2] + rule->middle[NODES - 1] * sum[NODES - 1];
}

static void to_nodes(const vec *restrict series, vec *restrict x, const Rule *restrict rule) {
    EACH_PAIR(j) {
        vec sum[2] = {splat(0), splat(0)};
        UNROLL for (int k = NODES - 1; k >= 0; k--) sum[k % 2] += rule->legendre[j][k] * series[k];
        x[j] = sum[0] + sum[1], x[NODES - 1 - j] = sum[0] - sum[1];
    }
}

MK_INLINE void solve_constant(const Single *s, vec *br, vec *bi, const Rule *rule, const int imaginary) {
    vec xr[NODES], xi[NODES];
    to_series(br, xr, rule);
    if (imaginary) to_series(bi, xi, rule);
    UNROLL for (int k = 1; k < NODES; k++) {
        vec fr = rule->below[k] * s->ratios[0][k - 1], fi = rule->below[k] * s->ratios[1][k - 1];
        SUBTRACT(xr[k], xi[k], fr, fi, xr[k - 1], xi[k - 1]);
    }
    UNROLL for (int k = NODES - 1; k >= 0; k--) {
        vec fr = rule->above[k] * s->ratios[0][k], fi = rule->above[k] * s->ratios[1][k];
        SCALE(xr[k], xi[k], s->pivots[0][k], s->pivots[1][k]);
        if (k < NODES - 1) SUBTRACT(xr[k], xi[k], fr, fi, xr[k + 1], xi[k + 1]);
    }
    to_nodes(xr, br, rule);
    if (imaginary) to_nodes(xi, bi, rule);
}

static void solve_single(const Single *s, const vec *mr, const vec *mi, vec *xr, vec *xi, const Rule *rule) {
    vec yr[NODES], yi[NODES];
    int both = s->any_varies && s->any_constant;
    if (both) EACH_NODE(j) yr[j] = xr[j], yi[j] = mi ? xi[j] : xr[j];
    if (s->any_varies) mi ? solve_dense(mr, mi, xr, xi, 1) : solve_dense(mr, mi, xr, xi, 0);
    if (s->any_constant) {
        vec *br = both ? yr : xr, *bi = both ? yi : xi;
        mi ? solve_constant(s, br, bi, rule, 1) : solve_constant(s, br, bi, rule, 0);
    }
    if (both) EACH_NODE(j) {
        xr[j] = vwhere(s->varies, xr[j], yr[j]);
        if (mi) xi[j] = vwhere(s->varies, xi[j], yi[j]);
    }
}

#endif
