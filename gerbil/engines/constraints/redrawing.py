"""Rejection sampling of the imputed cells in a system of constraints.

Each row gets many candidates, by a short Gibbs run over those cells with the rest of the row held.
The first that obeys is a draw from the model within the rules. An equation among numbers is never
met by chance, so the nearest candidate is taken, and the equation is solved for one of its cells.
"""

from collections.abc import Callable

import numpy as np

from gerbil._ext.submatrix import gathered
from gerbil.compute.runner import tick
from gerbil.engines.constraints.proposals import Proposals
from gerbil.engines.constraints.systems import Block, System
from gerbil.engines.donors.sweeper import FilledRows
from gerbil.plan import Table, Variable

_FIRST_CANDIDATES, _CANDIDATES, _MOST_CANDIDATES = 6, 24, 100  # more, as fewer rows are left
_CELLS = 100_000  # candidates at once, to bound memory
# How many times the usual pool of donors each round takes. None tries values that no donor has.
Rounds = tuple[float | None, ...]
_ROUNDS: Rounds = (1, 1, 1, 2, 4, 16, 1e9, 1e9, *[None] * 12)
_THOROUGH_FROM = 3  # the round from which the usual pool of donors has failed


class Redrawer:
    def __init__(
        self,
        recipients: FilledRows,
        table: Table,
        proposals: Callable[[Variable], Proposals],
        rng: np.random.Generator,
    ) -> None:
        """`table` holds every row's draws. It and `recipients` are kept up to date."""
        self.recipients, self.table, self.proposals, self.rng = recipients, table, proposals, rng

    def refresh(self, system: System, rows: np.ndarray, block: Block) -> None:
        """For rows that obey already. One that stays if no candidate obeys is still a fair draw."""
        self.draw_constrained(system, rows, block, _ROUNDS[:1])

    def draw_constrained(
        self, system: System, rows: np.ndarray, block: Block, rounds: Rounds = _ROUNDS
    ) -> int:
        """Draw the block's cells in the given rows. Returns how many rows still break a rule."""
        parts = np.array_split(np.arange(len(rows)), -(-len(rows) * _CANDIDATES // _CELLS))
        pieces = ((rows[part], {v: mask[part] for v, mask in block.items()}) for part in parts)
        return sum(self._search(system, *piece, rounds) for piece in pieces)

    def _search(self, system: System, rows: np.ndarray, block: Block, rounds: Rounds) -> int:
        current = system.take(self.table, rows)
        best = {index: values.copy() for index, values in current.items()}
        distances, left = np.full(len(rows), np.inf), np.arange(len(rows))
        for number, widening in enumerate(rounds):
            tick()
            cells = {v: mask[left] for v, mask in block.items()}
            start = system.take(best, left)
            count = int(np.clip(_CELLS // 20 // len(left), _CANDIDATES, _MOST_CANDIDATES))
            if not number:
                count = _FIRST_CANDIDATES if system.is_met_by_chance else _CANDIDATES
            nearest, found = self._nearest(system, rows[left], start, cells, count, widening)
            thorough = number >= _THOROUGH_FROM
            if found.any() and (thorough or not system.is_met_by_chance):
                found = system.solve_equations(nearest, rows[left], cells, thorough)
            better = found < distances[left]
            for index, values in nearest.items():
                best[index][left[better]] = values[better]
            distances[left[better]] = found[better]
            if not len(left := left[distances[left] > 0]):
                break
        if len(left):
            before = system.distances(system.take(current, left), rows[left]).sum(axis=0)
            kept = left[before < distances[left]]
            for index, values in current.items():
                best[index][kept] = values[kept]
            distances[left] = np.minimum(before, distances[left])
        for variable, mask in block.items():
            self.put(variable, rows[mask], best[variable.index][mask])
        return int(np.count_nonzero(distances))

    def _nearest(
        self,
        system: System,
        rows: np.ndarray,
        start: Table,
        block: Block,
        count: int,
        widening: float | None,
    ) -> tuple[Table, np.ndarray]:
        """Each row's first candidate that obeys, or else its nearest, and its distance."""
        copies = np.repeat(np.arange(len(rows)), count)
        trial = system.take(start, copies)
        cells = {v: np.flatnonzero(mask[copies]) for v, mask in block.items() if mask.any()}
        if widening is None:
            for variable, at in cells.items():
                trial[variable.index][at] = self._random_walk(variable, trial[variable.index][at])
        else:
            self._gibbs(rows, copies, trial, cells, widening)
        distances = system.distances(trial, rows[copies]).sum(axis=0).reshape(len(rows), count)
        chosen = np.arange(len(rows)) * count + distances.argmin(axis=1)
        return system.take(trial, chosen), distances.min(axis=1)

    def _gibbs(
        self, rows: np.ndarray, copies: np.ndarray, trial: Table, cells: Block, widening: float
    ) -> None:
        models = {v: self.proposals(v) for v in cells}
        spans = {v: model.target.terms.columns for v, model in models.items()}
        moving = np.concatenate([model.target.terms.places for model in models.values()])
        starts = np.cumsum([0, *(span.stop - span.start for span in spans.values())])
        places = {v: slice(a, b) for v, a, b in zip(cells, starts, starts[1:], strict=False)}
        terms = gathered(self.recipients.terms, rows, moving)[copies]
        fixed = {v: own.predicted(self.recipients.terms, rows, moving) for v, own in models.items()}
        alone = np.bincount(np.concatenate(list(cells.values()))).max() == 1
        for _ in range(1 if alone else 2):
            for v, at in cells.items():
                yhat = fixed[v][copies[at]] + terms[at] @ models[v].coefficients[moving]
                drawn = models[v].draw(yhat, widening)
                values = self._allowed(v, rows[copies[at]], drawn, trial[v.index][at])
                trial[v.index][at] = values
                if not alone:
                    terms[at, places[v]] = models[v].target.terms.of(values)

    def _random_walk(self, variable: Variable, values: np.ndarray) -> np.ndarray:
        """Steps of every size, for a rule that leaves a gap in which no donor lies."""
        size, support = len(values), variable.support
        if variable.ranges is not None:
            return values
        if variable.discrete:
            moved = self.rng.choice(support, size)
        else:
            scales = np.ptp(support) * 10 ** self.rng.uniform(-5, 0, size)
            steps = scales * self.rng.standard_normal(size)
            moved = np.round(values + steps) if variable.whole else values + steps
        low, high = variable.limits
        taken = (self.rng.random(size) < 0.6) & (moved >= low) & (moved <= high)
        return np.where(taken, moved, values)

    def _allowed(
        self, variable: Variable, rows: np.ndarray, values: np.ndarray, before: np.ndarray
    ) -> np.ndarray:
        """A censored cell stays in its range."""
        if variable.ranges is None:
            return values
        low, high = variable.ranges[rows].T
        return np.where((values < low) | (values > high), before, values)

    def draw_free(self, variable: Variable, rows: np.ndarray) -> None:
        """Draw a column that is in no rule, given the rest of each row."""
        model = self.proposals(variable)
        self.put(variable, rows, model.draw(model.predicted(self.recipients.terms, rows), 1))

    def put(self, variable: Variable, rows: np.ndarray, values: np.ndarray) -> None:
        terms = self.recipients.pool.terms[variable.index]
        self.table[variable.index][rows] = values
        self.recipients.terms[rows, terms.columns] = terms.of(values)
