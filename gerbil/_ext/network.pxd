from libc.stdint cimport int32_t, uint8_t

from gerbil._ext.cells cimport cells_t, ranges_t
from gerbil._ext.margins cimport Knots
from gerbil._ext.stream cimport Stream


cdef enum:
    # The current column's `arrays`: those of cells_t, its residuals now and as proposed, and d
    CURVATURE, GRADIENT, LOW, HIGH, FITTED, RESIDUAL, TRIAL, MOVE, N_ARRAYS


cdef class Network:
    cdef readonly object z, bounds
    cdef readonly double[::1] slopes, variances
    cdef Py_ssize_t q, d, height, blocks, j
    cdef bint truncated, moves_observed
    cdef float[:, :, ::1] latent, residuals, arrays
    cdef float[:, ::1] table, responses, scratch
    cdef const int32_t[:, :, ::1] codes
    cdef const uint8_t[:, :, ::1] states
    # By block and column, whether any cell is: not monotone; monotone; in the likelihood of its
    # equation's parameters; missing and not monotone; within a finite bound.
    cdef const uint8_t[:, ::1] in_likelihood, any_monotone, any_fitted, any_missing, any_bounded
    cdef const double[::1] n_fitted
    cdef const Py_ssize_t[::1] sizes, offsets, starts, parents
    cdef const Py_ssize_t[::1] descendant_starts, link_starts
    cdef const Py_ssize_t[:, ::1] descendants, links
    cdef const int32_t[::1] each_row

    cdef float *column(self, Py_ssize_t block, Py_ssize_t j) noexcept nogil
    cdef cells_t cells(self, Py_ssize_t block) noexcept nogil
    cdef ranges_t ranges(self, Py_ssize_t block, Py_ssize_t j) noexcept nogil
    cdef void subtract(self, float *out, const float *start, Py_ssize_t block, Py_ssize_t j,
                       const double *slopes) noexcept nogil
    cdef void find_residuals(self) noexcept nogil
    cdef void find_column_residuals(self) noexcept nogil
    cdef void begin_column(self, Py_ssize_t j, bint move_observed) noexcept nogil
    cdef void sum_descendants(self) noexcept nogil
    cdef void visit_descendants(self, Py_ssize_t block, const float *move) noexcept nogil
    cdef double likelihood(self, Py_ssize_t block, int residual, double variance,
                           double *gradient) noexcept nogil
    cdef void scale_ranges(self, float scale, float shift) noexcept nogil
    cdef void draw_moves(self, Stream stream) noexcept nogil
    cdef void move_knots(self, Knots knots, Py_ssize_t which, Stream stream) noexcept nogil
    cdef double residual_squares(self) noexcept nogil
    cdef void apply_moves(self) noexcept nogil
