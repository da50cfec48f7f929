"""Metropolis draws of the cells that an analysis's terms are made from.

The terms are fixed columns of the rows, and the other steps take these cells as known. So all that
those steps assume of a joint normal still holds. A move here changes a cell and its terms together,
and is judged by every equation that holds either, and by the outcome's likelihood. The row's later
missing cells follow it, and keep their residuals, so that they cannot hold it to one of two modes.
"""

import numpy as np

from libc.math cimport INFINITY, exp, floor, isfinite, isnan, pow, sqrt
from libc.stdint cimport int32_t, uint8_t

from gerbil._ext.blas cimport address, gemm, load, store, times
from gerbil._ext.gibbs cimport Stage
from gerbil._ext.outcome cimport Outcome
from gerbil._ext.program cimport Machine, interpolate, search
from gerbil._ext.rows cimport FIRST_SEGMENT, FROZEN, Rows
from gerbil._ext.stream cimport Stream

cdef enum:
    THIN = 4  # equations too few for a BLAS product

cdef double WIDE_SHARE = 0.2, WIDENING = 2.5  # of the proposals that look for a far mode


cdef class Cells:
    """One column's missing cells, as a `Reach` describes them.

    A subclass proposes their values. Arrays of a batch are [term, row] or by cell.
    """

    cdef Rows rows
    cdef Outcome outcome
    cdef Machine machine
    cdef Cells following
    cdef Py_ssize_t source, terms, own_column, first_equation, top, partner, first, last
    cdef bint is_outcome
    cdef const Py_ssize_t[::1] columns, starts, slots, batches
    cdef Py_ssize_t[::1] places, code_places, followers
    cdef int32_t[:, ::1] codes
    cdef int32_t[::1] moves
    cdef uint8_t[::1] undefined
    cdef double[:, ::1] gathered, residuals, loadings, changes, ripples
    cdef double[::1] trial, eta, new_eta, likelihood, new_likelihood, value, shift, bonus

    def __init__(self, Rows rows not None, Outcome outcome, reach, double[:, ::1] values not None,
                 tally):
        cdef Py_ssize_t k = len(reach.columns), room
        self.rows, self.outcome, self.source, self.terms = rows, outcome, reach.source, k
        self.columns, self.starts, self.slots = reach.columns, reach.starts, reach.slots
        self.batches, self.top, self.partner = reach.batches, reach.top, reach.partner
        self.moves, self.undefined, self.own_column = tally.moves, tally.undefined, 0
        self.check(reach, values)
        room = np.diff(reach.starts[reach.batches]).max()
        self.machine = Machine(reach.program, values, room)
        self.places = flat_places(rows, reach.slots, rows.d)
        self.code_places = flat_places(rows, reach.slots, rows.q)
        self.followers, self.codes = np.zeros(rows.q, np.intp), np.zeros((room, rows.q), np.int32)
        self.gathered, self.loadings = np.zeros((rows.d, room)), np.zeros((rows.q, k + 1))
        self.residuals, self.ripples = np.zeros((rows.q, room)), np.zeros((room, rows.q))
        self.changes = np.zeros((room, k + 1))
        self.trial, self.eta, self.new_eta = np.zeros((3, room))
        self.likelihood, self.new_likelihood = np.zeros((2, room))
        self.value, self.shift, self.bonus = np.zeros((3, room))

    def check(self, reach, values):
        cdef Rows rows = self.rows
        count, columns = len(reach.starts) - 1, reach.columns
        if rows.in_bytes:
            raise ValueError("the rows' codes must be 32-bit integers")
        if not (values.shape[1] == rows.blocks * rows.height and 0 <= self.source < values.shape[0]
                and len(self.moves) == len(self.undefined) == count
                and reach.starts[0] == reach.batches[0] == 0 and (np.diff(reach.starts) > 0).all()
                and reach.starts[count] == len(reach.slots) and (np.diff(reach.batches) > 0).all()
                and reach.batches.max() == count and len(reach.program.outputs) == self.terms + 1
                and ((columns > 0) & (columns < rows.d - rows.q)).all()
                and 0 <= min(self.top, self.partner) <= max(self.top, self.partner) < rows.d
                and (self.outcome is None or self.outcome.rows is rows)):
            raise ValueError("the cells point outside their rows or terms")

    cdef void redraw(self, Stream stream) noexcept nogil:
        pass

    cdef void keep(self, Py_ssize_t cell) noexcept nogil:
        """After its proposal was accepted."""

    cdef void weigh(self) noexcept nogil:
        """What each term, and then `own_column`, adds to each equation's standardised residual."""
        cdef Py_ssize_t s, j
        for j in range(self.rows.q):
            for s in range(self.terms):
                self.loadings[j, s] = self.rows.scaled[j, self.columns[s]]
            if self.own_column:
                self.loadings[j, self.terms] = self.rows.scaled[j, self.own_column]

    cdef void gather(self, Py_ssize_t batch) noexcept nogil:
        self.first, self.last = self.batches[batch], self.batches[batch + 1]
        cdef Py_ssize_t k, r, start = self.starts[self.first], height = self.rows.height
        cdef Py_ssize_t count = self.starts[self.last] - start
        cdef int room = <int>self.gathered.shape[1], d = <int>self.rows.d, q = <int>self.rows.q
        cdef bint single = self.rows.single
        cdef const void *z = self.rows.cells
        cdef const int32_t *codes = &self.rows.codes[0, 0, 0]
        cdef const Py_ssize_t *places = &self.places[start]
        cdef double *out
        for k in range(d):
            out = &self.gathered[k, 0]
            for r in range(count):
                out[r] = load(single, z, places[r] + k * height)
        for k in range(self.first_equation, q):
            for r in range(count):
                self.codes[r, k] = codes[self.code_places[start + r] + k * height]
        if q > THIN:
            gemm(False, b"N", b"N", <int>count, q, d, &self.gathered[0, 0], room,
                 &self.rows.scaled[0, 0], d, 0, &self.residuals[0, 0], room)
        for k in range(self.first_equation, q if q <= THIN else 0):
            times(False, b"N", <int>count, d, &self.gathered[0, 0], room, &self.rows.scaled[k, 0],
                  &self.residuals[k, 0])
        if self.outcome is not None:
            times(False, b"N", <int>count, d - q, &self.gathered[0, 0], room,
                  &self.outcome.theta[0], &self.eta[0])
            for r in range(count):
                k = self.slots[start + r]
                self.likelihood[r] = self.of_outcome(k, self.outcome.y[k], self.eta[r])

    cdef inline double of_outcome(self, Py_ssize_t slot, double y, double eta) noexcept nogil:
        if isnan(y):
            return 0
        return self.outcome.at(slot, y, eta) + (self.outcome.of_value(y) if self.is_outcome else 0)

    cdef void judge(self, Stream stream) noexcept nogil:
        """Accept or refuse the batch's `value`, `shift` of `own_column`, and log odds `bonus`."""
        cdef Py_ssize_t cell, r, start = self.starts[self.first]
        cdef double gain
        for cell in range(self.first, self.last):
            for r in range(self.starts[cell] - start, self.starts[cell + 1] - start):
                self.trial[r] = self.value[cell - self.first]
        self.machine.run(&self.slots[start], self.starts[self.last] - start, self.source,
                         &self.trial[0])
        for cell in range(self.first, self.last):
            gain = self.bonus[cell - self.first]
            for r in range(self.starts[cell] - start, self.starts[cell + 1] - start):
                gain += self.gain_in(r, self.shift[cell - self.first])
            # A proposal whose terms are undefined has no finite gain.
            if isfinite(gain) and (
                gain >= 0 or self.undefined[cell] or stream.uniform() < exp(gain)
            ):
                for r in range(self.starts[cell] - start, self.starts[cell + 1] - start):
                    self.accept(r)
                self.keep(cell)
                self.moves[cell] += 1
                self.undefined[cell] = False

    cdef inline double output(self, Py_ssize_t s, Py_ssize_t r) noexcept nogil:
        return self.machine.registers[self.machine.outputs[s], r]

    cdef double gain_in(self, Py_ssize_t r, double shift) noexcept nogil:
        """It leaves in `ripples` each follower's move, and each other residual's change."""
        cdef Py_ssize_t s, j, bound, slot, count = 0, k = self.terms, p = self.rows.d - self.rows.q
        cdef double *change = &self.changes[r, 0]
        cdef double *ripple = &self.ripples[r, 0]
        cdef double moved, total, gain = 0
        cdef bint single = self.rows.single
        change[k] = shift
        for s in range(k):
            change[s] = self.output(s, r) - self.gathered[self.columns[s], r]
        for j in range(self.first_equation, self.rows.q):
            total = 0
            for s in range(k + 1):
                total += self.loadings[j, s] * change[s]
            for s in range(count):
                total += self.rows.scaled[j, p + self.followers[s]] * ripple[self.followers[s]]
            if self.codes[r, j] >= FROZEN:
                ripple[j] = total
                gain -= total * (self.residuals[j, r] + total / 2)
                continue
            ripple[j], self.followers[count] = -total * self.rows.forward_sd[j], j
            count += 1
            moved = self.gathered[p + j, r] + ripple[j]
            bound = 2 * (self.rows.offsets[j] + self.codes[r, j])
            if not (load(single, self.rows.table, bound) <= moved
                    <= load(single, self.rows.table, bound + 1)):
                return -INFINITY
        if self.outcome is None:
            return gain
        total, slot = self.eta[r], self.slots[self.starts[self.first] + r]
        for s in range(k):
            total += change[s] * self.outcome.theta[self.columns[s]]
        self.new_eta[r] = total
        self.new_likelihood[r] = self.of_outcome(
            slot, self.output(k, r) if self.is_outcome else self.outcome.y[slot], total
        )
        return gain + self.new_likelihood[r] - self.likelihood[r]

    cdef void accept(self, Py_ssize_t r) noexcept nogil:
        cdef Py_ssize_t s, j, p = self.rows.d - self.rows.q, row = self.starts[self.first] + r
        for s in range(self.terms):
            self.put(r, self.columns[s], self.output(s, r))
        for j in range(self.first_equation, self.rows.q):
            if self.codes[r, j] >= FROZEN:
                self.residuals[j, r] += self.ripples[r, j]
            else:
                self.put(r, p + j, self.gathered[p + j, r] + self.ripples[r, j])
        self.machine.values[self.source, self.slots[row]] = self.trial[r]
        self.eta[r], self.likelihood[r] = self.new_eta[r], self.new_likelihood[r]
        if self.is_outcome:
            self.outcome.y[self.slots[row]] = self.output(self.terms, r)

    cdef inline void put(self, Py_ssize_t r, Py_ssize_t column, double value) noexcept nogil:
        cdef Py_ssize_t place = self.places[self.starts[self.first] + r] + column * self.rows.height
        self.gathered[column, r] = value
        store(self.rows.single, self.rows.cells, place, value)

    cdef void summarise(self, double *out) noexcept nogil:
        """The mean of the `top` term in its rows, of its square, and of its product with y."""
        cdef Py_ssize_t r, count = self.places.shape[0], height = self.rows.height
        cdef bint single = self.rows.single
        cdef double term
        out[0] = out[1] = out[2] = 0
        for r in range(count if self.top else 0):
            term = tamed(load(single, self.rows.cells, self.places[r] + self.top * height))
            out[0] += term / count
            out[1] += term * term / count
            out[2] += term / count * tamed(load(single, self.rows.cells,
                                                self.places[r] + self.partner * height))


cdef inline double tamed(double x) noexcept nogil:
    """So that one outlying row does not make a statistic its own."""
    return x / sqrt(1 + x * x / 4)


cdef flat_places(Rows rows, slots, width):
    """Of the slots' first cells, in blocks of `width` columns."""
    blocks, places = np.divmod(slots, rows.height)
    if not ((blocks >= 0) & (blocks < rows.blocks)).all():
        raise ValueError("a slot is outside the rows")
    return blocks * width * rows.height + places


cdef class OutcomeCells(Cells):
    """The outcome's own. A proposal is any of the `levels`, or else a whole step within `ends`."""

    cdef const double[::1] levels
    cdef double low, high, reach

    def __init__(self, rows, Outcome outcome not None, reach, values, tally, levels, ends):
        super().__init__(rows, outcome, reach, values, tally)
        self.is_outcome, self.levels = True, levels
        self.low, self.high, self.reach = ends

    cdef void redraw(self, Stream stream) noexcept nogil:
        cdef Py_ssize_t batch, cell, _turn, count = self.levels.shape[0]
        cdef double value, step
        self.weigh()
        for batch in range(self.batches.shape[0] - 1):
            self.gather(batch)
            for _turn in range(2 if count == 2 else 4):
                for cell in range(self.first, self.last):
                    if count:
                        value = self.levels[<Py_ssize_t>(count * stream.uniform())]
                    else:
                        value = self.machine.values[self.source, self.slots[self.starts[cell]]]
                        step = floor(pow(self.reach + 1, stream.uniform()))
                        step = step if stream.uniform() < 0.5 else -step
                        value += step * (self.low <= value + step <= self.high)
                    self.value[cell - self.first] = value
                self.judge(stream)


cdef class LatentCells(Cells):
    """Those of a column that `decoding` reads from latent columns of its `tier`.

    A row's cell is proposed from its own equation, and a cluster's from all those of its tier. It
    then takes a random step, which finds a narrow peak.
    """

    cdef Rows tier
    cdef Py_ssize_t first_column, flags, parts, part
    cdef const Py_ssize_t[::1] own_places, own_code_places
    cdef const double[:, :, ::1] bounds
    cdef const double[::1] levels, knots, first_knots, breaks, amounts
    cdef int32_t[::1] own_codes
    cdef double power, centre, scale, sd
    cdef bint whole
    cdef double[::1] aim, means

    def __init__(self, Rows rows not None, outcome, reach, values, tally, Rows tier not None,
                 decoding, codes, knots):
        super().__init__(rows, outcome, reach, values, tally)
        self.tier, self.first_column = tier, decoding.column
        self.levels, self.bounds = decoding.levels, decoding.bounds
        self.parts = len(decoding.bounds)
        self.knots, self.first_knots = knots, decoding.knots
        self.breaks, self.amounts = decoding.breaks, decoding.amounts
        self.power, self.centre, self.scale, self.whole = decoding.power
        self.flags, self.own_codes = len(decoding.levels) - 1, codes.reshape(-1)
        end = self.first_column + self.parts
        if not (0 <= self.first_column < end <= tier.q
                and self.parts == self.flags + np.isnan(decoding.levels).any()
                and decoding.bounds.shape[1:] == (len(decoding.slots), 2)
                and len(decoding.slots) == len(reach.starts) - 1
                and codes.shape == (tier.blocks, tier.q, tier.height)
                and len(knots) == len(decoding.knots)
                and len(decoding.amounts) in (0, len(decoding.breaks) + 1)
                and (not len(knots) or np.diff(tier.offsets)[end - 1]
                     == FIRST_SEGMENT + len(knots) + 1)):
            raise ValueError("the decoding does not fit its tier")
        self.own_places = flat_places(tier, decoding.slots, tier.d)
        self.own_code_places = flat_places(tier, decoding.slots, tier.q) + (end - 1) * tier.height
        self.aim, self.means = np.zeros(tier.d), np.zeros(len(self.value))

    cdef inline Py_ssize_t place(self, Py_ssize_t cell, Py_ssize_t part) noexcept nogil:
        cdef Py_ssize_t column = self.tier.d - self.tier.q + self.first_column + part
        return self.own_places[cell] + column * self.tier.height

    cdef inline double latent(self, Py_ssize_t cell, Py_ssize_t part) noexcept nogil:
        return load(self.tier.single, self.tier.cells, self.place(cell, part))

    cdef void redraw(self, Stream stream) noexcept nogil:
        cdef Py_ssize_t batch, part
        for part in range(self.parts):
            self.part = part
            self.take_aim()
            self.weigh()
            for batch in range(self.batches.shape[0] - 1):
                self.gather(batch)
                self.find_means()
                self.propose(False, stream)
                self.judge(stream)
                if self.parts <= 2:
                    self.propose(True, stream)
                    self.judge(stream)

    cdef void take_aim(self) noexcept nogil:
        """The weights of the proposal's mean, and its sd."""
        cdef Py_ssize_t j, k, equation = self.first_column + self.part
        cdef Py_ssize_t own = self.tier.d - self.tier.q + equation
        cdef double precision
        if self.tier is self.rows:
            self.own_column, self.first_equation = own, equation
        self.aim[:] = 0
        for j in range(equation, equation + 1 if self.tier is self.rows else self.tier.q):
            for k in range(self.tier.d):
                self.aim[k] += self.tier.scaled[j, own] * self.tier.scaled[j, k]
        precision, self.aim[own] = self.aim[own], 0
        self.sd = 1 / sqrt(precision)
        for k in range(self.tier.d):
            self.aim[k] /= -precision

    cdef void find_means(self) noexcept nogil:
        cdef Py_ssize_t cell, k, count = self.last - self.first
        if self.tier is self.rows:
            times(False, b"N", <int>count, <int>self.tier.d, &self.gathered[0, 0],
                  <int>self.gathered.shape[1], &self.aim[0], &self.means[0])
            return
        for cell in range(count):
            self.means[cell] = 0
            for k in range(self.tier.d):
                self.means[cell] += self.aim[k] * load(
                    self.tier.single, self.tier.cells,
                    self.own_places[self.first + cell] + k * self.tier.height
                )

    cdef void propose(self, bint walk, Stream stream) noexcept nogil:
        cdef Py_ssize_t cell, i
        cdef double old, new, mean, low, high, sd
        cdef bint amount = self.part == self.flags
        # The rows' gain leaves out a cluster's own equations.
        cdef double own_precision = 0 if self.tier is self.rows else self.sd ** -2
        for cell in range(self.first, self.last):
            i, old = cell - self.first, self.latent(cell, self.part)
            mean, sd = self.means[i], self.sd
            low, high = self.bounds[self.part, cell, 0], self.bounds[self.part, cell, 1]
            if walk:
                new = old + sd * (2 * stream.uniform() - 1) * 3 * exp(-3.5 * stream.uniform())
            else:
                sd *= WIDENING if amount and stream.uniform() < WIDE_SHARE else 1
                new = mean + sd * stream.truncated((low - mean) / sd, (high - mean) / sd)
            self.bonus[i] = (new - old) * (new + old - 2 * mean) / 2 * (
                (0 if walk else 1 / (sd * sd)) - own_precision
            )
            if not low <= new <= high:
                new, self.bonus[i] = old, -INFINITY
            self.shift[i], self.value[i] = new - old, self.decode(cell, new)

    cdef inline double decode(self, Py_ssize_t cell, double new) noexcept nogil:
        """The level of the first positive flag, or the last level. A NaN level is the amount."""
        cdef Py_ssize_t part = 0
        while part < self.flags and (new if part == self.part else self.latent(cell, part)) <= 0:
            part += 1
        if not isnan(self.levels[part]):
            return self.levels[part]
        return self.amount(new if self.part == self.flags else self.latent(cell, self.flags))

    cdef inline double amount(self, double z) noexcept nogil:
        cdef Py_ssize_t size = self.knots.shape[0]
        cdef double inner
        if not self.amounts.shape[0]:
            z = self.centre + self.scale * z
            if self.power != 1:
                z = pow(max(z, 0.0), 1 / self.power) if self.power else exp(z)
            return floor(z + 0.5) if self.whole else z
        if size:
            inner = min(max(z, self.knots[0]), self.knots[size - 1])
            z += -inner + (
                interpolate(&self.knots[0], &self.first_knots[0], size, inner) if size > 1
                else self.first_knots[0]
            )
        return self.amounts[search(&self.breaks[0], self.breaks.shape[0], z)]

    cdef void keep(self, Py_ssize_t cell) noexcept nogil:
        """An amount is coded by its segment, so that it keeps its value while the knots move."""
        cdef double z = self.latent(cell, self.part) + self.shift[cell - self.first]
        store(self.tier.single, self.tier.cells, self.place(cell, self.part), z)
        if self.part == self.flags and self.knots.shape[0]:
            self.own_codes[self.own_code_places[cell]] = <int32_t>(
                FIRST_SEGMENT + search(&self.knots[0], self.knots.shape[0], z)
            )


cdef class Compatible(Stage):
    """The outcome's parameters, unless they are `fixed`, and then the cells.

    The terms are columns 1 to `terms` of the rows.
    """

    cdef Outcome outcome
    cdef Cells cells
    cdef object buffer
    cdef void *products

    def __init__(self, Rows rows not None, Outcome outcome, cells, Py_ssize_t terms, bint fixed):
        cdef Cells own
        self.rows, self.outcome, self.terms = rows, None if fixed else outcome, terms
        self.width = len(cells)
        if not 0 <= terms < rows.d - rows.q:
            raise ValueError("the steps were built for different data")
        for own in reversed(cells):
            if own.rows is not rows or own.following is not None or own is self.cells:
                raise ValueError("the steps were built for different data")
            own.following, self.cells = self.cells, own
        self.buffer = np.zeros((terms + 1, rows.d), rows.z.dtype)
        self.products = address(self.buffer)

    cdef void update(self, Stream stream) noexcept nogil:
        if self.outcome is not None:
            self.outcome.update(stream)
        if self.cells is not None:
            redraw_each(self.cells, stream)
            self.renew_gram()

    cdef void renew_gram(self) noexcept nogil:
        """The terms' products with the fixed columns."""
        cdef Py_ssize_t block, s, k, p = self.rows.d - self.rows.q
        cdef int height = <int>self.rows.height
        cdef bint single = self.rows.single
        self.rows.gram[1:self.terms + 1, :p] = 0
        for block in range(self.rows.fitted_blocks):
            gemm(single, b"T", b"N", <int>p, <int>self.terms, <int>self.rows.sizes[block],
                 self.rows.column(block, 0), height, self.rows.column(block, 1), height, 0,
                 self.products, <int>p)
            for s in range(self.terms):
                for k in range(p):
                    self.rows.gram[s + 1, k] += load(single, self.products, s * p + k)
        for s in range(1, self.terms + 1):
            for k in range(p):
                self.rows.gram[k, s] = self.rows.gram[s, k]

    cdef void summarise(self, double *out) noexcept nogil:
        if self.cells is not None:
            summarise_each(self.cells, out)


cdef void redraw_each(Cells cells, Stream stream) noexcept nogil:
    cells.redraw(stream)
    if cells.following is not None:
        redraw_each(cells.following, stream)


cdef void summarise_each(Cells cells, double *out) noexcept nogil:
    cells.summarise(out)
    if cells.following is not None:
        summarise_each(cells.following, out + 3)
