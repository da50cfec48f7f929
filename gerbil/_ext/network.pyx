"""The collapsed sampler's cells: the conditional of one column's, and their update."""

import numpy as np

from libc.math cimport sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memcpy, memset

from gerbil._ext.cells cimport (
    FROZEN_CELL, MISSING, MONOTONE, MOVABLE, UNASKED, add_products, add_quadratic, add_scaled,
    cells_t, collapsed_likelihood, keep_residual, narrow_ranges, ranges_t, reset_cells, standardise,
    subtract_columns, unstandardise
)
from gerbil._ext.margins cimport ANCHOR, COUNT, E, EU, Knots, OFFSET, SLOPE, U, UU, WEIGHT
from gerbil._ext.rows cimport FIRST_SEGMENT
from gerbil._ext.stream cimport Stream
from gerbil._ext.vector cimport MAX_ROWS, column_t

CELL_STATES = MONOTONE, MISSING, MOVABLE, FROZEN_CELL, UNASKED


cdef class Network:
    """The latent matrix z[block, column, row], and the regressions z_j = x_j' beta_j + e_j.

    Equation j's predictors are `parents[starts[j]:starts[j + 1]]`, the intercept first, and each
    such link has a slope. `states[block, j, row]` is made of CELL_STATES, and `layout` is that of
    `Rows`. Most methods work on one column, between `begin_column` and `apply_moves`. See cells.h
    for a cell's move d, and its g and h.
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
        counts = (states != MONOTONE).sum(axis=2)
        self.in_likelihood = (counts > 0).view(np.uint8)
        self.any_monotone = (counts < layout.sizes[:, None]).view(np.uint8)
        self.any_missing = (states & MISSING).any(axis=2).view(np.uint8)
        fitted = (states != MONOTONE) & (states < UNASKED)
        self.any_fitted = fitted.any(axis=2).view(np.uint8)
        self.n_fitted = fitted.sum(axis=(0, 2)).astype(float)
        finite = np.isfinite(bounds).any(axis=1) & (bounds[:, 0] <= bounds[:, 1])
        # A stage may give a cell another of its column's segments.
        segmented = (layout.codes >= FIRST_SEGMENT).any(axis=2)
        segmented &= np.logical_or.reduceat(finite, layout.offsets[:self.q])
        self.any_bounded = (segmented | np.array([
            (finite[layout.offsets[:self.q, None] + codes] & (state != MONOTONE)).any(axis=1)
            for codes, state in zip(layout.codes, states)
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

    def set_descendants(self, descendants):
        """The equations that a move of each column changes: see latent.collapsed.noncentred."""
        rows, links = descendants.rows, descendants.links
        starts, link_starts = descendants.starts, descendants.link_starts
        slots = 1 + rows[:, 1].max(initial=0)
        if not (_splits(starts, self.q, len(rows)) and _splits(link_starts, len(rows), len(links))
                and rows.shape[1] == 4 and links.shape[1] == 2
                and (rows >= [0, 0, -1, 0]).all() and (links >= [1, 0]).all()
                and (rows < [self.q, slots, len(self.slopes), 2]).all()
                and (links < [slots, len(self.slopes)]).all()):
            raise ValueError("the descendants point outside the network")
        self.descendant_starts, self.descendants = starts, rows
        self.link_starts, self.links = link_starts, links
        self.responses = np.zeros((slots, self.height), np.float32)

    cdef float *column(self, Py_ssize_t block, Py_ssize_t j) noexcept nogil:
        return &self.latent[block, self.d - self.q + j, 0]

    cdef cells_t cells(self, Py_ssize_t block) noexcept nogil:
        return cells_t(
            &self.arrays[block, CURVATURE, 0], &self.arrays[block, GRADIENT, 0],
            &self.arrays[block, LOW, 0], &self.arrays[block, HIGH, 0],
            &self.arrays[block, FITTED, 0],
            &self.states[block, self.j, 0], <int>self.sizes[block],
            self.truncated or self.any_bounded[block, self.j]
        )

    cdef ranges_t ranges(self, Py_ssize_t block, Py_ssize_t j) noexcept nogil:
        return ranges_t(self.column(block, j), &self.table[self.offsets[j], 0],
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
                self.subtract(&self.residuals[block, j, 0], self.column(block, j), block, j,
                              &self.slopes[self.starts[j]])

    cdef void find_column_residuals(self) noexcept nogil:
        """e = z - x' beta. The stored e is out of date in monotone cells."""
        cdef Py_ssize_t block, j = self.j
        for block in range(self.blocks):
            if self.any_monotone[block, j]:
                self.subtract(&self.arrays[block, RESIDUAL, 0], self.column(block, j), block, j,
                              &self.slopes[self.starts[j]])
            else:
                memcpy(&self.arrays[block, RESIDUAL, 0], &self.residuals[block, j, 0],
                       self.height * sizeof(float))

    cdef void begin_column(self, Py_ssize_t j, bint move_observed) noexcept nogil:
        """With `move_observed`, tight descendants keep their residuals in observed cells too."""
        cdef Py_ssize_t block, r
        cdef cells_t cells
        cdef ranges_t ranges
        self.j, self.truncated, self.moves_observed = j, False, False
        for r in range(self.descendant_starts[j], self.descendant_starts[j + 1]):
            self.moves_observed |= move_observed and self.descendants[r, 3] != 0
        for block in range(self.blocks):
            cells, ranges = self.cells(block), self.ranges(block, j)
            reset_cells(&cells, &ranges)

    cdef void sum_descendants(self) noexcept nogil:
        """g = sum t_k e_k / sigma_k^2 and h = sum t_k^2 / sigma_k^2, where t_k = -de_k / dz_j."""
        cdef Py_ssize_t block
        for block in range(self.blocks):
            if self.in_likelihood[block, self.j]:
                self.visit_descendants(block, NULL)

    cdef void visit_descendants(self, Py_ssize_t block, const float *move) noexcept nogil:
        """Add one block's terms to g and h; or, given a `move` d, set e_k -= t_k d.

        A non-centred cell has t_k = 0, and moves by d times its response, dz_k / dz_j.
        """
        cdef Py_ssize_t r, k, slot, link
        cdef cells_t cells = self.cells(block)
        cdef bint noncentred = self.moves_observed or self.any_missing[block, self.j]
        cdef float slope, precision, curvature = 0
        cdef float *indirect
        cdef float *residual
        cdef float *response
        cdef const uint8_t *state
        cdef int bit
        cdef ranges_t ranges
        for r in range(self.descendant_starts[self.j], self.descendant_starts[self.j + 1]):
            k, slot = self.descendants[r, 0], self.descendants[r, 1] * noncentred
            link, indirect = self.descendants[r, 2], NULL
            slope = <float>self.slopes[link] if link >= 0 else 0
            residual, response = &self.residuals[block, k, 0], &self.responses[slot, 0]
            state = &self.states[block, k, 0]
            if not self.in_likelihood[block, k]:
                if slot:
                    self.responses[slot, :] = 0
                continue
            if slot or noncentred and self.link_starts[r] < self.link_starts[r + 1]:
                indirect = &self.scratch[0, 0]
                memset(indirect, 0, cells.rows * sizeof(float))
                for link in range(self.link_starts[r], self.link_starts[r + 1]):
                    add_scaled(indirect, &self.responses[self.links[link, 0], 0],
                               <float>self.slopes[self.links[link, 1]], NULL, 1, cells.rows)
            elif not slope:
                continue
            if slot:
                bit = MOVABLE if self.moves_observed and self.descendants[r, 3] else MISSING
                keep_residual(&cells, slope, indirect, state, bit, response)
            if move:
                add_scaled(residual, move, slope, indirect, -1, cells.rows)
                if slot:
                    add_scaled(self.column(block, k), move, 0, response, 1, cells.rows)
                continue
            precision = <float>(1 / self.variances[k])
            if indirect or self.any_monotone[block, k]:
                add_quadratic(&cells, slope, indirect, residual, state, precision)
            else:  # t_k is the same in every row
                add_scaled(cells.gradient, residual, slope, NULL, precision, cells.rows)
                curvature += precision * slope * slope
            if slot and self.any_bounded[block, k]:
                self.truncated, ranges = True, self.ranges(block, k)
                narrow_ranges(&cells, response, &ranges)
        for r in range(cells.rows if curvature else 0):
            cells.curvature[r] += curvature

    cdef double likelihood(self, Py_ssize_t block, int residual, double variance,
                           double *gradient) noexcept nogil:
        """One block's log likelihood. Adds X' score to `gradient`; weights go to scratch[1]."""
        cdef cells_t cells = self.cells(block)
        cdef Py_ssize_t first = self.starts[self.j]
        if not self.any_fitted[block, self.j]:
            return 0
        cdef double total = collapsed_likelihood(&cells, &self.arrays[block, residual, 0], variance,
                                                 &self.scratch[0, 0], &self.scratch[1, 0])
        if gradient:
            add_products(gradient, &self.scratch[0, 0], &self.latent[block, 0, 0], self.height,
                         <const ptrdiff_t *>&self.parents[first], self.starts[self.j + 1] - first,
                         cells.rows)
        return total

    cdef void scale_ranges(self, float scale, float shift) noexcept nogil:
        """Set the ranges as if each observed cell's bounds b were scale b + shift."""
        cdef Py_ssize_t block, i
        cdef cells_t cells
        cdef const int32_t *code
        cdef const float *z
        cdef float times, plus
        for block in range(self.blocks):
            cells, z = self.cells(block), self.column(block, self.j)
            code = &self.codes[block, self.j, 0]
            for i in range(cells.rows if self.any_fitted[block, self.j] else 0):
                times = scale if code[i] >= FIRST_SEGMENT else 1
                plus = (scale - 1) * z[i] + shift if code[i] >= FIRST_SEGMENT else 0
                cells.low[i] = times * cells.low[i] + plus
                cells.high[i] = times * cells.high[i] + plus

    cdef void draw_moves(self, Stream stream) noexcept nogil:
        """d ~ N((g - e / sigma^2) v, v) within its range, where v = 1 / (1 / sigma^2 + h)."""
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
        """Draw the knots, as in margins.pyx, and add to d the observed cells' moves with them."""
        cdef Py_ssize_t block, i, k, j = self.j
        cdef double precision = 1 / self.variances[j], count = 0, total = 0, u, e, w
        cdef const int32_t *code
        cdef double *sums
        cdef const double *line
        cdef const float *z
        cdef const float *residual
        cdef float *move
        cdef cells_t cells
        knots.begin(which)
        for block in range(self.blocks):
            cells, code, z = self.cells(block), &self.codes[block, j, 0], self.column(block, j)
            residual, move = &self.arrays[block, RESIDUAL, 0], &self.arrays[block, MOVE, 0]
            for i in range(cells.rows if self.in_likelihood[block, j] else 0):
                if code[i] >= FIRST_SEGMENT:
                    sums, w = &knots.sums[code[i], 0], precision + cells.curvature[i]
                    u = z[i] + move[i] - knots.maps[code[i], ANCHOR]
                    e = precision * residual[i] - cells.gradient[i] + w * move[i]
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
            code, z = &self.codes[block, j, 0], self.column(block, j)
            move = &self.arrays[block, MOVE, 0]
            for i in range(self.sizes[block] if self.in_likelihood[block, j] else 0):
                line = &knots.maps[code[i], 0]
                move[i] += <float>(line[<int>OFFSET]
                                   + line[<int>SLOPE] * (z[i] + move[i] - line[<int>ANCHOR]))

    cdef double residual_squares(self) noexcept nogil:
        """e'e, over the rows that the column's equation is fitted to."""
        cdef Py_ssize_t block, i
        cdef double squares = 0
        cdef const float *fitted
        cdef const float *residual
        for block in range(self.blocks):
            residual, fitted = &self.residuals[block, self.j, 0], &self.arrays[block, FITTED, 0]
            for i in range(self.sizes[block] if self.any_fitted[block, self.j] else 0):
                squares += residual[i] * residual[i] * fitted[i]
        return squares

    cdef void apply_moves(self) noexcept nogil:
        """z += d and e += d, in the column and then in its descendants."""
        cdef Py_ssize_t block
        cdef int rows
        cdef float *residual
        cdef float *move
        for block in range(self.blocks):
            rows = <int>self.sizes[block]
            residual, move = &self.residuals[block, self.j, 0], &self.arrays[block, MOVE, 0]
            add_scaled(self.column(block, self.j), move, 1, NULL, 1, rows)
            if self.in_likelihood[block, self.j]:
                memcpy(residual, &self.arrays[block, RESIDUAL, 0], rows * sizeof(float))
                add_scaled(residual, move, 1, NULL, 1, rows)
                self.visit_descendants(block, move)


def _splits(starts, parts, total):
    return (len(starts) == parts + 1 and starts[0] == 0 and starts[parts] == total
            and (np.diff(starts) >= 0).all())
