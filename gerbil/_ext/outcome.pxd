from gerbil._ext.rows cimport Rows
from gerbil._ext.stream cimport Stream


cdef class Outcome:
    cdef Rows rows
    cdef Py_ssize_t p
    cdef double[::1] y, theta, eta, score, gradient, start, momentum
    cdef const double[::1] cauchy, ridge
    cdef const double[:, ::1] root
    cdef object buffers
    cdef void *slopes
    cdef void *column

    cdef double log_kernel(self, Py_ssize_t slot, double y, double eta) noexcept nogil
    cdef double log_normaliser(self, double y) noexcept nogil
    cdef void prepare(self) noexcept nogil
    cdef double log_likelihood(self) noexcept nogil
    cdef void draw_nuisance(self, Stream stream) noexcept nogil
    cdef void predict(self) noexcept nogil
    cdef double log_posterior(self) noexcept nogil
    cdef void update_momentum(self, double step) noexcept nogil
    cdef void update(self, Stream stream) noexcept nogil
