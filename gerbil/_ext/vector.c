#include "vector.h"

#include "normal_math.h"

INLINE uint32_t next_bits(uint32_t (*s)[LANES], int lane) {
    uint32_t sum = s[0][lane] + s[3][lane];
    uint32_t result = ((sum << 7) | (sum >> 25)) + s[0][lane];
    uint32_t shifted = s[1][lane] << 9;
    s[2][lane] ^= s[0][lane];
    s[3][lane] ^= s[1][lane];
    s[1][lane] ^= s[2][lane];
    s[0][lane] ^= s[3][lane];
    s[2][lane] ^= shifted;
    s[3][lane] = (s[3][lane] << 11) | (s[3][lane] >> 21);
    return result;
}

/* In (0, 1]: exact near zero, where tails are decided. */
INLINE float uniform_from(float bits) {
    return ((float)(as_bits(bits) & 0x7fffffff) + 0.5f) * 0x1p-31f;
}

/* The float array holds raw bits until a second loop, free of this one's chain, converts them. */
INLINE ptrdiff_t raw_bits(stream_t *stream, float *restrict out, ptrdiff_t n) {
    uint32_t state[4][LANES];
    ptrdiff_t padded = (n + LANES - 1) / LANES * LANES;
    memcpy(state, stream->lanes, sizeof state);
    for (ptrdiff_t start = 0; start < padded; start += LANES) {
#pragma omp simd
        for (int lane = 0; lane < LANES; lane++)
            out[start + lane] = as_float((int32_t)next_bits(state, lane));
    }
    memcpy(stream->lanes, state, sizeof state);
    return padded;
}

INLINE void uniforms(stream_t *stream, float *restrict out, ptrdiff_t n) {
    n = raw_bits(stream, out, n);
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) out[i] = uniform_from(out[i]);
}

INLINE void to_exponentials(float *restrict bits, ptrdiff_t n) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) bits[i] = fabsf(log_positive(uniform_from(bits[i])));
}

/* Box-Muller: the first half gives radii, and the second angles in a half circle and a sign. */
INLINE void normals(stream_t *stream, float *out, ptrdiff_t n) {
    ptrdiff_t half = raw_bits(stream, out, (n + 2 * LANES - 1) / (2 * LANES) * (2 * LANES)) / 2;
    float *restrict first = out, *restrict second = out + half;
    to_exponentials(first, half);
#pragma omp simd
    for (ptrdiff_t i = 0; i < half; i++) {
        int32_t bits = as_bits(second[i]);
        float radius = sqrtf(2 * first[i]), angle = (float)(bits | 1) * (1.57079633f * 0x1p-31f);
        first[i] = pick(bits & 1, radius, -radius) * cosine(angle);
        second[i] = radius * sine(angle);
    }
}

/* Flags of 0 or 1, as bits. Walking the bits is faster than compacting a list of rows, whose every
 * store waits for a load. */
INLINE void pack_flags(int32_t *restrict flags, int n, uint64_t *restrict words) {
    for (int i = n; i % 64; i++) flags[i] = 0;
    for (int word = 0; 64 * word < n; word++) {
        uint32_t low = 0, high = 0;
#pragma omp simd reduction(| : low, high)
        for (int bit = 0; bit < 32; bit++) {
            low |= (uint32_t)flags[64 * word + bit] << bit;
            high |= (uint32_t)flags[64 * word + 32 + bit] << bit;
        }
        words[word] = (uint64_t)high << 32 | low;
    }
}

INLINE int lowest_bit(uint64_t bits) {
#if defined(__GNUC__)
    return __builtin_ctzll(bits);
#else
    return (as_bits((float)(bits & (~bits + 1))) >> 23) - 127;
#endif
}

#define FOR_EACH_BIT(i, words, n)                                                                  \
    for (int start = 0, i; start < (n); start += 64)                                               \
        for (uint64_t bits = (words)[start / 64]; bits && (i = start + lowest_bit(bits), 1);       \
             bits &= bits - 1)
#define PASTE(a, b) a##b
#define JOIN(a, b) PASTE(a, b)
#define LONGEST_SEARCHED 10

#define REAL float
#define NAME draw_single
#define PICK pick
#include "draw_column.h"
#undef REAL
#undef NAME
#undef PICK

#define REAL double
#define NAME draw_double
#define PICK pick_double
#include "draw_column.h"

int draw_column(const column_t *column, int single, stream_t *stream, int32_t *left) {
    return single ? draw_single(column, stream, left) : draw_double(column, stream, left);
}

DISPATCH void fill_normal(stream_t *stream, float *out, ptrdiff_t n) { normals(stream, out, n); }

DISPATCH void fill_exponential(stream_t *stream, float *out, ptrdiff_t n) {
    to_exponentials(out, raw_bits(stream, out, n));
}

DISPATCH void direction_sums(const double *w, const double *a, const double *weight,
                             const double *b, ptrdiff_t n, double *sums) {
    double along = 0, curvature = 0, slope = 0;
#pragma omp simd reduction(+ : along, curvature, slope)
    for (ptrdiff_t i = 0; i < n; i++) {
        double weighted = weight[i] * w[i];
        along += w[i] * a[i];
        curvature += weighted * w[i];
        slope += weighted * b[i];
    }
    sums[0] = along;
    sums[1] = curvature;
    sums[2] = slope;
}
