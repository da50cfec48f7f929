"""Random draws for one thread."""

import numpy as np

from libc.math cimport NAN, cos, exp, hypot, isfinite, log, pow, sqrt
from libc.stdint cimport int32_t, uint64_t

from gerbil._ext.blas cimport load, store
from gerbil._ext.vector cimport MAX_ROWS, column_t, draw_column, stream_t


cdef class Stream:
    """A xoshiro generator whose whole state is the array `state`."""

    def __cinit__(self, seed, *_):
        self.state = seed.generate_state(sizeof(stream_t) // 8, np.uint64)
        cdef uint64_t[::1] words = self.state
        self.raw = <stream_t *>&words[0]

    cdef void select(self, Py_ssize_t slot) noexcept nogil:
        """Says which row the next draws are for."""

    cdef double uniform(self) noexcept nogil:
        """In the open interval (0, 1)."""
        cdef uint64_t *s = self.raw.scalar
        cdef uint64_t result = rotate_left(s[0] + s[3], 23) + s[0], shifted = s[1] << 17
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= shifted
        s[3] = rotate_left(s[3], 45)
        return ((result >> 12) + 0.5) / 4503599627370496.0

    cdef double normal(self) noexcept nogil:
        cdef double radius = sqrt(-2 * log(self.uniform()))
        return radius * cos(6.283185307179586 * self.uniform())  # 2 pi: M_PI is not standard C

    cdef double chi_square(self, double df) noexcept nogil:
        """Marsaglia and Tsang (2000)."""
        cdef double shape = df / 2, boost = 1, x, v
        if shape < 1:
            boost = pow(self.uniform(), 1 / shape)
            shape += 1
        shape -= 1.0 / 3
        while True:
            x = self.normal()
            v = 1 + x / sqrt(9 * shape)
            v = v * v * v
            if v > 0 and log(self.uniform()) < x * x / 2 + shape * (1 - v + log(v)):
                return 2 * shape * v * boost

    cdef double truncated(self, double low, double high) noexcept nogil:
        """A standard normal within bounds, by rejection (Robert 1995)."""
        cdef double x, rate, peak
        if not low < high:
            return low if low == high else NAN
        if low < -high:
            return -self.truncated(-high, -low)
        peak = low if low > 0 else 0
        rate = peak / 2 + hypot(peak, 2) / 2
        if not isfinite(rate):
            return low
        if (high - low) * rate < 2:
            while True:
                x = low + (high - low) * self.uniform()
                if self.uniform() < exp((peak - x) * (peak / 2 + x / 2)):
                    return x
        while low < 0:
            x = self.normal()
            if low < x < high:
                return x
        while True:
            x = -log(self.uniform()) / rate
            # x - 1 / rate is low + x - rate, without the cancellation
            if low + x <= high and self.uniform() < exp(-(x - 1 / rate) * (x - 1 / rate) / 2):
                return low + x

    cdef void redraw(self, const column_t *column, bint single) noexcept nogil:
        cdef int32_t left[MAX_ROWS]
        cdef Py_ssize_t i, k
        cdef double mean, low, high, value
        for k in range(draw_column(column, single, self.raw, left)):
            i = left[k]
            mean = load(single, column.mean, i)
            low = load(single, column.bounds, 2 * column.code[i])
            high = load(single, column.bounds, 2 * column.code[i] + 1)
            value = self.truncated((low - mean) / column.sd, (high - mean) / column.sd)
            store(single, column.z, i, min(max(mean + column.sd * value, low), high))

    def truncated_normal(self, const double[::1] mean not None, double sd,
                         const double[:, ::1] bounds not None):
        """Draw N(mean[i], sd^2) within bounds[i], through the kernel that the sampler uses."""
        cdef Py_ssize_t start = 0, n = mean.shape[0]
        if bounds.shape[0] != n or bounds.shape[1] != 2:
            raise ValueError("bounds needs one (low, high) pair for each mean")
        draws = np.full(n, np.nan)
        cdef double[::1] out = draws
        cdef const int32_t[::1] code = np.arange(MAX_ROWS, dtype=np.int32)
        cdef column_t column
        column.code, column.sd, column.relax, column.relax_target = &code[0], sd, 0, 0
        with nogil:
            while start < n:
                column.z, column.mean, column.bounds = &out[start], &mean[start], &bounds[start, 0]
                column.rows = <int>min(n - start, <Py_ssize_t>MAX_ROWS)
                column.codes = column.rows
                self.redraw(&column, False)
                start += MAX_ROWS
        return draws


cdef class RowStreams(Stream):
    """A generator for each slot, so that no row's scalar draws depend on another row's."""

    cdef uint64_t[:, ::1] states

    def __init__(self, seed, const uint64_t[:, ::1] words not None):
        """`words` are the four of each slot's generator."""
        states = np.zeros((words.shape[0] + 1, sizeof(stream_t) // 8), np.uint64)
        states[:words.shape[0], states.shape[1] - 4:] = words
        states[words.shape[0]] = self.state
        self.states = states

    cdef void select(self, Py_ssize_t slot) noexcept nogil:
        self.raw = <stream_t *>&self.states[min(slot, self.states.shape[0] - 1), 0]
