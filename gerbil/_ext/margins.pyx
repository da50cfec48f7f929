"""Cut points, and the margins of continuous columns.

Knots split a latent column into segments. Each observed cell keeps its relative place in its
segment while the knots move, so their conditional is the normal density of the moved cells times
the Jacobian, the product of width^count. Unlike a draw between neighbouring cells, it mixes at a
rate that does not fall with n.
"""

import numpy as np

from libc.math cimport INFINITY, log, sqrt
from libc.stdint cimport int32_t

from gerbil._ext.blas cimport address, at, gemv, load, store
from gerbil._ext.rows cimport FIRST_SEGMENT, Rows
from gerbil._ext.stream cimport Stream

cdef enum:
    BATCH = 64  # columns updated in one pass over the rows
    EVERY_TURN = 32  # with more columns than this, passes are spaced out
    PER_TURN = 10  # so that about this many columns are updated for each iteration
    MAX_STEPS = 20  # of the slice sampler's stepping out


cdef class Knots:
    """The knots of the columns in `knot_moves`, which are `KnotMoves`.

    Code FIRST_SEGMENT + s marks a cell between knots s - 1 and s, and column j's codes start at row
    `offsets[j]` of the bounds. The knots move along the rows of `directions`; `curvatures` is the
    Jacobian's rough curvature along each.

    A sampler calls `begin`, adds its cells to `sums`, calls `draw`, and moves the cells by `maps`.
    """

    def __init__(self, knot_moves, offsets):
        cdef Py_ssize_t j
        sizes = [len(moves.knots) for moves in knot_moves]
        for moves, size in zip(knot_moves, sizes):
            j = moves.column
            if not (0 <= j < len(offsets) - 1 and 0 < len(moves.curvatures) < size
                    and moves.directions.shape == (len(moves.curvatures), size)
                    and offsets[j + 1] - offsets[j] == FIRST_SEGMENT + size + 1):
                raise ValueError(f"the knots of column {j} do not fit its bounds")
        self.columns = np.array([moves.column for moves in knot_moves], dtype=np.intp)
        self.starts = np.cumsum([0, *sizes], dtype=np.intp)
        directions = [moves.directions.ravel() for moves in knot_moves]
        self.direction_starts = np.cumsum([0, *map(len, directions)], dtype=np.intp)
        self.knots = np.concatenate([[], *(moves.knots for moves in knot_moves)])
        self.directions = np.concatenate([[], *directions])
        padded = (np.resize(moves.curvatures, len(moves.knots)) for moves in knot_moves)
        self.curvatures = np.concatenate([[], *padded])
        codes = max(sizes, default=0) + 1 + FIRST_SEGMENT
        self.sums, self.maps = np.zeros((codes, N_SUMS)), np.zeros((codes, N_MAPS))
        self.shift = np.zeros(codes)
        self.count, self.batch = len(knot_moves), min(len(knot_moves), BATCH)

    def due(self, Py_ssize_t turn):
        """The latent column in each slot of a turn."""
        return [self.columns[self.in_slot(turn, slot)] for slot in range(self.slots(turn))]

    def redraw(self, Py_ssize_t turn, Py_ssize_t slot, const double[:, ::1] sums not None,
               double sd, Stream stream not None):
        """From the sums of rows that lie elsewhere. Returns the maps that move their cells."""
        self.check_slot(turn, slot)
        self.begin(self.in_slot(turn, slot))
        self.sums[:, :] = sums
        self.draw(self.in_slot(turn, slot), sd, False, NULL, stream)
        return np.array(self.maps)

    def check_slot(self, Py_ssize_t turn, Py_ssize_t slot):
        if not (turn >= 0 and 0 <= slot < self.slots(turn)):
            raise ValueError(f"turn {turn} has no slot {slot}")

    cdef Py_ssize_t period(self) noexcept nogil:
        return self.batch // PER_TURN if self.count > EVERY_TURN else 1

    cdef Py_ssize_t slots(self, Py_ssize_t turn) noexcept nogil:
        return 0 if turn % self.period() else self.batch

    cdef Py_ssize_t in_slot(self, Py_ssize_t turn, Py_ssize_t slot) noexcept nogil:
        return (turn // self.period() * self.batch + slot) % self.count

    cdef Py_ssize_t size(self, Py_ssize_t which) noexcept nogil:
        return self.starts[which + 1] - self.starts[which]

    cdef void begin(self, Py_ssize_t which) noexcept nogil:
        cdef Py_ssize_t s
        self.sums[:, :] = 0
        for s in range(self.size(which) + 1):
            self.maps[FIRST_SEGMENT + s, ANCHOR] = self.knots[self.starts[which] + max(s - 1, 0)]

    cdef void draw(self, Py_ssize_t which, double sd, bint single, void *bounds,
                   Stream stream) noexcept nogil:
        """Move the knots, and the column's own `bounds`. A cell of weight 1 has the given `sd`."""
        cdef Py_ssize_t s, size = self.size(which)
        cdef double *knots = &self.knots[self.starts[which]]
        self.draw_shift(which, sd, stream)
        for s in range(size + 1):
            self.maps[FIRST_SEGMENT + s, OFFSET] = self.shift[max(s - 1, 0)]
            self.maps[FIRST_SEGMENT + s, SLOPE] = (
                (self.shift[s] - self.shift[s - 1]) / (knots[s] - knots[s - 1]) if 0 < s < size
                else 0
            )
        for s in range(size):
            knots[s] += self.shift[s]
        if bounds != NULL:
            self.write_bounds(which, single, bounds)

    cdef void scale(self, Py_ssize_t which, double scale, double pivot,
                    float *bounds) noexcept nogil:
        cdef Py_ssize_t s
        for s in range(self.starts[which], self.starts[which + 1]):
            self.knots[s] = pivot + scale * (self.knots[s] - pivot)
        self.write_bounds(which, True, bounds)

    cdef void write_bounds(self, Py_ssize_t which, bint single, void *bounds) noexcept nogil:
        cdef Py_ssize_t s, row, size = self.size(which)
        cdef const double *knots = &self.knots[self.starts[which]]
        for s in range(size + 1):
            row = 2 * (FIRST_SEGMENT + s)
            if load(single, bounds, row) <= load(single, bounds, row + 1):
                store(single, bounds, row, knots[s - 1] if s else -INFINITY)
                store(single, bounds, row + 1, knots[s] if s < size else INFINITY)

    cdef double log_density(self, Py_ssize_t which, const double *direction, double step,
                            double sd) noexcept nogil:
        """sum count log(1 + slope) - sum w ((e + d)^2 - e^2) / (2 sd^2), for cells' moves d.

        Here d = offset + slope u, when the knots move by shift + step direction.
        """
        cdef Py_ssize_t s, size = self.size(which)
        cdef const double *knots = &self.knots[self.starts[which]]
        cdef const double *total
        cdef double squares = 0, jacobian = 0, slope, offset = self.shift[0] + step * direction[0]
        cdef double next_offset = offset
        for s in range(size + 1):
            total = &self.sums[FIRST_SEGMENT + s, 0]
            offset, slope = next_offset, 0
            if 0 < s < size:
                next_offset = self.shift[s] + step * direction[s]
                slope = (next_offset - offset) / (knots[s] - knots[s - 1])
                if not slope > -1:
                    return -INFINITY
                jacobian += total[<int>COUNT] * log(1 + slope)
            squares += offset * (offset * total[<int>WEIGHT] + 2 * total[<int>E])
            squares += slope * (slope * total[<int>UU] + 2 * total[<int>EU]
                                + 2 * offset * total[<int>U])
        return jacobian - 0.5 * squares / sd ** 2

    cdef void draw_shift(self, Py_ssize_t which, double sd, Stream stream) noexcept nogil:
        """Slice sampling (Neal 2003) along each direction in turn."""
        cdef Py_ssize_t s, k, left, right, size = self.size(which)
        cdef const double *direction = &self.directions[self.direction_starts[which]]
        cdef double precision = 1 / sd ** 2
        cdef double level, width, low, high, step = 0, height = 0
        self.shift[:] = 0
        for k in range((self.direction_starts[which + 1] - self.direction_starts[which]) // size):
            # Directions have unit length in the metric of the cells that they move.
            width = 4 / sqrt(precision + self.curvatures[self.starts[which] + k])
            level = height + log(stream.uniform())
            low = -width * stream.uniform()
            high = low + width
            left = <Py_ssize_t>(MAX_STEPS * stream.uniform())
            right = MAX_STEPS - 1 - left
            while left and self.log_density(which, direction, low, sd) > level:
                low -= width
                left -= 1
            while right and self.log_density(which, direction, high, sd) > level:
                high += width
                right -= 1
            while high - low > 1e-12 * width:
                step = low + (high - low) * stream.uniform()
                height = self.log_density(which, direction, step, sd)
                if height > level:
                    for s in range(size):
                        self.shift[s] += step * direction[s]
                    break
                if step < 0:
                    low = step
                else:
                    high = step
            else:
                height = self.log_density(which, direction, 0, sd)
            direction += size


cdef class Margins(Knots):
    """The knots' step in the sampler that redraws whole blocks of rows."""

    def __init__(self, Rows rows not None, knot_moves):
        super().__init__(knot_moves, np.asarray(rows.offsets))
        self.rows = rows
        cells = rows.fitted_blocks * rows.height
        shapes = [cells * self.batch + 1, rows.d * self.batch + 1, BATCH]
        self.buffers = [np.zeros(shape, rows.z.dtype) for shape in shapes]
        self.residuals, self.weights = address(self.buffers[0]), address(self.buffers[1])
        self.coupling = address(self.buffers[2])

    cdef void update(self, Py_ssize_t turn, Stream stream) noexcept nogil:
        """Redraw the knots of the batch of columns whose turn it is."""
        cdef Py_ssize_t slot, j, which
        for slot in range(self.slots(turn)):
            which = self.in_slot(turn, slot)
            j = self.columns[which]
            self.collect(turn, slot)
            self.draw(which, self.rows.conditional_sd[j], self.rows.single,
                      at(self.rows.single, self.rows.table, 2 * self.rows.offsets[j]), stream)
            self.move(which, slot)

    def set_knots(self, const double[::1] knots not None):
        """Take knots that were drawn elsewhere, and put them in the rows' bounds."""
        cdef Py_ssize_t which
        self.knots[:] = knots
        for which in range(self.count):
            self.write_bounds(which, self.rows.single, at(
                self.rows.single, self.rows.table, 2 * self.rows.offsets[self.columns[which]]
            ))

    def sums_for(self, Py_ssize_t turn, Py_ssize_t slot, const double[::1] knots not None):
        """These rows' sums for `Knots.redraw`. Slots go in order, each with an `apply_maps`."""
        self.check_slot(turn, slot)
        self.knots[:] = knots
        with nogil:
            self.collect(turn, slot)
        return np.array(self.sums)

    def apply_maps(self, Py_ssize_t turn, Py_ssize_t slot, const double[:, ::1] maps not None):
        """Move the cells by what `Knots.redraw` gave."""
        self.check_slot(turn, slot)
        self.maps[:, :] = maps
        with nogil:
            self.move(self.in_slot(turn, slot), slot)

    cdef void find_residuals(self, Py_ssize_t turn) noexcept nogil:
        """e_j = Q_j z / Q_jj, the residual of the full conditional, for the turn's columns."""
        cdef Py_ssize_t slot, k, j, block, d = self.rows.d, p = d - self.rows.q
        cdef Py_ssize_t height = self.rows.height
        cdef bint single = self.rows.single
        for slot in range(self.batch):
            j = self.columns[self.in_slot(turn, slot)]
            for k in range(d):
                store(single, self.weights, slot * d + k,
                      self.rows.precision[j, k] / self.rows.precision[j, p + j])
        for block in range(self.rows.fitted_blocks):
            self.rows.multiply(block, self.weights, self.batch,
                               at(single, self.residuals, block * self.batch * height))

    cdef void collect(self, Py_ssize_t turn, Py_ssize_t slot) noexcept nogil:
        cdef Py_ssize_t which = self.in_slot(turn, slot), d = self.rows.d, p = d - self.rows.q
        cdef Py_ssize_t block, i, s, j = self.columns[which], height = self.rows.height
        cdef bint single = self.rows.single
        cdef double *sums = &self.sums[0, 0]
        cdef double *maps = &self.maps[0, 0]
        cdef double *total
        cdef double u, e
        cdef const int32_t *code
        cdef void *z
        cdef void *earlier
        cdef void *residual
        if slot == 0:
            self.find_residuals(turn)
        for s in range(slot):
            i = slot * d + p + self.columns[self.in_slot(turn, s)]
            store(single, self.coupling, s, load(single, self.weights, i))
        self.begin(which)
        for block in range(self.rows.fitted_blocks):
            self.rows.prefetch_column(block + 1, j)
            z = self.rows.column(block, p + j)
            code = self.rows.codes_of(block, j)
            # The earlier slots now hold their columns' moves, which change this one's residuals.
            earlier = at(single, self.residuals, block * self.batch * height)
            residual = at(single, earlier, slot * height)
            if slot:
                gemv(single, b"N", <int>self.rows.sizes[block], <int>slot, earlier, <int>height,
                     self.coupling, 1, residual)
            for i in range(self.rows.sizes[block]):
                u = load(single, z, i) - maps[code[i] * N_MAPS + ANCHOR]
                e = load(single, residual, i)
                total = sums + code[i] * N_SUMS
                total[<int>COUNT] += 1
                total[<int>U] += u
                total[<int>UU] += u * u
                total[<int>E] += e
                total[<int>EU] += e * u
        for s in range(self.sums.shape[0]):
            self.sums[s, WEIGHT] = self.sums[s, COUNT]

    cdef void move(self, Py_ssize_t which, Py_ssize_t slot) noexcept nogil:
        """Move the cells with their knots, and leave their moves in the slot."""
        cdef Py_ssize_t block, i, j = self.columns[which], height = self.rows.height
        cdef bint single = self.rows.single
        cdef const double *maps = &self.maps[0, 0]
        cdef const double *line
        cdef const int32_t *code
        cdef double value, change
        cdef void *z
        cdef void *moves
        for block in range(self.rows.fitted_blocks):
            self.rows.prefetch_column(block + 1, j)
            z = self.rows.column(block, self.rows.d - self.rows.q + j)
            code = self.rows.codes_of(block, j)
            moves = at(single, self.residuals, (block * self.batch + slot) * height)
            for i in range(self.rows.sizes[block]):
                line = maps + code[i] * N_MAPS
                value = load(single, z, i)
                change = line[<int>OFFSET] + line[<int>SLOPE] * (value - line[<int>ANCHOR])
                store(single, z, i, value + change)
                store(single, moves, i, change)
