"""The collapsed sampler's cells: what other equations say of a column, and how its moves spread."""

import numpy as np

from libc.math cimport sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from gerbil._ext.cells cimport (
    FROZEN_CELL, LOOSE, MISSING, MOVABLE, UNASKED, add_products, cells_t, collapsed_likelihood,
    confine, follow, hear, open_cells, ranges_t, standardise, subtract_columns, tell, unstandardise
)
from gerbil._ext.margins cimport ANCHOR, COUNT, E, EU, Knots, OFFSET, SLOPE, U, UU, WEIGHT
from gerbil._ext.rows cimport FIRST_SEGMENT
from gerbil._ext.stream cimport Stream
from gerbil._ext.vector cimport MAX_ROWS, column_t

CELL_STATES = LOOSE, MISSING, MOVABLE, FROZEN_CELL, UNASKED


cdef class Network:
    """The latent matrix z[block, column, row], and the equations that join its columns.

    Equation j's links are `starts[j]` to `starts[j + 1]`. Each has a column in `parents`, the
    intercept first, and a slope. `states[block, j, row]` is made of CELL_STATES, and `layout` is
    that of `Rows`. Most methods work on one column, between `take_up` and `commit`.
    """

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
        # A stage may give a cell another of its column's segments.
        segmented = (layout.codes >= FIRST_SEGMENT).any(axis=2)
        segmented &= np.logical_or.reduceat(finite, layout.offsets[:self.q])
        self.ranged = (segmented | np.array([
            (finite[layout.offsets[:self.q, None] + codes] & (own != LOOSE)).any(axis=1)
            for codes, own in zip(layout.codes, states)
        ])).view(np.uint8)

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

    def set_descendants(self, ripples):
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
            cells, z = self.cells(block), self.own(block, self.j)
            code = &self.codes[block, self.j, 0]
            for i in range(cells.rows if self.taught[block, self.j] else 0):
                times = scale if code[i] >= FIRST_SEGMENT else 1
                plus = (scale - 1) * z[i] + shift if code[i] >= FIRST_SEGMENT else 0
                cells.low[i] = times * cells.low[i] + plus
                cells.high[i] = times * cells.high[i] + plus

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
        cdef Py_ssize_t block, i, k, j = self.j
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
            for k in range(<int>WEIGHT, <int>EU + 1):
                knots.sums[i, k] /= w
        knots.draw(which, 1 / sqrt(w), True, &self.table[self.offsets[j], 0], stream)
        for block in range(self.blocks):
            code, z = &self.codes[block, j, 0], self.own(block, j)
            move = &self.arrays[block, MOVE, 0]
            for i in range(self.sizes[block] if self.counted[block, j] else 0):
                line = &knots.maps[code[i], 0]
                move[i] += <float>(line[<int>OFFSET]
                                   + line[<int>SLOPE] * (z[i] + move[i] - line[<int>ANCHOR]))

    cdef double residual_squares(self) noexcept nogil:
        """e'e, over the rows that the column's equation is fitted to."""
        cdef Py_ssize_t block, i
        cdef double squares = 0
        cdef const float *teaches
        cdef const float *residual
        for block in range(self.blocks):
            residual, teaches = &self.residuals[block, self.j, 0], &self.arrays[block, TEACHES, 0]
            for i in range(self.sizes[block] if self.taught[block, self.j] else 0):
                squares += residual[i] * residual[i] * teaches[i]
        return squares

    cdef void commit(self) noexcept nogil:
        """Make the moves."""
        cdef Py_ssize_t block
        cdef int rows
        cdef float *residual
        cdef float *move
        for block in range(self.blocks):
            rows = <int>self.sizes[block]
            residual, move = &self.residuals[block, self.j, 0], &self.arrays[block, MOVE, 0]
            tell(self.own(block, self.j), move, 1, NULL, 1, rows)
            if self.counted[block, self.j]:
                memcpy(residual, &self.arrays[block, RESIDUAL, 0], rows * sizeof(float))
                tell(residual, move, 1, NULL, 1, rows)
                self.ripple(block, move)


def _splits(starts, total):
    return starts[0] == 0 and starts[len(starts) - 1] == total and (np.diff(starts) >= 0).all()
