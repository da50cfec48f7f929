"""The I step: one pass over blocks of rows redraws the latent cells and builds the Gram matrix."""

import numpy as np

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memcpy, memset

from gerbil._ext.blas cimport address, at, gemm, gemv, load, store, syrk, trmm
from gerbil._ext.stream cimport Stream
from gerbil._ext.vector cimport (
    MAX_ROWS, STRIP_COLUMNS, STRIP_ROWS, column_t, prefetch, strip_correct, strip_gram, strip_means,
    strip_t, vector_width
)

cdef enum:
    THIN = 4  # columns too few for a BLAS product
    FLUSH = 8  # blocks summed in working precision before they join the double-precision sum
    WIDEST_STRIPPED = 700  # columns; past that a block leaves the cache, and BLAS is faster

VECTOR_WIDTH = vector_width()


def aligned(array):
    """A copy that starts on a cache line, so that no vector load straddles two."""
    raw = np.empty(array.nbytes + 64, np.uint8)
    start = -raw.ctypes.data % 64
    copy = raw[start:start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


@cython.final
cdef class Rows:
    """The latent matrix z[block, column, row], and what is known about each of its cells.

    `layout` gives `codes[block, j, row]`, each cell's row in column j's part of `bounds`, which
    starts at `offsets[j]`; the blocks' `sizes`; `tails`, the column from which a block is wholly
    missing; and `fitted_blocks`, how many of the first blocks enter the Gram matrix.

    The conditional means come from strip.c, in vectors of `lanes` floats, or from BLAS if that is
    0. Tests lower `most_lanes` to reach BLAS. The codes are bytes or 32-bit integers.

    Rows that have a `leader` use its parameters, so that threads can each draw some of its blocks.
    Their `gram` holds only the latent rows' lower triangle. A kernel that never reads it turns
    `keeps_gram` off, and it is then left alone.
    """

    def __init__(self, z, bounds, layout, relax, relax_target, int most_lanes=16,
                 Rows leader=None):
        self.z, self.bounds, self.single = z, bounds, z.dtype == np.float32
        self.in_bytes, self.shares_parameters = layout.codes.dtype == np.uint8, leader is not None
        if self.in_bytes:
            self.byte_codes = layout.codes
        else:
            self.codes = layout.codes
        self.sizes, self.tails, self.drawn = layout.sizes, layout.tails, layout.drawn
        self.offsets, self.fitted_blocks = layout.offsets, layout.fitted_blocks
        self.relax, self.relax_target = relax, relax_target
        self.blocks, self.d, self.height = z.shape
        self.q = layout.codes.shape[1]
        self.keeps_gram = True
        self.check(layout)
        if self.single and self.d <= WIDEST_STRIPPED and self.height % STRIP_ROWS == 0:
            self.lanes = vector_width() * (vector_width() <= most_lanes)
        self.streamed = (leader or self).z.nbytes > 4_000_000  # past the second-level cache
        q, d = self.q, self.d
        self.n_fitted = layout.sizes[:self.fitted_blocks].sum()
        self.gram, self.widened = np.zeros((d, d)), np.zeros(self.height, np.int32)
        means = STRIP_COLUMNS + 1 if self.lanes else q
        self.buffers = [aligned(np.zeros(n, z.dtype)) for n in [(means, self.height), (q, d)]]
        if self.shares_parameters:
            self.share_parameters(leader)
        else:
            self.allocate_parameters()
        self.means, self.partial_gram = address(self.buffers[0]), address(self.buffers[1])
        self.conditional, self.forward = address(self.buffers[2]), address(self.buffers[3])
        self.cells, self.table = address(z), address(bounds)

    def allocate_parameters(self):
        q, d, gram = self.q, self.d, np.asarray(self.gram)
        self.precision, self.scaled = np.zeros((q, d)), np.zeros((q, d))
        self.conditional_sd, self.forward_sd = np.ones(q), np.ones(q)
        self.buffers += [aligned(np.zeros((q, d), self.z.dtype)) for _ in range(2)]
        for block in range(self.fitted_blocks):
            fixed = self.z[block, :d - q, :self.sizes[block]].astype(float)
            gram[:d - q, :d - q] += fixed @ fixed.T

    def share_parameters(self, Rows leader not None):
        if (leader.q, leader.d, leader.single) != (self.q, self.d, self.single):
            raise ValueError("the leader has other columns")
        self.precision, self.scaled = leader.precision, leader.scaled
        self.conditional_sd, self.forward_sd = leader.conditional_sd, leader.forward_sd
        self.buffers += leader.buffers[2:]

    def check(self, layout):
        z, bounds, q = self.z, self.bounds, self.q
        if not (z.dtype == bounds.dtype and z.dtype in (np.float32, np.float64)
                and z.flags.c_contiguous and bounds.flags.c_contiguous):
            raise ValueError("z and bounds must be contiguous, and both float32 or both float64")
        if not (0 < q < self.d < 46000 and 0 < self.height <= MAX_ROWS
                and layout.codes.shape == (self.blocks, q, self.height)
                and layout.drawn.shape == (self.blocks, q)
                and len(layout.sizes) == len(layout.tails) == self.blocks >= self.fitted_blocks >= 0
                and len(self.relax) == len(self.relax_target) == len(layout.offsets) - 1 == q
                and layout.offsets[0] == 0 and bounds.shape == (layout.offsets[q], 2)):
            raise ValueError("the layout's shapes do not fit z")
        if not (0 < layout.sizes.min() <= layout.sizes.max() <= self.height
                and 0 <= layout.tails.min() <= layout.tails.max() <= q and layout.codes.min() >= 0
                and (layout.codes.max(axis=(0, 2)) < np.diff(layout.offsets)).all()):
            raise ValueError("the layout points outside z or bounds")

    def draw(self, const double[:, ::1] coefficients not None, const double[::1] variances not None,
             Stream stream not None, bint relaxed=False):
        """Make one pass with the given parameters."""
        self.set_parameters(coefficients, variances)
        with nogil:
            self.redraw(0, self.blocks, relaxed, stream)

    def set_parameters(self, const double[:, ::1] coefficients not None,
                       const double[::1] variances not None):
        if np.shape(coefficients) != (self.q, self.d) or len(variances) != self.q:
            raise ValueError("the parameters' shapes do not fit z")
        with nogil:
            self.condition(coefficients, variances)

    def adopt_slopes(self, double[:, ::1] coefficients not None, variances):
        """Write into `coefficients` those that a step has moved, and condition on them."""
        if np.shape(coefficients) != (self.q, self.d):
            raise ValueError("the parameters' shapes do not fit z")
        self.read_slopes(coefficients)
        self.set_parameters(coefficients, variances)

    cdef void *column(self, Py_ssize_t block, Py_ssize_t k) noexcept nogil:
        return at(self.single, self.cells, (block * self.d + k) * self.height)

    cdef const int32_t *codes_of(self, Py_ssize_t block, Py_ssize_t j) noexcept nogil:
        """As 32-bit integers, which last until the next call."""
        if not self.in_bytes:
            return &self.codes[block, j, 0]
        cdef const uint8_t *narrow = &self.byte_codes[block, j, 0]
        cdef int32_t *wide = &self.widened[0]
        cdef Py_ssize_t i
        for i in range(self.sizes[block]):
            wide[i] = narrow[i]
        return wide

    cdef void standardise(self, const double[:, ::1] coefficients,
                          const double[::1] variances) noexcept nogil:
        """`scaled` is A = (I - B) / sigma by rows, for regressions z_j = B_j z + sigma_j e_j."""
        cdef Py_ssize_t j, k, p = self.d - self.q
        for j in range(self.q):
            self.forward_sd[j] = sqrt(variances[j])
            for k in range(p + j):
                self.scaled[j, k] = -coefficients[j, k] / self.forward_sd[j]
            self.scaled[j, p + j] = 1 / self.forward_sd[j]

    cdef void read_slopes(self, double[:, ::1] coefficients) noexcept nogil:
        """B from `scaled`, which a step has changed."""
        cdef Py_ssize_t j, k
        for j in range(self.q):
            for k in range(self.d - self.q + j):
                coefficients[j, k] = -self.scaled[j, k] * self.forward_sd[j]

    cdef void renew_gram(self, Py_ssize_t first, Py_ssize_t last, void *products) noexcept nogil:
        """After a step rewrote these fixed columns. `products` has room for their rows of it."""
        cdef Py_ssize_t block, s, k, p = self.d - self.q
        cdef int height = <int>self.height
        if not self.keeps_gram:
            return
        self.gram[first:last, :p] = 0
        for block in range(self.fitted_blocks):
            gemm(self.single, b"T", b"N", <int>p, <int>(last - first), <int>self.sizes[block],
                 self.column(block, 0), height, self.column(block, first), height, 0, products,
                 <int>p)
            for s in range(last - first):
                for k in range(p):
                    self.gram[first + s, k] += load(self.single, products, s * p + k)
        for s in range(first, last):
            for k in range(p):
                self.gram[k, s] = self.gram[s, k]

    cdef void condition(self, const double[:, ::1] coefficients,
                        const double[::1] variances) noexcept nogil:
        """Turn the regressions into full conditionals.

        A z is e, and `precision` is the latent rows of Q = A'A. Then
        z_j | rest ~ N(-sum_{k != j} Q_jk z_k / Q_jj, 1 / Q_jj).
        """
        cdef Py_ssize_t j, k, q = self.q, d = self.d, p = d - q
        cdef double scale
        self.standardise(coefficients, variances)
        gemm(False, b"N", b"T", <int>d, <int>q, <int>q, &self.scaled[0, 0], <int>d,
             &self.scaled[0, p], <int>d, 0, &self.precision[0, 0], <int>d)
        for j in range(q):
            self.conditional_sd[j] = 1 / sqrt(self.precision[j, p + j])
            scale = -1 / self.precision[j, p + j]
            for k in range(d):
                store(self.single, self.conditional, j * d + k, scale * self.precision[j, k])
                store(self.single, self.forward, j * d + k, coefficients[j, k])
            store(self.single, self.conditional, j * d + p + j, 0)

    cdef void multiply(self, Py_ssize_t block, const void *weights, Py_ssize_t count,
                       void *out) noexcept nogil:
        """out[count, height] = weights[count, d] z[block]"""
        cdef Py_ssize_t c, first = 0
        cdef strip_t strip
        if not self.lanes:
            gemm(self.single, b"N", b"N", <int>self.sizes[block], <int>count, <int>self.d,
                 self.column(block, 0), <int>self.height, weights, <int>self.d, 0, out,
                 <int>self.height)
            return
        strip.z, strip.means = <float *>self.column(block, 0), <float *>self.means
        strip.height, strip.rows = <int>self.height, <int>self.sizes[block]
        while first < count:
            strip.depth, strip.count = <int>self.d, <int>min(count - first, STRIP_COLUMNS)
            for c in range(STRIP_COLUMNS):
                strip.weights[c] = <float *>weights + min(first + c, count - 1) * self.d
            strip_means(&strip)
            memcpy(<float *>out + first * self.height, strip.means, 4 * strip.count * self.height)
            first += STRIP_COLUMNS

    cdef void add_means(self, const Scan *scan, Py_ssize_t first, Py_ssize_t last,
                        Py_ssize_t start, Py_ssize_t stop, double keep) noexcept nogil:
        """means[j] = keep means[j] + weights[j, start:stop] z[start:stop], for j in first:last."""
        if stop > start:
            gemm(self.single, b"N", b"N", <int>self.sizes[scan.block], <int>(last - first),
                 <int>(stop - start), self.column(scan.block, start), <int>self.height,
                 at(self.single, scan.weights, first * self.d + start), <int>self.d, keep,
                 at(self.single, self.means, first * self.height), <int>self.height)

    cdef void scan(self, Py_ssize_t block, Py_ssize_t first, Py_ssize_t last, bint forward,
                   bint relaxed, Stream stream) noexcept nogil:
        """Redraw latent columns first to last of a block, given all others or earlier ones."""
        cdef Py_ssize_t p = self.d - self.q
        cdef Scan scan
        scan.block, scan.relaxed = block, relaxed
        scan.weights = self.forward if forward else self.conditional
        scan.sd = &self.forward_sd[0] if forward else &self.conditional_sd[0]
        while first < last and not self.drawn[block, first]:
            first += 1
        while first < last and not self.drawn[block, last - 1]:
            last -= 1
        if first == last:
            return
        if self.lanes:
            self.scan_strips(&scan, first, last, forward, stream)
            return
        cdef void *means = at(self.single, self.means, first * self.height)
        if not forward:  # the later columns' part of each mean, before they are redrawn
            memcpy(means, self.column(block, p + first),
                   (last - first) * self.height * (4 if self.single else 8))
            trmm(self.single, <int>self.sizes[block], <int>(last - first),
                 at(self.single, scan.weights, first * self.d + p + first), <int>self.d,
                 means, <int>self.height)
            self.add_means(&scan, first, last, p + last, self.d, 1)
        self.add_means(&scan, first, last, 0, p + first, 0 if forward else 1)
        self.scan_halves(&scan, first, last, stream)

    cdef void scan_halves(self, const Scan *scan, Py_ssize_t first, Py_ssize_t last,
                          Stream stream) noexcept nogil:
        """Draw half of the columns, add them to the other half's means, and draw those."""
        cdef Py_ssize_t j, middle, p = self.d - self.q
        cdef void *mean
        if last - first > THIN:
            middle = first + ((last - first + THIN - 1) // THIN + 1) // 2 * THIN
            self.scan_halves(scan, first, middle, stream)
            self.add_means(scan, middle, last, p + first, p + middle, 1)
            self.scan_halves(scan, middle, last, stream)
            return
        for j in range(first, last):
            if self.drawn[scan.block, j]:
                mean = at(self.single, self.means, j * self.height)
                if j > first:
                    gemv(self.single, b"N", <int>self.sizes[scan.block], <int>(j - first),
                         self.column(scan.block, p + first), <int>self.height,
                         at(self.single, scan.weights, j * self.d + p + first), 1, mean)
                self.draw_column(scan, j, mean, stream)

    cdef void scan_strips(self, const Scan *scan, Py_ssize_t first, Py_ssize_t last, bint forward,
                          Stream stream) noexcept nogil:
        """Take the means of a few drawn columns at once, and correct them as those are redrawn."""
        cdef Py_ssize_t p = self.d - self.q
        cdef Py_ssize_t columns[STRIP_COLUMNS]
        cdef int c, count
        cdef strip_t strip
        strip.z, strip.means = <float *>self.column(scan.block, 0), <float *>self.means
        strip.height, strip.rows = <int>self.height, <int>self.sizes[scan.block]
        cdef float *old = strip.means + STRIP_COLUMNS * self.height
        while first < last:
            count = 0
            while first < last and count < STRIP_COLUMNS:
                columns[count] = first
                count += self.drawn[scan.block, first] != 0
                first += 1
            for c in range(STRIP_COLUMNS):
                strip.weights[c] = <float *>scan.weights + columns[min(c, count - 1)] * self.d
            strip.depth = <int>(p + columns[count - 1] if forward else self.d)
            strip.count = count
            strip_means(&strip)
            for c in range(count):
                memcpy(old, self.column(scan.block, p + columns[c]), 4 * strip.rows)
                self.draw_column(scan, columns[c], strip.means + c * self.height, stream)
                strip_correct(&strip, <int>(p + columns[c]), old, c + 1)

    cdef void draw_column(self, const Scan *scan, Py_ssize_t j, const void *mean,
                          Stream stream) noexcept nogil:
        cdef column_t column
        column.z, column.mean = self.column(scan.block, self.d - self.q + j), mean
        column.rows, column.code = <int>self.sizes[scan.block], self.codes_of(scan.block, j)
        column.bounds = at(self.single, self.table, 2 * self.offsets[j])
        column.codes = <int>(self.offsets[j + 1] - self.offsets[j])
        column.sd = scan.sd[j]
        column.relax = self.relax[j] if scan.relaxed else 0
        column.relax_target = self.relax_target[j] if scan.relaxed else 0
        self.prefetch_column(scan.block + 1, j)
        stream.redraw(&column, self.single)

    cdef void prefetch_column(self, Py_ssize_t block, Py_ssize_t j) noexcept nogil:
        """Start loading a latent column of that block, if there is one."""
        if self.streamed and block < self.blocks:
            prefetch(self.column(block, self.d - self.q + j),
                     self.sizes[block] * (4 if self.single else 8))
            if self.in_bytes:
                prefetch(&self.byte_codes[block, j, 0], self.sizes[block])

    cdef void redraw(self, Py_ssize_t first, Py_ssize_t last, bint relaxed,
                     Stream stream) noexcept nogil:
        """Redraw blocks first to last. The Gram matrix is whole once the last block is done."""
        cdef Py_ssize_t block
        for block in range(first, last):
            self.scan(block, 0, self.tails[block], False, relaxed, stream)
            self.scan(block, self.tails[block], self.q, True, False, stream)
            if block < self.fitted_blocks and self.keeps_gram:
                self.accumulate(block)

    cdef void accumulate(self, Py_ssize_t block) noexcept nogil:
        """gram += z z', in its latent rows."""
        cdef Py_ssize_t j, k, q = self.q, d = self.d, p = d - q
        cdef int height = <int>self.height, rows = <int>self.sizes[block]
        cdef double keep = 1 if block % FLUSH else 0
        cdef bint single = self.single, last = block == self.fitted_blocks - 1
        cdef double *total
        if self.lanes:
            if not keep:
                memset(self.partial_gram, 0, q * d * sizeof(float))
            strip_gram(<float *>self.column(block, 0), height, rows, <int>p, <int>d,
                       <float *>self.partial_gram)
        else:
            gemm(single, b"T", b"N", <int>p, <int>q, rows, self.column(block, 0), height,
                 self.column(block, p), height, keep, self.partial_gram, <int>d)
            syrk(single, <int>q, rows, self.column(block, p), height, keep,
                 at(single, self.partial_gram, p), <int>d)
        if block % FLUSH == FLUSH - 1 or last:
            keep = 0 if block < FLUSH else 1
            for j in range(q):
                total = &self.gram[p + j, 0]
                for k in range(p + j + 1):
                    total[k] = keep * total[k] + load(single, self.partial_gram, j * d + k)
        if last and not self.shares_parameters:
            for j in range(p, d):
                for k in range(j):
                    self.gram[k, j] = self.gram[j, k]
