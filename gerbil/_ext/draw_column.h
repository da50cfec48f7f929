/* The body of draw_column, included once for each REAL.
 *
 * Adler's over-relaxed move, mu + alpha (mu - z) + sd sqrt(1 - alpha^2) N(0, 1), is reversible for
 * N(mu, sd^2), so a cell keeps its value when the move leaves its bounds. It is used where mu is an
 * sd inside them. The other cells try N(mu, sd^2), and get an exact draw if that misses. */

/* The cells that need an exact draw. A vector may be stored past the last. */
typedef struct {
    _Alignas(64) REAL mean[MAX_ROWS + LANES], low[MAX_ROWS + LANES], high[MAX_ROWS + LANES];
    int32_t row[MAX_ROWS + LANES];
    int count;
} NAMED(misses);

/* Each cell's bounds, from a table of at most `size` rows, which a constant keeps in registers. */
INLINE void NAMED(search)(const column_t *column, int first, const int size, REAL *restrict lows,
                          REAL *restrict highs) {
    const int32_t *restrict code = column->code;
    const int rows = column->rows;
    REAL table[2 * LONGEST_SEARCHED] = {0};
    memcpy(table, column->bounds, 2 * column->codes * sizeof(REAL));
    for (int i = first; i < rows; i++) {
        REAL low = table[0], high = table[1];
        UNROLLED for (int c = 1; c < size; c++) {
            low = PICK(code[i] == c, table[2 * c], low);
            high = PICK(code[i] == c, table[2 * c + 1], high);
        }
        lows[i] = low, highs[i] = high;
    }
}

/* Gathers are slow on many processors, so a short table is searched by comparison. */
INLINE void NAMED(bounds)(const column_t *column, int first, REAL *restrict lows,
                          REAL *restrict highs) {
    const REAL *restrict bounds = column->bounds;
    const int32_t *restrict code = column->code;
    const int rows = column->rows;
    if (column->codes == 0) {
        for (int i = first; i < rows; i++) lows[i] = bounds[2 * i], highs[i] = bounds[2 * i + 1];
    } else if (column->codes <= 5) {
        NAMED(search)(column, first, 5, lows, highs);
    } else if (column->codes <= LONGEST_SEARCHED) {
        NAMED(search)(column, first, LONGEST_SEARCHED, lows, highs);
    } else {
        for (int i = first; i < rows; i++)
            lows[i] = bounds[2 * code[i]], highs[i] = bounds[2 * code[i] + 1];
    }
}

/* For the rows from `first` on, given a standard normal for each. */
INLINE void NAMED(propose)(const column_t *column, int first, const float *restrict random,
                           NAMED(misses) *restrict misses) {
    REAL *restrict z = column->z;
    const REAL *restrict mean = column->mean;
    const int32_t *restrict code = column->code;
    const int rows = column->rows;
    const REAL sd = (REAL)column->sd;
    const REAL relax = (REAL)column->relax, relax_target = (REAL)column->relax_target;
    const REAL noise = sd * (REAL)sqrt(1 - relax * relax);
    const REAL noise_target = sd * (REAL)sqrt(1 - relax_target * relax_target);
    _Alignas(64) REAL lows[MAX_ROWS], highs[MAX_ROWS];
    _Alignas(64) int32_t missed[MAX_ROWS];
    int any_missed = 0, count = misses->count;

    NAMED(bounds)(column, first, lows, highs);
#pragma omp simd reduction(| : any_missed)
    for (int i = first; i < rows; i++) {
        REAL low = lows[i], high = highs[i], mu = mean[i], old = z[i];
        REAL alpha = PICK(code[i] == 0, relax_target, relax);
        REAL scale = PICK(code[i] == 0, noise_target, noise);
        int relaxed = (alpha > 0) & (mu - sd > low) & (mu + sd < high);
        REAL proposal = mu + PICK(relaxed, alpha * (mu - old) + scale * random[i], sd * random[i]);
        int inside = (proposal > low) & (proposal < high);
        z[i] = PICK(inside, proposal, old);
        missed[i] = !inside & !relaxed & (low <= high);
        any_missed |= missed[i];
    }
    for (int i = any_missed ? first : rows; i < rows; i++) {
        misses->row[count] = i;
        count += missed[i];
    }
    for (int k = misses->count; k < count; k++) {
        int i = misses->row[k];
        misses->mean[k] = mean[i], misses->low[k] = lows[i], misses->high[k] = highs[i];
    }
    misses->count = count;
}

/* Invert the CDF in the lower tail, where it keeps its relative accuracy. Short loops overlap
 * better than one long one. */
INLINE int NAMED(draw_exactly)(const column_t *column, NAMED(misses) *restrict misses,
                               stream_t *stream, int32_t *left) {
    REAL *restrict z = column->z;
    const REAL sd = (REAL)column->sd, inverse_sd = 1 / sd;
    const int count = misses->count, padded = (count + LANES - 1) / LANES * LANES;
    _Alignas(64) float random[MAX_ROWS], from[MAX_ROWS], to[MAX_ROWS], scale[MAX_ROWS];
    _Alignas(64) int32_t hard[MAX_ROWS];
    int n_left = 0, two_sided = 0, any_hard = 0, any_far = 0;

    for (int k = count; k < padded; k++)
        misses->low[k] = -INFINITY, misses->high[k] = misses->mean[k] = 0;
    uniforms(stream, random, padded);
#pragma omp simd reduction(| : two_sided, any_hard)
    for (int k = 0; k < padded; k++) {
        float low = (float)((misses->low[k] - misses->mean[k]) * inverse_sd);
        float high = (float)((misses->high[k] - misses->mean[k]) * inverse_sd);
        int mirror = low > -high;
        float a = pick(mirror, -high, low), b = pick(mirror, -low, high);
        scale[k] = pick(mirror, -1, 1);
        hard[k] = !((b > -4.0f) & (b - a > 0.02f));
        any_hard |= hard[k];
        two_sided |= a > -12.0f;
        from[k] = a, to[k] = b;
    }
#pragma omp simd
    for (int k = 0; k < padded; k++) to[k] = normal_cdf(to[k]) * random[k];
    if (two_sided) {
#pragma omp simd
        for (int k = 0; k < padded; k++) to[k] += normal_cdf(from[k]) * (1 - random[k]);
    }
#pragma omp simd
    for (int k = 0; k < padded; k++) {
        float p = lesser(greater(to[k], 2e-15f), 0.99999994f);
        scale[k] *= 2 * p - 1;
        to[k] = quantile_depth(p);
    }
#pragma omp simd reduction(| : any_far)
    for (int k = 0; k < padded; k++) {
        random[k] = central_quantile_ratio(to[k]);
        any_far |= to[k] >= CENTRAL_DEPTH;
    }
    for (int k = any_far ? 0 : count; k < count; k++)
        if (to[k] >= CENTRAL_DEPTH) random[k] = far_quantile_ratio(to[k]);
#pragma omp simd
    for (int k = 0; k < padded; k++) {
        REAL value = misses->mean[k] + sd * (scale[k] * random[k]);
        /* Rounding alone can cross a bound. */
        value = PICK(value > misses->low[k], value, misses->low[k]);
        misses->mean[k] = PICK(value < misses->high[k], value, misses->high[k]);
    }
    for (int k = 0; k < count; k++) z[misses->row[k]] = misses->mean[k];
    for (int k = any_hard ? 0 : count; k < count; k++)
        if (hard[k]) left[n_left++] = misses->row[k];
    return n_left;
}
