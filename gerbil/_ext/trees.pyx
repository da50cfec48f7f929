"""Cells of donors from a regression tree, whose first features are predictions."""

import numpy as np

from libc.math cimport sqrt

cdef enum:
    BINS = 12  # of a feature in a node, so that no cut needs a sort
    MOST_RESPONSES = 8  # so that the sums fit on the stack

cdef double REACH = 1.8  # of the outermost cut from a node's mean, in standard deviations
MAX_RESPONSES = MOST_RESPONSES


cdef struct Split:
    Py_ssize_t feature
    double cut, gain


cdef class Tree:
    """Splits the rows of `features[feature, row]`, of which the first have `responses[row, :]`.

    Those are the donors, and each leaf keeps `least` of them. A node is cut on one of the
    `predictions`, unless another feature explains `penalty` times its residual variance more.
    Each feature's `gains` are the sums of squares that it explained beyond that penalty.
    """

    cdef const double[:, ::1] features, responses
    cdef Py_ssize_t[::1] donors, recipients
    cdef Py_ssize_t predictions, least, leaves
    cdef double penalty
    cdef readonly Py_ssize_t[::1] labels
    cdef readonly double[::1] gains

    def __init__(self, const double[:, ::1] features not None,
                 const double[:, ::1] responses not None, Py_ssize_t predictions,
                 Py_ssize_t least, double penalty):
        cdef Py_ssize_t count = responses.shape[0], n = features.shape[1]
        if not (0 < count <= n and least > 0 and 0 < predictions <= features.shape[0]
                and 0 < responses.shape[1] <= MOST_RESPONSES and np.isfinite(features).all()):
            raise ValueError("there must be a donor, a prediction, and finite features")
        self.features, self.responses, self.predictions = features, responses, predictions
        self.least, self.penalty = least, penalty
        self.donors = np.arange(count, dtype=np.intp)
        self.recipients = np.arange(count, n + 1, dtype=np.intp)  # one more, so that it has a first
        self.labels, self.gains = np.zeros(n, np.intp), np.zeros(features.shape[0])
        with nogil:
            self.grow(&self.donors[0], count, &self.recipients[0], n - count)

    cdef void grow(self, Py_ssize_t *donors, Py_ssize_t count, Py_ssize_t *recipients,
                   Py_ssize_t n_recipients) noexcept nogil:
        cdef Py_ssize_t i, below, left
        cdef Split split
        # The smaller side is the one that recurses, which bounds the depth.
        while count >= 2 * self.least:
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
        cdef Py_ssize_t i, below = 0
        for i in range(count):
            if self.features[split.feature, rows[i]] < split.cut:
                rows[i], rows[below] = rows[below], rows[i]
                below += 1
        return below

    cdef Split choose(self, const Py_ssize_t *donors, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t i, k, width = self.responses.shape[1]
        cdef double means[MOST_RESPONSES]
        cdef double squares = 0
        cdef Split split, best = Split(-1, 0, -1e-300)
        for k in range(width):
            means[k] = 0
            for i in range(count):
                means[k] += self.responses[donors[i], k]
                squares += self.responses[donors[i], k] * self.responses[donors[i], k]
            squares -= means[k] * means[k] / count
            means[k] /= count
        for k in range(self.features.shape[0]):
            split = self.best_cut(k, donors, count, means)
            if k >= self.predictions:
                split.gain -= self.penalty * max(squares - split.gain, 1e-9) / count
            if split.feature >= 0 and split.gain > best.gain:
                best = split
        return best

    cdef Split best_cut(self, Py_ssize_t feature, const Py_ssize_t *donors, Py_ssize_t count,
                        const double *means) noexcept nogil:
        """The best of equal steps, by gain = |sum_left (y - mean)|^2 n / (n_left n_right)."""
        cdef Py_ssize_t i, k, place, below = 0, width = self.responses.shape[1]
        cdef const double *x = &self.features[feature, 0]
        cdef Py_ssize_t sizes[BINS]
        cdef double sums[BINS][MOST_RESPONSES]
        cdef double first = x[donors[0]], mean = 0, variance = 0, step, start, gain
        cdef Split best = Split(-1, 0, -1)
        for i in range(count):
            mean += x[donors[i]] - first
            variance += (x[donors[i]] - first) * (x[donors[i]] - first)
        mean /= count
        variance = variance / count - mean * mean
        if not variance > 1e-12:
            return best
        step = 2 * REACH * sqrt(variance) / (BINS - 2)
        start = first + mean - step * BINS / 2
        for place in range(BINS):
            sizes[place] = 0
            for k in range(width):
                sums[place][k] = 0
        for i in range(count):
            place = <Py_ssize_t>min(max((x[donors[i]] - start) / step, 0.0), BINS - 1.0)
            sizes[place] += 1
            for k in range(width):
                sums[place][k] += self.responses[donors[i], k] - means[k]
        for place in range(1, BINS):
            below, gain = below + sizes[place - 1], 0
            for k in range(width):
                gain += sums[place - 1][k] * sums[place - 1][k]
                sums[place][k] += sums[place - 1][k]
            if self.least <= below <= count - self.least:
                gain *= count / (<double>below * (count - below))
                if gain > best.gain:
                    best = Split(feature, start + place * step, gain)
        return best
