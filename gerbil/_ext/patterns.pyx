"""Joint draws of all a row's missing cells, which single draws barely move when they are linked.

With A = (I - B) / sigma on the missing cells and e the scaled residuals, the move is
N(-inverse(A'A) A'e, inverse(A'A)). Rows with one pattern of missing cells share the factor of A'A.
"""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dtrsm
from scipy.linalg.cython_lapack cimport dpotrf

from gerbil._ext.cells cimport MISSING, MONOTONE
from gerbil._ext.network cimport Network
from gerbil._ext.stream cimport Stream

cdef enum:
    BATCH = 64  # rows that are solved for together


cdef class Patterns:
    """Pattern k has the rows `slots[starts[k]:starts[k + 1]]`, and draws the cells `free[k]`.

    Its rows must have the same monotone cells, which are left for the next scan to draw.
    """

    def __init__(self, Network network not None, free, starts, slots):
        q, links = network.q, len(network.parents) + network.q
        if not (free.shape == (len(starts) - 1, q) and starts[0] == 0 and len(slots)
                and (np.diff(starts) > 0).all() and starts[len(free)] == len(slots)
                and free.any(axis=1).all()
                and 0 <= slots.min() <= slots.max() < network.blocks * network.height):
            raise ValueError("the patterns do not fit the network")
        states = np.asarray(network.states)[slots // network.height, :, slots % network.height]
        firsts = np.repeat(starts[:len(free)], np.diff(starts))
        if (((states == MONOTONE) != (states[firsts] == MONOTONE)).any()
                or (np.repeat(free, np.diff(starts), axis=0) > states & MISSING).any()):
            raise ValueError("a pattern's rows must miss its cells, and share their monotone ones")
        self.network, self.free, self.starts, self.slots = network, free, starts, slots
        widest = int(free.sum(axis=1).max())
        self.places, self.equations, self.entry_starts = np.zeros((3, q + 1), np.intp)
        self.entry_places, self.entry_weights = np.zeros(links, np.intp), np.zeros(links)
        self.factor = np.zeros(widest * widest)
        self.residuals, self.moves = np.zeros((q, BATCH)), np.zeros((widest, BATCH))

    def draw(self, Stream stream not None):
        """Each pattern once. The network's residuals must be up to date, and stay so."""
        with nogil:
            self.update(self.free.shape[0], stream)

    cdef void update(self, Py_ssize_t first, Stream stream) noexcept nogil:
        """So many of the first patterns."""
        cdef Py_ssize_t pattern, row, end
        for pattern in range(min(first, self.free.shape[0])):
            row, end = self.starts[pattern], self.starts[pattern + 1]
            if not self.factorise(pattern):
                continue
            while row < end:
                self.draw_rows(&self.slots[row], <int>min(end - row, <Py_ssize_t>BATCH), stream)
                row += BATCH

    cdef bint factorise(self, Py_ssize_t pattern) noexcept nogil:
        """List the entries of A by equation, and set L L' = A'A. False if that fails."""
        cdef Py_ssize_t j, a, b, link, parent, entries = 0, q = self.network.q
        cdef Py_ssize_t slot = self.slots[self.starts[pattern]], height = self.network.height
        cdef double scale
        cdef double *row
        cdef int size = 0, failed = 0
        self.count = 0
        for j in range(q):
            self.places[j] = size if self.free[pattern, j] else -1
            size += self.free[pattern, j] != 0
        self.size = size
        memset(&self.factor[0], 0, self.size * self.size * sizeof(double))
        for j in range(q):
            if self.network.states[slot // height, j, slot % height] == MONOTONE:
                continue
            scale = 1 / sqrt(self.network.variances[j])
            for link in range(self.network.starts[j], self.network.starts[j + 1]):
                parent = self.network.parents[link] - (self.network.d - q)
                if parent >= 0 and self.places[parent] >= 0:
                    self.entry_places[entries] = self.places[parent]
                    self.entry_weights[entries] = -scale * self.network.slopes[link]
                    entries += 1
            if self.places[j] >= 0:
                self.entry_places[entries], self.entry_weights[entries] = self.places[j], scale
                entries += 1
            for a in range(self.entry_starts[self.count], entries):
                row = &self.factor[self.entry_places[a] * self.size]
                for b in range(a, entries):  # parents rise, so this is LAPACK's lower triangle
                    row[self.entry_places[b]] += self.entry_weights[a] * self.entry_weights[b]
            if entries > self.entry_starts[self.count]:
                self.equations[self.count], self.entry_starts[self.count + 1] = j, entries
                self.count += 1
        dpotrf(b"L", &size, &self.factor[0], &size, &failed)
        return not failed

    cdef void draw_rows(self, const Py_ssize_t *slots, int rows, Stream stream) noexcept nogil:
        cdef Py_ssize_t i, j, k, a, height = self.network.height, q = self.network.q
        cdef Py_ssize_t blocks[BATCH]
        cdef Py_ssize_t within[BATCH]
        cdef int size = <int>self.size, stride = BATCH
        cdef double weight, sd, one = 1
        cdef double *e
        cdef double *move
        for i in range(rows):
            blocks[i], within[i] = slots[i] // height, slots[i] % height
        for a in range(self.size):
            memset(&self.moves[a, 0], 0, rows * sizeof(double))
        for k in range(self.count):
            j, e = self.equations[k], &self.residuals[k, 0]
            weight = 1 / sqrt(self.network.variances[j])
            for i in range(rows):
                e[i] = weight * self.network.residuals[blocks[i], j, within[i]]
            for a in range(self.entry_starts[k], self.entry_starts[k + 1]):
                weight, move = self.entry_weights[a], &self.moves[self.entry_places[a], 0]
                for i in range(rows):
                    move[i] -= weight * e[i]
        # To BLAS, `moves` is rows by cells. So move' = (gradient' inverse(L)' + noise) inverse(L).
        move = &self.moves[0, 0]
        dtrsm(b"R", b"L", b"T", b"N", &rows, &size, &one, &self.factor[0], &size, move, &stride)
        for a in range(self.size):
            for i in range(rows):
                self.moves[a, i] += stream.normal()
        dtrsm(b"R", b"L", b"N", b"N", &rows, &size, &one, &self.factor[0], &size, move, &stride)
        for k in range(self.count):
            j, e = self.equations[k], &self.residuals[k, 0]
            for a in range(self.entry_starts[k], self.entry_starts[k + 1]):
                weight, move = self.entry_weights[a], &self.moves[self.entry_places[a], 0]
                for i in range(rows):
                    e[i] += weight * move[i]
            sd = sqrt(self.network.variances[j])
            for i in range(rows):
                self.network.residuals[blocks[i], j, within[i]] = <float>(sd * e[i])
            for i in range(rows if self.places[j] >= 0 else 0):
                self.network.latent[blocks[i], self.network.d - q + j, within[i]] += <float>(
                    self.moves[self.places[j], i]
                )
