"""The collapsed sampler: an equation at a time, with its own latent cells integrated out.

It draws (beta_j, sigma_j) given the other columns, and then z_j given both. Data augmentation draws
them given z_j, and so mixes slowly where the fraction of missing information is high: in a column
that is mostly missing, or a probit that is nearly separated. The work is linear in the links.
"""

import numpy as np

from libc.math cimport INFINITY, exp, isfinite, isnan, log, log1p, sqrt
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from gerbil._ext.blas cimport axpy, dot, syrk
from gerbil._ext.cells cimport FROZEN_CELL
from gerbil._ext.gibbs cimport Monitor, Steps
from gerbil._ext.margins cimport Knots
from gerbil._ext.network cimport Network, RESIDUAL, TRIAL
from gerbil._ext.patterns cimport Patterns
from gerbil._ext.rows cimport FIRST_SEGMENT, Rows
from gerbil._ext.stream cimport Stream

cdef enum:
    WARM_UP = 12  # iterations that climb toward the mode, and are never kept
    PERIOD = 4

PATTERN_PERIOD = PERIOD

cdef enum:
    # The rows of `step_sizes`: of `move_slopes`, and of `rescale` without and with the knots
    STEP, SCALE, SCALE_KNOTS

cdef double STEP_ACCEPTANCE = 0.55, SCALE_ACCEPTANCE = 0.3  # the rates that `step_sizes` adapts to


cdef class CollapsedSampler:
    """One chain of a `Network`, under a `Prior` whose arrays have an entry for each link.

    `curvatures` and `step_sizes` shape the Metropolis proposals. They adapt ever more slowly, which
    leaves the limit of the chain unchanged (Roberts and Rosenthal 2007).

    `roles` gives the `pivots`, and the equations whose likelihood is their own column's `alone`:
    see latent.collapsed.network. Only the knots of `knots_move` columns move, and the slopes of
    `alternating` ones move at every other iteration.

    The `steps` run before each scan, on `rows`, which hold the network's cells. Then,
    in every PATTERN_PERIOD-th iteration, the first `pattern_count` of the `patterns` are drawn.
    """

    cdef public Py_ssize_t iteration, pattern_count
    cdef public Patterns patterns
    cdef readonly double[::1] curvatures
    cdef readonly double[:, ::1] step_sizes
    cdef readonly uint8_t[::1] knots_move, alternating
    cdef Network network
    cdef Knots knots
    cdef Monitor monitor
    cdef Stream stream
    cdef Py_ssize_t column
    cdef Rows rows
    cdef Steps steps
    cdef double max_variance
    cdef const uint8_t[::1] alone, scales_knots
    cdef const double[::1] ridge, cauchy, pivots, prior_df, prior_squares
    cdef const Py_ssize_t[::1] curvature_starts, knots_of
    cdef double[:, ::1] weighted, coefficients
    cdef double[::1] factor, precision, gradient, whitened_step, step

    def __init__(self, Network network not None, Knots knots not None, roles, probit, prior,
                 Stream stream not None, monitored, Rows rows=None, steps=()):
        sizes = np.diff(network.starts)
        if not (len(prior.ridge) == len(prior.cauchy) == len(network.slopes)
                and len(probit) == len(roles.alone) == len(roles.pivots) == network.q
                and network.responses is not None):
            raise ValueError("the prior or the descendants do not fit the network")
        columns = np.asarray(knots.columns)
        if not np.array_equal(np.diff(network.offsets)[columns],
                              np.diff(knots.starts) + FIRST_SEGMENT + 1):
            raise ValueError("the knots do not fit the network")
        self.network, self.knots, self.stream, self.pivots = network, knots, stream, roles.pivots
        self.alone, self.knots_move = roles.alone, np.ones(network.q, np.uint8)
        self.alternating = np.zeros(network.q, np.uint8)
        self.monitor = Monitor(network.z, probit, monitored)
        self.ridge, self.cauchy, self.max_variance = prior.ridge, prior.cauchy, prior.max_variance
        self.prior_df = np.full(network.q, prior.df, float)
        self.prior_squares = np.full(network.q, prior.squares, float)
        if steps:
            if rows is None or rows.z is not network.z or rows.q != network.q:
                raise ValueError("the steps were built for different data")
            self.rows, self.steps = rows, Steps(rows, steps)
            self.coefficients = np.zeros((network.q, network.d))
        self.curvature_starts = np.cumsum([0, *sizes**2], dtype=np.intp)
        self.curvatures = np.zeros(self.curvature_starts[network.q])
        first_scale = 2 / np.sqrt(np.asarray(network.n_fitted) + 4)
        self.step_sizes = np.array([np.ones(network.q), first_scale, first_scale])
        frozen = (np.asarray(network.states) == FROZEN_CELL).any(axis=(0, 2))
        self.scales_knots = (~np.isnan(roles.pivots) & ~frozen).view(np.uint8)
        knots_of = np.full(network.q, -1, np.intp)
        knots_of[columns] = np.arange(len(columns))
        self.knots_of, self.weighted = knots_of, np.zeros((sizes.max(), network.height))
        self.factor = np.zeros(sizes.max() ** 2)
        self.precision, self.gradient, self.whitened_step, self.step = np.zeros((4, sizes.max()))

    def refresh(self):
        """Call this after changing the network's cells or slopes from outside."""
        self.network.find_residuals()

    def run(self, double[:, :, ::1] statistics not None, Py_ssize_t max_columns):
        """As `Sampler.run`, but it returns early after `max_columns` columns."""
        cdef Py_ssize_t done = 0, q = self.network.q
        cdef bint has_steps = self.steps is not None
        if statistics.shape[1] != q + (has_steps and self.steps.width) or statistics.shape[2] != 3:
            raise ValueError("statistics must be iterations by monitored columns by 3")
        with nogil:
            while done < statistics.shape[0] and max_columns > 0:
                if has_steps and self.column == 0:
                    self.run_steps()
                if self.column == 0 and self.iteration % PERIOD == 0 and self.patterns is not None:
                    self.patterns.update(self.pattern_count, self.stream)
                self.update(self.column)
                max_columns -= 1
                self.column = (self.column + 1) % q
                if self.column == 0:
                    self.monitor.summarise(&statistics[done, 0, 0])
                    if has_steps:
                        self.steps.summarise(&statistics[done, 0, 0] + 3 * q)
                    self.iteration += 1
                    done += 1
        return done

    cdef void run_steps(self) noexcept nogil:
        cdef Py_ssize_t j, link
        for j in range(self.network.q):
            for link in range(self.network.starts[j], self.network.starts[j + 1]):
                self.coefficients[j, self.network.parents[link]] = self.network.slopes[link]
        self.rows.standardise(self.coefficients, self.network.variances)
        self.steps.update(self.stream)
        if self.steps.moves_slopes:
            self.rows.read_slopes(self.coefficients)
            for j in range(self.network.q):
                for link in range(self.network.starts[j], self.network.starts[j + 1]):
                    self.network.slopes[link] = self.coefficients[j, self.network.parents[link]]
        self.network.find_residuals()

    cdef void update(self, Py_ssize_t j) noexcept nogil:
        # Knots move observed cells, which the bounds of non-centred descendants would not allow.
        cdef Py_ssize_t turn = self.iteration + j
        cdef bint knots_turn = turn % 2, alternating = self.alternating[j] and not knots_turn
        cdef bint knots_move = knots_turn and self.knots_of[j] >= 0 and self.knots_move[j]
        self.network.begin_column(j, not knots_turn)
        if isnan(self.pivots[j]):
            self.draw_variance(j)
        if not self.alone[j]:
            self.network.sum_descendants()
        if alternating:
            self.network.find_column_residuals()
        else:
            self.rescale(j, self.move_slopes(j), knots_move and self.scales_knots[j]
                         and (turn % 4 == 1 or not self.alternating[j]))
        if self.alone[j]:
            self.network.sum_descendants()
        self.network.draw_moves(self.stream)
        if knots_move:
            self.network.move_knots(self.knots, self.knots_of[j], self.stream)
        self.network.apply_moves()

    cdef void draw_variance(self, Py_ssize_t j) noexcept nogil:
        """sigma^2 = (s0 + e'e + beta' P beta) / chi-square(df0 + n + k), given the cells.

        Unlike `rescale`, it can cross orders of magnitude at once.
        """
        cdef Py_ssize_t k, first = self.network.starts[j], size = self.network.starts[j + 1] - first
        cdef double variance, squares = self.network.residual_squares() + self.prior_squares[j]
        cdef double df = self.network.n_fitted[j] + self.prior_df[j] + size
        self.draw_precisions(j)
        for k in range(size):
            squares += self.precision[k] * self.network.slopes[first + k] ** 2
        variance = squares / self.stream.chi_square(df)
        if variance <= self.max_variance:
            self.network.variances[j] = variance

    cdef void draw_precisions(self, Py_ssize_t j) noexcept nogil:
        """P_k = ridge_k + chi-square(2) / (cauchy_k^2 + beta_k^2 / sigma^2): see `Prior`."""
        cdef Py_ssize_t k, first = self.network.starts[j]
        cdef double scale
        for k in range(self.network.starts[j + 1] - first):
            self.precision[k], scale = self.ridge[first + k], self.cauchy[first + k]
            if scale > 0:
                self.precision[k] -= 2 * log(self.stream.uniform()) / (
                    scale**2 + self.network.slopes[first + k] ** 2 / self.network.variances[j]
                )

    cdef double move_slopes(self, Py_ssize_t j) noexcept nogil:
        """A Crank-Nicolson Langevin step of length s. Returns the log likelihood at its end.

        With u = L' beta / sigma, it proposes u + s grad log p(u) + sqrt(s (2 - s)) N(0, I). If s is
        1, that is a Newton step plus noise, and an exact draw where the posterior is normal.
        """
        cdef Py_ssize_t block, k, first = self.network.starts[j]
        cdef Py_ssize_t size = self.network.starts[j + 1] - first
        cdef double *slopes = &self.network.slopes[first]
        cdef double *gradient = &self.gradient[0]
        cdef double *step = &self.step[0]
        cdef double variance = self.network.variances[j], sd = sqrt(variance)
        cdef double length = self.step_sizes[STEP, j], noise_sd = sqrt(length * (2 - length))
        cdef double before = self.evaluate(j), after = 0, change = 0, log_ratio = 0, noise
        self.draw_precisions(j)
        if not self.factorise(j, size):
            return before
        self.whiten(slopes, size, sd)
        for k in range(size):
            noise = self.stream.normal()
            log_ratio += noise * noise / 2
            step[k] = self.whitened_step[k] = length * gradient[k] + noise_sd * noise
        for k in range(size - 1, -1, -1):
            step[k] /= self.factor[k * size + k]
            axpy(<int>k, -step[k], &self.factor[k * size], step)
        for k in range(size):
            step[k] *= sd
            change -= self.precision[k] * step[k] * (slopes[k] + step[k] / 2) / variance
            gradient[k] = -self.precision[k] * step[k] / variance
        for block in range(self.network.blocks):
            self.network.subtract(&self.network.arrays[block, TRIAL, 0],
                                  &self.network.arrays[block, RESIDUAL, 0], block, j, step)
            after += self.network.likelihood(block, TRIAL, variance, gradient)
        self.whiten(slopes, size, sd)
        for k in range(size):
            noise = (self.whitened_step[k] + length * gradient[k]) / noise_sd
            log_ratio -= noise * noise / 2
        change += after - before
        # Far from the mode the reverse step is so unlikely that the exact ratio would refuse all.
        log_ratio = change + size if self.iteration < WARM_UP else change + log_ratio
        if not self.accept(j, STEP, log_ratio, STEP_ACCEPTANCE):
            return before
        axpy(<int>size, 1, step, slopes)
        self.keep_trial()
        return after

    cdef double evaluate(self, Py_ssize_t j) noexcept nogil:
        """The log likelihood. Sets e, the gradient X' score, and at times H = sigma^2 X' W X.

        After the warm-up, H is a moving average over ever rarer iterations.
        """
        cdef Py_ssize_t block, i, k, first = self.network.starts[j], period = 1
        cdef Py_ssize_t size = self.network.starts[j + 1] - first, height = self.network.height
        cdef double total = 0, variance = self.network.variances[j]
        cdef double *curvature = &self.curvatures[self.curvature_starts[j]]
        cdef const double *slopes = &self.network.slopes[first]
        cdef float *roots = &self.network.scratch[1, 0]
        cdef const float *z
        cdef double *weighted
        while 8 * period <= self.iteration:
            period *= 2
        cdef bint warming = self.iteration < WARM_UP
        cdef bint updating = warming or self.iteration % period <= self.alternating[j]
        cdef double share = 1 if warming else 0.4
        for k in range(size * size * updating):
            curvature[k] *= 1 - share
        self.gradient[:] = 0
        for block in range(self.network.blocks):
            self.network.subtract(&self.network.arrays[block, RESIDUAL, 0],
                                  self.network.column(block, j), block, j, slopes)
            total += self.network.likelihood(block, RESIDUAL, variance, &self.gradient[0])
            if updating and self.network.any_fitted[block, j]:
                for i in range(self.network.sizes[block]):
                    roots[i] = <float>sqrt(share * variance * roots[i])
                for k in range(size):
                    z = &self.network.latent[block, self.network.parents[first + k], 0]
                    weighted = &self.weighted[k, 0]
                    for i in range(self.network.sizes[block]):
                        weighted[i] = roots[i] * z[i]
                syrk(False, <int>size, <int>self.network.sizes[block], &self.weighted[0, 0],
                     <int>height, 1, curvature, <int>size)
        return total

    cdef bint factorise(self, Py_ssize_t j, Py_ssize_t size) noexcept nogil:
        """L L' = H + P, with a little added to the diagonal. False if that fails."""
        cdef Py_ssize_t a, b
        cdef const double *curvature = &self.curvatures[self.curvature_starts[j]]
        cdef double *factor = &self.factor[0]
        cdef double rest
        for a in range(size):
            for b in range(a + 1):
                rest = curvature[a * size + b] - dot(<int>b, factor + a * size, factor + b * size)
                if b < a:
                    factor[a * size + b] = rest / factor[b * size + b]
                    continue
                rest += self.precision[a] + 1e-10 * curvature[a * size + a] + 1e-4
                if not (rest > 0 and isfinite(rest)):
                    return False
                factor[a * size + a] = sqrt(rest)
        return True

    cdef void whiten(self, const double *slopes, Py_ssize_t size, double sd) noexcept nogil:
        """gradient = inverse(L) (sigma gradient - P beta / sigma), which is grad log p(u)."""
        cdef Py_ssize_t k
        for k in range(size):
            self.gradient[k] = (
                sd * self.gradient[k] - self.precision[k] * slopes[k] / sd
                - dot(<int>k, &self.factor[k * size], &self.gradient[0])
            ) / self.factor[k * size + k]

    cdef void rescale(self, Py_ssize_t j, double before, bint with_knots) noexcept nogil:
        """A Metropolis step in the direction that mixes worst near separation.

        With a pivot c, each mean mu becomes c + exp(t) (mu - c), as knots do `with_knots`.
        With none, sigma becomes exp(-t) sigma. `before` is the current log likelihood.
        """
        cdef int tuned = SCALE_KNOTS if with_knots else SCALE
        cdef Py_ssize_t block, i, k, first = self.network.starts[j]
        cdef Py_ssize_t size = self.network.starts[j + 1] - first
        cdef double *slopes = &self.network.slopes[first]
        cdef double *moved = &self.step[0]
        # A bimodal t wastes no proposals on tiny moves (Yang and Rodriguez 2013).
        cdef double t = self.step_sizes[tuned, j] * (
            (0.95 if self.stream.uniform() < 0.5 else -0.95) + 0.31 * self.stream.normal()
        )
        cdef bint pivoted = not isnan(self.pivots[j])
        cdef float scale = <float>exp(t) if pivoted else 1
        cdef float shift = <float>((1 - scale) * self.pivots[j]) if pivoted else 0
        cdef double old = self.network.variances[j], variance = old * exp(-2 * t * (not pivoted))
        cdef double log_ratio = size * t - before, u2, new_u2
        cdef const float *z
        cdef const float *residual
        cdef float *trial
        for k in range(size):
            moved[k] = scale * slopes[k] + shift * (k == 0)
            u2, new_u2 = slopes[k] ** 2 / old, moved[k] ** 2 / variance
            log_ratio -= self.ridge[first + k] * (new_u2 - u2) / 2
            if self.cauchy[first + k] > 0:
                log_ratio -= log1p((new_u2 - u2) / (self.cauchy[first + k] ** 2 + u2))
        if not pivoted:
            log_ratio += self.prior_df[j] * t - self.prior_squares[j] * (1 / variance - 1 / old) / 2
        if with_knots:
            log_ratio += (self.knots.size(self.knots_of[j]) - 1) * t
            self.network.scale_ranges(scale, shift)
        for block in range(self.network.blocks):
            z, residual = self.network.column(block, j), &self.network.arrays[block, RESIDUAL, 0]
            trial = &self.network.arrays[block, TRIAL, 0]
            for i in range(self.network.sizes[block]):
                trial[i] = scale * residual[i] + (1 - scale) * z[i] - shift
            log_ratio += self.network.likelihood(block, TRIAL, variance, NULL)
        if self.accept(j, tuned, log_ratio if variance <= self.max_variance else -INFINITY,
                       SCALE_ACCEPTANCE):
            self.network.variances[j] = variance
            memcpy(slopes, moved, size * sizeof(double))
            self.keep_trial()
            if with_knots:
                self.knots.scale(self.knots_of[j], scale, self.pivots[j],
                                 &self.network.table[self.network.offsets[j], 0])
        elif with_knots:
            self.network.scale_ranges(1 / scale, -shift / scale)

    cdef void keep_trial(self) noexcept nogil:
        cdef Py_ssize_t block
        for block in range(self.network.blocks):
            memcpy(&self.network.arrays[block, RESIDUAL, 0], &self.network.arrays[block, TRIAL, 0],
                   self.network.height * sizeof(float))

    cdef bint accept(self, Py_ssize_t j, int tuned, double log_ratio, double rate) noexcept nogil:
        """The Metropolis decision, and a Robbins-Monro step of log `step_sizes` toward `rate`."""
        cdef double chance = exp(min(log_ratio, 0.0)) if isfinite(log_ratio) else 0
        cdef double factor = exp(4 * (chance - rate) * (self.iteration + 4.0) ** -0.6)
        self.step_sizes[tuned, j] = min(max(self.step_sizes[tuned, j] * factor, 1e-6), 1.0)
        return self.stream.uniform() < chance
