cimport cython
from libc.stdint cimport int32_t, uint8_t

from gerbil._ext.stream cimport Stream


cdef enum:
    # Rows of each column's table of bounds. Row 0 is of missing cells that will be reported, and
    # row 1 of those that exist only in the model.
    FROZEN = 2  # a known latent value
    FIRST_SEGMENT = 3  # of those between its knots


cdef struct Scan:
    Py_ssize_t block
    const void *weights
    const double *sd
    bint relaxed


@cython.final
cdef class Rows:
    cdef readonly object z, bounds
    cdef readonly double[:, ::1] gram, precision
    cdef readonly Py_ssize_t n_fitted
    cdef readonly int lanes
    cdef public bint keeps_gram
    cdef object buffers
    cdef bint single, streamed, in_bytes, shares_parameters
    cdef Py_ssize_t q, d, height, blocks, fitted_blocks
    cdef void *cells
    cdef void *table
    cdef void *conditional
    cdef void *forward
    cdef void *means
    cdef void *partial_gram
    cdef const int32_t[:, :, ::1] codes
    cdef const uint8_t[:, :, ::1] byte_codes
    cdef int32_t[::1] widened
    cdef const Py_ssize_t[::1] sizes, tails, offsets
    cdef const uint8_t[:, ::1] drawn
    cdef const double[::1] relax, relax_target
    cdef double[:, ::1] scaled
    cdef double[::1] conditional_sd, forward_sd

    cdef void *column(self, Py_ssize_t block, Py_ssize_t k) noexcept nogil
    cdef const int32_t *codes_of(self, Py_ssize_t block, Py_ssize_t j) noexcept nogil
    cdef void standardise(self, const double[:, ::1] coefficients,
                          const double[::1] variances) noexcept nogil
    cdef void read_slopes(self, double[:, ::1] coefficients) noexcept nogil
    cdef void renew_gram(self, Py_ssize_t first, Py_ssize_t last, void *products) noexcept nogil
    cdef void condition(self, const double[:, ::1] coefficients,
                        const double[::1] variances) noexcept nogil
    cdef void multiply(self, Py_ssize_t block, const void *weights, Py_ssize_t count,
                       void *out) noexcept nogil
    cdef void add_means(self, const Scan *scan, Py_ssize_t first, Py_ssize_t last,
                        Py_ssize_t start, Py_ssize_t stop, double keep) noexcept nogil
    cdef void scan_halves(self, const Scan *scan, Py_ssize_t first, Py_ssize_t last,
                          Stream stream) noexcept nogil
    cdef void scan_strips(self, const Scan *scan, Py_ssize_t first, Py_ssize_t last, bint forward,
                          Stream stream) noexcept nogil
    cdef void draw_column(self, const Scan *scan, Py_ssize_t j, const void *mean,
                          Stream stream) noexcept nogil
    cdef void prefetch_column(self, Py_ssize_t block, Py_ssize_t j) noexcept nogil
    cdef void scan(self, Py_ssize_t block, Py_ssize_t first, Py_ssize_t last, bint forward,
                   bint relaxed, Stream stream) noexcept nogil
    cdef void redraw(self, Py_ssize_t first, Py_ssize_t last, bint relaxed,
                     Stream stream) noexcept nogil
    cdef void accumulate(self, Py_ssize_t block) noexcept nogil

    cdef inline int code(self, Py_ssize_t block, Py_ssize_t j, Py_ssize_t i) noexcept nogil:
        return self.byte_codes[block, j, i] if self.in_bytes else self.codes[block, j, i]
