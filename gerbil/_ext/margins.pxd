from gerbil._ext.rows cimport Rows
from gerbil._ext.stream cimport Stream


cdef enum:
    # A segment's cells: their count, and weighted sums of one, of the residual e, and of the
    # distance u from the segment's anchor knot.
    COUNT, WEIGHT, U, UU, E, EU, N_SUMS

cdef enum:
    # A segment's cells move by OFFSET + SLOPE (z - ANCHOR).
    ANCHOR, OFFSET, SLOPE, N_MAPS


cdef class Knots:
    cdef readonly double[::1] knots
    cdef const Py_ssize_t[::1] columns, starts, direction_starts
    cdef const double[::1] directions, curvatures
    cdef double[:, ::1] sums, maps
    cdef double[::1] shift
    cdef Py_ssize_t count, batch

    cdef Py_ssize_t period(self) noexcept nogil
    cdef Py_ssize_t slots(self, Py_ssize_t turn) noexcept nogil
    cdef Py_ssize_t in_slot(self, Py_ssize_t turn, Py_ssize_t slot) noexcept nogil
    cdef Py_ssize_t size(self, Py_ssize_t which) noexcept nogil
    cdef void begin(self, Py_ssize_t which) noexcept nogil
    cdef void draw(self, Py_ssize_t which, double sd, bint single, void *bounds,
                   Stream stream) noexcept nogil
    cdef void scale(self, Py_ssize_t which, double scale, double pivot,
                    float *bounds) noexcept nogil
    cdef void write_bounds(self, Py_ssize_t which, bint single, void *bounds) noexcept nogil
    cdef double log_density(self, Py_ssize_t which, const double *direction, double step,
                            double sd) noexcept nogil
    cdef void draw_shift(self, Py_ssize_t which, double sd, Stream stream) noexcept nogil


cdef class Margins(Knots):
    cdef Rows rows
    cdef readonly object buffers
    cdef void *residuals
    cdef void *weights
    cdef void *coupling

    cdef void update(self, Py_ssize_t turn, Stream stream) noexcept nogil
    cdef void find_residuals(self, Py_ssize_t turn) noexcept nogil
    cdef void collect(self, Py_ssize_t turn, Py_ssize_t slot) noexcept nogil
    cdef void move(self, Py_ssize_t which, Py_ssize_t slot) noexcept nogil
