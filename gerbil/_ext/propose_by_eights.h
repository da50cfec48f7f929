/* draw_column.h's `propose` in single precision, with the permutations that no compiler finds:
 * they look up each cell's bounds, and pack the misses together. */

#include <immintrin.h>

#define BELOW(a, b) _mm256_cmp_ps(a, b, _CMP_LT_OQ)

/* Entry m lists the places of m's bits, a byte each. */
#define BIT(m, k) ((m) >> (k) & 1)
#define BITS(m) (BIT(m, 0) + BIT(m, 1) + BIT(m, 2) + BIT(m, 3) + BIT(m, 4) + BIT(m, 5) + BIT(m, 6))
#define PLACE(m, k) ((uint64_t)(BIT(m, k) * (k)) << 8 * BITS((m) & ((1 << (k)) - 1)))
#define PLACES_1(m)                                                                                \
    PLACE(m, 1) | PLACE(m, 2) | PLACE(m, 3) | PLACE(m, 4) | PLACE(m, 5) | PLACE(m, 6) | PLACE(m, 7)
#define PLACES_4(m) PLACES_1(m), PLACES_1(m + 1), PLACES_1(m + 2), PLACES_1(m + 3)
#define PLACES_16(m) PLACES_4(m), PLACES_4(m + 4), PLACES_4(m + 8), PLACES_4(m + 12)
#define PLACES_64(m) PLACES_16(m), PLACES_16(m + 16), PLACES_16(m + 32), PLACES_16(m + 48)
static const uint64_t PLACES[256] = {PLACES_64(0), PLACES_64(64), PLACES_64(128), PLACES_64(192)};

INLINE __m256i places_of(int mask) {
    return _mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)&PLACES[mask]));
}

/* From a table of `size` entries; or, if that is 0, from one with an entry for each row. */
INLINE __m256 looked_up(const float *table, const int size, __m256i code, int i) {
    if (!size) return _mm256_load_ps(table + i);
    __m256 first = _mm256_permutevar8x32_ps(_mm256_load_ps(table), code);
    if (size == 8) return first;
    __m256 second = _mm256_permutevar8x32_ps(_mm256_load_ps(table + 8), code);
    return _mm256_blendv_ps(first, second, _mm256_castsi256_ps(_mm256_slli_epi32(code, 28)));
}

INLINE int propose_from(const column_t *column, const float *lows, const float *highs,
                        const int size, const float *random, misses_single *misses) {
    float *z = column->z;
    const float *mean = column->mean;
    const int32_t *codes = column->code;
    const __m256 sd = _mm256_set1_ps((float)column->sd), zero = _mm256_setzero_ps();
    const __m256 relax = _mm256_set1_ps((float)column->relax);
    const __m256 relax_target = _mm256_set1_ps((float)column->relax_target);
    const __m256 noise = _mm256_set1_ps((float)(column->sd * sqrt(1 - pow(column->relax, 2))));
    const __m256 noise_target =
        _mm256_set1_ps((float)(column->sd * sqrt(1 - pow(column->relax_target, 2))));
    const int rows = column->rows / 8 * 8;
    int count = 0;
    for (int i = 0; i < rows; i += 8) {
        __m256i code = _mm256_loadu_si256((const __m256i *)(codes + i));
        __m256 low = looked_up(lows, size, code, i), high = looked_up(highs, size, code, i);
        __m256 mu = _mm256_loadu_ps(mean + i), old = _mm256_loadu_ps(z + i);
        __m256 target = _mm256_castsi256_ps(_mm256_cmpeq_epi32(code, _mm256_setzero_si256()));
        __m256 alpha = _mm256_blendv_ps(relax, relax_target, target);
        __m256 relaxed = _mm256_and_ps(
            BELOW(zero, alpha),
            _mm256_and_ps(BELOW(low, _mm256_sub_ps(mu, sd)), BELOW(_mm256_add_ps(mu, sd), high)));
        __m256 scale = _mm256_blendv_ps(noise, noise_target, target);
        __m256 reflected = _mm256_mul_ps(alpha, _mm256_sub_ps(mu, old));
        __m256 proposal = _mm256_fmadd_ps(
            _mm256_blendv_ps(sd, scale, relaxed), _mm256_load_ps(random + i),
            _mm256_add_ps(mu, _mm256_and_ps(relaxed, reflected)));
        __m256 inside = _mm256_and_ps(BELOW(low, proposal), BELOW(proposal, high));
        _mm256_storeu_ps(z + i, _mm256_blendv_ps(old, proposal, inside));
        int missed = _mm256_movemask_ps(
            _mm256_andnot_ps(_mm256_or_ps(inside, relaxed), _mm256_cmp_ps(low, high, _CMP_LE_OQ)));
        __m256i places = places_of(missed);
        _mm256_storeu_ps(misses->mean + count, _mm256_permutevar8x32_ps(mu, places));
        _mm256_storeu_ps(misses->low + count, _mm256_permutevar8x32_ps(low, places));
        _mm256_storeu_ps(misses->high + count, _mm256_permutevar8x32_ps(high, places));
        _mm256_storeu_si256((__m256i *)(misses->row + count),
                            _mm256_add_epi32(places, _mm256_set1_epi32(i)));
        count += _mm_popcnt_u32(missed);
    }
    misses->count = count;
    return rows;
}

/* Returns the first row that it has left. */
INLINE int propose_by_eights(const column_t *column, const float *random, misses_single *misses) {
    _Alignas(64) float lows[MAX_ROWS], highs[MAX_ROWS];
    const float *bounds = column->bounds;
    if (column->codes == 0 || column->codes > 16) {
        bounds_single(column, 0, lows, highs);
        return propose_from(column, lows, highs, 0, random, misses);
    }
    for (int c = 0; c < 16; c++) {
        int row = c < column->codes ? c : 0;
        lows[c] = bounds[2 * row], highs[c] = bounds[2 * row + 1];
    }
    return column->codes <= 8 ? propose_from(column, lows, highs, 8, random, misses)
                              : propose_from(column, lows, highs, 16, random, misses);
}
