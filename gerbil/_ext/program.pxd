cdef class Interpreter:
    cdef const Py_ssize_t[:, ::1] steps
    cdef const double[::1] constants, points, heights
    cdef const Py_ssize_t[::1] table_starts, outputs
    cdef double[:, ::1] values, registers

    cdef void run(self, const Py_ssize_t *slots, Py_ssize_t count, Py_ssize_t changed,
                  const double *trial) noexcept nogil


cdef inline Py_ssize_t search(const double *rising, Py_ssize_t size, double x) noexcept nogil:
    """How many are below x."""
    cdef Py_ssize_t half, low = 0
    while size > 1:
        half = size // 2
        low += half * (rising[low + half - 1] < x)
        size -= half
    return low + (size > 0 and rising[low] < x)


cdef inline double interpolate(const double *points, const double *heights, Py_ssize_t size,
                               double x) noexcept nogil:
    """The end segments go on in a line."""
    cdef Py_ssize_t k = search(points + 1, size - 2, x)
    cdef double share = (x - points[k]) / (points[k + 1] - points[k])
    return (1 - share) * heights[k] + share * heights[k + 1]
