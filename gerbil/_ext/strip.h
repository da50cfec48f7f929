/* Thin products of a block of rows, in single precision.
 *
 * A scan can use only a few columns' means at a time. BLAS would copy the whole block for each such
 * product, and these loops read it where it lies. They exist only where vector_width() is not 0. */
#ifndef GERBIL_STRIP_H
#define GERBIL_STRIP_H

#include "levels.h"

#define STRIP_COLUMNS 6
#define STRIP_ROWS 48 /* a block's height must be a multiple of this */

typedef struct {
    const float *z;                      /* the block, as [column, row] */
    const float *weights[STRIP_COLUMNS]; /* each has one entry for each of `depth` columns */
    float *means;                        /* out, as [STRIP_COLUMNS, row] */
    int height, rows, depth;
    int count; /* of the means that are wanted */
} strip_t;

/* means[c] = weights[c] . z, for c < count */
LOOP(void, strip_means, const strip_t *strip);

/* means[c] += weights[c][k] (column k of z - old), for c >= first */
LOOP(void, strip_correct, const strip_t *strip, int k, const float *old, int first);

/* gram[j - p, k] += column j . column k, for p <= j < d and k <= j. It may add to later k too. */
LOOP(void, strip_gram, const float *z, int height, int rows, int p, int d, float *gram);

#endif
