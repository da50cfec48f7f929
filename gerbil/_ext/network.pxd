from libc.stdint cimport int32_t, uint8_t

from gerbil._ext.cells cimport cells_t, ranges_t
from gerbil._ext.margins cimport Knots
from gerbil._ext.stream cimport Stream


cdef enum:
    # The current column's `arrays`
    STIFFNESS, PULL, LOW, HIGH, TEACHES, RESIDUAL, TRIAL, MOVE, N_ARRAYS


cdef class Network:
    cdef readonly object z, bounds
    cdef readonly double[::1] slopes, variances
    cdef Py_ssize_t q, d, height, blocks, j
    cdef bint truncated, sliding
    cdef float[:, :, ::1] latent, residuals, arrays
    cdef float[:, ::1] table, responses, scratch
    cdef const int32_t[:, :, ::1] codes
    cdef const uint8_t[:, :, ::1] states
    # Whether a block's column has cells that: are not loose; are loose; teach its equation; are
    # missing and not loose; have a finite range.
    cdef const uint8_t[:, ::1] counted, gapped, taught, waiting, ranged
    cdef const double[::1] lessons
    cdef const Py_ssize_t[::1] sizes, offsets, starts, parents
    cdef const Py_ssize_t[::1] ripple_starts, link_starts
    cdef const Py_ssize_t[:, ::1] ripples, links
    cdef const int32_t[::1] each_row

    cdef float *own(self, Py_ssize_t block, Py_ssize_t j) noexcept nogil
    cdef cells_t cells(self, Py_ssize_t block) noexcept nogil
    cdef ranges_t ranges(self, Py_ssize_t block, Py_ssize_t j) noexcept nogil
    cdef void subtract(self, float *out, const float *start, Py_ssize_t block, Py_ssize_t j,
                       const double *slopes) noexcept nogil
    cdef void find_residuals(self) noexcept nogil
    cdef void find_own_residuals(self) noexcept nogil
    cdef void take_up(self, Py_ssize_t j, bint slide) noexcept nogil
    cdef void listen(self) noexcept nogil
    cdef void ripple(self, Py_ssize_t block, const float *move) noexcept nogil
    cdef double likelihood(self, Py_ssize_t block, int residual, double variance,
                           double *gradient) noexcept nogil
    cdef void scale_ranges(self, float scale, float shift) noexcept nogil
    cdef void draw_moves(self, Stream stream) noexcept nogil
    cdef void move_knots(self, Knots knots, Py_ssize_t which, Stream stream) noexcept nogil
    cdef double residual_squares(self) noexcept nogil
    cdef void commit(self) noexcept nogil
