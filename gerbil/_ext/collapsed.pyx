"""The collapsed sampler: an equation at a time, with its own latent cells integrated out.

The plain sampler draws parameters given the latent cells, and so crawls wherever those cells say
much more than the data do: in a column that is mostly missing, or a probit that is nearly
separated. Here a column's parameters move given only the other columns, and its cells are then
drawn afresh. The work is linear in the number of links, so a wide table with few links is cheap.
"""

import numpy as np

from libc.math cimport INFINITY, exp, isfinite, isnan, log, log1p, sqrt
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from gerbil._ext.blas cimport axpy, dot, syrk
from gerbil._ext.cells cimport FROZEN_CELL
from gerbil._ext.gibbs cimport Monitor, Stages
from gerbil._ext.margins cimport Knots
from gerbil._ext.network cimport Network, RESIDUAL, TRIAL
from gerbil._ext.rows cimport FIRST_SEGMENT, Rows
from gerbil._ext.stream cimport Stream

cdef enum:
    WARM_UP = 12  # iterations that climb toward the mode, and are never kept

cdef enum:
    # The rows of `tuning`: a step of the slopes, and a stretch without and with the knots
    STEP, STRETCH, SPREAD

cdef double STEP_ACCEPTANCE = 0.55, STRETCH_ACCEPTANCE = 0.3


cdef class CollapsedSampler:
    """One chain of a `Network`, under a `Prior` whose arrays have an entry for each link.

    Slopes take a Metropolis step that is a whole Newton step plus noise where the posterior is
    normal, and a shorter one where it is not. `curvatures` and `tuning` shape the steps. They adapt
    ever more slowly, which leaves the limit of the chain unchanged (Roberts and Rosenthal 2007).

    `roles` gives the `pivots`, and the equations that learn `alone`: see latent.network. Only the
    knots of `moving` columns move, and the slopes of `resting` ones move at every other turn.

    The `stages` run before each scan of the columns, on `rows`, which hold the network's cells.
    """

    cdef public Py_ssize_t iteration
    cdef readonly double[::1] curvatures
    cdef readonly double[:, ::1] tuning
    cdef readonly uint8_t[::1] moving, resting
    cdef Network network
    cdef Knots knots
    cdef Monitor monitor
    cdef Stream stream
    cdef Py_ssize_t column
    cdef Rows rows
    cdef Stages stages
    cdef double max_variance
    cdef const uint8_t[::1] alone, spreads
    cdef const double[::1] ridge, cauchy, pivots, prior_df, prior_squares
    cdef const Py_ssize_t[::1] curvature_starts, knots_of
    cdef double[:, ::1] weighted, coefficients
    cdef double[::1] factor, precision, gradient, noise, step

    def __init__(self, Network network not None, Knots knots not None, roles, probit, prior,
                 Stream stream not None, watch, Rows rows=None, stages=()):
        sizes = np.diff(network.starts)
        if not (len(prior.ridge) == len(prior.cauchy) == len(network.slopes)
                and len(probit) == len(roles.alone) == len(roles.pivots) == network.q
                and network.responses is not None):
            raise ValueError("the prior or the ripples do not fit the network")
        columns = np.asarray(knots.columns)
        if not np.array_equal(np.diff(network.offsets)[columns],
                              np.diff(knots.starts) + FIRST_SEGMENT + 1):
            raise ValueError("the knots do not fit the network")
        self.network, self.knots, self.stream, self.pivots = network, knots, stream, roles.pivots
        self.alone, self.moving = roles.alone, np.ones(network.q, np.uint8)
        self.resting = np.zeros(network.q, np.uint8)
        self.monitor = Monitor(network.z, probit, watch)
        self.ridge, self.cauchy, self.max_variance = prior.ridge, prior.cauchy, prior.max_variance
        self.prior_df = np.full(network.q, prior.df, float)
        self.prior_squares = np.full(network.q, prior.squares, float)
        if stages:
            if rows is None or rows.z is not network.z or rows.q != network.q:
                raise ValueError("the steps were built for different data")
            self.rows, self.stages = rows, Stages(rows, stages)
            self.coefficients = np.zeros((network.q, network.d))
        self.curvature_starts = np.cumsum([0, *sizes**2], dtype=np.intp)
        self.curvatures = np.zeros(self.curvature_starts[network.q])
        first_stretch = 2 / np.sqrt(np.asarray(network.lessons) + 4)
        self.tuning = np.array([np.ones(network.q), first_stretch, first_stretch])
        frozen = (np.asarray(network.states) == FROZEN_CELL).any(axis=(0, 2))
        self.spreads = (~np.isnan(roles.pivots) & ~frozen).view(np.uint8)
        knots_of = np.full(network.q, -1, np.intp)
        knots_of[columns] = np.arange(len(columns))
        self.knots_of, self.weighted = knots_of, np.zeros((sizes.max(), network.height))
        self.factor = np.zeros(sizes.max() ** 2)
        self.precision, self.gradient, self.noise, self.step = np.zeros((4, sizes.max()))

    def refresh(self):
        """Call this after changing the network's cells or slopes from outside."""
        self.network.find_residuals()

    def run(self, double[:, :, ::1] statistics not None, Py_ssize_t max_columns):
        """As `Sampler.run`, but it returns early after `max_columns` columns."""
        cdef Py_ssize_t done = 0, q = self.network.q
        cdef bint staged = self.stages is not None
        if statistics.shape[1] != q + (staged and self.stages.width) or statistics.shape[2] != 3:
            raise ValueError("statistics must be iterations by monitored columns by 3")
        with nogil:
            while done < statistics.shape[0] and max_columns > 0:
                if staged and self.column == 0:
                    self.run_stages()
                self.update(self.column)
                max_columns -= 1
                self.column = (self.column + 1) % q
                if self.column == 0:
                    self.monitor.summarise(&statistics[done, 0, 0])
                    if staged:
                        self.stages.summarise(&statistics[done, 0, 0] + 3 * q)
                    self.iteration += 1
                    done += 1
        return done

    cdef void run_stages(self) noexcept nogil:
        cdef Py_ssize_t j, link
        for j in range(self.network.q):
            for link in range(self.network.starts[j], self.network.starts[j + 1]):
                self.coefficients[j, self.network.parents[link]] = self.network.slopes[link]
        self.rows.condition(self.coefficients, self.network.variances)
        self.stages.update(self.stream)
        self.network.find_residuals()

    cdef void update(self, Py_ssize_t j) noexcept nogil:
        # Knots carry known cells along, which their followers' bounds would not allow.
        cdef Py_ssize_t turn = self.iteration + j
        cdef bint knots_turn = turn % 2, resting = self.resting[j] and not knots_turn
        cdef bint moving = knots_turn and self.knots_of[j] >= 0 and self.moving[j]
        self.network.take_up(j, not knots_turn)
        if isnan(self.pivots[j]):
            self.draw_variance(j)
        if not self.alone[j]:
            self.network.listen()
        if resting:
            self.network.find_own_residuals()
        else:
            self.stretch(j, self.move_slopes(j),
                         moving and self.spreads[j] and (turn % 4 == 1 or not self.resting[j]))
        if self.alone[j]:
            self.network.listen()
        self.network.draw_moves(self.stream)
        if moving:
            self.network.move_knots(self.knots, self.knots_of[j], self.stream)
        self.network.commit()

    cdef void draw_variance(self, Py_ssize_t j) noexcept nogil:
        """sigma^2 = (s0 + e'e + beta' P beta) / chi-square(df0 + n + k), given the cells.

        Unlike `stretch`, it can cross orders of magnitude at once.
        """
        cdef Py_ssize_t k, first = self.network.starts[j], size = self.network.starts[j + 1] - first
        cdef double variance, squares = self.network.residual_squares() + self.prior_squares[j]
        self.draw_precisions(j)
        for k in range(size):
            squares += self.precision[k] * self.network.slopes[first + k] ** 2
        variance = squares / self.stream.chi_square(self.network.lessons[j] + self.prior_df[j] + size)
        if variance <= self.max_variance:
            self.network.variances[j] = variance

    cdef void draw_precisions(self, Py_ssize_t j) noexcept nogil:
        """Of each slope over the sd. A Cauchy is a normal whose precision is chi-square."""
        cdef Py_ssize_t k, first = self.network.starts[j]
        cdef double scale
        for k in range(self.network.starts[j + 1] - first):
            self.precision[k], scale = self.ridge[first + k], self.cauchy[first + k]
            if scale > 0:
                self.precision[k] -= 2 * log(self.stream.uniform()) / (
                    scale**2 + self.network.slopes[first + k] ** 2 / self.network.variances[j]
                )

    cdef double move_slopes(self, Py_ssize_t j) noexcept nogil:
        """Returns the log likelihood where the slopes end up."""
        cdef Py_ssize_t block, k, first = self.network.starts[j]
        cdef Py_ssize_t size = self.network.starts[j + 1] - first
        cdef double *slopes = &self.network.slopes[first]
        cdef double *gradient = &self.gradient[0]
        cdef double *step = &self.step[0]
        cdef double variance = self.network.variances[j], sd = sqrt(variance)
        cdef double pace = self.tuning[STEP, j], spread = sqrt(pace * (2 - pace))
        cdef double before = self.assess(j), after = 0, change = 0, odds = 0, back
        self.draw_precisions(j)
        if not self.factorise(j, size):
            return before
        # Through the factor, the posterior is close to a standard normal.
        self.whiten(slopes, size, sd)
        for k in range(size):
            back = self.stream.normal()
            odds += back * back / 2
            step[k] = self.noise[k] = pace * gradient[k] + spread * back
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
            back = (self.noise[k] + pace * gradient[k]) / spread
            odds -= back * back / 2
        change += after - before
        # Far from the mode no step could be undone, so an exact rule would refuse them all.
        odds = change + size if self.iteration < WARM_UP else change + odds
        if not self.accept(j, STEP, odds, STEP_ACCEPTANCE):
            return before
        axpy(<int>size, 1, step, slopes)
        self.keep_trial()
        return after

    cdef double assess(self, Py_ssize_t j) noexcept nogil:
        """Find the residuals, the log likelihood, its gradient, and at times its curvature."""
        cdef Py_ssize_t block, i, k, first = self.network.starts[j], period = 1
        cdef Py_ssize_t size = self.network.starts[j + 1] - first, height = self.network.height
        cdef double total = 0, variance = self.network.variances[j]
        cdef double *curvature = &self.curvatures[self.curvature_starts[j]]
        cdef float *roots = &self.network.scratch[1, 0]
        cdef const float *z
        cdef double *weighted
        while 8 * period <= self.iteration:
            period *= 2
        cdef bint measuring = (self.iteration < WARM_UP
                               or self.iteration % period < 1 + self.resting[j])
        cdef double share = 1 if self.iteration < WARM_UP else 0.4
        for k in range(size * size * measuring):
            curvature[k] *= 1 - share
        self.gradient[:] = 0
        for block in range(self.network.blocks):
            self.network.subtract(&self.network.arrays[block, RESIDUAL, 0],
                                  self.network.own(block, j), block, j, &self.network.slopes[first])
            total += self.network.likelihood(block, RESIDUAL, variance, &self.gradient[0])
            if measuring and self.network.taught[block, j]:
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
        """The Cholesky factor of the curvature and the prior, for slopes over the residual sd."""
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
        """Add the prior's part to the gradient, and take it through the factor."""
        cdef Py_ssize_t k
        for k in range(size):
            self.gradient[k] = (
                sd * self.gradient[k] - self.precision[k] * slopes[k] / sd
                - dot(<int>k, &self.factor[k * size], &self.gradient[0])
            ) / self.factor[k * size + k]

    cdef void stretch(self, Py_ssize_t j, double before, bint with_knots) noexcept nogil:
        """Scale the residual sd, or the mean about a pivot: the slow way, near separation."""
        cdef int tuned = SPREAD if with_knots else STRETCH
        cdef Py_ssize_t block, i, k, first = self.network.starts[j]
        cdef Py_ssize_t size = self.network.starts[j + 1] - first
        cdef double *slopes = &self.network.slopes[first]
        cdef double *moved = &self.step[0]
        # Two humps waste no proposals on tiny moves (Yang and Rodriguez 2013).
        cdef double t = self.tuning[tuned, j] * (
            (0.95 if self.stream.uniform() < 0.5 else -0.95) + 0.31 * self.stream.normal()
        )
        cdef bint pivoted = not isnan(self.pivots[j])
        cdef float scale = <float>exp(t) if pivoted else 1
        cdef float shift = <float>((1 - scale) * self.pivots[j]) if pivoted else 0
        cdef double old = self.network.variances[j], variance = old * exp(-2 * t * (not pivoted))
        cdef double odds = size * t - before, was, now
        cdef const float *z
        cdef const float *residual
        cdef float *trial
        for k in range(size):
            moved[k] = scale * slopes[k] + shift * (k == 0)
            was, now = slopes[k] ** 2 / old, moved[k] ** 2 / variance
            odds -= self.ridge[first + k] * (now - was) / 2
            if self.cauchy[first + k] > 0:
                odds -= log1p((now - was) / (self.cauchy[first + k] ** 2 + was))
        if not pivoted:
            odds += self.prior_df[j] * t - self.prior_squares[j] * (1 / variance - 1 / old) / 2
        if with_knots:
            odds += (self.knots.size(self.knots_of[j]) - 1) * t
            self.network.scale_ranges(scale, shift)
        for block in range(self.network.blocks):
            z, residual = self.network.own(block, j), &self.network.arrays[block, RESIDUAL, 0]
            trial = &self.network.arrays[block, TRIAL, 0]
            for i in range(self.network.sizes[block]):
                trial[i] = scale * residual[i] + (1 - scale) * z[i] - shift
            odds += self.network.likelihood(block, TRIAL, variance, NULL)
        if self.accept(j, tuned, odds if variance <= self.max_variance else -INFINITY,
                       STRETCH_ACCEPTANCE):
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

    cdef bint accept(self, Py_ssize_t j, int tuned, double log_odds, double aim) noexcept nogil:
        """Decide on a proposal, and nudge its size toward the acceptance rate in `aim`."""
        cdef double chance = exp(min(log_odds, 0.0)) if isfinite(log_odds) else 0
        cdef double nudge = exp(4 * (chance - aim) * (self.iteration + 4.0) ** -0.6)
        self.tuning[tuned, j] = min(max(self.tuning[tuned, j] * nudge, 1e-6), 1.0)
        return self.stream.uniform() < chance
