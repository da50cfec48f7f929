"""Cells of donors from a regression tree, whose first features are predictions."""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memset

cdef enum:
    BINS = 12  # of a feature in a node, so that no cut needs a sort
    MOST_RESPONSES = 8  # so that a row's fit on the stack

cdef double REACH = 1.8  # of the outermost cut from a node's mean, in standard deviations
MAX_RESPONSES = MOST_RESPONSES


cdef struct Split:
    Py_ssize_t feature
    double cut, gain


cdef class Tree:
    """Splits the rows of `features[row, feature]`, of which the first have `responses[row, :]`.

    Those are the donors, and each leaf keeps `least` of them. A node is cut on one of the
    `predictions`, unless another feature explains `penalty` times its residual variance more.
    Each feature's `gains` are the sums of squares that it explained beyond that penalty. If there
    are other rows, a node that has none of them is not split.
    """

    cdef const double[:, ::1] features, responses
    cdef Py_ssize_t[::1] donors, recipients
    cdef Py_ssize_t predictions, least, leaves
    cdef double penalty
    cdef double[::1] starts, rates
    cdef int[::1] places
    cdef double[:, :, ::1] bins
    cdef readonly Py_ssize_t[::1] labels
    cdef readonly double[::1] gains

    def __init__(self, const double[:, ::1] features not None,
                 const double[:, ::1] responses not None, Py_ssize_t predictions,
                 Py_ssize_t least, double penalty):
        cdef Py_ssize_t count = responses.shape[0], n = features.shape[0], size = features.shape[1]
        if not (0 < count <= n and least > 0 and 0 < predictions <= size
                and 0 < responses.shape[1] <= MOST_RESPONSES and np.isfinite(features).all()):
            raise ValueError("there must be a donor, a prediction, and finite features")
        self.features, self.responses, self.predictions = features, responses, predictions
        self.least, self.penalty = least, penalty
        self.donors = np.arange(count, dtype=np.intp)
        self.recipients = np.arange(count, n + 1, dtype=np.intp)  # one more, so that it has a first
        self.labels, self.gains = np.zeros(n, np.intp), np.zeros(size)
        self.starts, self.rates = np.zeros((2, size))
        self.places = np.zeros(size, np.intc)
        self.bins = np.zeros((size, BINS, 1 + responses.shape[1]))
        with nogil:
            self.grow(&self.donors[0], count, &self.recipients[0], n - count)

    cdef void grow(self, Py_ssize_t *donors, Py_ssize_t count, Py_ssize_t *recipients,
                   Py_ssize_t n_recipients) noexcept nogil:
        cdef Py_ssize_t i, below, left
        cdef Split split
        # The smaller side is the one that recurses, which bounds the depth.
        while count >= 2 * self.least and (n_recipients or self.recipients.shape[0] == 1):
            split = self.choose(donors, count)
            if split.feature < 0:
                break
            self.gains[split.feature] += split.gain
            below = self.partition(donors, count, split)
            left = self.partition(recipients, n_recipients, split)
            if below == 0 or below == count:
                break
            if 2 * below < count:
                self.grow(donors, below, recipients, left)
                donors, count = donors + below, count - below
                recipients, n_recipients = recipients + left, n_recipients - left
            else:
                self.grow(donors + below, count - below, recipients + left, n_recipients - left)
                count, n_recipients = below, left
        for i in range(count):
            self.labels[donors[i]] = self.leaves
        for i in range(n_recipients):
            self.labels[recipients[i]] = self.leaves
        self.leaves += 1

    cdef Py_ssize_t partition(self, Py_ssize_t *rows, Py_ssize_t count,
                              Split split) noexcept nogil:
        cdef Py_ssize_t i, row, below = 0
        for i in range(count):  # with no branch, which would be mispredicted half the time
            row = rows[i]
            rows[i], rows[below] = rows[below], row
            below += self.features[row, split.feature] < split.cut
        return below

    cdef Split choose(self, const Py_ssize_t *donors, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t k
        cdef Split split, best = Split(-1, 0, -1e-300)
        self.place_bins(donors, count)
        cdef double squares = self.tally(donors, count)
        for k in range(self.features.shape[1]):
            split = self.best_cut(k, count)
            if k >= self.predictions:
                split.gain -= self.penalty * max(squares - split.gain, 1e-9) / count
            if split.feature >= 0 and split.gain > best.gain:
                best = split
        return best

    cdef void place_bins(self, const Py_ssize_t *donors, Py_ssize_t count) noexcept nogil:
        """bin = (x - start) * rate. A constant feature has a rate of 0, and so no cut."""
        cdef Py_ssize_t i, k, size = self.features.shape[1]
        cdef const double *first = &self.features[donors[0], 0]
        cdef const double *x
        cdef double *sums = &self.starts[0]
        cdef double *squares = &self.rates[0]
        cdef double mean, variance
        for k in range(size):
            sums[k] = squares[k] = 0
        for i in range(count):
            x = &self.features[donors[i], 0]
            for k in range(size):
                mean = x[k] - first[k]
                sums[k] += mean
                squares[k] += mean * mean
        for k in range(size):
            mean = sums[k] / count
            variance = squares[k] / count - mean * mean
            self.rates[k] = (BINS - 2) / (2 * REACH * sqrt(variance)) if variance > 1e-12 else 0
            self.starts[k] = first[k] + mean - BINS / 2.0 / max(self.rates[k], 1e-300)

    cdef double tally(self, const Py_ssize_t *donors, Py_ssize_t count) noexcept nogil:
        """bins[feature, bin] = its count, and its sums of y - mean. Returns the sum of squares."""
        cdef Py_ssize_t i, k, r, size = self.features.shape[1], width = self.responses.shape[1]
        cdef double means[MOST_RESPONSES]
        cdef double y[MOST_RESPONSES]
        cdef double place, first, squares = 0
        cdef const double *x
        cdef const double *starts = &self.starts[0]
        cdef const double *rates = &self.rates[0]
        cdef double *bins = &self.bins[0, 0, 0]
        cdef double *sums
        cdef int *places = &self.places[0]
        memset(bins, 0, size * BINS * (1 + width) * sizeof(double))
        for r in range(width):
            first = 0
            for i in range(count):
                first += self.responses[donors[i], r]
            means[r] = first / count
        for i in range(count):
            x = &self.features[donors[i], 0]
            for r in range(width):
                y[r] = self.responses[donors[i], r] - means[r]
                squares += y[r] * y[r]
            # Apart from the sums, and clipped as integers, this loop has no branch.
            for k in range(size):
                place = (x[k] - starts[k]) * rates[k]
                places[k] = min(max(<int>place, 0), <int>BINS - 1)
            first = y[0]
            for k in range(size):
                sums = bins + (k * BINS + places[k]) * (1 + width)
                sums[0], sums[1] = sums[0] + 1, sums[1] + first
            for r in range(1, width):
                for k in range(size):
                    bins[(k * BINS + places[k]) * (1 + width) + 1 + r] += y[r]
        return squares

    cdef Split best_cut(self, Py_ssize_t k, Py_ssize_t count) noexcept nogil:
        """Between bins, by gain = |sum_left (y - mean)|^2 n / (n_left n_right)."""
        cdef Py_ssize_t r, place
        cdef double gain, below = 0
        cdef Split best = Split(-1, 0, -1)
        for place in range(1, BINS if self.rates[k] else 1):
            below, gain = below + self.bins[k, place - 1, 0], 0
            for r in range(1, self.bins.shape[2]):
                gain += self.bins[k, place - 1, r] * self.bins[k, place - 1, r]
                self.bins[k, place, r] += self.bins[k, place - 1, r]
            if self.least <= below <= count - self.least:
                gain *= count / (below * (count - below))
                if gain > best.gain:
                    best = Split(k, self.starts[k] + place / self.rates[k], gain)
        return best
