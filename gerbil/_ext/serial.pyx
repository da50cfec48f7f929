"""Each latent column's serial process s, which is a fixed column of the rows.

s(t) = exp(theta_1 + theta_2 t) w(t), where w has unit variance and the correlation
exp(-gap / exp(theta_0)). It enters its own equation alone. A Kalman filter integrates it out for
the Metropolis steps of theta, and it is then drawn backward (Carter and Kohn 1994).
"""

import numpy as np

from libc.math cimport exp, isinf, log, pow, sqrt
from libc.stdint cimport uint8_t
from libc.string cimport memset

from gerbil._ext.blas cimport add_multiple, address, at, load, store
from gerbil._ext.gibbs cimport Step
from gerbil._ext.rows cimport FROZEN, Rows
from gerbil._ext.stream cimport Stream
from gerbil._ext.vector cimport LANES, fill_normal

# Of theta's normal prior. The scale is stated twice, here and as a slope, so that it mixes.
PRIOR_SDS = np.array([1.5, 0.3, 0.3])

cdef enum:
    PRECISION, LINEAR, MEAN, VARIANCE, N_ARRAYS
cdef enum:
    FEEDBACK, MOVE, N_BUFFERS


cdef class Serial(Step):
    """The rows say exp(b s - h s^2 / 2) of each s, and `arrays` hold h and b in the series' order.

    A missing cell with no bounds keeps its residual and moves with s, so there only the later
    equations say anything. `residuals` are standardised, and [equation, slot].
    """

    cdef Py_ssize_t first, n, size
    cdef bint fixed
    cdef const Py_ssize_t[::1] slots, places, gap_of, time_of
    cdef const double[::1] gaps, times, prior_sds
    cdef const uint8_t[::1] fitted
    cdef uint8_t[:, ::1] missing, free
    cdef double[:, ::1] theta, arrays
    cdef double[::1] correlations, scales
    cdef float[::1] noise
    cdef object storage
    cdef void *residuals
    cdef void *buffers
    cdef void *products

    def __init__(self, Rows rows not None, series, double[:, ::1] theta not None, bint fixed):
        cdef Py_ssize_t q = rows.q, n = len(series.slots), size = rows.blocks * rows.height
        self.rows, self.width, self.theta, self.fixed = rows, q, theta, fixed
        self.first, self.n, self.size = series.first, n, size
        self.check(series)
        self.slots, self.gap_of, self.time_of = series.slots, series.gap_of, series.time_of
        self.gaps, self.times, self.prior_sds = series.gaps, series.times, PRIOR_SDS
        blocks, within = np.divmod(series.slots, rows.height)
        self.places = blocks * rows.d * rows.height + within
        self.fitted = (blocks < rows.fitted_blocks).view(np.uint8)
        codes = np.asarray(rows.byte_codes) if rows.in_bytes else np.asarray(rows.codes)
        codes = codes[blocks, :, within].T
        ranges = rows.bounds[np.asarray(rows.offsets)[:q, None] + np.minimum(codes, FROZEN)]
        self.missing = np.ascontiguousarray(codes == 0).view(np.uint8)
        self.free = np.ascontiguousarray(np.isinf(ranges).all(axis=2)).view(np.uint8)
        self.arrays, self.noise = np.zeros((N_ARRAYS, n)), np.zeros(n + 2 * LANES, np.float32)
        self.correlations, self.scales = np.zeros(len(series.gaps)), np.zeros(len(series.times))
        shapes = (q, size), (N_BUFFERS, size), (q, rows.d)
        self.storage = [np.zeros(shape, rows.z.dtype) for shape in shapes]
        self.residuals, self.buffers = address(self.storage[0]), address(self.storage[1])
        self.products = address(self.storage[2])

    def check(self, series):
        cdef Rows rows = self.rows
        indices = series.slots, series.gap_of, series.time_of
        limits = self.size, len(series.gaps), len(series.times)
        if not (0 < self.first <= rows.d - 2 * rows.q and np.shape(self.theta) == (rows.q, 3)
                and all([len(index) == self.n and 0 <= index.min() <= index.max() < limit
                         for index, limit in zip(indices, limits)])
                and np.isinf(series.gaps[series.gap_of[0]])):
            raise ValueError("the series point outside their rows")

    cdef inline void *residual(self, Py_ssize_t j) noexcept nogil:
        return at(self.rows.single, self.residuals, j * self.size)

    cdef inline void *buffer(self, Py_ssize_t which) noexcept nogil:
        return at(self.rows.single, self.buffers, which * self.size)

    cdef void update(self, Stream stream) noexcept nogil:
        cdef Py_ssize_t j
        self.find_residuals()
        for j in range(self.rows.q):
            self.find_evidence(j)
            if not self.fixed:
                self.move_theta(j, stream)
            else:
                self.filter(j)
            self.draw_backward(j, stream)
        self.rows.renew_gram(self.first, self.first + self.rows.q, self.products)

    cdef void find_residuals(self) noexcept nogil:
        cdef Py_ssize_t block, j, k
        cdef bint single = self.rows.single
        memset(self.residuals, 0, self.rows.q * self.size * (4 if single else 8))
        for block in range(self.rows.fitted_blocks):
            for j in range(self.rows.q):
                for k in range(self.rows.d):
                    if self.rows.scaled[j, k]:
                        add_multiple(single, <int>self.rows.sizes[block], self.rows.scaled[j, k],
                                     self.rows.column(block, k),
                                     at(single, self.residual(j), block * self.rows.height))

    cdef void find_evidence(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t i, k, column = self.rows.d - self.rows.q + j
        cdef Py_ssize_t offset = (self.first + j) * self.rows.height
        cdef bint single = self.rows.single
        cdef double h, g, s, slope, later = 0, a = self.rows.scaled[j, self.first + j]
        cdef double move = -a * self.rows.forward_sd[j]
        cdef void *feedback = self.buffer(FEEDBACK)
        memset(feedback, 0, self.size * (4 if single else 8))
        for k in range(j + 1, self.rows.q):
            slope = self.rows.scaled[k, column]
            if slope:
                add_multiple(single, <int>self.size, slope, self.residual(k), feedback)
                later += slope * slope
        for i in range(self.n):
            if self.free[j, i]:
                h, g = move * move * later, move * load(single, feedback, self.slots[i])
            else:
                h, g = a * a, a * load(single, self.residual(j), self.slots[i])
            h, g = h * self.fitted[i], g * self.fitted[i]
            s = load(single, self.rows.cells, self.places[i] + offset)
            self.arrays[<int>PRECISION, i], self.arrays[<int>LINEAR, i] = h, h * s - g

    cdef double filter(self, Py_ssize_t j) noexcept nogil:
        """The log posterior of theta. It leaves w's mean and variance given the rows so far."""
        cdef Py_ssize_t i
        cdef double rate = exp(-self.theta[j, 0]), mean = 0, variance = 1, total = 0, product = 1
        cdef double rho, scale, h, b, shrink
        for i in range(self.gaps.shape[0]):
            self.correlations[i] = exp(-self.gaps[i] * rate)
        for i in range(self.times.shape[0]):
            self.scales[i] = exp(self.theta[j, 1] + self.theta[j, 2] * self.times[i])
        for i in range(self.n):
            rho, scale = self.correlations[self.gap_of[i]], self.scales[self.time_of[i]]
            mean, variance = rho * mean, 1 - rho * rho * (1 - variance)
            h = self.arrays[<int>PRECISION, i] * scale * scale
            b = self.arrays[<int>LINEAR, i] * scale
            shrink = 1 / (1 + variance * h)
            total += (b * (2 * mean + variance * b) - h * mean * mean) * shrink
            mean, variance = (mean + variance * b) * shrink, variance * shrink
            self.arrays[<int>MEAN, i], self.arrays[<int>VARIANCE, i] = mean, variance
            product *= shrink
            if product < 1e-200:
                total, product = total + log(product), 1
        for i in range(3):
            total -= (self.theta[j, i] / self.prior_sds[i]) ** 2
        return (total + log(product)) / 2

    cdef void move_theta(self, Py_ssize_t j, Stream stream) noexcept nogil:
        """A random-walk step of one of them, of a log-uniform size down to about 1 / sqrt(n)."""
        cdef Py_ssize_t k = <Py_ssize_t>(3 * stream.uniform())
        cdef double old = self.theta[j, k], before = self.filter(j)
        cdef double size = 3 * self.prior_sds[k] * pow(self.n, -0.1 - 0.35 * stream.uniform())
        self.theta[j, k] += size * stream.normal()
        if not log(stream.uniform()) < self.filter(j) - before:
            self.theta[j, k] = old
            self.filter(j)

    cdef void draw_backward(self, Py_ssize_t j, Stream stream) noexcept nogil:
        cdef Py_ssize_t i, k, place, height = self.rows.height
        cdef Py_ssize_t column = self.rows.d - self.rows.q + j
        cdef bint single = self.rows.single
        cdef void *z = self.rows.cells
        cdef double a = self.rows.scaled[j, self.first + j], move = -a * self.rows.forward_sd[j]
        cdef double mean, variance, gain, new, change, w = 0, rho = 0
        fill_normal(stream.raw, &self.noise[0], self.n)
        for i in range(self.n - 1, -1, -1):
            mean, variance = self.arrays[<int>MEAN, i], self.arrays[<int>VARIANCE, i]
            gain = variance * rho / (1 - rho * rho * (1 - variance))
            w = mean + gain * (w - rho * mean)
            w += self.noise[i] * sqrt(max(variance * (1 - gain * rho), 0.0))
            rho = self.correlations[self.gap_of[i]]
            new = w * self.scales[self.time_of[i]]
            place = self.places[i] + (self.first + j) * height
            change = new - load(single, z, place)
            store(single, z, place, new)
            store(single, self.buffer(MOVE), self.slots[i], move * change * self.free[j, i])
            if self.free[j, i]:
                place = self.places[i] + column * height
                store(single, z, place, load(single, z, place) + move * change)
        for k in range(j + 1, self.rows.q):  # no later turn reads this column's own residuals
            if self.rows.scaled[k, column]:
                add_multiple(single, <int>self.size, self.rows.scaled[k, column],
                             self.buffer(MOVE), self.residual(k))

    cdef void summarise(self, double *out) noexcept nogil:
        """Of the imputed cells z: the means of z times the cell before, z t and z^2 t."""
        cdef Py_ssize_t i, j, offset, count
        cdef bint single = self.rows.single
        cdef double z, t, before = 0
        for j in range(self.rows.q):
            offset, count = (self.rows.d - self.rows.q + j) * self.rows.height, 0
            out[0] = out[1] = out[2] = 0
            for i in range(self.n):
                z = load(single, self.rows.cells, self.places[i] + offset)
                z = z / sqrt(1 + z * z / 4)  # within (-2, 2), so that no outlying row dominates
                if self.missing[j, i]:
                    t, count = self.times[self.time_of[i]], count + 1
                    out[0] += 0 if isinf(self.gaps[self.gap_of[i]]) else z * before
                    out[1] += z * t
                    out[2] += z * z * t
                before = z
            for i in range(3):
                out[i] /= max(count, 1)
            out += 3
