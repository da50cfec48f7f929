from libc.stdint cimport uint8_t


cdef class Watcher:
    cdef object z
    cdef void *latent
    cdef bint single
    cdef Py_ssize_t q, d, height
    cdef const uint8_t[::1] probit
    cdef const Py_ssize_t[::1] cells, starts, partners

    cdef void summarise(self, double *out) noexcept nogil
