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

#define LONGEST_SEARCHED 10 /* rows of a table of bounds: see draw_column.h */

#define REAL float
#define NAMED(name) name##_single
#define PICK pick
#include "draw_column.h"
#undef REAL
#undef NAMED
#undef PICK

#define REAL double
#define NAMED(name) name##_double
#define PICK pick_double
#include "draw_column.h"

#if WIDTH
#include "propose_by_eights.h"
#else
#define propose_by_eights(column, random, misses) 0
#endif

static int draw_all_single(const column_t *column, stream_t *stream, int32_t *left) {
    _Alignas(64) float random[MAX_ROWS];
    misses_single misses;
    misses.count = 0;
    normals(stream, random, column->rows);
    int rest = propose_by_eights(column, random, &misses);
    if (rest < column->rows) propose_single(column, rest, random, &misses);
    return misses.count ? draw_exactly_single(column, &misses, stream, left) : 0;
}

static int draw_all_double(const column_t *column, stream_t *stream, int32_t *left) {
    _Alignas(64) float random[MAX_ROWS];
    misses_double misses;
    misses.count = 0;
    normals(stream, random, column->rows);
    propose_double(column, 0, random, &misses);
    return misses.count ? draw_exactly_double(column, &misses, stream, left) : 0;
}

#if WIDTH
#include "draw_few.h"
#else
#define draw_few(column, stream, left) -1
#endif

int AT_WIDTH(draw_column)(const column_t *column, int single, stream_t *stream, int32_t *left) {
    if (!single) return draw_all_double(column, stream, left);
    int n_left = draw_few(column, stream, left);
    return n_left < 0 ? draw_all_single(column, stream, left) : n_left;
}

void AT_WIDTH(fill_normal)(stream_t *stream, float *out, ptrdiff_t n) { normals(stream, out, n); }

void AT_WIDTH(fill_exponential)(stream_t *stream, float *out, ptrdiff_t n) {
    to_exponentials(out, raw_bits(stream, out, n));
}

void AT_WIDTH(direction_sums)(const double *w, const double *a, const double *weight,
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
