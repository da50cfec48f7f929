#include "cells.h"

#include "normal_math.h"
#include "vector.h"

#define LONGEST_SEARCHED 16 /* rows of a table of bounds: see look_up */
#define FAR 1e6f /* stands for infinity, in standard scores */

void AT_WIDTH(subtract_columns)(float *restrict out, const float *restrict start,
                                const float *restrict z, ptrdiff_t height, const ptrdiff_t *columns,
                                const double *weights, ptrdiff_t count, int rows) {
    ptrdiff_t k = 0;
    memcpy(out, start, rows * sizeof(float));
    for (; k + 4 <= count; k += 4) {
        const float *a = z + columns[k] * height, *b = z + columns[k + 1] * height;
        const float *c = z + columns[k + 2] * height, *d = z + columns[k + 3] * height;
        const float wa = (float)weights[k], wb = (float)weights[k + 1];
        const float wc = (float)weights[k + 2], wd = (float)weights[k + 3];
#pragma omp simd
        for (int i = 0; i < rows; i++) out[i] -= (wa * a[i] + wb * b[i]) + (wc * c[i] + wd * d[i]);
    }
    for (; k < count; k++) {
        const float *a = z + columns[k] * height, wa = (float)weights[k];
#pragma omp simd
        for (int i = 0; i < rows; i++) out[i] -= wa * a[i];
    }
}

void AT_WIDTH(add_products)(double *sums, const float *restrict score, const float *restrict z,
                            ptrdiff_t height, const ptrdiff_t *columns, ptrdiff_t count, int rows) {
    ptrdiff_t k = 0;
    for (; k + 4 <= count; k += 4) {
        const float *a = z + columns[k] * height, *b = z + columns[k + 1] * height;
        const float *c = z + columns[k + 2] * height, *d = z + columns[k + 3] * height;
        float sa = 0, sb = 0, sc = 0, sd = 0;
#pragma omp simd reduction(+ : sa, sb, sc, sd)
        for (int i = 0; i < rows; i++) {
            sa += score[i] * a[i], sb += score[i] * b[i];
            sc += score[i] * c[i], sd += score[i] * d[i];
        }
        sums[k] += sa, sums[k + 1] += sb, sums[k + 2] += sc, sums[k + 3] += sd;
    }
    for (; k < count; k++) {
        const float *a = z + columns[k] * height;
        float sa = 0;
#pragma omp simd reduction(+ : sa)
        for (int i = 0; i < rows; i++) sa += score[i] * a[i];
        sums[k] += sa;
    }
}

typedef struct {
    float log_mass, mean, variance;
} truncated_t;

/* Of a standard normal truncated to (from, to). In a tail, the density at b is factored out. */
INLINE truncated_t truncated_moments(float from, float to) {
    int mirror = greater(from, -FAR) + lesser(to, FAR) > 0;
    float a = greater(pick(mirror, -to, from), -FAR), b = lesser(pick(mirror, -from, to), FAR);
    float outside = lesser(b, 0);
    float at_a = exp_negative(greater(0.5f * (outside - a) * (outside + a), -25.0f));
    float at_b = exp_negative(greater(0.5f * (outside - b) * (outside + b), -25.0f));
    float tail = at_b * mills_ratio(fabsf(b));
    float mass = pick(b < 0, tail, 2.50662827f - tail) - at_a * mills_ratio(fabsf(a));
    mass = greater(mass, 1e-12f);
    float inverse = 1 / mass, mean = lesser(greater((at_a - at_b) * inverse, a), b);
    float variance = 1 + (a * at_a - b * at_b) * inverse - mean * mean;
    variance = pick(b < -8, 0, lesser(greater(variance, 0), 1));
    return (truncated_t){log_positive(mass * 0.398942280f) - 0.5f * outside * outside,
                         pick(mirror, -mean, mean), variance};
}

/* tau = 1 / variance. `expected` is E[e + d], and `left` is tau Var[d]. */
INLINE double likelihood_loop(const cells_t *cells, const float *restrict residual, double variance,
                              float *restrict score, float *restrict weight, const int truncated) {
    const float *restrict curvature = cells->curvature, *restrict gradient = cells->gradient;
    const float *restrict low = cells->low, *restrict high = cells->high;
    const float *restrict fitted = cells->fitted;
    const float tau = (float)(1 / variance), log_variance = (float)log(variance);
    const int rows = cells->rows;
    float total = 0;
#pragma omp simd reduction(+ : total)
    for (int i = 0; i < rows; i++) {
        float e = residual[i], h = curvature[i], g = gradient[i];
        float v = 1 / (tau + h), sd = sqrtf(v), centre = (g - tau * e) * v;
        float expected = (h * e + g) * v, left = tau * v;
        float density = 0.5f * (v * (g * g - tau * e * (2 * g + h * e)) + log_positive(left));
        if (truncated) {
            float root = sd * (tau + h);
            float from = (low[i] - centre) * root, to = (high[i] - centre) * root;
            truncated_t cut = truncated_moments(from, to);
            density += cut.log_mass, expected += sd * cut.mean, left *= cut.variance;
        }
        int frozen = low[i] > high[i], is_fitted = fitted[i] > 0;
        total += pick(is_fitted, pick(frozen, -0.5f * (tau * e * e + log_variance), density), 0);
        score[i] = pick(is_fitted, tau * pick(frozen, e, expected), 0);
        weight[i] = pick(is_fitted, tau * pick(frozen, 1, greater(1 - left, 0)), 0);
    }
    return total;
}

double AT_WIDTH(collapsed_likelihood)(const cells_t *cells, const float *residual, double variance,
                                      float *score, float *weight) {
    return cells->truncated ? likelihood_loop(cells, residual, variance, score, weight, 1)
                            : likelihood_loop(cells, residual, variance, score, weight, 0);
}

/* Gathers are slow on many processors, so a short table is searched by comparison. */
INLINE void look_up(const ranges_t *ranges, float *restrict low, float *restrict high, int rows) {
    const int32_t *restrict code = ranges->code;
    const float *restrict bounds = ranges->bounds, *restrict z = ranges->z;
    if (ranges->codes > LONGEST_SEARCHED) {
        for (int i = 0; i < rows; i++)
            low[i] = bounds[2 * code[i]], high[i] = bounds[2 * code[i] + 1];
    } else {
        for (int i = 0; i < rows; i++) low[i] = bounds[0], high[i] = bounds[1];
        for (int c = 1; c < ranges->codes; c++) {
            const float from = bounds[2 * c], to = bounds[2 * c + 1];
#pragma omp simd
            for (int i = 0; i < rows; i++) {
                low[i] = pick(code[i] == c, from, low[i]);
                high[i] = pick(code[i] == c, to, high[i]);
            }
        }
    }
#pragma omp simd
    for (int i = 0; i < rows; i++) low[i] -= z[i], high[i] -= z[i];
}

void AT_WIDTH(reset_cells)(const cells_t *cells, const ranges_t *ranges) {
    float *restrict fitted = cells->fitted;
    const uint8_t *restrict state = cells->state;
    const int rows = cells->rows;
    memset(cells->curvature, 0, rows * sizeof(float));
    memset(cells->gradient, 0, rows * sizeof(float));
    look_up(ranges, cells->low, cells->high, rows);
#pragma omp simd
    for (int i = 0; i < rows; i++) fitted[i] = (state[i] != MONOTONE) & (state[i] < UNASKED);
}

void AT_WIDTH(add_quadratic)(const cells_t *cells, float slope, const float *restrict indirect,
                             const float *restrict residual, const uint8_t *restrict state,
                             float precision) {
    float *restrict curvature = cells->curvature, *restrict gradient = cells->gradient;
    const int rows = cells->rows;
    if (indirect) {
#pragma omp simd
        for (int i = 0; i < rows; i++) {
            float t = pick(state[i] != MONOTONE, slope + indirect[i], 0);
            curvature[i] += precision * t * t, gradient[i] += precision * t * residual[i];
        }
        return;
    }
    const float once = precision * slope, twice = once * slope;
#pragma omp simd
    for (int i = 0; i < rows; i++) {
        curvature[i] += pick(state[i] != MONOTONE, twice, 0);
        gradient[i] += pick(state[i] != MONOTONE, once * residual[i], 0);
    }
}

void AT_WIDTH(add_scaled)(float *restrict target, const float *restrict move, float slope,
                          const float *restrict indirect, float sign, int rows) {
    if (indirect) {
#pragma omp simd
        for (int i = 0; i < rows; i++) target[i] += sign * (slope + indirect[i]) * move[i];
        return;
    }
#pragma omp simd
    for (int i = 0; i < rows; i++) target[i] += sign * slope * move[i];
}

void AT_WIDTH(keep_residual)(const cells_t *cells, float slope, float *restrict indirect,
                             const uint8_t *restrict state, int bit, float *restrict response) {
    const uint8_t *restrict parent = cells->state;
    const int rows = cells->rows;
#pragma omp simd
    for (int i = 0; i < rows; i++) {
        int both = (parent[i] & state[i] & bit) != 0;
        response[i] = pick(both, slope + indirect[i], 0);
        indirect[i] = pick(both, -slope, indirect[i]);
    }
}

void AT_WIDTH(narrow_ranges)(const cells_t *cells, const float *restrict response,
                             const ranges_t *ranges) {
    float *restrict low = cells->low, *restrict high = cells->high;
    _Alignas(64) float down[MAX_ROWS], up[MAX_ROWS];
    const int rows = cells->rows;
    look_up(ranges, down, up, rows);
#pragma omp simd
    for (int i = 0; i < rows; i++) {
        int binds = fabsf(response[i]) > 1e-20f;
        float inverse = 1 / pick(binds, response[i], 1);
        float a = down[i] * inverse, b = up[i] * inverse;
        /* Rounding can leave a descendant just outside, so d = 0 is always allowed. */
        low[i] = pick(binds, greater(low[i], lesser(lesser(a, b), 0)), low[i]);
        high[i] = pick(binds, lesser(high[i], greater(greater(a, b), 0)), high[i]);
    }
}

void AT_WIDTH(standardise)(const cells_t *cells, const float *restrict residual, double variance,
                           float *restrict pairs) {
    const float *restrict curvature = cells->curvature, *restrict gradient = cells->gradient;
    const float *restrict low = cells->low, *restrict high = cells->high;
    const float tau = (float)(1 / variance);
    const int rows = cells->rows;
#pragma omp simd
    for (int i = 0; i < rows; i++) {
        float total = tau + curvature[i], root = sqrtf(total);
        float centre = (gradient[i] - tau * residual[i]) / total;
        int frozen = !(low[i] < high[i]);
        pairs[2 * i] = pick(frozen, 1, (low[i] - centre) * root);
        pairs[2 * i + 1] = pick(frozen, -1, (high[i] - centre) * root);
    }
}

void AT_WIDTH(unstandardise)(const cells_t *cells, const float *restrict residual, double variance,
                             float *restrict move) {
    const float *restrict curvature = cells->curvature, *restrict gradient = cells->gradient;
    const float *restrict low = cells->low, *restrict high = cells->high;
    const float tau = (float)(1 / variance);
    const int rows = cells->rows;
#pragma omp simd
    for (int i = 0; i < rows; i++) {
        float total = tau + curvature[i];
        float x = (gradient[i] - tau * residual[i]) / total + move[i] / sqrtf(total);
        move[i] = pick(low[i] < high[i], lesser(greater(x, low[i]), high[i]), 0);
    }
}
