"""The collapsed sampler: an equation at a time, with its own latent cells integrated out.

The plain sampler draws parameters given the latent cells, and so crawls wherever those cells say
much more than the data do: in a column that is mostly missing, or a probit that is nearly
separated. Here a column's parameters move given only the other columns, and its cells are then drawn
afresh. The work is linear in the number of links, so a wide table with few links is cheap.
"""

import numpy as np

from libc.math cimport INFINITY, exp, isfinite, isnan, log, log1p, sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memcpy, memset

from gerbil._ext.blas cimport axpy, dot, syrk
from gerbil._ext.cells cimport (
    FROZEN_CELL, LOOSE, MISSING, MOVABLE, UNASKED, add_products, cells_t, collapsed_likelihood, confine, follow,
    hear, open_cells, ranges_t, standardise, subtract_columns, tell, unstandardise
)
from gerbil._ext.gibbs cimport Watcher
from gerbil._ext.margins cimport ANCHOR, COUNT, E, EU, Knots, OFFSET, SLOPE, U, UU, WEIGHT
from gerbil._ext.rows cimport FIRST_SEGMENT
from gerbil._ext.stream cimport Stream
from gerbil._ext.vector cimport MAX_ROWS, column_t

cdef enum:
    WARM_UP = 12  # iterations that climb toward the mode, and are never kept

cdef enum:
    # One column's arrays over all rows.
    STIFFNESS, PULL, LOW, HIGH, TEACHES, RESIDUAL, TRIAL, MOVE, N_ARRAYS

cdef enum:
    # The rows of `tuning`
    STEP, STRETCH, SPREAD

cdef double STEP_ACCEPTANCE = 0.55, STRETCH_ACCEPTANCE = 0.3

CELL_STATES = LOOSE, MISSING, MOVABLE, FROZEN_CELL, UNASKED


cdef class Network:
    """The latent matrix z[block, column, row], and the equations that join its columns.

    Equation j's links are `starts[j]` to `starts[j + 1]`. Each has a column in `parents`, the
    intercept first, and a slope. `states[block, j, row]` is one of CELL_STATES, and `layout` is that
    of `Rows`. The methods work on one column, between `take_up` and `commit`.
    """

    cdef readonly object z, bounds
    cdef readonly double[::1] slopes, variances
    cdef Py_ssize_t q, d, height, blocks, j
    cdef bint truncated, sliding
    cdef float[:, :, ::1] latent, residuals, arrays
    cdef float[:, ::1] table, responses, scratch
    cdef const int32_t[:, :, ::1] codes
    cdef const uint8_t[:, :, ::1] states
    cdef const uint8_t[:, ::1] counted, gapped, taught, waiting, ranged
    cdef const double[::1] lessons
    cdef const Py_ssize_t[::1] sizes, offsets, starts, parents
    cdef const Py_ssize_t[::1] ripple_starts, link_starts
    cdef const Py_ssize_t[:, ::1] ripples, links
    cdef const int32_t[::1] each_row

    def __init__(self, z, bounds, layout, states, starts, parents):
        self.z, self.latent, self.bounds, self.table = z, z, bounds, bounds
        self.codes, self.sizes, self.offsets = layout.codes, layout.sizes, layout.offsets
        self.states, self.starts, self.parents = states, starts, parents
        self.blocks, self.d, self.height = z.shape
        self.q = len(starts) - 1
        self.check(layout, states, starts, parents)
        self.slopes, self.variances = np.zeros(len(parents)), np.ones(self.q)
        self.residuals = np.zeros((self.blocks, self.q, self.height), np.float32)
        self.arrays = np.zeros((self.blocks, N_ARRAYS, self.height), np.float32)
        self.scratch = np.zeros((4, self.height), np.float32)
        self.each_row = np.arange(self.height, dtype=np.int32)
        self.responses = None
        self.counted = (states != LOOSE).any(axis=2).view(np.uint8)
        self.gapped = ((states != LOOSE).sum(axis=2) < layout.sizes[:, None]).view(np.uint8)
        self.waiting = (states & MISSING).any(axis=2).view(np.uint8)
        teaches = (states != LOOSE) & (states < UNASKED)
        self.taught = teaches.any(axis=2).view(np.uint8)
        self.lessons = teaches.sum(axis=(0, 2)).astype(float)
        finite = np.isfinite(bounds).any(axis=1) & (bounds[:, 0] <= bounds[:, 1])
        self.ranged = np.array([
            (finite[layout.offsets[:self.q, None] + codes] & (own != LOOSE)).any(axis=1)
            for codes, own in zip(layout.codes, states)
        ]).view(np.uint8)

    def check(self, layout, states, starts, parents):
        q, counts = self.q, np.diff(starts)
        if not (0 < q < self.d < 46000 and 0 < self.height <= MAX_ROWS
                and layout.codes.shape == states.shape == (self.blocks, q, self.height)
                and len(layout.sizes) == self.blocks and len(layout.offsets) == q + 1
                and layout.offsets[0] == 0 and self.bounds.shape == (layout.offsets[q], 2)
                and 0 < layout.sizes.min() <= layout.sizes.max() <= self.height
                and layout.codes.min() >= 0
                and (layout.codes.max(axis=(0, 2)) < np.diff(layout.offsets)).all()):
            raise ValueError("the layout does not fit z and bounds")
        if not (starts[0] == 0 and starts[q] == len(parents) and counts.min() > 0
                and parents.min() >= 0
                and (parents < np.repeat(np.arange(self.d - q, self.d), counts)).all()):
            raise ValueError("each equation needs an intercept, and only columns before its own")

    def set_ripples(self, ripples):
        """Say how a move of each column reaches other equations: see latent.followers."""
        rows, links = ripples.rows, ripples.links
        slots = 1 + rows[:, 1].max(initial=0)
        if not (len(ripples.starts) == self.q + 1 and len(ripples.link_starts) == len(rows) + 1
                and _splits(ripples.starts, len(rows)) and _splits(ripples.link_starts, len(links))
                and rows.shape[1] == 4 and links.shape[1] == 2
                and (rows >= [0, 0, -1, 0]).all() and (links >= [1, 0]).all()
                and (rows < [self.q, slots, len(self.slopes), 2]).all()
                and (links < [slots, len(self.slopes)]).all()):
            raise ValueError("the ripples point outside the network")
        self.ripple_starts, self.ripples = ripples.starts, rows
        self.link_starts, self.links = ripples.link_starts, links
        self.responses = np.zeros((slots, self.height), np.float32)

    cdef float *own(self, Py_ssize_t block, Py_ssize_t j) noexcept nogil:
        return &self.latent[block, self.d - self.q + j, 0]

    cdef cells_t cells(self, Py_ssize_t block) noexcept nogil:
        return cells_t(
            &self.arrays[block, STIFFNESS, 0], &self.arrays[block, PULL, 0],
            &self.arrays[block, LOW, 0], &self.arrays[block, HIGH, 0],
            &self.arrays[block, TEACHES, 0],
            &self.states[block, self.j, 0], <int>self.sizes[block],
            self.truncated or self.ranged[block, self.j]
        )

    cdef ranges_t ranges(self, Py_ssize_t block, Py_ssize_t j) noexcept nogil:
        return ranges_t(self.own(block, j), &self.table[self.offsets[j], 0],
                        &self.codes[block, j, 0], <int>(self.offsets[j + 1] - self.offsets[j]))

    cdef void subtract(self, float *out, const float *start, Py_ssize_t block, Py_ssize_t j,
                       const double *slopes) noexcept nogil:
        subtract_columns(out, start, &self.latent[block, 0, 0], self.height,
                         <const ptrdiff_t *>&self.parents[self.starts[j]], slopes,
                         self.starts[j + 1] - self.starts[j], <int>self.sizes[block])

    cdef void find_residuals(self) noexcept nogil:
        cdef Py_ssize_t block, j
        for block in range(self.blocks):
            for j in range(self.q):
                self.subtract(&self.residuals[block, j, 0], self.own(block, j), block, j,
                              &self.slopes[self.starts[j]])

    cdef void find_own_residuals(self) noexcept nogil:
        """The stored ones are out of date in loose rows."""
        cdef Py_ssize_t block, j = self.j
        for block in range(self.blocks):
            if self.gapped[block, j]:
                self.subtract(&self.arrays[block, RESIDUAL, 0], self.own(block, j), block, j,
                              &self.slopes[self.starts[j]])
            else:
                memcpy(&self.arrays[block, RESIDUAL, 0], &self.residuals[block, j, 0],
                       self.height * sizeof(float))

    cdef void take_up(self, Py_ssize_t j, bint slide) noexcept nogil:
        """With `slide`, its tight followers follow wherever both cells can move."""
        cdef Py_ssize_t block, r
        cdef cells_t cells
        cdef ranges_t ranges
        self.j, self.truncated, self.sliding = j, False, False
        for r in range(self.ripple_starts[j], self.ripple_starts[j + 1]):
            self.sliding = self.sliding or slide and self.ripples[r, 3] != 0
        for block in range(self.blocks):
            cells, ranges = self.cells(block), self.ranges(block, j)
            open_cells(&cells, &ranges)

    cdef void listen(self) noexcept nogil:
        """Gather what the later equations say of the column's cells."""
        cdef Py_ssize_t block
        for block in range(self.blocks):
            if self.counted[block, self.j]:
                self.ripple(block, NULL)

    cdef void ripple(self, Py_ssize_t block, const float *move) noexcept nogil:
        """Pass a `move` on to the later equations; or, with none, hear what they would say."""
        cdef Py_ssize_t r, k, slot, link
        cdef cells_t cells = self.cells(block)
        cdef bint following = self.sliding or self.waiting[block, self.j]
        cdef float slope, precision, stiffness = 0
        cdef float *extra
        cdef ranges_t ranges
        for r in range(self.ripple_starts[self.j], self.ripple_starts[self.j + 1]):
            k, slot, extra = self.ripples[r, 0], self.ripples[r, 1] * following, NULL
            slope = <float>self.slopes[self.ripples[r, 2]] if self.ripples[r, 2] >= 0 else 0
            if not self.counted[block, k]:
                if slot:
                    self.responses[slot, :] = 0
                continue
            if slot or following and self.link_starts[r] < self.link_starts[r + 1]:
                extra = &self.scratch[0, 0]
                memset(extra, 0, cells.rows * sizeof(float))
                for link in range(self.link_starts[r], self.link_starts[r + 1]):
                    tell(extra, &self.responses[self.links[link, 0], 0],
                         <float>self.slopes[self.links[link, 1]], NULL, 1, cells.rows)
            elif not slope:
                continue
            if slot:
                follow(&cells, slope, extra, &self.states[block, k, 0],
                       MOVABLE if self.sliding and self.ripples[r, 3] else MISSING,
                       &self.responses[slot, 0])
            if move:
                tell(&self.residuals[block, k, 0], move, slope, extra, -1, cells.rows)
                if slot:
                    tell(self.own(block, k), move, 0, &self.responses[slot, 0], 1, cells.rows)
                continue
            precision = <float>(1 / self.variances[k])
            if extra or self.gapped[block, k]:
                hear(&cells, slope, extra, &self.residuals[block, k, 0], &self.states[block, k, 0],
                     precision)
            else:  # the same, where every row is alike
                tell(cells.pull, &self.residuals[block, k, 0], slope, NULL, precision, cells.rows)
                stiffness += precision * slope * slope
            if slot and self.ranged[block, k]:
                self.truncated, ranges = True, self.ranges(block, k)
                confine(&cells, &self.responses[slot, 0], &ranges)
        for r in range(cells.rows if stiffness else 0):
            cells.stiffness[r] += stiffness

    cdef double likelihood(self, Py_ssize_t block, int residual, double variance,
                           double *gradient) noexcept nogil:
        """Of one block, under one of its `arrays`. The rows' weights are left in scratch[1]."""
        cdef cells_t cells = self.cells(block)
        cdef Py_ssize_t first = self.starts[self.j]
        if not self.taught[block, self.j]:
            return 0
        cdef double total = collapsed_likelihood(&cells, &self.arrays[block, residual, 0], variance,
                                                 &self.scratch[0, 0], &self.scratch[1, 0])
        if gradient:
            add_products(gradient, &self.scratch[0, 0], &self.latent[block, 0, 0], self.height,
                         <const ptrdiff_t *>&self.parents[first], self.starts[self.j + 1] - first,
                         cells.rows)
        return total

    cdef void scale_ranges(self, float scale, float shift) noexcept nogil:
        """As if each bound of the observed cells were moved to scale * bound + shift."""
        cdef Py_ssize_t block, i
        cdef cells_t cells
        cdef const int32_t *code
        cdef const float *z
        cdef float times, plus
        for block in range(self.blocks):
            cells, code, z = self.cells(block), &self.codes[block, self.j, 0], self.own(block, self.j)
            for i in range(cells.rows if self.taught[block, self.j] else 0):
                times = scale if code[i] >= FIRST_SEGMENT else 1
                plus = (scale - 1) * z[i] + shift if code[i] >= FIRST_SEGMENT else 0
                cells.low[i], cells.high[i] = times * cells.low[i] + plus, times * cells.high[i] + plus

    cdef void draw_moves(self, Stream stream) noexcept nogil:
        """Each cell's way to a fresh draw from its full conditional."""
        cdef Py_ssize_t block
        cdef cells_t cells
        cdef column_t column
        column.mean, column.bounds = &self.scratch[0, 0], &self.scratch[2, 0]
        column.code, column.sd, column.relax, column.relax_target = &self.each_row[0], 1, 0, 0
        self.scratch[0, :] = 0
        for block in range(self.blocks):
            cells = self.cells(block)
            standardise(&cells, &self.arrays[block, RESIDUAL, 0], self.variances[self.j],
                        &self.scratch[2, 0])
            self.arrays[block, MOVE, :] = 0
            column.z = &self.arrays[block, MOVE, 0]
            column.rows, column.codes = cells.rows, 0
            stream.redraw(&column, True)
            unstandardise(&cells, &self.arrays[block, RESIDUAL, 0], self.variances[self.j],
                          &self.arrays[block, MOVE, 0])

    cdef void move_knots(self, Knots knots, Py_ssize_t which, Stream stream) noexcept nogil:
        """Add to the moves what a draw of the knots asks of the observed cells."""
        cdef Py_ssize_t block, i, j = self.j
        cdef double own = 1 / self.variances[j], count = 0, total = 0, u, e, w
        cdef const int32_t *code
        cdef double *sums
        cdef const double *line
        cdef const float *z
        cdef const float *residual
        cdef float *move
        cdef cells_t cells
        knots.begin(which)
        for block in range(self.blocks):
            cells, code, z = self.cells(block), &self.codes[block, j, 0], self.own(block, j)
            residual, move = &self.arrays[block, RESIDUAL, 0], &self.arrays[block, MOVE, 0]
            for i in range(cells.rows if self.counted[block, j] else 0):
                if code[i] >= FIRST_SEGMENT:
                    sums, w = &knots.sums[code[i], 0], own + cells.stiffness[i]
                    u = z[i] + move[i] - knots.maps[code[i], ANCHOR]
                    e = own * residual[i] - cells.pull[i] + w * move[i]
                    sums[<int>COUNT] += 1
                    sums[<int>WEIGHT] += w
                    sums[<int>U] += w * u
                    sums[<int>UU] += w * u * u
                    sums[<int>E] += e
                    sums[<int>EU] += e * u
        for i in range(knots.sums.shape[0]):
            count, total = count + knots.sums[i, COUNT], total + knots.sums[i, WEIGHT]
        w = total / count if count else 1
        for i in range(knots.sums.shape[0]):
            for block in range(<int>WEIGHT, <int>EU + 1):
                knots.sums[i, block] /= w
        knots.draw(which, 1 / sqrt(w), True, &self.table[self.offsets[j], 0], stream)
        for block in range(self.blocks):
            code, z = &self.codes[block, j, 0], self.own(block, j)
            move = &self.arrays[block, MOVE, 0]
            for i in range(self.sizes[block] if self.counted[block, j] else 0):
                line = &knots.maps[code[i], 0]
                move[i] += <float>(line[<int>OFFSET]
                                   + line[<int>SLOPE] * (z[i] + move[i] - line[<int>ANCHOR]))

    cdef double commit(self) noexcept nogil:
        """Make the moves. Returns the sum of the squared residuals that teach."""
        cdef Py_ssize_t block, i
        cdef int rows
        cdef double squares = 0
        cdef const float *teaches
        cdef float *residual
        cdef float *move
        for block in range(self.blocks):
            rows, teaches = <int>self.sizes[block], &self.arrays[block, TEACHES, 0]
            residual, move = &self.residuals[block, self.j, 0], &self.arrays[block, MOVE, 0]
            tell(self.own(block, self.j), move, 1, NULL, 1, rows)
            if self.counted[block, self.j]:
                memcpy(residual, &self.arrays[block, RESIDUAL, 0], rows * sizeof(float))
                tell(residual, move, 1, NULL, 1, rows)
                self.ripple(block, move)
                for i in range(rows):
                    squares += residual[i] * residual[i] * teaches[i]
        return squares


def _splits(starts, total):
    return starts[0] == 0 and starts[len(starts) - 1] == total and (np.diff(starts) >= 0).all()


cdef class CollapsedSampler:
    """One chain of a `Network`, under a `Prior` whose arrays have an entry for each link.

    Slopes take a Metropolis step that is a whole Newton step plus noise where the posterior is
    normal, and a shorter one where it is not. `curvatures` and `tuning` shape the steps. They adapt
    ever more slowly, which leaves the limit of the chain unchanged (Roberts and Rosenthal 2007).
    """

    cdef public Py_ssize_t iteration
    cdef readonly double[::1] curvatures
    cdef readonly double[:, ::1] tuning
    cdef readonly uint8_t[::1] moving, resting
    cdef Network network
    cdef Knots knots
    cdef Watcher watcher
    cdef Stream stream
    cdef Py_ssize_t column
    cdef double prior_df, prior_squares, max_variance
    cdef const uint8_t[::1] alone, spreads
    cdef const double[::1] ridge, cauchy, pivots
    cdef const Py_ssize_t[::1] curvature_starts, knots_of
    cdef double[:, ::1] weighted
    cdef double[::1] factor, precision, gradient, noise, step

    def __init__(self, Network network not None, Knots knots not None, roles, probit, prior,
                 Stream stream not None, watch):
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
        self.watcher = Watcher(network.z, probit, watch)
        self.ridge, self.cauchy, self.prior_df = prior.ridge, prior.cauchy, prior.df
        self.prior_squares, self.max_variance = prior.squares, prior.max_variance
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
        cdef Py_ssize_t done = 0
        if statistics.shape[1] != self.network.q or statistics.shape[2] != 3:
            raise ValueError("statistics must be iterations by q by 3")
        with nogil:
            while done < statistics.shape[0] and max_columns > 0:
                self.update(self.column)
                max_columns -= 1
                self.column = (self.column + 1) % self.network.q
                if self.column == 0:
                    self.watcher.summarise(&statistics[done, 0, 0])
                    self.iteration += 1
                    done += 1
        return done

    cdef void update(self, Py_ssize_t j) noexcept nogil:
        cdef double squares, variance
        cdef Py_ssize_t k, first = self.network.starts[j], size = self.network.starts[j + 1] - first
        # Knots carry known cells along, which their followers' bounds would not allow.
        cdef Py_ssize_t turn = self.iteration + j
        cdef bint knots_turn = turn % 2, resting = self.resting[j] and not knots_turn
        cdef bint moving = knots_turn and self.knots_of[j] >= 0 and self.moving[j]
        self.network.take_up(j, not knots_turn)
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
        squares = self.network.commit() + self.prior_squares
        if isnan(self.pivots[j]):
            # A plain draw as well, since only it can cross orders of magnitude at once.
            self.draw_precisions(j)
            for k in range(size):
                squares += self.precision[k] * self.network.slopes[first + k] ** 2
            variance = squares / self.stream.chi_square(self.network.lessons[j] + self.prior_df + size)
            if variance <= self.max_variance:
                self.network.variances[j] = variance

    cdef void draw_precisions(self, Py_ssize_t j) noexcept nogil:
        """Of each slope over the residual sd. A Cauchy is a normal whose precision is chi-square."""
        cdef Py_ssize_t k, first = self.network.starts[j]
        cdef double scale
        for k in range(self.network.starts[j + 1] - first):
            self.precision[k], scale = self.ridge[first + k], self.cauchy[first + k]
            if scale > 0:
                self.precision[k] -= 2 * log(self.stream.uniform()) / (
                    scale * scale + self.network.slopes[first + k] ** 2 / self.network.variances[j]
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
        """Find the residuals, the log likelihood and its gradient, and now and then its curvature."""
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
        """Scale the residual sd, or the mean about a pivot. Near separation that is the slow way."""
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
            odds += self.prior_df * t - self.prior_squares * (1 / variance - 1 / old) / 2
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
