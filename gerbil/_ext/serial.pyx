"""Each latent column's serial process s, which is a fixed column of the rows.

s(t) = exp(theta_2 + theta_3 t + theta_4 (t^2 - 1)) w(t). Here w is a Markov process of unit
variance, whose correlation across a gap at time t is exp(-gap / exp(theta_0 + theta_1 t)). It
enters its own equation alone. A Kalman filter integrates it out for the Metropolis steps of theta,
and it is then drawn backward (Carter and Kohn 1994).

Given s, an equation's slopes hardly move where little else is left in its residuals. So they are
also drawn with those residuals held, and s taking up the change (Yu and Meng 2011).
"""

import numpy as np

from libc.math cimport copysign, exp, isfinite, isinf, log, log1p, pow, sqrt
from libc.stdint cimport uint8_t
from libc.string cimport memcmp, memcpy, memset

from gerbil._ext.blas cimport add_multiple, address, at, axpy, dot, load, store
from gerbil._ext.gibbs cimport Step, bounded
from gerbil._ext.rows cimport FROZEN, Rows
from gerbil._ext.stream cimport Stream
from gerbil._ext.vector cimport LANES, fill_normal

# Of theta's normal prior. The scale is stated twice, here and as a slope, so that it mixes.
PRIOR_SDS = np.array([1.5, 0.7, 0.3, 0.3, 0.15])

cdef enum:
    PRECISION, LINEAR, MEAN, VARIANCE, N_ARRAYS
cdef enum:
    # The same room, before the filter needs it
    CORRELATION, WEIGHT, INNOVATION, DIRECTION
cdef enum:
    FEEDBACK, MOVE, N_BUFFERS
cdef enum:
    N_THETA = 5
    N_RANGE = 2  # the first of theta, which set the correlations
    # Of an equation's parameters, chosen at random, since each costs a pass over the rows
    SLOPES_A_TURN = 6
    THETAS_A_TURN = 3

cdef double MOST_CORRELATED = 0.9999  # so that two rows at one time leave a density


cdef class Serial(Step):
    """The rows say exp(b s - h s^2 / 2) of each s, and `arrays` hold h and b in the series' order.

    A missing cell with no bounds keeps its residual and moves with s, so there only the later
    equations say anything. `residuals` are standardised, and [equation, slot].
    """

    cdef Py_ssize_t first, n, size
    cdef const Py_ssize_t[::1] slots, places, gap_of, time_of, link_starts, links
    cdef const double[:, ::1] ridge, cauchy
    cdef const double[::1] gaps, gap_times, times, prior_sds
    cdef const uint8_t[::1] fitted, probit
    cdef uint8_t[:, ::1] missing, free
    cdef double[:, ::1] theta, arrays
    cdef double[:, ::1] correlations, scales  # [latent column, gap or time]
    cdef double[:, ::1] tabulated  # the theta that those are of
    cdef double[::1] direction, spare
    cdef float[::1] noise
    cdef object storage
    cdef void *residuals
    cdef void *buffers
    cdef void *products

    def __init__(self, Rows rows not None, series, double[:, ::1] theta not None, prior):
        """With no `prior` of the slopes, they and theta are fixed."""
        cdef Py_ssize_t q = rows.q, n = len(series.slots), size = rows.blocks * rows.height
        self.rows, self.width, self.theta, self.moves_slopes = rows, q, theta, prior is not None
        self.first, self.n, self.size = series.first, n, size
        self.check(series)
        if prior is not None:
            self.set_prior(prior)
        self.slots, self.gap_of, self.time_of = series.slots, series.gap_of, series.time_of
        self.gap_times, self.probit = series.gap_times, series.probit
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
        self.correlations, self.direction = np.zeros((q, len(series.gaps))), np.zeros(q)
        self.scales = np.zeros((q, len(series.times)))
        self.tabulated = np.full((q, N_THETA), np.nan)
        self.spare = np.zeros(max(len(series.gaps), len(series.times)))
        shapes = (q, size), (N_BUFFERS, size), (q, rows.d)
        self.storage = [np.zeros(shape, rows.z.dtype) for shape in shapes]
        self.residuals, self.buffers = address(self.storage[0]), address(self.storage[1])
        self.products = address(self.storage[2])

    def set_prior(self, prior):
        cdef Py_ssize_t q = self.rows.q, d = self.rows.d
        if not prior.ridge.shape == prior.cauchy.shape == (q, d):
            raise ValueError("the prior does not fit the rows")
        self.ridge, self.cauchy = prior.ridge, prior.cauchy
        linked = np.tril(prior.ridge + prior.cauchy > 0, d - q - 1)
        linked[:, self.first:self.first + q] = False
        self.links = np.nonzero(linked)[1].astype(np.intp)
        self.link_starts = np.cumsum([0, *linked.sum(axis=1)], dtype=np.intp)

    def check(self, series):
        cdef Rows rows = self.rows
        indices = series.slots, series.gap_of, series.time_of
        limits = self.size, len(series.gaps), len(series.times)
        if not (0 < self.first <= rows.d - 2 * rows.q and np.shape(self.theta) == (rows.q, N_THETA)
                and all([len(index) == self.n and 0 <= index.min() <= index.max() < limit
                         for index, limit in zip(indices, limits)])
                and len(series.gap_times) == len(series.gaps)
                and len(series.probit) == rows.q and np.isinf(series.gaps[series.gap_of[0]])):
            raise ValueError("the series point outside their rows")

    cdef inline void *residual(self, Py_ssize_t j) noexcept nogil:
        return at(self.rows.single, self.residuals, j * self.size)

    cdef inline void *buffer(self, Py_ssize_t which) noexcept nogil:
        return at(self.rows.single, self.buffers, which * self.size)

    cdef void update(self, Stream stream) noexcept nogil:
        cdef Py_ssize_t j
        self.find_residuals()
        for j in range(self.rows.q):
            if self.moves_slopes:
                self.move_slopes(j, stream)
            self.find_evidence(j)
            if self.moves_slopes:
                self.move_theta(j, stream)
            else:
                self.filter(j)
            self.draw_backward(j, stream)
        for j in range(self.rows.q - 1):
            self.move_cells(j, stream)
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

    cdef void tabulate(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t i
        cdef const double *theta = &self.theta[j, 0]
        cdef double *known = &self.tabulated[j, 0]
        cdef double t, rate
        if memcmp(theta, known, N_RANGE * sizeof(double)):
            for i in range(self.gaps.shape[0]):
                rate = exp(-theta[0] - theta[1] * self.gap_times[i])
                self.correlations[j, i] = min(exp(-self.gaps[i] * rate), MOST_CORRELATED)
        if memcmp(theta + N_RANGE, known + N_RANGE, (N_THETA - N_RANGE) * sizeof(double)):
            for i in range(self.times.shape[0]):
                t = self.times[i]
                self.scales[j, i] = exp(theta[2] + theta[3] * t + theta[4] * (t * t - 1))
        memcpy(known, theta, N_THETA * sizeof(double))

    cdef void whiten(self, Py_ssize_t j, Py_ssize_t column, int out) noexcept nogil:
        """The standardised innovations of a column over its scale, among the fitted rows."""
        cdef Py_ssize_t i, offset = column * self.rows.height
        cdef double w, before = 0
        for i in range(self.n):
            w = load(self.rows.single, self.rows.cells, self.places[i] + offset)
            w /= self.scales[j, self.time_of[i]]
            self.arrays[out, i] = (
                (w - self.arrays[<int>CORRELATION, i] * before) * self.arrays[<int>WEIGHT, i]
            )
            before = w if self.fitted[i] else before

    cdef void move_slopes(self, Py_ssize_t j, Stream stream) noexcept nogil:
        """A_jk += t and s -= t x_k / a. Its proposal is t's conditional under the process alone."""
        cdef Py_ssize_t i, k, block, _turn, count = self.link_starts[j + 1] - self.link_starts[j]
        cdef int n = <int>self.n
        cdef double t, old, new, h, log_ratio, rho = 1, a = self.rows.scaled[j, self.first + j]
        cdef double *innovations = &self.arrays[<int>INNOVATION, 0]
        cdef double *direction = &self.arrays[<int>DIRECTION, 0]
        self.tabulate(j)
        for i in range(self.n):
            rho *= self.correlations[j, self.gap_of[i]]
            self.arrays[<int>CORRELATION, i] = rho
            self.arrays[<int>WEIGHT, i] = self.fitted[i] / sqrt(1 - rho * rho)
            rho = 1 if self.fitted[i] else rho
        self.whiten(j, self.first + j, <int>INNOVATION)
        for _turn in range(min(count, <Py_ssize_t>SLOPES_A_TURN) if a else 0):
            k = self.links[self.link_starts[j] + <Py_ssize_t>(count * stream.uniform())]
            self.whiten(j, k, <int>DIRECTION)
            h = dot(n, direction, direction)
            t = a * (dot(n, innovations, direction) / h + stream.normal() / sqrt(h))
            old = self.rows.scaled[j, k]
            new = old + t
            log_ratio = self.ridge[j, k] * (old * old - new * new) / 2
            if self.cauchy[j, k] > 0:
                log_ratio -= log1p((new * new - old * old) / (self.cauchy[j, k] ** 2 + old * old))
            if not (isfinite(t) and log(stream.uniform()) < log_ratio):
                continue
            self.rows.scaled[j, k] = new
            axpy(n, -t / a, direction, innovations)
            for block in range(self.rows.fitted_blocks):
                add_multiple(self.rows.single, <int>self.rows.sizes[block], -t / a,
                             self.rows.column(block, k), self.rows.column(block, self.first + j))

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
        cdef double rho, scale, h, b, shrink, mean = 0, variance = 1, total = 0, product = 1
        self.tabulate(j)
        for i in range(self.n):
            rho, scale = self.correlations[j, self.gap_of[i]], self.scales[j, self.time_of[i]]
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
        for i in range(N_THETA):
            total -= (self.theta[j, i] / self.prior_sds[i]) ** 2
        return (total + log(product)) / 2

    cdef void move_theta(self, Py_ssize_t j, Stream stream) noexcept nogil:
        """Random-walk steps of one each, of a log-uniform size down to about 1 / sqrt(n)."""
        cdef Py_ssize_t k, length, _turn
        cdef double *table
        cdef double old, size, after, before = self.filter(j)
        cdef bint accepted = True
        for _turn in range(THETAS_A_TURN):
            k = <Py_ssize_t>(N_THETA * stream.uniform())
            old = self.theta[j, k]
            table = &self.correlations[j, 0] if k < N_RANGE else &self.scales[j, 0]
            length = self.gaps.shape[0] if k < N_RANGE else self.times.shape[0]
            memcpy(&self.spare[0], table, length * sizeof(double))
            size = 3 * self.prior_sds[k] * pow(self.n, -0.1 - 0.35 * stream.uniform())
            self.theta[j, k] += size * stream.normal()
            after = self.filter(j)
            accepted = log(stream.uniform()) < after - before
            if accepted:
                before = after
            else:
                self.theta[j, k] = self.tabulated[j, k] = old
                memcpy(table, &self.spare[0], length * sizeof(double))
        if not accepted:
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
            rho = self.correlations[j, self.gap_of[i]]
            new = w * self.scales[j, self.time_of[i]]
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

    cdef void move_cells(self, Py_ssize_t j, Stream stream) noexcept nogil:
        """Raise each free cell of column j, and let the row's processes keep every residual.

        Otherwise a later equation with small residuals would hold the cell in place.
        """
        cdef Py_ssize_t i, k, place, q = self.rows.q, column = self.rows.d - q + j
        cdef bint single = self.rows.single
        cdef void *z = self.rows.cells
        cdef double step
        cdef double sums[2]
        for k in range(j, q):
            self.direction[k] = -self.rows.scaled[k, column] / self.rows.scaled[k, self.first + k]
        for i in range(self.n):
            if not (self.free[j, i] and self.fitted[i]):
                continue
            sums[0] = sums[1] = 0
            for k in range(j, q):
                if self.direction[k]:
                    self.add_derivatives(k, i, sums)
            step = stream.normal() / sqrt(sums[1]) - sums[0] / sums[1]
            if not isfinite(step):
                continue
            place = self.places[i] + column * self.rows.height
            store(single, z, place, load(single, z, place) + step)
            for k in range(j, q):
                if self.direction[k]:
                    place = self.places[i] + (self.first + k) * self.rows.height
                    store(single, z, place, load(single, z, place) + step * self.direction[k])

    cdef inline double unscaled(self, Py_ssize_t j, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t place = self.places[i] + (self.first + j) * self.rows.height
        return load(self.rows.single, self.rows.cells, place) / self.scales[j, self.time_of[i]]

    cdef inline void add_derivatives(self, Py_ssize_t j, Py_ssize_t i, double *sums) noexcept nogil:
        """The first two of -log p(w) in row i, along `direction`."""
        cdef double w = self.unscaled(j, i), rho = self.correlations[j, self.gap_of[i]]
        cdef double h = 1 / (1 - rho * rho), g = h * (w - rho * self.unscaled(j, max(i - 1, 0)))
        cdef double along = self.direction[j] / self.scales[j, self.time_of[i]]
        if i + 1 < self.n:
            rho = self.correlations[j, self.gap_of[i + 1]]
            g -= rho * (self.unscaled(j, i + 1) - rho * w) / (1 - rho * rho)
            h += rho * rho / (1 - rho * rho)
        sums[0] += along * g
        sums[1] += along * along * h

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
                z = copysign(1, z) if self.probit[j] else bounded(z)
                if self.missing[j, i]:
                    t, count = self.times[self.time_of[i]], count + 1
                    out[0] += 0 if isinf(self.gaps[self.gap_of[i]]) else z * before
                    out[1] += z * t
                    out[2] += z * z * t
                before = z
            for i in range(3):
                out[i] /= max(count, 1)
            out += 3
