"""Substantive-model-compatible draws of the cells that an analysis's terms are made from.

The terms are fixed columns of the rows, and the other steps take these cells as known, so their
joint normal still holds. A Metropolis move changes a cell and its terms together. Its target is the
density of every equation that holds either, times the outcomes' likelihoods. The row's later
missing cells are non-centred: they keep their residuals, so they cannot hold the cell to one of two
modes.
"""

import numpy as np

from libc.math cimport INFINITY, exp, floor, isfinite, isnan, pow, sqrt
from libc.stdint cimport int32_t, uint8_t, uintptr_t
from libc.string cimport memset

from gerbil._ext.blas cimport address, axpy, gemm, gemv, load, store
from gerbil._ext.gibbs cimport Step, bounded
from gerbil._ext.outcome cimport Outcome
from gerbil._ext.program cimport Interpreter, interpolate, search
from gerbil._ext.rows cimport FIRST_SEGMENT, FROZEN, Rows
from gerbil._ext.stream cimport Stream

cdef enum:
    SPARSE = 6  # columns for each link, past which a BLAS product of them all is slower

cdef double WIDE_SHARE = 0.2, WIDENING = 2.5  # the share and sd ratio of proposals for a far mode


cdef class Links:
    """The later equations that hold each latent column, with its standardised slope in each."""

    cdef Py_ssize_t count  # of all the equations' predictors
    cdef Py_ssize_t[::1] starts, equations
    cdef double[::1] slopes

    def __init__(self, Py_ssize_t q):
        self.starts, self.equations = np.zeros(q + 1, np.intp), np.zeros(q * q // 2 + 1, np.intp)
        self.slopes = np.zeros(len(self.equations))

    cdef void find(self, Rows rows) noexcept nogil:
        cdef Py_ssize_t j, k, p = rows.d - rows.q, link = 0
        self.count = 0
        for j in range(rows.q):
            for k in range(p + j):
                self.count += rows.scaled[j, k] != 0
            for k in range(j + 1, rows.q):
                if rows.scaled[k, p + j]:
                    self.equations[link], self.slopes[link] = k, rows.scaled[k, p + j]
                    link += 1
            self.starts[j + 1] = link


cdef class Cells:
    """One column's missing cells, as a `DependentTerms` describes them.

    A subclass proposes their values. Arrays of a batch are [term, row], [outcome, row] or by cell.
    """

    cdef Rows rows
    cdef Links links
    cdef list outcomes
    cdef const uintptr_t[::1] addresses  # of the outcomes, which the loop reads without the GIL
    cdef Interpreter interpreter
    cdef Cells next_cells
    cdef Py_ssize_t source, width, latent_column, first_equation, top, partner, first, last
    cdef Py_ssize_t own, n_direct  # the outcome that these cells are of, or -1
    cdef const Py_ssize_t[::1] columns, starts, slots, batches
    cdef Py_ssize_t[::1] places, code_places, direct
    cdef int32_t[:, ::1] codes
    cdef int32_t[::1] moves
    cdef uint8_t[::1] undefined
    cdef double[:, ::1] gathered, residuals, loadings, changes, deltas
    cdef double[:, ::1] eta, new_eta, likelihood, new_likelihood
    cdef double[::1] trial, value, shift, log_hastings

    def __init__(self, Rows rows not None, outcomes, terms, double[:, ::1] values not None,
                 accepted):
        cdef Py_ssize_t k = len(terms.columns), room
        self.rows, self.source, self.width, self.own = rows, terms.source, k, -1
        self.outcomes, self.addresses = list(outcomes), addresses_of(outcomes, rows)
        self.columns, self.starts, self.slots = terms.columns, terms.starts, terms.slots
        self.batches, self.top, self.partner = terms.batches, terms.top, terms.partner
        self.moves, self.undefined, self.latent_column = accepted.moves, accepted.undefined, 0
        self.check(terms, values)
        room = np.diff(terms.starts[terms.batches]).max()
        self.interpreter = Interpreter(terms.program, values, room)
        self.places = flat_places(rows, terms.slots, rows.d)
        self.code_places = flat_places(rows, terms.slots, rows.q)
        self.direct, self.codes = np.zeros(rows.q, np.intp), np.zeros((room, rows.q), np.int32)
        self.gathered, self.loadings = np.zeros((rows.d, room)), np.zeros((rows.q, k + 1))
        self.residuals, self.deltas = np.zeros((rows.q, room)), np.zeros((room, rows.q))
        self.changes = np.zeros((room, k + 1))
        self.eta, self.new_eta = np.zeros((2, len(outcomes) + 1, room))
        self.likelihood, self.new_likelihood = np.zeros((2, len(outcomes) + 1, room))
        self.trial, self.value, self.shift, self.log_hastings = np.zeros((4, room))

    def check(self, terms, values):
        cdef Rows rows = self.rows
        count, columns = len(terms.starts) - 1, terms.columns
        if rows.in_bytes:
            raise ValueError("the rows' codes must be 32-bit integers")
        if not (values.shape[1] == rows.blocks * rows.height and 0 <= self.source < values.shape[0]
                and len(self.moves) == len(self.undefined) == count
                and terms.starts[0] == terms.batches[0] == 0 and (np.diff(terms.starts) > 0).all()
                and terms.starts[count] == len(terms.slots) and (np.diff(terms.batches) > 0).all()
                and terms.batches.max() == count and len(terms.program.outputs) == self.width + 1
                and ((columns > 0) & (columns < rows.d - rows.q)).all()
                and 0 <= min(self.top, self.partner) <= max(self.top, self.partner) < rows.d):
            raise ValueError("the cells point outside their rows or terms")

    cdef void redraw(self, Stream stream) noexcept nogil:
        pass

    cdef void store_latent(self, Py_ssize_t cell) noexcept nogil:
        """After its proposal was accepted."""

    cdef void find_loadings(self) noexcept nogil:
        """The standardised residuals' derivatives in each term, and then in `latent_column`.

        The `direct` equations are those that have any.
        """
        cdef Py_ssize_t s, j
        cdef bint reached
        self.n_direct = 0
        for j in range(self.first_equation, self.rows.q):
            self.loadings[j, self.width] = (
                self.rows.scaled[j, self.latent_column] if self.latent_column else 0
            )
            reached = self.loadings[j, self.width] != 0
            for s in range(self.width):
                self.loadings[j, s] = self.rows.scaled[j, self.columns[s]]
                reached |= self.loadings[j, s] != 0
            self.direct[self.n_direct] = j
            self.n_direct += reached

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
        self.find_residuals(<int>count)
        for k in range(self.addresses.shape[0]):
            gemv(False, b"N", <int>count, d - q, &self.gathered[0, 0], room,
                 &(<Outcome><void *>self.addresses[k]).theta[0], 0, &self.eta[k, 0])
            for r in range(count):
                self.likelihood[k, r] = self.log_likelihood(k, r, self.eta[k, r], False)

    cdef void find_residuals(self, int count) noexcept nogil:
        cdef int room = <int>self.gathered.shape[1], d = <int>self.rows.d, q = <int>self.rows.q
        cdef Py_ssize_t j, k
        if SPARSE * self.links.count > q * d:
            gemm(False, b"N", b"N", count, q, d, &self.gathered[0, 0], room,
                 &self.rows.scaled[0, 0], d, 0, &self.residuals[0, 0], room)
            return
        for j in range(self.first_equation, q):
            memset(&self.residuals[j, 0], 0, count * sizeof(double))
            for k in range(d):
                if self.rows.scaled[j, k]:
                    axpy(count, self.rows.scaled[j, k], &self.gathered[k, 0], &self.residuals[j, 0])

    cdef inline double log_likelihood(self, Py_ssize_t k, Py_ssize_t r, double eta,
                                      bint proposed) noexcept nogil:
        """Of outcome k in row r of the batch."""
        cdef void *outcome = <void *>self.addresses[k]
        cdef Py_ssize_t slot = self.slots[self.starts[self.first] + r]
        cdef double y = (<Outcome>outcome).y[slot]
        if k == self.own and proposed:
            y = self.output(self.width, r)
        if isnan(y):
            return 0
        cdef double rest = (<Outcome>outcome).log_normaliser(y) if k == self.own else 0
        return (<Outcome>outcome).log_kernel(slot, y, eta) + rest

    cdef void metropolis(self, Stream stream) noexcept nogil:
        """Accept or refuse each cell's `value` and latent `shift`, given its `log_hastings`."""
        cdef Py_ssize_t cell, r, start = self.starts[self.first]
        cdef double log_ratio
        for cell in range(self.first, self.last):
            for r in range(self.starts[cell] - start, self.starts[cell + 1] - start):
                self.trial[r] = self.value[cell - self.first]
        self.interpreter.run(&self.slots[start], self.starts[self.last] - start, self.source,
                             &self.trial[0])
        for cell in range(self.first, self.last):
            stream.select(self.slots[self.starts[cell]])
            log_ratio = self.log_hastings[cell - self.first]
            for r in range(self.starts[cell] - start, self.starts[cell + 1] - start):
                log_ratio += self.row_log_ratio(r, self.shift[cell - self.first])
            # A proposal whose terms are undefined has no finite ratio.
            if isfinite(log_ratio) and (
                log_ratio >= 0 or self.undefined[cell] or stream.uniform() < exp(log_ratio)
            ):
                for r in range(self.starts[cell] - start, self.starts[cell + 1] - start):
                    self.accept(r)
                self.store_latent(cell)
                self.moves[cell] += 1
                self.undefined[cell] = False

    cdef inline double output(self, Py_ssize_t s, Py_ssize_t r) noexcept nogil:
        return self.interpreter.registers[self.interpreter.outputs[s], r]

    cdef double row_log_ratio(self, Py_ssize_t r, double shift) noexcept nogil:
        """-sum ((e + de)^2 - e^2) / 2 over the known cells, plus the change in log p(y).

        It leaves in `deltas` each known cell's de, and each non-centred cell's move.
        """
        cdef Py_ssize_t s, j, o, bound, k = self.width, p = self.rows.d - self.rows.q
        cdef double *change = &self.changes[r, 0]
        cdef double *deltas = &self.deltas[r, 0]
        cdef double moved, total, log_ratio = 0
        cdef bint single = self.rows.single
        change[k] = shift
        for s in range(k):
            change[s] = self.output(s, r) - self.gathered[self.columns[s], r]
        memset(deltas, 0, self.rows.q * sizeof(double))
        for o in range(self.n_direct):
            j = self.direct[o]
            for s in range(k + 1):
                deltas[j] += self.loadings[j, s] * change[s]
        for j in range(self.first_equation, self.rows.q):
            total = deltas[j]
            if total == 0:
                continue
            if self.codes[r, j] >= FROZEN:
                log_ratio -= total * (self.residuals[j, r] + total / 2)
                continue
            deltas[j] = -total * self.rows.forward_sd[j]
            moved = self.gathered[p + j, r] + deltas[j]
            bound = 2 * (self.rows.offsets[j] + self.codes[r, j])
            if not (load(single, self.rows.table, bound) <= moved
                    <= load(single, self.rows.table, bound + 1)):
                return -INFINITY
            for s in range(self.links.starts[j], self.links.starts[j + 1]):
                deltas[self.links.equations[s]] += self.links.slopes[s] * deltas[j]
        for s in range(k):
            if not isfinite(change[s]):
                return -INFINITY
        for o in range(self.addresses.shape[0]):
            total = self.eta[o, r]
            for s in range(k):
                total += change[s] * (<Outcome><void *>self.addresses[o]).theta[self.columns[s]]
            self.new_eta[o, r] = total
            self.new_likelihood[o, r] = self.log_likelihood(o, r, total, True)
            log_ratio += self.new_likelihood[o, r] - self.likelihood[o, r]
        return log_ratio

    cdef void accept(self, Py_ssize_t r) noexcept nogil:
        cdef Py_ssize_t s, j, p = self.rows.d - self.rows.q
        cdef Py_ssize_t slot = self.slots[self.starts[self.first] + r]
        for s in range(self.width):
            self.put(r, self.columns[s], self.output(s, r))
        for j in range(self.first_equation, self.rows.q):
            if self.deltas[r, j] == 0:
                continue
            if self.codes[r, j] >= FROZEN:
                self.residuals[j, r] += self.deltas[r, j]
            else:
                self.put(r, p + j, self.gathered[p + j, r] + self.deltas[r, j])
        self.interpreter.values[self.source, slot] = self.trial[r]
        for s in range(self.addresses.shape[0]):
            self.eta[s, r], self.likelihood[s, r] = self.new_eta[s, r], self.new_likelihood[s, r]
        if self.own >= 0:
            (<Outcome><void *>self.addresses[self.own]).y[slot] = self.output(self.width, r)

    cdef inline void put(self, Py_ssize_t r, Py_ssize_t column, double value) noexcept nogil:
        cdef Py_ssize_t place = self.places[self.starts[self.first] + r] + column * self.rows.height
        self.gathered[column, r] = value
        store(self.rows.single, self.rows.cells, place, value)

    cdef void summarise(self, double *out) noexcept nogil:
        """The means of x, x^2 and x y, for the `top` term x and its `partner` y."""
        cdef Py_ssize_t r, count = self.places.shape[0], height = self.rows.height
        cdef bint single = self.rows.single
        cdef double term
        out[0] = out[1] = out[2] = 0
        for r in range(count if self.top else 0):
            term = bounded(load(single, self.rows.cells, self.places[r] + self.top * height))
            out[0] += term / count
            out[1] += term * term / count
            out[2] += term / count * bounded(load(single, self.rows.cells,
                                                  self.places[r] + self.partner * height))


cdef addresses_of(outcomes, Rows rows):
    cdef Outcome outcome
    found = []
    for outcome in outcomes:
        if outcome is None or outcome.rows is not rows:
            raise ValueError("the steps were built for different data")
        found.append(<uintptr_t><void *>outcome)
    return np.array(found, np.uintp)


cdef flat_places(Rows rows, slots, width):
    """Of the slots' first cells, in blocks of `width` columns."""
    blocks, places = np.divmod(slots, rows.height)
    if not ((blocks >= 0) & (blocks < rows.blocks)).all():
        raise ValueError("a slot is outside the rows")
    return blocks * width * rows.height + places


cdef class OutcomeCells(Cells):
    """Those of outcome `own`. A proposal is any of the `levels`, or a whole step within `ends`."""

    cdef const double[::1] levels
    cdef double low, high, longest_step

    def __init__(self, rows, outcomes, terms, values, accepted, own, levels, ends):
        super().__init__(rows, outcomes, terms, values, accepted)
        if not 0 <= own < len(outcomes):
            raise ValueError("the cells are of no outcome")
        self.own, self.levels = own, levels
        self.low, self.high, self.longest_step = ends

    cdef void redraw(self, Stream stream) noexcept nogil:
        cdef Py_ssize_t batch, cell, _turn, count = self.levels.shape[0]
        cdef double value, step
        self.find_loadings()
        for batch in range(self.batches.shape[0] - 1):
            self.gather(batch)
            for _turn in range(2 if count == 2 else 4):
                for cell in range(self.first, self.last):
                    stream.select(self.slots[self.starts[cell]])
                    if count:
                        value = self.levels[<Py_ssize_t>(count * stream.uniform())]
                    else:
                        value = self.interpreter.values[self.source, self.slots[self.starts[cell]]]
                        step = floor(pow(self.longest_step + 1, stream.uniform()))
                        step = step if stream.uniform() < 0.5 else -step
                        value += step * (self.low <= value + step <= self.high)
                    self.value[cell - self.first] = value
                self.metropolis(stream)


cdef class LatentCells(Cells):
    """The cells of a column that `decoding` reads from latent columns of `units`.

    Those are the rows or their clusters. A row's cell is proposed from its own equation, and a
    cluster's from all those of its level. A random-walk step follows, which finds a narrow peak.
    """

    cdef Rows units
    cdef Py_ssize_t first_column, probits, parts, part
    cdef const Py_ssize_t[::1] unit_places, segment_places
    cdef const double[:, :, ::1] bounds
    cdef const double[::1] levels, knots, first_knots, breaks, amounts
    cdef int32_t[::1] unit_codes
    cdef double power, centre, scale, sd
    cdef bint whole
    cdef double[::1] weights, means

    def __init__(self, Rows rows not None, outcomes, terms, values, accepted, Rows units not None,
                 decoding, codes, knots):
        super().__init__(rows, outcomes, terms, values, accepted)
        self.units, self.first_column = units, decoding.column
        self.levels, self.bounds = decoding.levels, decoding.bounds
        self.parts = len(decoding.bounds)
        self.knots, self.first_knots = knots, decoding.knots
        self.breaks, self.amounts = decoding.breaks, decoding.amounts
        self.power, self.centre, self.scale, self.whole = decoding.power
        self.probits, self.unit_codes = len(decoding.levels) - 1, codes.reshape(-1)
        end = self.first_column + self.parts
        if not (0 <= self.first_column < end <= units.q
                and self.parts == self.probits + np.isnan(decoding.levels).any()
                and decoding.bounds.shape[1:] == (len(decoding.slots), 2)
                and len(decoding.slots) == len(terms.starts) - 1
                and codes.shape == (units.blocks, units.q, units.height)
                and len(knots) == len(decoding.knots)
                and len(decoding.amounts) in (0, len(decoding.breaks) + 1)
                and (not len(knots) or np.diff(units.offsets)[end - 1]
                     == FIRST_SEGMENT + len(knots) + 1)):
            raise ValueError("the decoding does not fit its level")
        self.unit_places = flat_places(units, decoding.slots, units.d)
        self.segment_places = flat_places(units, decoding.slots, units.q) + (end - 1) * units.height
        self.weights, self.means = np.zeros(units.d), np.zeros(len(self.value))

    cdef inline Py_ssize_t place(self, Py_ssize_t cell, Py_ssize_t part) noexcept nogil:
        cdef Py_ssize_t column = self.units.d - self.units.q + self.first_column + part
        return self.unit_places[cell] + column * self.units.height

    cdef inline double latent(self, Py_ssize_t cell, Py_ssize_t part) noexcept nogil:
        return load(self.units.single, self.units.cells, self.place(cell, part))

    cdef void redraw(self, Stream stream) noexcept nogil:
        cdef Py_ssize_t batch, part
        for part in range(self.parts):
            self.part = part
            self.find_proposal()
            self.find_loadings()
            for batch in range(self.batches.shape[0] - 1):
                self.gather(batch)
                self.find_means()
                self.propose(False, stream)
                self.metropolis(stream)
                if self.parts <= 2:
                    self.propose(True, stream)
                    self.metropolis(stream)

    cdef void find_proposal(self) noexcept nogil:
        """The proposal is N(weights' z, sd^2)."""
        cdef Py_ssize_t j, k, equation = self.first_column + self.part
        cdef Py_ssize_t column = self.units.d - self.units.q + equation
        cdef double precision
        if self.units is self.rows:
            self.latent_column, self.first_equation = column, equation
        self.weights[:] = 0
        for j in range(equation, equation + 1 if self.units is self.rows else self.units.q):
            for k in range(self.units.d):
                self.weights[k] += self.units.scaled[j, column] * self.units.scaled[j, k]
        precision, self.weights[column] = self.weights[column], 0
        self.sd = 1 / sqrt(precision)
        for k in range(self.units.d):
            self.weights[k] /= -precision

    cdef void find_means(self) noexcept nogil:
        cdef Py_ssize_t cell, k, count = self.last - self.first
        if self.units is self.rows:
            gemv(False, b"N", <int>count, <int>self.units.d, &self.gathered[0, 0],
                 <int>self.gathered.shape[1], &self.weights[0], 0, &self.means[0])
            return
        for cell in range(count):
            self.means[cell] = 0
            for k in range(self.units.d):
                self.means[cell] += self.weights[k] * load(
                    self.units.single, self.units.cells,
                    self.unit_places[self.first + cell] + k * self.units.height
                )

    cdef void propose(self, bint walk, Stream stream) noexcept nogil:
        cdef Py_ssize_t cell, i
        cdef double old, new, mean, low, high, sd
        cdef bint amount = self.part == self.probits
        # `row_log_ratio` leaves out the equations of a cluster's level.
        cdef double unit_precision = 0 if self.units is self.rows else self.sd ** -2
        for cell in range(self.first, self.last):
            stream.select(self.slots[self.starts[cell]])
            i, old = cell - self.first, self.latent(cell, self.part)
            mean, sd = self.means[i], self.sd
            low, high = self.bounds[self.part, cell, 0], self.bounds[self.part, cell, 1]
            if walk:
                new = old + sd * (2 * stream.uniform() - 1) * 3 * exp(-3.5 * stream.uniform())
            else:
                sd *= WIDENING if amount and stream.uniform() < WIDE_SHARE else 1
                new = mean + sd * stream.truncated((low - mean) / sd, (high - mean) / sd)
            self.log_hastings[i] = (new - old) * (new + old - 2 * mean) / 2 * (
                (0 if walk else 1 / (sd * sd)) - unit_precision
            )
            if not low <= new <= high:
                new, self.log_hastings[i] = old, -INFINITY
            self.shift[i], self.value[i] = new - old, self.decode(cell, new)

    cdef inline double decode(self, Py_ssize_t cell, double new) noexcept nogil:
        """The level of the first positive probit, or the last. A NaN level is the amount."""
        cdef Py_ssize_t part = 0
        while part < self.probits and (new if part == self.part else self.latent(cell, part)) <= 0:
            part += 1
        if not isnan(self.levels[part]):
            return self.levels[part]
        return self.amount(new if self.part == self.probits else self.latent(cell, self.probits))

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

    cdef void store_latent(self, Py_ssize_t cell) noexcept nogil:
        """An amount is coded by its segment, so that it keeps its value while the knots move."""
        cdef double z = self.latent(cell, self.part) + self.shift[cell - self.first]
        store(self.units.single, self.units.cells, self.place(cell, self.part), z)
        if self.part == self.probits and self.knots.shape[0]:
            self.unit_codes[self.segment_places[cell]] = <int32_t>(
                FIRST_SEGMENT + search(&self.knots[0], self.knots.shape[0], z)
            )


cdef class Compatible(Step):
    """The outcomes' parameters, unless they are `fixed`, and then the cells.

    The terms are columns 1 to `terms` of the rows.
    """

    cdef Py_ssize_t terms
    cdef bint fixed
    cdef list outcomes
    cdef const uintptr_t[::1] addresses
    cdef Links links
    cdef Cells cells
    cdef object buffer
    cdef void *products

    def __init__(self, Rows rows not None, outcomes, cells, Py_ssize_t terms, bint fixed):
        cdef Cells column
        self.rows, self.terms, self.width, self.links = rows, terms, len(cells), Links(rows.q)
        self.outcomes, self.fixed = [] if fixed else list(outcomes), fixed
        self.addresses = addresses_of(self.outcomes, rows)
        if not 0 <= terms < rows.d - rows.q:
            raise ValueError("the steps were built for different data")
        for column in reversed(cells):
            if column.rows is not rows or column.links is not None:
                raise ValueError("the steps were built for different data")
            column.next_cells, column.links, self.cells = self.cells, self.links, column
        self.buffer = np.zeros((terms + 1, rows.d), rows.z.dtype)
        self.products = address(self.buffer)

    cdef void update(self, Stream stream) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.addresses.shape[0]):
            (<Outcome><void *>self.addresses[k]).update(stream)
        if self.cells is not None:
            if not (self.fixed and self.links.count):
                self.links.find(self.rows)
            redraw_each(self.cells, stream)
            self.rows.renew_gram(1, self.terms + 1, self.products)

    cdef void summarise(self, double *out) noexcept nogil:
        if self.cells is not None:
            summarise_each(self.cells, out)


cdef void redraw_each(Cells cells, Stream stream) noexcept nogil:
    cells.redraw(stream)
    if cells.next_cells is not None:
        redraw_each(cells.next_cells, stream)


cdef void summarise_each(Cells cells, double *out) noexcept nogil:
    cells.summarise(out)
    if cells.next_cells is not None:
        summarise_each(cells.next_cells, out + 3)
