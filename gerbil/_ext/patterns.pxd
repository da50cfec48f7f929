from libc.stdint cimport uint8_t

from gerbil._ext.network cimport Network
from gerbil._ext.stream cimport Stream


cdef class Patterns:
    cdef Network network
    cdef const uint8_t[:, ::1] free
    cdef const Py_ssize_t[::1] starts, slots
    cdef Py_ssize_t size, count
    cdef Py_ssize_t[::1] places, equations, entry_starts, entry_places
    cdef double[::1] entry_weights, factor
    cdef double[:, ::1] residuals, moves

    cdef void update(self, Py_ssize_t first, Stream stream) noexcept nogil
    cdef bint factorise(self, Py_ssize_t pattern) noexcept nogil
    cdef void draw_rows(self, const Py_ssize_t *slots, int rows, Stream stream) noexcept nogil
