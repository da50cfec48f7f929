#include "strip.h"

#include "normal_math.h"

#include <stddef.h>

#if WIDTH

#include <immintrin.h>

#if WIDTH == 16
typedef __m512 vector;
#define VECTOR(operation) _mm512_##operation##_ps
#define EACH_VECTOR(DO, c) DO(c, 0) DO(c, 1) DO(c, 2)
#define TILE_ROWS 48
INLINE __m256 halved(vector x) {
    return _mm256_add_ps(_mm512_castps512_ps256(x), _mm512_extractf32x8_ps(x, 1));
}
#else
typedef __m256 vector;
#define VECTOR(operation) _mm256_##operation##_ps
#define EACH_VECTOR(DO, c) DO(c, 0) DO(c, 1)
#define TILE_ROWS 16
#define halved(x) (x)
#endif

/* A tile's sums are named variables, since compilers keep an array of them in memory. It prefetches
 * the next tile, which takes a tenth off a wide block's time. */
#define START(c, v) vector sum##c##v = VECTOR(setzero)();
#define READ(_, v) vector z##v = VECTOR(loadu)(cells + v * WIDTH);
#define ADD(c, v) sum##c##v = VECTOR(fmadd)(z##v, VECTOR(set1)(strip->weights[c][k]), sum##c##v);
#define WRITE(c, v) VECTOR(storeu)(strip->means + c * height + row + v * WIDTH, sum##c##v);
#define THREE(DO) EACH_VECTOR(DO, 0) EACH_VECTOR(DO, 1) EACH_VECTOR(DO, 2)
#define SIX(DO) THREE(DO) EACH_VECTOR(DO, 3) EACH_VECTOR(DO, 4) EACH_VECTOR(DO, 5)
#define MEANS(COLUMNS)                                                                             \
    for (int row = 0; row < strip->rows; row += TILE_ROWS) {                                       \
        const float *cells = strip->z + row;                                                       \
        COLUMNS(START)                                                                             \
        for (ptrdiff_t k = 0; k < depth; k++, cells += height) {                                   \
            EACH_VECTOR(READ, _)                                                                   \
            _mm_prefetch((const char *)(cells + TILE_ROWS), _MM_HINT_T1);                          \
            COLUMNS(ADD)                                                                           \
        }                                                                                          \
        COLUMNS(WRITE)                                                                             \
    }

void AT_WIDTH(strip_means)(const strip_t *strip) {
    const ptrdiff_t height = strip->height, depth = strip->depth;
    if (strip->count <= 3) MEANS(THREE) else MEANS(SIX)
}

void AT_WIDTH(strip_correct)(const strip_t *strip, int k, const float *old, int first) {
    const ptrdiff_t height = strip->height;
    const float *z = strip->z + k * height;
    const int rows = strip->rows, count = strip->count;
    float *const all_means = strip->means;
    vector weights[STRIP_COLUMNS];
    if (first == count) return;
    UNROLLED for (int c = 0; c < STRIP_COLUMNS; c++)
        weights[c] = VECTOR(set1)(strip->weights[c][k]);
    for (int i = 0; i < rows; i += WIDTH) {
        vector move = VECTOR(sub)(VECTOR(loadu)(z + i), VECTOR(loadu)(old + i));
        UNROLLED for (int c = 0; c < STRIP_COLUMNS; c++) {
            float *means = all_means + c * height + i;
            if (c >= first && c < count)
                VECTOR(storeu)(means, VECTOR(fmadd)(weights[c], move, VECTOR(loadu)(means)));
        }
    }
}

INLINE __m256 interleaved_sums(__m256 a, __m256 b) {
    return _mm256_add_ps(_mm256_unpacklo_ps(a, b), _mm256_unpackhi_ps(a, b));
}

INLINE __m128 totals(vector a, vector b, vector c, vector d) {
    __m256 ab = interleaved_sums(halved(a), halved(b)), cd = interleaved_sums(halved(c), halved(d));
    __m256 pairs = _mm256_add_ps(_mm256_blend_ps(ab, cd, 0xcc), _mm256_shuffle_ps(ab, cd, 0x4e));
    return _mm_add_ps(_mm256_castps256_ps128(pairs), _mm256_extractf128_ps(pairs, 1));
}

#define EACH_LEFT(DO, b) DO(0, b) DO(1, b) DO(2, b)
#define TILE(DO) EACH_LEFT(DO, 0) EACH_LEFT(DO, 1) EACH_LEFT(DO, 2) EACH_LEFT(DO, 3)
#define READ_LEFT(a, _) vector x##a = VECTOR(loadu)(left[a] + i);
#define MULTIPLY(a, b) sum##a##b = VECTOR(fmadd)(x##a, VECTOR(loadu)(right[b] + i), sum##a##b);
#define TOTAL(a, _) _mm_storeu_ps(tile[a], totals(sum##a##0, sum##a##1, sum##a##2, sum##a##3));

/* Three columns from j by four from k. A tile that overhangs repeats the last column. */
INLINE void gram_tile(const float *z, ptrdiff_t height, int rows, int j, int k, int d, float *out) {
    const int whole = rows / WIDTH * WIDTH;
    const float *left[3], *right[4];
    float tile[3][4];
    UNROLLED for (int a = 0; a < 3; a++) left[a] = z + (j + a < d ? j + a : d - 1) * height;
    UNROLLED for (int b = 0; b < 4; b++) right[b] = z + (k + b < d ? k + b : d - 1) * height;
    TILE(START)
    for (ptrdiff_t i = 0; i < whole; i += WIDTH) {
        EACH_LEFT(READ_LEFT, _)
        TILE(MULTIPLY)
    }
    EACH_LEFT(TOTAL, _)
    for (int i = whole; i < rows; i++)
        for (int a = 0; a < 3; a++)
            for (int b = 0; b < 4; b++) tile[a][b] += left[a][i] * right[b][i];
    for (int a = 0; a < 3 && j + a < d; a++, out += d) {
        if (k + 4 <= d)
            _mm_storeu_ps(out, _mm_add_ps(_mm_loadu_ps(out), _mm_loadu_ps(tile[a])));
        else
            for (int b = 0; k + b < d; b++) out[b] += tile[a][b];
    }
}

#define PANEL_CELLS 4608 /* of the columns that stay in the first-level cache while others pass */

void AT_WIDTH(strip_gram)(const float *z, int height, int rows, int p, int d, float *gram) {
    const int panel = PANEL_CELLS / height / 3 * 3;
    for (int first = p; first < d; first += panel) {
        const int last = first + panel < d ? first + panel : d;
        for (int k = 0; k < last; k += 4)
            for (int j = first; j < last; j += 3)
                if (k < j + 3) gram_tile(z, height, rows, j, k, d, gram + (j - p) * d + k);
    }
}

#else

void AT_WIDTH(strip_means)(const strip_t *strip) {}
void AT_WIDTH(strip_correct)(const strip_t *strip, int k, const float *old, int first) {}
void AT_WIDTH(strip_gram)(const float *z, int height, int rows, int p, int d, float *gram) {}

#endif
