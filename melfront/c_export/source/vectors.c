/* ---- Vectors ----
 * A `vec` is LANES neighbouring floats. With one lane it is a float, and all that follows is plain C99.
 * The tables are laid out for MAX_LANES, and serve any smaller power of two as well. */

#include <math.h>
#include <string.h>

#if defined(MELFRONT_NO_VECTORS) || !(defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 9))
#define LANES 1
#elif MAX_LANES >= 8 && defined(__AVX2__) && defined(__SSE2_MATH__)
#define LANES 8
#elif MAX_LANES >= 4 && (defined(__SSE2_MATH__) || defined(__aarch64__) || defined(__wasm_simd128__))
#define LANES 4
#else
#define LANES 1
#endif

/* A HELPER may be left unused by some configurations. INLINE code has arguments that are known at each call. */
#ifdef __GNUC__
#define HELPER static __attribute__((unused))
#define ALIGNED __attribute__((aligned(32)))
#else
#define HELPER static
#define ALIGNED
#endif
#if defined(__GNUC__) && defined(__OPTIMIZE__)
#define INLINE HELPER inline __attribute__((always_inline))
#else
#define INLINE HELPER inline
#endif

/* At -O2, GCC keeps an array of vectors in registers only if it is told to unroll the loops over it. */
#if LANES > 1 && !defined(__clang__) && defined(__OPTIMIZE__) && !defined(__SANITIZE_ADDRESS__)
#define UNROLL _Pragma("GCC unroll 8")
#else
#define UNROLL
#endif

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t most(int64_t a, int64_t b) { return a > b ? a : b; }

#if LANES == 1

typedef float vec;

INLINE vec load(const float *from) { return *from; }
INLINE void store(float *to, vec value) { *to = value; }
INLINE vec splat(float value) { return value; }
INLINE vec reversed(vec value) { return value; }
INLINE void transpose(vec *tile) { (void)tile; }
INLINE vec lane_sums(const vec *tile) { return tile[0]; }
INLINE vec at_least(vec value, float lowest) { return value < lowest ? lowest : value; }
INLINE vec square_root(vec value) { return sqrtf(value); }
INLINE vec natural_log(vec value) { return logf(value); }
INLINE vec quotient_or_zero(vec a, vec b, float lowest) { return b > lowest ? a / b : 0; }
INLINE vec evens(vec a, vec b) { return (void)b, a; }
INLINE vec odds(vec a, vec b) { return (void)a, b; }
INLINE vec interleave_low(vec a, vec b) { return (void)b, a; }
INLINE vec interleave_high(vec a, vec b) { return (void)a, b; }
INLINE void prefetch(const float *from, int count) { (void)from, (void)count; }

#else

typedef float vec __attribute__((vector_size(4 * LANES)));
typedef int32_t int_vec __attribute__((vector_size(4 * LANES)));
typedef float unaligned_vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, __extension__(int_vec){__VA_ARGS__})
#endif

/* The first four shuffles stay inside each group of four lanes, where they are cheapest. */
#if LANES == 8
INLINE vec zip_low(vec a, vec b) { return SHUFFLE(a, b, 0, 8, 1, 9, 4, 12, 5, 13); }
INLINE vec zip_high(vec a, vec b) { return SHUFFLE(a, b, 2, 10, 3, 11, 6, 14, 7, 15); }
INLINE vec low_pairs(vec a, vec b) { return SHUFFLE(a, b, 0, 1, 8, 9, 4, 5, 12, 13); }
INLINE vec high_pairs(vec a, vec b) { return SHUFFLE(a, b, 2, 3, 10, 11, 6, 7, 14, 15); }
INLINE vec low_halves(vec a, vec b) { return SHUFFLE(a, b, 0, 1, 2, 3, 8, 9, 10, 11); }
INLINE vec high_halves(vec a, vec b) { return SHUFFLE(a, b, 4, 5, 6, 7, 12, 13, 14, 15); }
INLINE vec reversed(vec a) { return SHUFFLE(a, a, 7, 6, 5, 4, 3, 2, 1, 0); }
INLINE vec evens(vec a, vec b) { return SHUFFLE(a, b, 0, 2, 4, 6, 8, 10, 12, 14); }
INLINE vec odds(vec a, vec b) { return SHUFFLE(a, b, 1, 3, 5, 7, 9, 11, 13, 15); }
INLINE vec interleave_low(vec a, vec b) { return low_halves(zip_low(a, b), zip_high(a, b)); }
INLINE vec interleave_high(vec a, vec b) { return high_halves(zip_low(a, b), zip_high(a, b)); }
#else
INLINE vec zip_low(vec a, vec b) { return SHUFFLE(a, b, 0, 4, 1, 5); }
INLINE vec zip_high(vec a, vec b) { return SHUFFLE(a, b, 2, 6, 3, 7); }
INLINE vec low_pairs(vec a, vec b) { return SHUFFLE(a, b, 0, 1, 4, 5); }
INLINE vec high_pairs(vec a, vec b) { return SHUFFLE(a, b, 2, 3, 6, 7); }
INLINE vec reversed(vec a) { return SHUFFLE(a, a, 3, 2, 1, 0); }
INLINE vec evens(vec a, vec b) { return SHUFFLE(a, b, 0, 2, 4, 6); }
INLINE vec odds(vec a, vec b) { return SHUFFLE(a, b, 1, 3, 5, 7); }
INLINE vec interleave_low(vec a, vec b) { return zip_low(a, b); }
INLINE vec interleave_high(vec a, vec b) { return zip_high(a, b); }
#endif

INLINE vec load(const float *from) { return *(const unaligned_vec *)from; }
INLINE void store(float *to, vec value) { *(unaligned_vec *)to = value; }

/* Ask for floats that will soon be read, a cache line at a time. */
INLINE void prefetch(const float *from, int count) {
    for (int i = 0; i < count; i += 16) __builtin_prefetch(from + i);
}

INLINE vec splat(float value) {
    const vec zero = {0};
    return value - zero;
}

INLINE void transpose_four(vec *v) {
    const vec a = zip_low(v[0], v[1]), b = zip_low(v[2], v[3]), c = zip_high(v[0], v[1]), d = zip_high(v[2], v[3]);
    v[0] = low_pairs(a, b);
    v[1] = high_pairs(a, b);
    v[2] = low_pairs(c, d);
    v[3] = high_pairs(c, d);
}

/* Lane j of vector i changes places with lane i of vector j. */
INLINE void transpose(vec *tile) {
    transpose_four(tile);
#if LANES == 8
    transpose_four(tile + 4);
    UNROLL for (int i = 0; i < 4; i++) {
        const vec a = tile[i], b = tile[i + 4];
        tile[i] = low_halves(a, b);
        tile[i + 4] = high_halves(a, b);
    }
#endif
}

INLINE vec sums_of_four(const vec *v) {
    const vec a = zip_low(v[0], v[1]) + zip_high(v[0], v[1]), b = zip_low(v[2], v[3]) + zip_high(v[2], v[3]);
    return low_pairs(a, b) + high_pairs(a, b);
}

/* Lane i of the result is the sum of the lanes of vector i. */
INLINE vec lane_sums(const vec *tile) {
#if LANES == 8
    const vec a = sums_of_four(tile), b = sums_of_four(tile + 4);
    return low_halves(a, b) + high_halves(a, b);
#else
    return sums_of_four(tile);
#endif
}

INLINE vec choose(int_vec mask, vec yes, vec no) { return (vec)((mask & (int_vec)yes) | (~mask & (int_vec)no)); }
INLINE vec at_least(vec value, float lowest) { return choose(value < splat(lowest), splat(lowest), value); }

/* a / b where b is above `lowest`, and 0 elsewhere. */
INLINE vec quotient_or_zero(vec a, vec b, float lowest) {
    return choose(b > splat(lowest), a / at_least(b, lowest), splat(0));
}

/* Compilers do not vectorise sqrtf, because it may set errno. */
INLINE vec square_root(vec value) {
#if LANES == 8
    return __builtin_ia32_sqrtps256(value);
#elif defined(__SSE2_MATH__)
    return __builtin_ia32_sqrtps(value);
#elif defined(__aarch64__)
    __asm__("fsqrt %0.4s, %0.4s" : "+w"(value));
    return value;
#else
    return __builtin_wasm_sqrt_f32x4(value);
#endif
}

/* For a positive normal number m 2^e, with m between sqrt(1/2) and sqrt(2), the logarithm is e ln(2) + 2 atanh(s),
 * where s = (m - 1) / (m + 1). ln(2) comes in two parts, of which the first has an exact product with e.
 * Infinity and NaN pass unchanged. */
INLINE vec natural_log(vec value) {
    const int32_t root_half = 0x3f3504f3;
    const int_vec bits = (int_vec)value & 0x7fffffff, exponent = (bits - root_half) >> 23;
    const vec m = (vec)(((bits - root_half) & 0x7fffff) + root_half), e = __builtin_convertvector(exponent, vec);
    const vec s = (m - 1.0f) / (m + 1.0f), z = s * s;
    const vec series = 2.0f + z * (2.0f / 3 + z * (2.0f / 5 + z * (2.0f / 7 + z * (2.0f / 9))));
    return choose(bits < 0x7f800000, e * 0.693359375f + (s * series - e * 2.12194440e-4f), value);
}

#endif

/* Store a vector, but no more than `room` of its lanes. */
INLINE void store_at_most(float *to, vec value, int room) {
    float lanes[LANES];
    if (room >= LANES) {
        store(to, value);
        return;
    }
    store(lanes, value);
    UNROLL for (int i = 0; i < LANES - 1; i++)
        if (i < room) to[i] = lanes[i];
}

INLINE float sum_of_lanes(vec value) {
    float lanes[LANES];
    store(lanes, value);
    UNROLL for (int half = LANES / 2; half > 0; half /= 2)
        UNROLL for (int i = 0; i < half; i++) lanes[i] += lanes[i + half];
    return lanes[0];
}

/* The sum of x - centre, or of its square. Four partial sums are both faster and more exact than one. */
INLINE float sum_about(const float *x, int count, float centre, int squared) {
    const int whole = count - count % (4 * LANES);
    vec sums[4] = {splat(0), splat(0), splat(0), splat(0)};
    float rest = 0;
    for (int i = 0; i < whole; i += 4 * LANES)
        UNROLL for (int j = 0; j < 4; j++) {
            const vec term = load(x + i + j * LANES) - centre;
            sums[j] += squared ? term * term : term;
        }
    for (int i = whole; i < count - count % LANES; i += LANES) {
        const vec term = load(x + i) - centre;
        sums[0] += squared ? term * term : term;
    }
    for (int i = count - count % LANES; i < count; i++)
        rest += squared ? (x[i] - centre) * (x[i] - centre) : x[i] - centre;
    return sum_of_lanes((sums[0] + sums[1]) + (sums[2] + sums[3])) + rest;
}

INLINE void copy_floats(float *to, const float *from, int count) { memcpy(to, from, sizeof(float) * (size_t)count); }
