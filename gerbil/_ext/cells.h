/* The collapsed sampler's loops over one block of rows, in single precision. */
#ifndef GERBIL_CELLS_H
#define GERBIL_CELLS_H

#include <stddef.h>
#include <stdint.h>

#include "levels.h"

/* What is known of a cell, as bits. A monotone one is missing, and so are all its descendants, so
 * it leaves the likelihood. The others are frozen or movable. A movable one may be missing, and
 * also unasked: its row is then left out of its equation's fit. */
enum { MONOTONE = 0, MISSING = 1, MOVABLE = 2, FROZEN_CELL = 4, UNASKED = 8 };

/* One latent column in one block. A move d of a cell multiplies the density of the later equations
 * by exp(g d - h d^2 / 2), with `gradient` g and `curvature` h. Its range is low <= d <= high, and
 * it is frozen if low > high. */
typedef struct {
    float *curvature, *gradient, *low, *high;
    float *fitted; /* 1 in the rows that its equation is fitted to, and 0 in the others */
    const uint8_t *state;
    int rows;
    int truncated; /* whether any cell has a finite range */
} cells_t;

/* A column's cells, and each one's row in its table of `codes` (low, high) pairs. */
typedef struct {
    const float *z, *bounds;
    const int32_t *code;
    int codes;
} ranges_t;

/* out = start - the sum of weights[k] times column columns[k] of z */
LOOP(void, subtract_columns, float *out, const float *start, const float *z, ptrdiff_t height,
     const ptrdiff_t *columns, const double *weights, ptrdiff_t count, int rows);

/* sums[k] += column columns[k] of z . score */
LOOP(void, add_products, double *sums, const float *score, const float *z, ptrdiff_t height,
     const ptrdiff_t *columns, ptrdiff_t count, int rows);

/* The sum of log integral N(e + d; 0, variance) exp(g d - h d^2 / 2) over d's range, in the fitted
 * rows, up to a constant. `score` and `weight` get each term's first derivative in the row's mean,
 * and minus its second. */
LOOP(double, collapsed_likelihood, const cells_t *cells, const float *residual, double variance,
     float *score, float *weight);

/* g = h = 0, and (low, high) = the cell's bounds - z */
LOOP(void, reset_cells, const cells_t *cells, const ranges_t *ranges);

/* g += precision t residual and h += precision t^2, where t = slope + indirect, in the rows where
 * `state` is not monotone. `indirect` may be NULL, for 0. */
LOOP(void, add_quadratic, const cells_t *cells, float slope, const float *indirect,
     const float *residual, const uint8_t *state, float precision);

/* target += sign (slope + indirect) move */
LOOP(void, add_scaled, float *target, const float *move, float slope, const float *indirect,
     float sign, int rows);

/* The non-centred parametrisation of a descendant, where both cells' states have the `bit`:
 * response = slope + indirect, then indirect = -slope, so that t = 0. Elsewhere response = 0. */
LOOP(void, keep_residual, const cells_t *cells, float slope, float *indirect, const uint8_t *state,
     int bit, float *response);

/* Narrow d's range so that a descendant's z + response d stays within its bounds. */
LOOP(void, narrow_ranges, const cells_t *cells, const float *response, const ranges_t *ranges);

/* pairs = ((low, high) - m) / sqrt(v), and back: move = m + sqrt(v) move. Here d's full conditional
 * is N(m, v), with v = 1 / (1 / variance + h) and m = (g - e / variance) v. */
LOOP(void, standardise, const cells_t *cells, const float *residual, double variance, float *pairs);
LOOP(void, unstandardise, const cells_t *cells, const float *residual, double variance,
     float *move);

#endif
