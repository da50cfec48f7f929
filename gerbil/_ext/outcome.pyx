"""Outcomes that are no latent normal column: their likelihoods, and the draws of their parameters.

The linear predictor eta is the fixed columns of the rows times the first p of `theta`. Arrays of
rows are by slot, and `y` is NaN in a slot that has no outcome.
"""

import numpy as np

from libc.math cimport INFINITY, exp, expm1, fabs, isnan, lgamma, log, log1p
from libc.stdint cimport int32_t

from gerbil._ext.blas cimport address, dot, gemv, load, store
from gerbil._ext.rows cimport Rows
from gerbil._ext.stream cimport Stream

cdef enum:
    LEAPFROG_STEPS = 3

cdef double LEAST_DISPERSION = 1e-6  # so that its inverse is finite
cdef double DISPERSION_PRIOR = 5  # the scale of the prior's factor exp(-dispersion / scale)


cdef class Outcome:
    """Hamiltonian Monte Carlo (Neal 2011) for `theta`, with an inverse mass of root' root.

    Each of `theta` has a prior of Normal(0, 1 / ridge) times Cauchy(0, cauchy).
    """

    def __init__(self, Rows rows not None, state, prior):
        cdef Py_ssize_t size = len(state.theta), slots = rows.blocks * rows.height
        self.rows, self.p = rows, rows.d - rows.q
        if not (self.p <= size == len(prior.ridge) == len(prior.cauchy) == state.root.shape[1]
                and len(state.y) == slots):
            raise ValueError("the outcome's arrays do not fit the rows")
        self.y, self.theta, self.root = state.y, state.theta, state.root
        self.ridge, self.cauchy = prior.ridge, prior.cauchy
        self.eta, self.score = np.zeros((2, slots))
        self.gradient, self.start = np.zeros((2, size))
        self.momentum = np.zeros(len(state.root) + 1)
        self.buffers = [np.zeros(length, rows.z.dtype) for length in (self.p, rows.height)]
        self.slopes, self.column = address(self.buffers[0]), address(self.buffers[1])

    def evaluate(self):
        """The log posterior at `theta`, and its gradient."""
        return self.log_posterior(), np.array(self.gradient)

    def draw(self, Stream stream not None):
        with nogil:
            self.update(stream)

    cdef double log_kernel(self, Py_ssize_t slot, double y, double eta) noexcept nogil:
        """The part of a row's log likelihood that depends on eta."""
        return 0

    cdef double log_normaliser(self, double y) noexcept nogil:
        """The rest of it, which depends on y."""
        return 0

    cdef void prepare(self) noexcept nogil:
        """After a change of `theta`."""

    cdef double log_likelihood(self) noexcept nogil:
        """Sets each slot's `score` in eta, and the gradient of the parameters after slopes."""
        return 0

    cdef void draw_nuisance(self, Stream stream) noexcept nogil:
        """Draw the parameters that `root` leaves alone."""

    cdef void predict(self) noexcept nogil:
        cdef Py_ssize_t block, i, height = self.rows.height
        cdef bint single = self.rows.single
        for i in range(self.p):
            store(single, self.slopes, i, self.theta[i])
        for block in range(self.rows.blocks):
            gemv(single, b"N", <int>self.rows.sizes[block], <int>self.p,
                 self.rows.column(block, 0), <int>height, self.slopes, 0, self.column)
            for i in range(self.rows.sizes[block]):
                self.eta[block * height + i] = load(single, self.column, i)
        self.prepare()

    cdef double log_posterior(self) noexcept nogil:
        cdef Py_ssize_t block, i, height = self.rows.height
        cdef bint single = self.rows.single
        cdef double value, scale, total
        self.predict()
        self.gradient[:] = 0
        total = self.log_likelihood()
        for block in range(self.rows.blocks):
            for i in range(self.rows.sizes[block]):
                store(single, self.column, i, self.score[block * height + i])
            gemv(single, b"T", <int>self.rows.sizes[block], <int>self.p,
                 self.rows.column(block, 0), <int>height, self.column, 0, self.slopes)
            for i in range(self.p):
                self.gradient[i] += load(single, self.slopes, i)
        for i in range(self.theta.shape[0]):
            value, scale = self.theta[i], self.cauchy[i]
            total -= self.ridge[i] * value * value / 2
            self.gradient[i] -= self.ridge[i] * value
            if scale > 0:
                total -= log1p(value * value / (scale * scale))
                self.gradient[i] -= 2 * value / (scale * scale + value * value)
        return total

    cdef void update_momentum(self, double step) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.root.shape[0]):
            self.momentum[k] += step * dot(<int>self.theta.shape[0], &self.root[k, 0],
                                           &self.gradient[0])

    cdef void update(self, Stream stream) noexcept nogil:
        cdef Py_ssize_t i, k, leap, free = self.root.shape[0]
        # Some steps are short, so that some are accepted where `root` is out of date.
        cdef double step = 0.6 * (1 - 0.9 * stream.uniform() ** 3), after = 0
        cdef double before = self.log_posterior()
        for k in range(free):
            self.momentum[k] = stream.normal()
        before -= dot(<int>free, &self.momentum[0], &self.momentum[0]) / 2
        self.start[:] = self.theta
        for leap in range(LEAPFROG_STEPS):
            self.update_momentum(step if leap else step / 2)
            for k in range(free):
                for i in range(self.theta.shape[0]):
                    self.theta[i] += step * self.momentum[k] * self.root[k, i]
            after = self.log_posterior()
        self.update_momentum(step / 2)
        after -= dot(<int>free, &self.momentum[0], &self.momentum[0]) / 2
        if not log(stream.uniform()) < after - before:
            self.theta[:] = self.start
            self.predict()
        self.draw_nuisance(stream)


cdef inline double softplus(double x, double *slope) noexcept nogil:
    cdef double small = exp(-fabs(x))
    slope[0] = (1 if x > 0 else small) / (1 + small)
    return max(x, 0.0) + log(1 + small)


cdef class Logistic(Outcome):
    """P(y <= k) = expit(cut_k - eta), with cut_0 = 0. `theta` ends with the cuts' log gaps."""

    cdef Py_ssize_t top
    cdef double[::1] cuts, widths, cut_scores, counts

    def __init__(self, rows, state, prior):
        super().__init__(rows, state, prior)
        self.top = len(state.theta) - self.p + 1
        self.cuts, self.widths, self.cut_scores, self.counts = np.zeros((4, self.top + 1))
        self.prepare()

    cdef inline Py_ssize_t level(self, double y) noexcept nogil:
        return <Py_ssize_t>min(y + 0.5, <double>self.top) if y > 0 else 0

    cdef void prepare(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef double gap
        for k in range(1, self.top):
            gap = exp(self.theta[self.p + k - 1])
            self.cuts[k], self.widths[k] = self.cuts[k - 1] + gap, log(-expm1(-gap))

    cdef double log_kernel(self, Py_ssize_t slot, double y, double eta) noexcept nogil:
        cdef Py_ssize_t k = self.level(y)
        cdef double slope, total = 0
        if k < self.top:
            total -= softplus(eta - self.cuts[k], &slope)
        if k:
            total -= softplus(self.cuts[k - 1] - eta, &slope)
        return total

    cdef double log_normaliser(self, double y) noexcept nogil:
        return self.widths[self.level(y)]

    cdef double log_likelihood(self) noexcept nogil:
        cdef Py_ssize_t slot, k
        cdef double above, below, gap, total = 0, later = 0
        self.cut_scores[:] = 0
        self.counts[:] = 0
        for slot in range(self.y.shape[0]):
            if isnan(self.y[slot]):
                continue
            k, above, below = self.level(self.y[slot]), 0, 0
            if k < self.top:
                total -= softplus(self.eta[slot] - self.cuts[k], &above)
                self.cut_scores[k] += above
            if k:
                total -= softplus(self.cuts[k - 1] - self.eta[slot], &below)
                self.cut_scores[k - 1] -= below
            self.score[slot] = below - above
            self.counts[k] += 1
        for k in range(self.top - 1, 0, -1):
            later += self.cut_scores[k]
            gap = self.cuts[k] - self.cuts[k - 1]
            total += self.counts[k] * self.widths[k]
            self.gradient[self.p + k - 1] = gap * (later + self.counts[k] / expm1(gap))
        return total


cdef class Counts(Outcome):
    """Negative binomial: mean exp(eta), and variance mean + dispersion mean^2.

    `theta` ends with the dispersion, which is near 0 for Poisson counts.
    """

    cdef double dispersion

    def __init__(self, rows, state, prior):
        super().__init__(rows, state, prior)
        if len(state.theta) != self.p + 1:
            raise ValueError("theta must end with one dispersion")
        self.prepare()

    cdef void prepare(self) noexcept nogil:
        self.dispersion = max(self.theta[self.p], LEAST_DISPERSION)

    cdef double log_kernel(self, Py_ssize_t slot, double y, double eta) noexcept nogil:
        return y * eta - (y + 1 / self.dispersion) * log1p(self.dispersion * exp(eta))

    cdef double log_normaliser(self, double y) noexcept nogil:
        cdef double size = 1 / self.dispersion
        return lgamma(y + size) - lgamma(size) - y * log(size) - lgamma(y + 1) if y else 0

    cdef double log_likelihood(self) noexcept nogil:
        cdef Py_ssize_t slot
        cdef double y, excess, size = 1 / self.dispersion, total = 0
        for slot in range(self.y.shape[0]):
            y = self.y[slot]
            if not isnan(y):
                excess = self.dispersion * exp(self.eta[slot])
                total += y * self.eta[slot] - (y + size) * log1p(excess)
                self.score[slot] = (y - size * excess) / (1 + excess)
        return total

    cdef double dispersion_density(self) noexcept nogil:
        cdef Py_ssize_t slot, k
        cdef double y, total = -self.dispersion / DISPERSION_PRIOR
        cdef double known[32]
        for k in range(32):
            known[k] = self.log_normaliser(k)
        for slot in range(self.y.shape[0]):
            y = self.y[slot]
            if not isnan(y):
                k = <Py_ssize_t>y if 0 <= y < 32 else 0
                total += self.log_kernel(slot, y, self.eta[slot]) + (
                    known[k] if k == y else self.log_normaliser(y)
                )
        return total

    cdef void draw_nuisance(self, Stream stream) noexcept nogil:
        """A random-walk Metropolis step of sqrt(dispersion), with a log-uniform step size."""
        cdef double old = self.dispersion, root = old ** 0.5, before = self.dispersion_density()
        cdef double moved = fabs(root + stream.normal() * 0.5 * exp(-4.5 * stream.uniform()))
        self.dispersion = moved * moved
        if not (self.dispersion > LEAST_DISPERSION
                and log(stream.uniform()) < self.dispersion_density() - before):
            self.dispersion = old
        self.theta[self.p] = self.dispersion


cdef class Hazards(Outcome):
    """Cox's model, with Breslow's ties and a baseline that jumps at each event time.

    Each stratum has a place with no deaths, and then one for each of its event times. A row is at
    risk after place `spans[slot, 0]`, and up to `spans[slot, 1]`.
    """

    cdef const int32_t[:, ::1] spans
    cdef const double[::1] deaths
    cdef double[::1] baseline, at_risk

    def __init__(self, rows, state, prior, spans, deaths):
        super().__init__(rows, state, prior)
        if not (spans.shape == (len(state.y), 2) and len(state.baseline) == len(deaths)
                and 0 <= spans.min() <= spans.max() < len(deaths) and deaths[0] == 0):
            raise ValueError("the rows' spans point outside the event times")
        self.spans, self.deaths, self.baseline = spans, deaths, state.baseline
        self.at_risk = np.zeros(len(deaths))

    cdef inline double exposure(self, Py_ssize_t slot) noexcept nogil:
        return self.baseline[self.spans[slot, 1]] - self.baseline[self.spans[slot, 0]]

    cdef double log_kernel(self, Py_ssize_t slot, double y, double eta) noexcept nogil:
        return y * eta - self.exposure(slot) * exp(eta)

    cdef void sum_risks(self) noexcept nogil:
        """score = exp(eta), and at_risk[k] is its sum over the risk set at time k."""
        cdef Py_ssize_t slot, k
        cdef double total = 0
        self.at_risk[:] = 0
        for slot in range(self.y.shape[0]):
            if not isnan(self.y[slot]):
                self.score[slot] = exp(self.eta[slot])
                self.at_risk[self.spans[slot, 1]] += self.score[slot]
                self.at_risk[self.spans[slot, 0]] -= self.score[slot]
        for k in range(self.deaths.shape[0] - 1, -1, -1):
            total = total + self.at_risk[k] if self.deaths[k] else 0
            self.at_risk[k] = total

    cdef double log_likelihood(self) noexcept nogil:
        """sum y eta - sum_k deaths_k log(at_risk_k). It leaves Breslow's `baseline`."""
        cdef Py_ssize_t slot, k
        cdef double total = 0
        self.sum_risks()
        for k in range(1, self.deaths.shape[0]):
            self.baseline[k] = 0
            if self.deaths[k]:
                total -= self.deaths[k] * log(self.at_risk[k])
                self.baseline[k] = self.baseline[k - 1] + self.deaths[k] / self.at_risk[k]
        for slot in range(self.y.shape[0]):
            if not isnan(self.y[slot]):
                total += self.y[slot] * self.eta[slot]
                self.score[slot] = self.y[slot] - self.score[slot] * self.exposure(slot)
        return total if total < INFINITY else -INFINITY

    cdef void draw_nuisance(self, Stream stream) noexcept nogil:
        """Each jump of the baseline is Gamma(deaths_k) / at_risk_k."""
        cdef Py_ssize_t k
        self.sum_risks()
        for k in range(1, self.deaths.shape[0]):
            self.baseline[k] = 0
            if self.deaths[k]:
                self.baseline[k] = (
                    self.baseline[k - 1]
                    + stream.chi_square(2 * self.deaths[k]) / 2 / self.at_risk[k]
                )
