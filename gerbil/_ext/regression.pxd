from libc.stdint cimport uint8_t

from gerbil._ext.stream cimport Stream


cdef class Regressions:
    cdef readonly double[:, ::1] coefficients
    cdef readonly double[::1] variances
    cdef Py_ssize_t q, d
    cdef const uint8_t[:, ::1] allowed
    cdef const uint8_t[::1] probit
    cdef const double[:, ::1] ridge, cauchy
    cdef const double[::1] relax, prior_df, prior_squares
    cdef double max_variance, jitter
    cdef bint flat, maximise, collinear
    cdef double[:, ::1] swept, basis, subset_basis, cross
    cdef double[::1] work, precision
    cdef Py_ssize_t[::1] kept
    cdef float[::1] random

    cdef void update(self, const double[:, ::1] gram, double n, bint by_coordinate,
                     Stream stream) noexcept nogil
    cdef double *directions(self, const double[:, ::1] gram, Py_ssize_t j,
                            Py_ssize_t size) noexcept nogil
    cdef void sweep_afresh(self, const double[:, ::1] gram, Py_ssize_t count,
                           Py_ssize_t size) noexcept nogil
    cdef void draw_flat(self, const double[:, ::1] gram, double n, Py_ssize_t j, Py_ssize_t size,
                        Stream stream) noexcept nogil
    cdef void draw_shrunk(self, const double[:, ::1] gram, double n, Py_ssize_t j,
                          Py_ssize_t size, bint by_coordinate, Stream stream) noexcept nogil
