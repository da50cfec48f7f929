"""Draw a family's unknown cells again, given that its rules hold.

Each row gets many candidates, by a short Gibbs run over those cells with the rest of the row held.
The first that obeys is a draw from the model within the rules. An equation among numbers is never
met by chance, so the nearest candidate is taken, and its small miss is solved away.
"""

from collections.abc import Callable

import numpy as np

from gerbil.compute.runner import tick
from gerbil.engines.constraints.family import Block, Family
from gerbil.engines.constraints.proposals import Proposals
from gerbil.engines.donors.sweeper import FilledRows
from gerbil.plan import Table, Variable

_FIRST_CANDIDATES, _CANDIDATES, _MOST_CANDIDATES, _CELLS = 6, 24, 100, 100_000
# How many times the usual pool of donors each round takes. None tries values that no donor has.
Rounds = tuple[float | None, ...]
_ROUNDS: Rounds = (1, 1, 1, 2, 4, 16, 1e9, 1e9, *[None] * 12)
_THOROUGH_FROM = 3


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

    def within(self, family: Family, rows: np.ndarray, block: Block) -> int:
        """Draw the block's cells in the given rows. Returns how many rows still break a rule."""
        return self._in_parts(family, rows, block, _ROUNDS)

    def refresh(self, family: Family, rows: np.ndarray, block: Block) -> None:
        """For rows that obey already. One that stays if no candidate obeys is still a fair draw."""
        self._in_parts(family, rows, block, _ROUNDS[:1])

    def _in_parts(self, family: Family, rows: np.ndarray, block: Block, rounds: Rounds) -> int:
        parts = np.array_split(np.arange(len(rows)), -(-len(rows) * _CANDIDATES // _CELLS))
        return sum(
            self._search(family, rows[part], {v: mask[part] for v, mask in block.items()}, rounds)
            for part in parts
        )

    def _search(self, family: Family, rows: np.ndarray, block: Block, rounds: Rounds) -> int:
        current = {v.index: self.table[v.index][rows] for v in family.variables}
        best = {index: values.copy() for index, values in current.items()}
        misses, left = np.full(len(rows), np.inf), np.arange(len(rows))
        for number, widening in enumerate(rounds):
            tick()
            own = {v: mask[left] for v, mask in block.items()}
            start = {index: values[left] for index, values in best.items()}
            count = int(np.clip(_CELLS // 20 // len(left), _CANDIDATES, _MOST_CANDIDATES))
            if not number:
                count = _FIRST_CANDIDATES if family.is_met_by_chance else _CANDIDATES
            nearest, found = self._nearest(family, rows[left], start, own, count, widening)
            thorough = number >= _THOROUGH_FROM
            if found.any() and (thorough or not family.is_met_by_chance):
                found = family.close(nearest, rows[left], own, thorough)
            better = found < misses[left]
            for index, values in nearest.items():
                best[index][left[better]] = values[better]
            misses[left[better]] = found[better]
            if not len(left := left[misses[left] > 0]):
                break
        if len(left):
            before = family.distances({k: v[left] for k, v in current.items()}, rows[left]).sum(
                axis=0
            )
            kept = left[before < misses[left]]
            for index, values in current.items():
                best[index][kept] = values[kept]
            misses[left] = np.minimum(before, misses[left])
        for variable, mask in block.items():
            self.put(variable, rows[mask], best[variable.index][mask])
        return int(np.count_nonzero(misses))

    def _nearest(
        self,
        family: Family,
        rows: np.ndarray,
        start: Table,
        block: Block,
        count: int,
        widening: float | None,
    ) -> tuple[Table, np.ndarray]:
        """Each row's first candidate that obeys the rules, or else its nearest, and its miss."""
        copies = np.repeat(np.arange(len(rows)), count)
        trial = {index: values[copies] for index, values in start.items()}
        cells = {v: np.flatnonzero(mask[copies]) for v, mask in block.items() if mask.any()}
        if widening is None:
            for variable, at in cells.items():
                trial[variable.index][at] = self._wandered(variable, trial[variable.index][at])
        else:
            self._gibbs(rows, copies, trial, cells, widening)
        misses = family.distances(trial, rows[copies]).sum(axis=0).reshape(len(rows), count)
        chosen = np.arange(len(rows)) * count + misses.argmin(axis=1)
        return {index: values[chosen] for index, values in trial.items()}, misses.min(axis=1)

    def _gibbs(
        self, rows: np.ndarray, copies: np.ndarray, trial: Table, cells: Block, widening: float
    ) -> None:
        models = {v: self.proposals(v) for v in cells}
        spans = {v: model.target.terms.columns for v, model in models.items()}
        moving = np.concatenate([np.r_[span] for span in spans.values()])
        starts = np.cumsum([0, *(span.stop - span.start for span in spans.values())])
        own = {v: slice(a, b) for v, a, b in zip(cells, starts, starts[1:], strict=False)}
        held = self.recipients.terms[rows].astype(float)
        terms = held[:, moving][copies]
        held[:, moving] = 0
        fixed = {v: held @ model.coefficients for v, model in models.items()}
        alone = np.bincount(np.concatenate(list(cells.values()))).max() == 1
        for _ in range(1 if alone else 2):
            for v, at in cells.items():
                wanted = fixed[v][copies[at]] + terms[at] @ models[v].coefficients[moving]
                values = self._allowed(
                    v, rows[copies[at]], models[v].draw(wanted, widening), trial[v.index][at]
                )
                trial[v.index][at] = values
                if not alone:
                    terms[at, own[v]] = models[v].target.terms.of(values)

    def _wandered(self, variable: Variable, values: np.ndarray) -> np.ndarray:
        """Steps of every size, for a rule that leaves a gap in which no donor lies."""
        size, support = len(values), variable.support
        if variable.ranges is not None:
            return values
        if variable.discrete:
            moved = self.rng.choice(support, size)
        else:
            steps = (
                np.ptp(support)
                * 10 ** self.rng.uniform(-5, 0, size)
                * self.rng.standard_normal(size)
            )
            moved = np.round(values + steps) if variable.whole else values + steps
        low, high = variable.limits
        return np.where(
            (self.rng.random(size) < 0.6) & (moved >= low) & (moved <= high), moved, values
        )

    def _allowed(
        self, variable: Variable, rows: np.ndarray, values: np.ndarray, before: np.ndarray
    ) -> np.ndarray:
        """A censored cell stays in its range."""
        if variable.ranges is None:
            return values
        low, high = variable.ranges[rows].T
        return np.where((values < low) | (values > high), before, values)

    def freely(self, variable: Variable, rows: np.ndarray) -> None:
        """Draw a column that is in no rule, given the rest of each row."""
        model = self.proposals(variable)
        self.put(variable, rows, model.draw(self.recipients.terms[rows] @ model.coefficients, 1))

    def put(self, variable: Variable, rows: np.ndarray, values: np.ndarray) -> None:
        terms = self.recipients.pool.terms[variable.index]
        self.table[variable.index][rows] = values
        self.recipients.terms[rows, terms.columns] = terms.of(values)
