"""Block Gibbs draws of a row's missing cells in columns too correlated to mix one at a time."""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport uint64_t

from gerbil._ext.blas cimport address, load, store
from gerbil._ext.rows cimport FROZEN, Rows
from gerbil._ext.stream cimport Stream

cdef enum:
    WIDEST = 64  # a row's pattern of missing cells is one 64-bit word

MAX_GROUP = WIDEST


cdef class Groups:
    """Sets of latent columns, each of at most MAX_GROUP."""

    def __init__(self, Rows rows not None, groups):
        for group in groups:
            if not (1 < len(set(group)) == len(group) <= WIDEST
                    and 0 <= min(group) <= max(group) < rows.q):
                raise ValueError(f"{group} is not a group of latent columns")
        self.rows = rows
        self.columns = np.array([j for group in groups for j in group], dtype=np.intp)
        self.starts = np.cumsum([0, *map(len, groups)], dtype=np.intp)
        self.factor, self.step = np.zeros((WIDEST, WIDEST)), np.zeros(WIDEST)
        self.free = np.zeros(WIDEST, dtype=np.intp)
        self.buffers = [np.zeros((WIDEST, size), rows.z.dtype) for size in (rows.d, rows.height)]
        self.weights, self.gradients = address(self.buffers[0]), address(self.buffers[1])

    cdef void update(self, Stream stream) noexcept nogil:
        cdef Py_ssize_t group, size, block, i, k, a, count = 0, d = self.rows.d
        cdef const Py_ssize_t *columns
        cdef uint64_t pattern, factorised
        cdef bint multiplied
        for group in range(self.starts.shape[0] - 1):
            columns = &self.columns[self.starts[group]]
            size = self.starts[group + 1] - self.starts[group]
            for a in range(size):
                for k in range(d):
                    store(self.rows.single, self.weights, a * d + k,
                          self.rows.precision[columns[a], k])
            factorised = 0
            for block in range(self.rows.fitted_blocks):
                multiplied = False
                for i in range(self.rows.sizes[block]):
                    pattern = 0
                    for a in range(size):
                        pattern |= <uint64_t>(self.rows.code(block, columns[a], i) < FROZEN) << a
                    if pattern == 0 or pattern & (pattern - 1) == 0:
                        continue
                    if not multiplied:
                        self.rows.multiply(block, self.weights, size, self.gradients)
                        multiplied = True
                    if pattern != factorised:
                        count, factorised = self.factorise(columns, size, pattern), pattern
                    self.draw_row(columns, count, block, i, stream)

    cdef Py_ssize_t factorise(self, const Py_ssize_t *columns, Py_ssize_t size,
                              uint64_t pattern) noexcept nogil:
        """L L' = Q_mm, the precision of the missing cells m. Returns their number, or 0."""
        cdef Py_ssize_t a, b, k, count = 0, p = self.rows.d - self.rows.q
        cdef double rest
        for a in range(size):
            if pattern >> a & 1:
                self.free[count] = a
                count += 1
        for a in range(count):
            for b in range(a + 1):
                rest = self.rows.precision[columns[self.free[a]], p + columns[self.free[b]]]
                for k in range(b):
                    rest -= self.factor[a, k] * self.factor[b, k]
                if a == b and not rest > 0:
                    return 0
                self.factor[a, b] = sqrt(rest) if a == b else rest / self.factor[b, b]
        return count

    cdef void draw_row(self, const Py_ssize_t *columns, Py_ssize_t count, Py_ssize_t block,
                       Py_ssize_t i, Stream stream) noexcept nogil:
        """Propose z + N(-inverse(Q_mm) Q_m z, inverse(Q_mm)), and accept if it is in bounds."""
        cdef Py_ssize_t a, k, j, row, p = self.rows.d - self.rows.q
        cdef bint single = self.rows.single
        cdef double *step = &self.step[0]
        cdef double value
        for a in range(count):
            step[a] = -load(single, self.gradients, self.free[a] * self.rows.height + i)
            for k in range(a):
                step[a] -= self.factor[a, k] * step[k]
            step[a] /= self.factor[a, a]
        for a in range(count - 1, -1, -1):
            step[a] += stream.normal()
            for k in range(a + 1, count):
                step[a] -= self.factor[k, a] * step[k]
            step[a] /= self.factor[a, a]
            j = columns[self.free[a]]
            row = 2 * (self.rows.offsets[j] + self.rows.code(block, j, i))
            value = load(single, self.rows.column(block, p + j), i) + step[a]
            if not load(single, self.rows.table, row) < value < load(single, self.rows.table,
                                                                     row + 1):
                return
        for a in range(count):
            j = p + columns[self.free[a]]
            store(single, self.rows.column(block, j), i,
                  load(single, self.rows.column(block, j), i) + step[a])
