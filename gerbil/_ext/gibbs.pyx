"""The Gibbs loop, and the statistics that show whether it has converged."""

import numpy as np

cimport cython
from libc.math cimport copysign, isnan

from gerbil._ext.blas cimport address, load
from gerbil._ext.groups cimport Groups
from gerbil._ext.margins cimport Margins
from gerbil._ext.regression cimport Regressions
from gerbil._ext.rows cimport Rows
from gerbil._ext.stream cimport Stream

# Every over-relaxed move of a cell far from its mean may cross its bound, and be refused.
cdef enum:
    PLAIN_EVERY = 16  # iterations, of which one is not over-relaxed

cdef enum:
    COUNT, X, Y, XX, XY, N_SUMS


@cython.final
cdef class Monitor:
    """The mean and variance of each latent column's imputed cells, and a covariance.

    `cells[starts[j]:starts[j + 1]]` of `monitored` are the places of column j's imputed cells in
    the flat latent matrix, and `partners[j]` is the other column of the covariance.
    """

    def __init__(self, z, probit, monitored):
        self.z, self.latent, self.single = z, address(z), z.dtype == np.float32
        self.q, self.d, self.height = len(probit), z.shape[1], z.shape[2]
        self.cuts = np.r_[np.full(self.d - self.q, np.nan), np.where(probit, 0, monitored.anchors)]
        self.cells, self.partners, starts = monitored.cells, monitored.partners, monitored.starts
        self.starts, self.ends, self.sums = starts[:self.q], starts[1:], np.zeros((self.q, N_SUMS))
        earlier = np.zeros(self.q, np.intp) if monitored.earlier is None else monitored.earlier
        self.earlier = earlier
        if not (len(self.partners) == len(earlier) == len(starts) - 1 == self.q and starts[0] == 0
                and (earlier <= np.arange(self.q)).all()
                and 0 <= monitored.partners.min() <= monitored.partners.max() < self.d
                and (np.diff(starts) >= 0).all() and starts[self.q] <= len(monitored.cells)):
            raise ValueError("the monitored cells do not fit z")
        for k, cells in enumerate(np.split(monitored.cells, starts[1:])[:self.q], self.d - self.q):
            if not ((cells >= 0) & (cells < z.size) & (cells // self.height % self.d == k)).all():
                raise ValueError("the monitored cells are outside their columns")

    def of_blocks(self, Py_ssize_t first, Py_ssize_t last):
        """A monitor of those blocks alone. Each column's cells must be in rising order."""
        cdef Monitor part = Monitor.__new__(Monitor)
        part.z, part.latent, part.single, part.cells = self.z, self.latent, self.single, self.cells
        part.q, part.d, part.height = self.q, self.d, self.height
        part.cuts, part.partners, part.earlier = self.cuts, self.partners, self.earlier
        cells, edges = np.asarray(self.cells), np.array([first, last]) * self.d * self.height
        spans = [a + np.searchsorted(cells[a:b], edges) for a, b in zip(self.starts, self.ends)]
        part.starts, part.ends = np.array(spans, np.intp).T.copy()
        part.sums = np.zeros((self.q, N_SUMS))
        return part

    cdef inline double value(self, Py_ssize_t place, double cut, Py_ssize_t earlier) noexcept nogil:
        """z; or with a cut, 1 if z > cut and no `earlier` probit is. No branch is on the sign."""
        cdef double x = load(self.single, self.latent, place)
        cdef Py_ssize_t k
        if isnan(cut):
            return x
        x = 0.5 + copysign(0.5, x - cut)
        for k in range(1, earlier + 1):
            x *= 0.5 - copysign(0.5, load(self.single, self.latent, place - k * self.height))
        return x

    cdef void add_up(self) noexcept nogil:
        cdef Py_ssize_t j, k, apart, earlier, partners_earlier, p = self.d - self.q
        cdef double cut, partners_cut, x, y, sum_x, sum_y, sum_xx, sum_xy
        for j in range(self.q):
            apart = (self.partners[j] - p - j) * self.height
            cut, partners_cut = self.cuts[p + j], self.cuts[self.partners[j]]
            earlier = self.earlier[j]
            partners_earlier = 0 if isnan(partners_cut) else self.earlier[self.partners[j] - p]
            sum_x = sum_y = sum_xx = sum_xy = 0
            for k in range(self.starts[j], self.ends[j]):
                x = self.value(self.cells[k], cut, earlier)
                y = self.value(self.cells[k] + apart, partners_cut, partners_earlier)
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
    """The statistics, from the total of several monitors' sums."""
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


cdef class Step:
    """A further step of each iteration, which redraws part of the model given the rest.

    It reads the cells and the equations' standardised slopes from `rows`, under either kernel. It
    has `width` rows of statistics, and may rewrite fixed columns. If it `moves_slopes` there, its
    kernel reads them back.
    """

    def take(self, Stream stream not None):
        with nogil:
            self.update(stream)

    def statistics(self):
        cdef double[:, ::1] out = np.zeros((self.width + 1, 3))
        self.summarise(&out[0, 0])
        return np.asarray(out)[:self.width]

    cdef void update(self, Stream stream) noexcept nogil:
        pass

    cdef void summarise(self, double *out) noexcept nogil:
        pass


@cython.final
cdef class Steps(Step):
    """A list of steps, which run in turn."""

    def __init__(self, Rows rows not None, steps):
        self.rows, self.first = rows, steps[0] if steps else None
        if self.first is not None:
            if self.first.rows is not rows:
                raise ValueError("the steps were built for different data")
            self.rest = Steps(rows, steps[1:])
            self.width = self.first.width + self.rest.width
            self.moves_slopes = self.first.moves_slopes or self.rest.moves_slopes

    cdef void update(self, Stream stream) noexcept nogil:
        if self.first is not None:
            self.first.update(stream)
            self.rest.update(stream)

    cdef void summarise(self, double *out) noexcept nogil:
        if self.first is not None:
            self.first.summarise(out)
            self.rest.summarise(out + 3 * self.first.width)


cdef class Sampler:
    """The dense kernel: each iteration is a P step, unless it is `fixed`, and an I step."""

    def __init__(self, Regressions equations not None, Rows rows not None, Margins margins not None,
                 Groups groups not None, Stream stream not None, monitored, bint alternate,
                 bint fixed=False, steps=()):
        if not (equations.q == rows.q and equations.d == rows.d
                and margins.rows is rows is groups.rows):
            raise ValueError("the steps were built for different data")
        self.equations, self.rows, self.margins, self.groups = equations, rows, margins, groups
        self.stream, self.alternate, self.fixed = stream, alternate, fixed
        self.monitor = Monitor(rows.z, np.asarray(equations.probit), monitored)
        self.steps = Steps(rows, steps)
        self.width = rows.q + self.steps.width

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
        if not (self.fixed and self.is_conditioned):  # it costs more than a scan of a few rows
            self.rows.condition(self.equations.coefficients, self.equations.variances)
            self.is_conditioned = True
        self.margins.update(self.iteration, self.stream)
        self.groups.update(self.stream)
        self.steps.update(self.stream)
        if self.steps.moves_slopes:
            self.rows.read_slopes(self.equations.coefficients)
            self.rows.condition(self.equations.coefficients, self.equations.variances)

    cdef void redraw(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        self.rows.redraw(first, last, self.iteration % PLAIN_EVERY != 0, self.stream)

    cdef void summarise(self, double *out) noexcept nogil:
        self.monitor.summarise(out)
        self.steps.summarise(out + 3 * self.rows.q)
