/* The body of draw_column, included once for each REAL. */

/* Each cell's bounds, from a table of at most `size` rows. A constant size keeps it in registers. */
INLINE void JOIN(NAME, _bounds)(const column_t *column, const int size, REAL *restrict lows,
                                REAL *restrict highs) {
    const int32_t *restrict code = column->code;
    const int rows = column->rows;
    REAL table[2 * LONGEST_SEARCHED] = {0};
    memcpy(table, column->bounds, 2 * column->codes * sizeof(REAL));
    for (int i = 0; i < rows; i++) {
        REAL low = table[0], high = table[1];
#pragma GCC unroll 10
        for (int c = 1; c < size; c++) {
            low = PICK(code[i] == c, table[2 * c], low);
            high = PICK(code[i] == c, table[2 * c + 1], high);
        }
        lows[i] = low, highs[i] = high;
    }
}

DISPATCH static int NAME(const column_t *column, stream_t *stream, int32_t *left) {
    REAL *restrict z = column->z;
    const REAL *restrict mean = column->mean, *restrict bounds = column->bounds;
    const int32_t *restrict code = column->code;
    const int rows = column->rows;
    const REAL sd = (REAL)column->sd, inverse_sd = 1 / sd;
    const REAL relax = (REAL)column->relax, relax_target = (REAL)column->relax_target;
    const REAL noise = sd * (REAL)sqrt(1 - relax * relax);
    const REAL noise_target = sd * (REAL)sqrt(1 - relax_target * relax_target);
    _Alignas(64) float random[MAX_ROWS], from[MAX_ROWS], to[MAX_ROWS], sign[MAX_ROWS];
    _Alignas(64) REAL lows[MAX_ROWS], highs[MAX_ROWS];
    _Alignas(64) int32_t missed[MAX_ROWS];
    uint64_t words[MAX_ROWS / 64];
    int misses = 0, n_left = 0, any_missed = 0, two_sided = 0, any_left = 0;

    /* Gathers are slow on many processors, so a short table is searched by comparison. */
    if (column->codes == 0) {
        for (int i = 0; i < rows; i++) lows[i] = bounds[2 * i], highs[i] = bounds[2 * i + 1];
    } else if (column->codes <= 5) {
        JOIN(NAME, _bounds)(column, 5, lows, highs);
    } else if (column->codes <= LONGEST_SEARCHED) {
        JOIN(NAME, _bounds)(column, LONGEST_SEARCHED, lows, highs);
    } else {
        for (int i = 0; i < rows; i++)
            lows[i] = bounds[2 * code[i]], highs[i] = bounds[2 * code[i] + 1];
    }

    /* Adler's over-relaxed move is reversible for the untruncated normal, so a cell may keep its
     * value when the move leaves its bounds. It is used where the mean is well inside them. The
     * other cells try a plain normal, and get an exact draw if that misses. */
    normals(stream, random, rows);
#pragma omp simd reduction(| : any_missed)
    for (int i = 0; i < rows; i++) {
        REAL low = lows[i], high = highs[i], mu = mean[i], old = z[i];
        REAL pull = PICK(code[i] == 0, relax_target, relax);
        REAL spread = PICK(code[i] == 0, noise_target, noise);
        int relaxed = (pull > 0) & (mu - sd > low) & (mu + sd < high);
        REAL proposal = mu + PICK(relaxed, pull * (mu - old) + spread * random[i], sd * random[i]);
        int inside = (proposal > low) & (proposal < high);
        z[i] = PICK(inside, proposal, old);
        missed[i] = !inside & !relaxed & (low <= high);
        any_missed |= missed[i];
    }
    if (!any_missed) return 0;
    pack_flags(missed, rows, words);
    FOR_EACH_BIT(i, words, rows) {
        from[misses] = (float)((lows[i] - mean[i]) * inverse_sd);
        to[misses++] = (float)((highs[i] - mean[i]) * inverse_sd);
    }
    int padded = (misses + LANES - 1) / LANES * LANES;
    for (int k = misses; k < padded; k++) from[k] = -INFINITY, to[k] = 0;
    uniforms(stream, random, padded);
    /* Invert the CDF in the lower tail, where it keeps its relative accuracy. Short loops overlap
     * better than one long one. */
#pragma omp simd reduction(| : two_sided, any_left)
    for (int k = 0; k < padded; k++) {
        int mirror = from[k] > -to[k];
        float a = pick(mirror, -to[k], from[k]), b = pick(mirror, -from[k], to[k]);
        sign[k] = pick(mirror, -1, 1);
        missed[k] = !((b > -4.0f) & (b - a > 0.02f));
        any_left |= missed[k];
        two_sided |= a > -12.0f;
        from[k] = a;
        to[k] = b;
    }
#pragma omp simd
    for (int k = 0; k < padded; k++) to[k] = normal_cdf(to[k]) * random[k];
    if (two_sided) {
#pragma omp simd
        for (int k = 0; k < padded; k++) to[k] += normal_cdf(from[k]) * (1 - random[k]);
    }
#pragma omp simd
    for (int k = 0; k < padded; k++)
        random[k] = sign[k] * normal_quantile(lesser(greater(to[k], 2e-15f), 0.99999994f));
    int k = 0;
    FOR_EACH_BIT(i, words, rows) {
        REAL value = mean[i] + sd * random[k];
        value = value > lows[i] ? value : lows[i]; /* rounding alone can cross a bound */
        z[i] = value < highs[i] ? value : highs[i];
        if (any_left && missed[k]) left[n_left++] = i;
        k++;
    }
    return n_left;
}
