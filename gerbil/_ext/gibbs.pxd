cimport cython
from libc.math cimport sqrt

from gerbil._ext.groups cimport Groups
from gerbil._ext.margins cimport Margins
from gerbil._ext.regression cimport Regressions
from gerbil._ext.rows cimport Rows
from gerbil._ext.stream cimport Stream


@cython.final
cdef class Monitor:
    cdef object z
    cdef void *latent
    cdef bint single
    cdef Py_ssize_t q, d, height
    cdef const double[::1] cuts
    cdef const Py_ssize_t[::1] cells, starts, ends, partners, earlier
    cdef readonly double[:, ::1] sums

    cdef inline double value(self, Py_ssize_t place, double cut, Py_ssize_t earlier) noexcept nogil
    cdef void add_up(self) noexcept nogil
    cdef void summarise(self, double *out) noexcept nogil


cdef inline double bounded(double x) noexcept nogil:
    """Within (-2, 2), so that no outlying row dominates a statistic."""
    return x / sqrt(1 + x * x / 4)


cdef class Step:
    cdef Rows rows
    cdef Py_ssize_t width
    cdef readonly bint moves_slopes

    cdef void update(self, Stream stream) noexcept nogil
    cdef void summarise(self, double *out) noexcept nogil


@cython.final
cdef class Steps(Step):
    cdef Step first
    cdef Steps rest


cdef class Sampler:
    cdef public Py_ssize_t iteration
    cdef Py_ssize_t block, width
    cdef Regressions equations
    cdef Rows rows
    cdef Margins margins
    cdef Groups groups
    cdef Steps steps
    cdef Stream stream
    cdef bint alternate, fixed, is_conditioned
    cdef Monitor monitor

    cdef void draw_parameters(self) noexcept nogil
    cdef void redraw(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil
    cdef void summarise(self, double *out) noexcept nogil
