"""From a run's cells to shifted ones."""

import zlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gerbil.errors import GerbilError, listed, warn
from gerbil.plan import Plan, Role, Table, Variable
from gerbil.plan.clusters.sharing import shared
from gerbil.run.cells import ImputedCells
from gerbil.run.record import Record
from gerbil.run.shifting.consequences import Consequences
from gerbil.run.shifting.moves import kind_of_move

_SHIFTING = 2  # the first key of its seeds, which sets them apart from the run's other streams
_HALVINGS = 20  # finds the furthest allowed point to a millionth of the move
_NOTABLE = 0.05  # of the cells: if fewer stop short, the mean shift is about as asked


@dataclass
class ShiftedRows:
    masks: np.ndarray  # [imputation, row]
    words: str  # such as "where arm == 'drug'"; empty for every row


class Shifter:
    """For one column, by any amounts."""

    def __init__(
        self, record: Record, cells: ImputedCells, name: Hashable, how: str | None
    ) -> None:
        self._record, self._cells = record, cells
        self._variable = variable = _shiftable(record.plan, name)
        # A second shift of the same cells must not reuse the first one's random numbers.
        self._key = _SHIFTING, variable.index, zlib.crc32(cells.assumption.encode())
        rng = np.random.default_rng(record.rng(*self._key))
        self.move = kind_of_move(variable, how)(record, cells, variable, rng)
        self._consequences = Consequences(record.plan, variable)

    def shifted(self, shifts: Sequence[tuple[Any, ShiftedRows]]) -> ImputedCells:
        """By an amount in each of some sets of rows."""
        plan, cells, targets = self._record.plan, self._cells, self._variable.targets
        amounts, words = np.full((cells.m, len(targets)), self.move.neutral), []
        if sum(rows.masks[:, targets].astype(int) for _, rows in shifts).max() > 1:  # type: ignore[union-attr]
            raise GerbilError(
                "Some rows are in both groups. Give conditions that exclude each other."
            )
        for given, rows in shifts:
            if not rows.masks[:, targets].any():
                raise GerbilError(
                    f"Column {self._variable.name!r} has no imputed cell {rows.words}."
                )
            amounts[rows.masks[:, targets]] = amount = self.move.number(given)
            sentence = ", ".join(filter(None, [rows.words, self.move.words(amount)]))
            words += [f"{sentence[0].upper()}{sentence[1:]}."] * (amount != self.move.neutral)
        tables, short = zip(*map(self._one, range(cells.m), amounts), strict=True)
        self._report(sum(short), int((amounts != self.move.neutral).sum()))
        new = ImputedCells.from_tables(plan, self._record.dtypes, tables)
        dtypes = {k: dtype for k, dtype in cells.dtypes.items() if k not in new.filled} | new.dtypes
        assumption = " ".join(filter(None, [cells.assumption, *words]))
        filled = cells.filled | new.filled
        return replace(cells, filled=filled, dtypes=dtypes, assumption=assumption)

    def _one(self, imputation: int, amounts: np.ndarray) -> tuple[Table, int]:
        """The blank cells of the columns that change, and how many cells stopped short."""
        move, after, plan = self.move, self._consequences, self._record.plan
        table, old = after.table(self._cells, imputation), move.positions(imputation)
        wanted = np.where(amounts == move.neutral, old, move.moved(imputation, amounts))
        wanted = np.where(np.isnan(old), old, shared(plan, self._variable, wanted))
        low, high = move.limits()
        new = self._within_rules(table, old, wanted.clip(np.fmin(low, old), np.fmax(high, old)))
        table = after.following(table, move.values_at(new))
        rng = np.random.default_rng(self._record.rng(*self._key, imputation))
        table = after.with_opened_filled(table, self._record, self._cells, imputation, rng)
        changed = (v for v in after.changed if v in plan.fillable)
        moved = int((np.abs(new - wanted) > 0).sum())
        return {v.index: table[v.index][v.blank] for v in changed}, moved

    def _within_rules(self, table: Table, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Each cell goes as far as it can with no rule broken that its row obeyed."""
        move, after = self.move, self._consequences

        def at(share: np.ndarray) -> np.ndarray:
            step = share * (new - old)
            return np.where(share == 1, new, old + (np.trunc(step) if move.whole else step))

        def trouble(positions: np.ndarray) -> np.ndarray:
            return after.trouble(after.following(table, move.values_at(positions)))

        allowed = trouble(old)
        reached = 1.0 * (trouble(new) <= allowed)
        for halving in range(1, 1 + _HALVINGS * (not reached.all())):
            trial = np.minimum(reached + 0.5**halving, 1)
            reached = np.where(trouble(at(trial)) <= allowed, trial, reached)
        return at(reached)

    def _report(self, short: int, total: int) -> None:
        if short > _NOTABLE * total:
            warn(
                f"{short / total:.0%} of the cells of {self._variable.name!r} stopped short, at a "
                "bound, a constraint or an answered follow-up question. So on average the column "
                "moved by less than the shift."
            )


def _shiftable(plan: Plan, name: Hashable) -> Variable:
    variable = plan[name]
    is_copy = variable.role == Role.COPY
    sources = [plan.source_of(variable)] if is_copy else plan.inputs(variable.formula)
    for rule in plan.constraints:
        if variable.index in rule.outputs and rule.proxy == "category":
            raise GerbilError(
                f"Column {name!r} is one of a set of dummies, whose levels have no order, so it "
                "cannot be shifted alone."
            )
        if variable.index in rule.outputs and not rule.proxy:
            sources = [v for v in plan.members(rule) if v is not variable]
    if sources:
        raise GerbilError(
            f"Column {name!r} is computed from {listed(v.name for v in sources)}. Shift one of "
            "those, and it will follow."
        )
    if variable.role != Role.IMPUTED:
        raise GerbilError(f"Column {name!r} has no imputed cell to shift. See its row of the plan.")
    return variable
