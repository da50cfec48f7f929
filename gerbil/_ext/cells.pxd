from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, uint8_t


cdef extern from "cells.h" nogil:
    enum:
        MONOTONE
        MISSING
        MOVABLE
        FROZEN_CELL
        UNASKED

    ctypedef struct cells_t:
        float *curvature
        float *gradient
        float *low
        float *high
        float *fitted
        const uint8_t *state
        int rows
        int truncated

    ctypedef struct ranges_t:
        const float *z
        const float *bounds
        const int32_t *code
        int codes

    void subtract_columns "CHOSEN(subtract_columns)" (
        float *out, const float *start, const float *z, ptrdiff_t height, const ptrdiff_t *columns,
        const double *weights, ptrdiff_t count, int rows
    )
    void add_products "CHOSEN(add_products)" (
        double *sums, const float *score, const float *z, ptrdiff_t height,
        const ptrdiff_t *columns, ptrdiff_t count, int rows
    )
    double collapsed_likelihood "CHOSEN(collapsed_likelihood)" (
        const cells_t *cells, const float *residual, double variance, float *score, float *weight
    )
    void reset_cells "CHOSEN(reset_cells)" (const cells_t *cells, const ranges_t *ranges)
    void add_quadratic "CHOSEN(add_quadratic)" (
        const cells_t *cells, float slope, const float *indirect, const float *residual,
        const uint8_t *state, float precision
    )
    void add_scaled "CHOSEN(add_scaled)" (
        float *target, const float *move, float slope, const float *indirect, float sign, int rows
    )
    void keep_residual "CHOSEN(keep_residual)" (
        const cells_t *cells, float slope, float *indirect, const uint8_t *state, int bit,
        float *response
    )
    void narrow_ranges "CHOSEN(narrow_ranges)" (
        const cells_t *cells, const float *response, const ranges_t *ranges
    )
    void standardise "CHOSEN(standardise)" (
        const cells_t *cells, const float *residual, double variance, float *pairs
    )
    void unstandardise "CHOSEN(unstandardise)" (
        const cells_t *cells, const float *residual, double variance, float *move
    )
