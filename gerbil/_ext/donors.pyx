"""The hot deck's loops: forward selection, cells of similar predictions, and donor draws."""

import numpy as np

from libc.math cimport floor
from libc.stdint cimport uint8_t

from gerbil._ext.stream cimport Stream
from gerbil._ext.sweep cimport sweep_lower


def forward_selection(double[:, ::1] gram not None, const uint8_t[::1] forced not None, double n,
                      double enter, Py_ssize_t most, double tolerance):
    """Regress the last column on the others, entering the best while its F exceeds `enter`.

    The `forced` columns enter first, in order. `gram` is left swept. Returns the coefficients and
    the residual sum of squares.
    """
    cdef Py_ssize_t k, best, entered = 0, last = gram.shape[0] - 1
    if gram.shape[1] != last + 1 or forced.shape[0] != last or last < 1:
        raise ValueError("gram must be square, with one more column than forced")
    coefficients = np.zeros(last)
    cdef double[::1] beta = coefficients, work = np.empty(last + 1)
    cdef double[::1] least = tolerance * np.abs(np.diagonal(gram)) + 1e-300
    cdef uint8_t[::1] inside = np.zeros(last, np.uint8)
    cdef double gain, best_gain
    with nogil:
        for k in range(last):
            if forced[k] and gram[k, k] > least[k]:
                sweep_lower(&gram[0, 0], last + 1, last + 1, k, 1, &work[0])
                inside[k] = True
                entered += 1
        while entered < most and gram[last, last] > least[last]:
            best, best_gain = -1, 0
            for k in range(last):
                if not inside[k] and gram[k, k] > least[k]:
                    gain = gram[last, k] * gram[last, k] / gram[k, k]
                    if gain > best_gain:
                        best, best_gain = k, gain
            if best < 0 or best_gain * (n - entered - 1) <= enter * (gram[last, last] - best_gain):
                break
            sweep_lower(&gram[0, 0], last + 1, last + 1, best, 1, &work[0])
            inside[best] = True
            entered += 1
        for k in range(last):
            beta[k] = gram[last, k] if inside[k] else 0
    return coefficients, max(gram[last, last], 0.0)


def cut_points(const double[::1] rising not None, Py_ssize_t groups):
    """Midpoints that split rising values into about `groups` equal cells, and never split a tie.

    A tie that would fill a cell gets one of its own.
    """
    cdef Py_ssize_t start = 0, end, opened = 0, count = 0, n = rising.shape[0]
    cdef double size = n / <double>max(groups, 1), full = size
    cuts = np.empty(n)
    cdef double[::1] out = cuts
    with nogil:
        while start < n:
            end = start + 1
            while end < n and rising[end] == rising[start]:
                end += 1
            if start > opened and (start + 0.5 >= full or end - start >= size):
                out[count] = rising[start - 1] / 2 + rising[start] / 2
                count += 1
                opened = start
                full = (floor(start / size + 0.5) + 1) * size
            start = end
    return cuts[:count]


def cluster(const double[:, ::1] points not None, Py_ssize_t donors, Py_ssize_t least):
    """Divisive clusters, each with at least `least` of the first `donors` points.

    A cluster splits at its donors' mean, on the widest axis that leaves enough on both sides.
    """
    cdef Py_ssize_t n = points.shape[0], axes = points.shape[1]
    if not (0 < donors <= n and least > 0 and axes > 0):
        raise ValueError("there must be a donor, an axis, and room for one donor in a cluster")
    labels = np.zeros(n, np.intp)
    cdef Py_ssize_t[::1] label = labels, order = np.arange(n, dtype=np.intp)
    cdef Py_ssize_t[::1] ends = np.zeros(donors + 1, np.intp)  # a stack
    cdef double[::1] mean = np.zeros(axes), variance = np.zeros(axes)
    cdef Py_ssize_t i, a, axis, count, below, middle, start = 0, depth = 0, clusters = 0
    ends[0] = n
    with nogil:
        while depth >= 0:
            mean[:] = 0
            variance[:] = 0
            count = 0
            for i in range(start, ends[depth]):
                if order[i] < donors:
                    count += 1
                    for a in range(axes):
                        mean[a] += points[order[i], a]
                        variance[a] += points[order[i], a] * points[order[i], a]
            for a in range(axes):
                mean[a] /= count
                variance[a] = variance[a] / count - mean[a] * mean[a]
            axis = -1
            while axis < 0 and count >= 2 * least:
                axis = 0
                for a in range(axes):
                    if variance[a] > variance[axis]:
                        axis = a
                if not variance[axis] > 1e-12:
                    axis = -1
                    break
                below = 0
                for i in range(start, ends[depth]):
                    below += order[i] < donors and points[order[i], axis] < mean[axis]
                if below < least or count - below < least:
                    variance[axis], axis = 0, -1
            if axis < 0:
                for i in range(start, ends[depth]):
                    label[order[i]] = clusters
                start = ends[depth]
                clusters += 1
                depth -= 1
                continue
            middle = start
            for i in range(start, ends[depth]):
                if points[order[i], axis] < mean[axis]:
                    order[i], order[middle] = order[middle], order[i]
                    middle += 1
            depth += 1
            ends[depth] = middle
    return labels


def pick(const Py_ssize_t[::1] starts not None, const Py_ssize_t[::1] cells not None,
         const double[::1] weights not None, bint bootstrap, Stream stream not None):
    """For each entry of `cells`, a place from starts[cell] up to starts[cell + 1], by weight.

    Under Bayesian `bootstrap` weights, the mean of k donors has only (k - 1) / (k + 1) of the
    variance that it should. A further gamma factor of shape k - 2 makes up most of the rest.
    """
    sizes = np.diff(starts)
    if starts[0] != 0 or sizes.min(initial=0) < 0 or np.min(cells, initial=0) < 0 or not (
            np.max(cells, initial=0) < len(sizes) and sizes[np.asarray(cells)].all()):
        raise ValueError("each cell must exist, and hold a donor")
    if weights.shape[0] != starts[starts.shape[0] - 1]:
        raise ValueError("each donor needs a weight")
    places = np.empty(cells.shape[0], np.intp)
    cdef Py_ssize_t[::1] out = places
    cdef double[::1] running = np.zeros(starts[starts.shape[0] - 1] + 1)
    cdef Py_ssize_t i, k, low, high
    cdef double total
    with nogil:
        for i in range(cells.shape[0]):
            low, high = starts[cells[i]], starts[cells[i] + 1] - 1
            if running[high] == 0:
                total = 0
                for k in range(low, high + 1):
                    total += 1e-300 + weights[k] * (
                        stream.chi_square(2 * max(high - low - 1.0, 1.0)) if bootstrap else 1
                    )
                    running[k] = total
            total = stream.uniform() * running[high]
            while low < high:
                k = (low + high) // 2
                if running[k] < total:
                    low = k + 1
                else:
                    high = k
            out[i] = low
    return places
