"""The Gibbs loop, and the statistics that show whether it has converged."""

import numpy as np

cimport cython
from libc.math cimport copysign

from gerbil._ext.blas cimport address, load
from gerbil._ext.groups cimport Groups
from gerbil._ext.margins cimport Margins
from gerbil._ext.regression cimport Regressions
from gerbil._ext.rows cimport Rows
from gerbil._ext.stream cimport Stream

# A bounded cell that lies far from its mean has every over-relaxed move thrown past its bound, and
# stays where it is. A plain pass now and then frees it.
cdef enum:
    PLAIN_EVERY = 16

cdef enum:
    COUNT, X, Y, XX, XY, N_SUMS


@cython.final
cdef class Monitor:
    """The mean, variance and partner covariance of each latent column's imputed cells.

    `watch.cells[watch.starts[j]:watch.starts[j + 1]]` are the places of column j's imputed cells
    in the flat latent matrix, and `watch.partners[j]` is the column that they are compared with.
    """

    def __init__(self, z, probit, watch):
        self.z, self.latent, self.single = z, address(z), z.dtype == np.float32
        self.probit, self.q, self.d, self.height = probit, len(probit), z.shape[1], z.shape[2]
        self.cells, self.partners, starts = watch.cells, watch.partners, watch.starts
        self.starts, self.ends, self.sums = starts[:self.q], starts[1:], np.zeros((self.q, N_SUMS))
        earlier = np.zeros(self.q, np.intp) if watch.earlier is None else watch.earlier
        self.earlier = earlier
        if not (len(watch.partners) == len(earlier) == len(starts) - 1 == self.q and starts[0] == 0
                and (earlier <= np.arange(self.q)).all()
                and 0 <= watch.partners.min() <= watch.partners.max() < self.d
                and (np.diff(starts) >= 0).all() and starts[self.q] <= len(watch.cells)):
            raise ValueError("the watch does not fit z")
        for k, own in enumerate(np.split(watch.cells, starts[1:])[:self.q], self.d - self.q):
            if not ((own >= 0) & (own < z.size) & (own // self.height % self.d == k)).all():
                raise ValueError("the monitored cells are outside their columns")

    def of_blocks(self, Py_ssize_t first, Py_ssize_t last):
        """A monitor of those blocks alone. Each column's cells must be in rising order."""
        cdef Monitor part = Monitor.__new__(Monitor)
        part.z, part.latent, part.single, part.cells = self.z, self.latent, self.single, self.cells
        part.q, part.d, part.height = self.q, self.d, self.height
        part.probit, part.partners, part.earlier = self.probit, self.partners, self.earlier
        cells, edges = np.asarray(self.cells), np.array([first, last]) * self.d * self.height
        spans = [a + np.searchsorted(cells[a:b], edges) for a, b in zip(self.starts, self.ends)]
        part.starts, part.ends = np.array(spans, np.intp).T.copy()
        part.sums = np.zeros((self.q, N_SUMS))
        return part

    cdef inline double value(self, Py_ssize_t place, bint binary,
                             Py_ssize_t earlier) noexcept nogil:
        """Of a probit, whether its level is picked. A branch on the sign would be mispredicted."""
        cdef double x = load(self.single, self.latent, place)
        cdef Py_ssize_t k
        if not binary:
            return x
        x = 0.5 + copysign(0.5, x)
        for k in range(1, earlier + 1):
            x *= 0.5 - copysign(0.5, load(self.single, self.latent, place - k * self.height))
        return x

    cdef void add_up(self) noexcept nogil:
        cdef Py_ssize_t j, k, apart, earlier, partners_earlier, p = self.d - self.q
        cdef bint binary, binary_partner
        cdef double x, y, sum_x, sum_y, sum_xx, sum_xy
        for j in range(self.q):
            apart = (self.partners[j] - p - j) * self.height
            binary, earlier = self.probit[j], self.earlier[j]
            binary_partner = self.partners[j] >= p and self.probit[self.partners[j] - p]
            partners_earlier = self.earlier[self.partners[j] - p] if binary_partner else 0
            sum_x = sum_y = sum_xx = sum_xy = 0
            for k in range(self.starts[j], self.ends[j]):
                x = self.value(self.cells[k], binary, earlier)
                y = self.value(self.cells[k] + apart, binary_partner, partners_earlier)
                sum_x += x
                sum_y += y
                sum_xx += x * x
                sum_xy += x * y
            self.sums[j, COUNT] = self.ends[j] - self.starts[j]
            self.sums[j, X], self.sums[j, Y] = sum_x, sum_y
            self.sums[j, XX], self.sums[j, XY] = sum_xx, sum_xy

    cdef void summarise(self, double *out) noexcept nogil:
        self.add_up()
        write_statistics(self.sums, out)


cdef void write_statistics(const double[:, ::1] sums, double *out) noexcept nogil:
    cdef Py_ssize_t j
    cdef double count
    for j in range(sums.shape[0]):
        count = max(sums[j, COUNT], 1.0)
        out[3 * j] = sums[j, X] / count
        out[3 * j + 1] = (sums[j, XX] - sums[j, X] * sums[j, X] / count) / count
        out[3 * j + 2] = (sums[j, XY] - sums[j, X] * sums[j, Y] / count) / count


def statistics_of(const double[:, ::1] sums not None):
    """From the total of some watchers' sums."""
    cdef double[:, ::1] out = np.zeros((sums.shape[0], 3))
    if sums.shape[1] != N_SUMS or not sums.shape[0]:
        raise ValueError("these are not a monitor's sums")
    write_statistics(sums, &out[0, 0])
    return np.asarray(out)


def redraw_cells(Rows rows not None, Groups groups not None, Monitor monitor not None,
                 Py_ssize_t iteration, Stream stream not None):
    """The I step of rows whose parameters and knots are drawn elsewhere.

    It leaves its results in `rows.gram` and `monitor.sums`.
    """
    if groups.rows is not rows:
        raise ValueError("the steps were built for different data")
    with nogil:
        groups.update(stream)
        rows.redraw(0, rows.blocks, iteration % PLAIN_EVERY != 0, stream)
        monitor.add_up()


cdef class Stage:
    """A further step of each iteration, which redraws part of the model given the rest.

    It reads the cells and the equations' standardised slopes from `rows`, under either kernel. It
    has `width` rows of statistics, and rewrites the fixed columns 1 to `terms`.
    """

    def step(self, Stream stream not None):
        with nogil:
            self.update(stream)

    def statistics(self):
        cdef double[:, ::1] out = np.zeros((self.width + 1, 3))
        self.summarise(&out[0, 0])
        return np.asarray(out)[:self.width]

    cdef void update(self, Stream stream) noexcept nogil:
        pass

    cdef void renew(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        """After an earlier stage has changed these fixed columns."""

    cdef void summarise(self, double *out) noexcept nogil:
        pass


@cython.final
cdef class Stages(Stage):
    """A list of stages, which run in turn."""

    def __init__(self, Rows rows not None, stages):
        self.rows, self.first = rows, stages[0] if stages else None
        if self.first is not None:
            if self.first.rows is not rows:
                raise ValueError("the steps were built for different data")
            self.rest = Stages(rows, stages[1:])
            self.width = self.first.width + self.rest.width

    cdef void update(self, Stream stream) noexcept nogil:
        if self.first is not None:
            self.first.update(stream)
            self.rest.renew(1, self.first.terms + 1)
            self.rest.update(stream)

    cdef void renew(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        if self.first is not None:
            self.first.renew(first, last)
            self.rest.renew(first, last)

    cdef void summarise(self, double *out) noexcept nogil:
        if self.first is not None:
            self.first.summarise(out)
            self.rest.summarise(out + 3 * self.first.width)


cdef class Sampler:
    """The dense kernel. A `fixed` one keeps its equations' parameters as they are."""

    def __init__(self, Regressions equations not None, Rows rows not None, Margins margins not None,
                 Groups groups not None, Stream stream not None, watch, bint alternate,
                 bint fixed=False, stages=()):
        if not (equations.q == rows.q and equations.d == rows.d
                and margins.rows is rows is groups.rows):
            raise ValueError("the steps were built for different data")
        self.equations, self.rows, self.margins, self.groups = equations, rows, margins, groups
        self.stream, self.alternate, self.fixed = stream, alternate, fixed
        self.monitor = Monitor(rows.z, np.asarray(equations.probit), watch)
        self.stages = Stages(rows, stages)
        self.width = rows.q + self.stages.width

    def regroup(self, Groups groups not None):
        if groups.rows is not self.rows:
            raise ValueError("the steps were built for different data")
        self.groups = groups

    def run(self, double[:, :, ::1] statistics not None, Py_ssize_t max_blocks):
        """Run an iteration for each row of `statistics`, and return how many were finished.

        After `max_blocks` blocks it returns early, and the next call goes on from there.
        """
        cdef Py_ssize_t last, done = 0
        if statistics.shape[1] != self.width or statistics.shape[2] != 3:
            raise ValueError("statistics must be iterations by monitored columns by 3")
        with nogil:
            while done < statistics.shape[0] and max_blocks > 0:
                if self.block == 0:
                    self.draw_parameters()
                last = min(self.block + max_blocks, self.rows.blocks)
                self.redraw(self.block, last)
                max_blocks -= last - self.block
                self.block = last % self.rows.blocks
                if self.block == 0:
                    self.summarise(&statistics[done, 0, 0])
                    self.iteration += 1
                    done += 1
        return done

    cdef void draw_parameters(self) noexcept nogil:
        if not self.fixed:
            self.equations.update(self.rows.gram, self.rows.n_fitted,
                                  self.alternate and self.iteration % 2, self.stream)
        self.rows.condition(self.equations.coefficients, self.equations.variances)
        self.margins.update(self.iteration, self.stream)
        self.groups.update(self.stream)
        self.stages.update(self.stream)

    cdef void redraw(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        self.rows.redraw(first, last, self.iteration % PLAIN_EVERY != 0, self.stream)

    cdef void summarise(self, double *out) noexcept nogil:
        self.monitor.summarise(out)
        self.stages.summarise(out + 3 * self.rows.q)
