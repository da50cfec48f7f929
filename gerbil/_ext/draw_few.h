/* A column whose observed cells never move has few to draw. Packed together, they need only that
 * many normals. */

#define FIRST_KNOWN 2 /* the lower codes are of missing cells */

/* Lists the rows to draw, and returns how many; or -1, if a known cell could be one of them. */
INLINE int missing_rows(const column_t *column, int32_t *rows) {
    const float *bounds = column->bounds;
    const int whole = column->rows / 8 * 8;
    int count = 0;
    if (column->codes <= FIRST_KNOWN) return -1;
    for (int c = FIRST_KNOWN; c < column->codes; c++)
        if (bounds[2 * c] <= bounds[2 * c + 1]) return -1;
    for (int i = 0; i < whole; i += 8) {
        __m256i code = _mm256_loadu_si256((const __m256i *)(column->code + i));
        __m256i missing = _mm256_cmpgt_epi32(_mm256_set1_epi32(FIRST_KNOWN), code);
        int mask = _mm256_movemask_ps(_mm256_castsi256_ps(missing));
        _mm256_storeu_si256((__m256i *)(rows + count),
                            _mm256_add_epi32(places_of(mask), _mm256_set1_epi32(i)));
        count += _mm_popcnt_u32(mask);
    }
    for (int i = whole; i < column->rows; i++)
        if (column->code[i] < FIRST_KNOWN) rows[count++] = i;
    return count;
}

/* As draw_column, or -1 if packing would not pay. */
static int draw_few(const column_t *column, stream_t *stream, int32_t *left) {
    _Alignas(64) float z[MAX_ROWS], mean[MAX_ROWS];
    _Alignas(64) int32_t rows[MAX_ROWS], code[MAX_ROWS];
    float *cells = column->z;
    const float *means = column->mean;
    const int count = missing_rows(column, rows);
    if (count < 0 || 3 * count > column->rows) return -1;
    for (int k = 0; k < count; k++)
        z[k] = cells[rows[k]], mean[k] = means[rows[k]], code[k] = column->code[rows[k]];
    column_t packed = *column;
    packed.z = z, packed.mean = mean, packed.code = code;
    packed.rows = count, packed.codes = FIRST_KNOWN;
    const int n_left = draw_all_single(&packed, stream, left);
    for (int k = 0; k < count; k++) cells[rows[k]] = z[k];
    for (int k = 0; k < n_left; k++) left[k] = rows[left[k]];
    return n_left;
}
