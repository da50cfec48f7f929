"""The clusters' effects, which join a table of rows to a table of their clusters.

The q effects are fixed columns of the rows, and the last latent columns of the clusters.
So each table is an ordinary model given them, and has an ordinary sampler.
"""

import numpy as np

from libc.math cimport INFINITY, isfinite, sqrt
from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memcpy
from scipy.linalg.cython_lapack cimport dgesv, dsygv

from gerbil._ext.blas cimport axpy, dot, gemm, load, store
from gerbil._ext.gibbs cimport Sampler, Step
from gerbil._ext.rows cimport Rows
from gerbil._ext.stream cimport Stream
from gerbil._ext.vector cimport LANES, fill_normal


cdef class Effects(Step):
    """Draws the effects u, and then takes the clusters' sampler `upper` through one iteration.

    A cluster of n rows has u ~ N(u - inverse(H) g, inverse(H)). Here H = Q + n A'A, where Q is u's
    precision in `upper` and A its columns of `rows.scaled`, and g is the gradient of minus the log
    density. Arrays of clusters are [column, cluster].
    """

    cdef Sampler upper
    cdef Py_ssize_t q, first, count
    cdef const int32_t[:, ::1] clusters
    cdef const Py_ssize_t[:, ::1] shifts, cells, pairs
    cdef const Py_ssize_t[::1] starts, pair_starts
    cdef const uint8_t[::1] probit
    cdef double[:, ::1] table, totals, gradient, rows_gradient, weights
    cdef double[:, ::1] axes, metric, moves, move_gradients
    cdef double[::1] eigenvalues, work
    cdef double *effects
    cdef const double *prior
    cdef float[::1] noise
    cdef int[::1] pivots

    def __init__(self, Rows rows not None, Sampler upper not None, nesting):
        cdef Rows above = upper.rows
        cdef Py_ssize_t q = rows.q, d = rows.d, count = above.n_fitted
        self.rows, self.upper, self.width = rows, upper, upper.width
        self.q, self.first, self.count = q, nesting.first, count
        self.check(nesting)
        self.clusters, self.shifts = nesting.clusters, nesting.shifts
        self.starts, self.cells = nesting.starts, nesting.cells
        self.pairs, self.pair_starts = nesting.pairs, nesting.pair_starts
        self.probit = nesting.probit
        self.table, self.totals = np.zeros((above.d, count)), np.zeros((d, count))
        self.gradient, self.rows_gradient = np.zeros((q, count)), np.zeros((q, count))
        self.axes, self.metric, self.moves, self.move_gradients = np.zeros((4, q, q))
        self.weights, self.work = np.zeros((q, d)), np.zeros(64 * q)
        self.eigenvalues, self.pivots = np.zeros(q), np.zeros(q, np.intc)
        self.noise = np.zeros(count + 2 * LANES, np.float32)
        self.effects, self.prior = &self.table[above.d - q, 0], &above.precision[above.q - q, 0]
        above.condition(upper.equations.coefficients, upper.equations.variances)

    def check(self, nesting):
        cdef Rows rows = self.rows, above = self.upper.rows
        clusters, shifts, cells = nesting.clusters, nesting.shifts, nesting.cells
        if not (0 < self.first <= rows.d - 2 * self.q and above.q >= self.q and not above.single
                and above.fitted_blocks == above.blocks and self.count < 2 ** 31
                and (np.asarray(above.sizes)[:above.blocks - 1] == above.height).all()):
            raise ValueError("the clusters must fill their blocks, and hold the rows' effects")
        if not (clusters.shape == (rows.blocks, rows.height)
                and 0 <= clusters.min() <= clusters.max() < self.count
                and shifts.shape == (len(nesting.starts) - 1, 2) and cells.shape[1] == 2
                and ((shifts >= 0) & (shifts < [self.q, self.count])).all()
                and ((cells >= 0) & (cells < [rows.z.size, len(rows.bounds)])).all()
                and 0 <= nesting.starts.min() <= nesting.starts.max() <= len(cells)):
            raise ValueError("the nesting points outside its tables")
        pairs, starts = nesting.pairs, nesting.pair_starts
        if not (len(nesting.probit) == len(starts) - 1 == self.q and pairs.shape[1] <= 3
                and 0 <= starts.min() <= starts.max() <= len(pairs)
                and ((pairs >= 0) & (pairs < rows.z.size)).all()):
            raise ValueError("the pairs are outside their table")

    def draw(self, Stream stream not None):
        """Draw the effects alone, under the parameters that the rows last had."""
        with nogil:
            self.redraw(stream)

    cdef void update(self, Stream stream) noexcept nogil:
        self.redraw(stream)
        self.upper.redraw(0, self.upper.rows.blocks)
        self.upper.draw_parameters()
        self.upper.iteration += 1

    cdef void summarise(self, double *out) noexcept nogil:
        """For an effect, the covariances of its column's imputed cells within clusters."""
        cdef Py_ssize_t j, k
        self.upper.summarise(out)
        out += 3 * (self.upper.rows.q - self.q)
        for j in range(self.q):
            for k in range(1, self.pairs.shape[1]):
                out[3 * j + k] = self.covariance(j, k)

    cdef double covariance(self, Py_ssize_t j, Py_ssize_t other) noexcept nogil:
        cdef Py_ssize_t i, count = max(self.pair_starts[j + 1] - self.pair_starts[j], 1)
        cdef bint single = self.rows.single, binary = self.probit[j]
        cdef double x, y, sum_x = 0, sum_y = 0, sum_xy = 0
        for i in range(self.pair_starts[j], self.pair_starts[j + 1]):
            x = load(single, self.rows.cells, self.pairs[i, 0])
            y = load(single, self.rows.cells, self.pairs[i, other])
            x, y = <double>(x > 0) if binary else x, <double>(y > 0) if binary else y
            sum_x += x
            sum_y += y
            sum_xy += x * y
        return (sum_xy - sum_x * sum_y / count) / count

    cdef void redraw(self, Stream stream) noexcept nogil:
        cdef int count = <int>self.count, above = <int>self.upper.rows.d
        self.exchange(0, False)
        self.add_up(0, self.first)
        self.add_up(self.first + self.q, self.rows.d)
        self.sum_effects()
        gemm(False, b"N", b"N", count, <int>self.q, above, &self.table[0, 0], count, self.prior,
             above, 0, &self.gradient[0, 0], count)
        self.draw_effects(stream)
        self.exchange(above - self.q, True)
        self.copy_to_rows()

    cdef void draw_effects(self, Stream stream) noexcept nogil:
        """From the `totals`, and the `gradient` under `upper`."""
        cdef int q = <int>self.q, count = <int>self.count, d = <int>self.rows.d
        cdef double *scaled = &self.rows.scaled[0, 0]
        gemm(False, b"N", b"T", d, q, q, scaled, d, scaled + self.first, d, 0,
             &self.weights[0, 0], d)
        gemm(False, b"N", b"N", count, q, d, &self.totals[0, 0], count, &self.weights[0, 0], d, 0,
             &self.rows_gradient[0, 0], count)
        if self.shifts.shape[0] and self.find_moves():
            self.shift(stream)
        if self.diagonalise():
            self.draw_along_axes(stream)

    cdef void exchange(self, Py_ssize_t first, bint back) noexcept nogil:
        """Copy the clusters' columns from their blocks to `table`, or back."""
        cdef Py_ssize_t block, k, size
        cdef void *copy
        for block in range(self.upper.rows.blocks):
            size = self.upper.rows.sizes[block] * sizeof(double)
            for k in range(first, self.upper.rows.d):
                copy = &self.table[k, block * self.upper.rows.height]
                if back:
                    memcpy(self.upper.rows.column(block, k), copy, size)
                else:
                    memcpy(copy, self.upper.rows.column(block, k), size)

    cdef void add_up(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        """Each cluster's sums of some columns of its fitted rows. Column 0 gives their count."""
        cdef Py_ssize_t block, k, i
        cdef bint single = self.rows.single
        cdef const int32_t *clusters
        cdef const void *z
        cdef double *total
        self.totals[first:last, :] = 0
        for block in range(self.rows.fitted_blocks):
            clusters = &self.clusters[block, 0]
            for k in range(first, last):
                z, total = self.rows.column(block, k), &self.totals[k, 0]
                for i in range(self.rows.sizes[block]):
                    total[clusters[i]] += load(single, z, i)

    cdef void sum_effects(self) noexcept nogil:
        cdef Py_ssize_t k, c
        for k in range(self.q):
            for c in range(self.count):
                self.totals[self.first + k, c] = (
                    self.totals[0, c] * self.effects[k * self.count + c]
                )

    cdef const double *precision(self, Py_ssize_t k) noexcept nogil:
        """Row k of the effects' precision, given the clusters' other columns."""
        return self.prior + (k + 1) * self.upper.rows.d - self.q

    cdef bint find_moves(self) noexcept nogil:
        """Row j of `moves` is the change of effects that explains a rise of 1 in column j."""
        cdef int j, k, failed, q = <int>self.q
        for j in range(q):
            for k in range(q):
                self.metric[k, j] = self.rows.scaled[j, self.first + k]
                self.moves[k, j] = -self.rows.scaled[j, self.rows.d - q + k]
        dgesv(&q, &q, &self.metric[0, 0], &q, &self.pivots[0], &self.moves[0, 0], &q, &failed)
        gemm(False, b"N", b"N", q, q, q, self.precision(0), <int>self.upper.rows.d,
             &self.moves[0, 0], q, 0, &self.move_gradients[0, 0], q)
        return not failed

    cdef void shift(self, Stream stream) noexcept nogil:
        """Move all of a cluster's cells in one column together with its effects.

        No row's residual changes, so the step is normal under `upper` alone, within the cells'
        bounds. Without it, cells and effects that the data leave free would mix slowly.
        """
        cdef Py_ssize_t s, j, c, k
        cdef double mean, sd, step
        for s in range(self.shifts.shape[0]):
            j, c, mean = self.shifts[s, 0], self.shifts[s, 1], 0
            sd = 1 / sqrt(dot(<int>self.q, &self.moves[j, 0], &self.move_gradients[j, 0]))
            for k in range(self.q):
                mean -= self.moves[j, k] * self.gradient[k, c] * sd * sd
            step = self.shift_cells(s, mean, sd, stream)
            for k in range(self.q):
                self.effects[k * self.count + c] += step * self.moves[j, k]
                self.gradient[k, c] += step * self.move_gradients[j, k]

    cdef double shift_cells(self, Py_ssize_t s, double mean, double sd,
                            Stream stream) noexcept nogil:
        """Add one draw of N(mean, sd^2) to a shift's cells, within their bounds, and return it."""
        cdef Py_ssize_t i, row
        cdef bint single = self.rows.single
        cdef void *z = self.rows.cells
        cdef double value, step, low = -INFINITY, high = INFINITY
        for i in range(self.starts[s], self.starts[s + 1]):
            value, row = load(single, z, self.cells[i, 0]), 2 * self.cells[i, 1]
            low = max(low, load(single, self.rows.table, row) - value)
            high = min(high, load(single, self.rows.table, row + 1) - value)
        step = mean + sd * stream.truncated((low - mean) / sd, (high - mean) / sd)
        if not isfinite(step):
            return 0
        for i in range(self.starts[s], self.starts[s + 1]):
            store(single, z, self.cells[i, 0], load(single, z, self.cells[i, 0]) + step)
        return step

    cdef bint diagonalise(self) noexcept nogil:
        """Solve A'A v = lambda Q v, so that H is 1 + n lambda_k along axis v_k."""
        cdef int k, failed, kind = 1, q = <int>self.q, room = <int>self.work.shape[0]
        for k in range(q):
            memcpy(&self.axes[k, 0], &self.weights[k, self.first], q * sizeof(double))
            memcpy(&self.metric[k, 0], self.precision(k), q * sizeof(double))
        dsygv(&kind, b"V", b"L", &q, &self.axes[0, 0], &q, &self.metric[0, 0], &q,
              &self.eigenvalues[0], &self.work[0], &room, &failed)
        return not failed

    cdef void draw_along_axes(self, Stream stream) noexcept nogil:
        cdef int q = <int>self.q, count = <int>self.count
        cdef Py_ssize_t k, c
        cdef double sd, eigenvalue
        cdef double *steps = &self.rows_gradient[0, 0]
        for k in range(q):
            for c in range(count):
                self.gradient[k, c] += self.rows_gradient[k, c]
        gemm(False, b"N", b"N", count, q, q, &self.gradient[0, 0], count, &self.axes[0, 0], q, 0,
             steps, count)
        for k in range(q):
            fill_normal(stream.raw, &self.noise[0], count)
            eigenvalue = max(self.eigenvalues[k], 0.0)
            for c in range(count):
                sd = 1 / sqrt(1 + self.totals[0, c] * eigenvalue)
                steps[k * count + c] = sd * (self.noise[c] - sd * steps[k * count + c])
        gemm(False, b"N", b"T", count, q, q, steps, count, &self.axes[0, 0], q, 1, self.effects,
             count)

    cdef void copy_to_rows(self) noexcept nogil:
        """Give each row its cluster's effects, and `gram` their products with fixed columns."""
        cdef Py_ssize_t block, k, i, p = self.rows.d - self.q
        cdef bint single = self.rows.single
        cdef const int32_t *clusters
        cdef const double *effect
        cdef void *z
        for block in range(self.rows.blocks):
            clusters = &self.clusters[block, 0]
            for k in range(self.q):
                z, effect = self.rows.column(block, self.first + k), self.effects + k * self.count
                for i in range(self.rows.sizes[block]):
                    store(single, z, i, effect[clusters[i]])
        if not self.rows.keeps_gram:
            return
        self.sum_effects()
        gemm(False, b"T", b"N", <int>p, <int>self.q, <int>self.count, &self.totals[0, 0],
             <int>self.count, self.effects, <int>self.count, 0, &self.rows.gram[self.first, 0],
             <int>self.rows.d)
        for k in range(self.first, self.first + self.q):
            for i in range(p):
                self.rows.gram[i, k] = self.rows.gram[k, i]


cdef class SparseEffects(Effects):
    """For a model in which effect j enters equation j alone. It draws them one at a time.

    Its work is linear in the links. `rows_gradient` holds each cluster's sums of residuals.
    """

    cdef void draw_effects(self, Stream stream) noexcept nogil:
        cdef Py_ssize_t j, k, s
        self.rows_gradient[:, :] = 0
        for j in range(self.q):
            for k in range(self.rows.d):
                if self.rows.scaled[j, k]:
                    axpy(<int>self.count, self.rows.scaled[j, k], &self.totals[k, 0],
                         &self.rows_gradient[j, 0])
        for j in range(self.q):
            self.draw_effect(j, stream)
        for s in range(self.shifts.shape[0]):
            self.shift_effect(s, stream)

    cdef void draw_effect(self, Py_ssize_t j, Stream stream) noexcept nogil:
        """u += N(-g / h, 1 / h), where h = Q_jj + n a^2 for its standardised slope a."""
        cdef Py_ssize_t c, k
        cdef int count = <int>self.count
        cdef double g, h, a = self.rows.scaled[j, self.first + j]
        cdef const double *precision = self.precision(j)
        cdef double *steps = &self.totals[self.first + j, 0]  # free, until `sum_effects`
        fill_normal(stream.raw, &self.noise[0], count)
        for c in range(count):
            h = precision[j] + self.totals[0, c] * a * a
            g = self.gradient[j, c] + a * self.rows_gradient[j, c]
            steps[c] = (self.noise[c] * sqrt(h) - g) / h
            self.effects[j * count + c] += steps[c]
            self.rows_gradient[j, c] += self.totals[0, c] * a * steps[c]
        for k in range(self.q):
            if precision[k]:
                axpy(count, precision[k], steps, &self.gradient[k, 0])

    cdef void shift_effect(self, Py_ssize_t s, Stream stream) noexcept nogil:
        """Raise a cluster's cells in column j by t, and its effect by t / (their slope on it).

        Their own residuals stay, and those of later equations change.
        """
        cdef Py_ssize_t k, j = self.shifts[s, 0], c = self.shifts[s, 1]
        cdef Py_ssize_t column = self.rows.d - self.q + j
        cdef const double *precision = self.precision(j)
        cdef double n = self.totals[0, c], a = self.rows.scaled[j, self.first + j]
        if not a:
            return
        cdef double move = -self.rows.scaled[j, column] / a
        cdef double step, g = move * self.gradient[j, c], h = move * move * precision[j]
        for k in range(j + 1, self.q):
            a = self.rows.scaled[k, column]
            g, h = g + a * self.rows_gradient[k, c], h + n * a * a
        step = self.shift_cells(s, -g / h, 1 / sqrt(h), stream)
        self.effects[j * self.count + c] += step * move
        for k in range(self.q):
            self.gradient[k, c] += step * move * precision[k]
        for k in range(j + 1, self.q):
            self.rows_gradient[k, c] += step * n * self.rows.scaled[k, column]
