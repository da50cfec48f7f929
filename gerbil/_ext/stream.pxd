from libc.stdint cimport uint64_t

from gerbil._ext.vector cimport column_t, stream_t


cdef class Stream:
    cdef readonly object state
    cdef stream_t *raw

    cdef void select(self, Py_ssize_t slot) noexcept nogil
    cdef double uniform(self) noexcept nogil
    cdef double normal(self) noexcept nogil
    cdef double chi_square(self, double df) noexcept nogil
    cdef double truncated(self, double low, double high) noexcept nogil
    cdef void redraw(self, const column_t *column, bint single) noexcept nogil


cdef inline uint64_t rotate_left(uint64_t x, int k) noexcept nogil:
    return (x << k) | (x >> (64 - k))
