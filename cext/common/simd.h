/* A vector of doubles as wide as the compiler's target, and the few operations that are not plain arithmetic. */
#ifndef MK_SIMD_H
#define MK_SIMD_H

#include <math.h>
#include <stdint.h>
#if defined(__x86_64__)
#include <immintrin.h>
#endif

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif

#define TINY 1e-290
#define MK_INLINE static inline __attribute__((always_inline))
#define EACH_LANE for (int l = 0; l < LANES; l++)

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t bits __attribute__((vector_size(8 * LANES), aligned(8)));
typedef uint64_t ubits __attribute__((vector_size(8 * LANES), aligned(8)));

MK_INLINE vec splat(double x) { return x - (vec){0}; }
MK_INLINE vec pick(bits mask, vec x, vec y) {
#if LANES == 4
    return _mm256_blendv_pd(y, x, (vec)mask);
#else
    return (vec)((mask & (bits)x) | (~mask & (bits)y));
#endif
}
MK_INLINE vec truth(bits mask) { return (vec)(mask & (bits)splat(1)); }
MK_INLINE vec vwhere(vec test, vec x, vec y) {
#if LANES == 8
    return _mm512_mask_blend_pd(_mm512_cmp_pd_mask(test, splat(0), _CMP_NEQ_UQ), y, x);
#else
    return pick((bits)(test != 0), x, y);
#endif
}
MK_INLINE vec vless(vec x, vec y) { return truth((bits)(x < y)); }
MK_INLINE vec if_less(vec x, vec y, vec yes, vec no) {
#if LANES == 8
    return _mm512_mask_blend_pd(_mm512_cmp_pd_mask(x, y, _CMP_LT_OQ), no, yes);
#else
    return pick((bits)(x < y), yes, no);
#endif
}
/* Storing one lane would stall the next load of the whole vector until every earlier store had reached the cache. */
MK_INLINE vec with_lane(vec x, int lane, double value) {
    bits index;
    EACH_LANE index[l] = l;
    return pick((bits)(index == lane), splat(value), x);
}
MK_INLINE vec vequal(vec x, vec y) { return truth((bits)(x == y)); }
MK_INLINE vec vabs(vec x) { return (vec)((bits)x & INT64_MAX); }
/* Both pass NaN on from either side, so that a failure is never masked. */
MK_INLINE vec vmax(vec x, vec y) { return pick((bits)(x > y) | (bits)(x != x), x, y); }
MK_INLINE vec vmin(vec x, vec y) { return pick((bits)(x < y) | (bits)(x != x), x, y); }

MK_INLINE int vany(vec x) {
#if LANES == 8
    return _mm512_cmp_pd_mask(x, splat(0), _CMP_NEQ_UQ) != 0;
#elif LANES == 4
    return _mm256_movemask_pd((vec)(x != 0)) != 0;
#else
    int found = 0;
    EACH_LANE found |= x[l] != 0;
    return found;
#endif
}

MK_INLINE double vsum(vec x) {
#if LANES == 8
    return _mm512_reduce_add_pd(x);
#elif LANES == 4
    const __m128d half = _mm256_castpd256_pd128(x) + _mm256_extractf128_pd(x, 1);
    return half[0] + half[1];
#else
    double sum = 0;
    EACH_LANE sum += x[l];
    return sum;
#endif
}

/* 1/x for a normal, non-zero x. A 512-bit division takes 16 cycles; refining the 14-bit estimate takes 3. */
MK_INLINE vec vreciprocal(vec x) {
#if LANES == 8
    vec r = _mm512_rcp14_pd(x), e = 1 - x * r;
    r += r * e;
    return r + r * (e * e);
#else
    return 1 / x;
#endif
}

MK_INLINE vec vsqrt(vec x) {
    EACH_LANE x[l] = __builtin_sqrt(x[l]);
    return x;
}

/* exp(x) = 2^k exp(r) with |r| <= log(2)/2, where the Taylor series to r^13 is exact to rounding. */
MK_INLINE vec vexp(vec x) {
    const double shift = 0x1.8p52;
    x = vmin(vmax(x, splat(-750)), splat(710));
    vec rounded = x * 0x1.71547652b82fep0 + shift, k = rounded - shift;
    vec r = (x - k * 0x1.62e42feep-1) - k * 0x1.a39ef35793c76p-33, r2 = r * r;
    vec even = splat(1. / 479001600), odd = splat(1. / 6227020800);
    even = even * r2 + 1. / 3628800, odd = odd * r2 + 1. / 39916800;
    even = even * r2 + 1. / 40320, odd = odd * r2 + 1. / 362880;
    even = even * r2 + 1. / 720, odd = odd * r2 + 1. / 5040;
    even = even * r2 + 1. / 24, odd = odd * r2 + 1. / 120;
    even = even * r2 + .5, odd = odd * r2 + 1. / 6;
    vec series = 1 + (r + r2 * (even + r * odd));
    ubits biased = (ubits)rounded - (ubits)splat(shift) + 2046, half = biased >> 1;
    return series * (vec)(half << 52) * (vec)((biased - half) << 52);
}

/* Subnormal numbers cost a hundred cycles each. A kernel flushes them on its own thread, and restores the mode. */
#if defined(__x86_64__)
MK_INLINE unsigned flush_subnormals(void) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
    return mode;
}
MK_INLINE void restore_mode(unsigned mode) { _mm_setcsr(mode); }
#else
MK_INLINE unsigned flush_subnormals(void) { return 0; }
MK_INLINE void restore_mode(unsigned mode) { (void)mode; }
#endif

/* 0 for the baseline, 1 if the processor runs the AVX2 build, 2 if it also runs the AVX-512 build. */
static inline int processor_level(void) {
#if defined(__x86_64__)
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 2 : 1;
#else
    return 0;
#endif
}

#endif
