"""One draw for each new row, which depends on that row and the run's seed alone."""

import numpy as np
import pandas as pd

from gerbil.compute.noise import RowNoise
from gerbil.compute.runner import one_blas_thread
from gerbil.engines.interface import RowFiller
from gerbil.plan import Plan, Role, Table, Variable
from gerbil.plan.completion import filled_table
from gerbil.plan.labels.codebook import Codebook
from gerbil.plan.labels.marks import hashed
from gerbil.plan.rows.other_rows import follow, taken
from gerbil.run.cells import ImputedCells
from gerbil.run.record import Record


class EachRow:
    def __init__(self, record: Record, cells: ImputedCells) -> None:
        self._record, self._drawer = record, record.drawer(cells, 0)
        self._filler = None
        if not (record.plan.clusters or record.plan.spec.trial):
            old = self._drawer.old.plan, self._drawer.old_draws
            self._filler = self._drawer.fitted.row_filler(*old)

    def filled(self, frame: pd.DataFrame, codebook: Codebook) -> pd.DataFrame:
        record = self._record
        new = follow(record.plan, frame, codebook)
        noise = RowNoise.of((_told_by(new, v) for v in new.variables), record.rng(0))
        with one_blas_thread:
            if self._filler is None:  # a cluster's or a subject's rows inform each other
                cells = self._drawer.draw(
                    new, np.random.default_rng(np.bitwise_xor.reduce(noise.keys))
                )
            else:
                cells = self._one_by_one(self._filler, new, noise)
        return ImputedCells.from_tables(new, record.dtypes, [cells]).frame(0)

    def _one_by_one(self, filler: RowFiller, new: Plan, noise: RowNoise) -> Table:
        working = self._drawer.working(new)
        constraint_sampler = self._drawer.constraint_sampler(working)
        draws = filler(working.plan, noise) if working.plan.imputed else {}
        table = filled_table(working.plan, draws)
        broken = (rows[0] for s in constraint_sampler.systems if (rows := s.broken(table)))
        cells = constraint_sampler.blank_cells(table)
        for row in np.unique(np.concatenate([_unsettled(new), *broken])):
            self._redraw(new, int(row), noise, cells)
        return cells

    def _redraw(self, new: Plan, row: int, noise: RowNoise, cells: Table) -> None:
        """The run's own way makes a gate agree with its children, and keeps the constraints."""
        alone, rng = taken(new, np.array([row])), np.random.default_rng(noise.keys[row])
        for index, values in self._drawer.draw(alone, rng).items():
            cells[index] = np.where(new.variables[index].blank == row, values, cells[index])


def _told_by(plan: Plan, variable: Variable) -> np.ndarray:
    """A column that is carried through, as an ID is, also tells rows apart."""
    if variable.role == Role.CARRIED:
        return hashed(plan.frame.iloc[:, variable.index]).astype(float)
    return variable.recorded


def _unsettled(plan: Plan) -> np.ndarray:
    """The rows in which the observed cells do not say who was asked."""
    unknown, table = np.zeros(plan.n, bool), plan.table()
    for child in plan.rules:
        if child.condition:
            unknown |= np.isnan(plan.evaluate(child.condition, table)) & ~child.skipped
    return np.flatnonzero(unknown)
