"""From an engine's imputation of the working plan to one that meets every constraint."""

from functools import cache, cached_property

import numpy as np

from gerbil.compute.memo import Memo
from gerbil.engines.constraints.neighbours import Neighbours
from gerbil.engines.constraints.outputs import Outputs
from gerbil.engines.constraints.proposals import Proposals, WeightedRows
from gerbil.engines.constraints.redrawing import Redrawer
from gerbil.engines.constraints.shared_cells import redraw_shared
from gerbil.engines.constraints.systems import Block, System, systems
from gerbil.engines.donors.pool import DonorPool, shared_pool
from gerbil.engines.donors.sweeper import FilledRows, simple_draws
from gerbil.engines.interface import Fitted
from gerbil.plan import Plan, Table, Variable
from gerbil.plan.clusters.sharing import shared
from gerbil.plan.completion import effects_of, filled_table
from gerbil.plan.constraints.working import Working

_GATE_SWEEPS = 2  # where a new draw may open a gate, whose children start from any donor
_FEW_ROWS = 0.005  # of the table: so few drawn again cannot weaken a correlation


class ConstraintSampler:
    """For the rows of `working`, with donors from those of `fitted`, which may be the same."""

    def __init__(
        self,
        working: Working,
        fitted: Plan,
        bootstrap: bool,
        fit: Fitted | None = None,
        pool: DonorPool | None = None,
        memo: Memo | None = None,
    ) -> None:
        """Donors have the terms of the `fit`, and leave its analysed cells alone if they can."""
        self.whole, self.plan = working.whole, working.plan
        self.fitted, self.bootstrap, self._given_pool = fitted, bootstrap, pool
        self._design, self._analysed = (fit.design, fit.analysed(fitted)) if fit else (None, set())
        self._memo = memo or Memo()
        self.outputs = Outputs(self.plan)
        self.systems = systems(self.outputs)

    @cached_property
    def _pool(self) -> DonorPool:
        return self._given_pool or shared_pool(self._memo, self.fitted, self._design)

    def keep(
        self, cells: Table, rng: np.random.Generator, old_draws: Table | None = None
    ) -> tuple[Table, int]:
        """The whole plan's blank cells, and the count of rows for which no values were found.

        `cells` are the working plan's. For other rows than the fitted ones, give `old_draws`.
        """
        plan = self.plan
        draws = {v.index: cells[v.index][np.searchsorted(v.blank, v.targets)] for v in plan.imputed}
        table, failed = filled_table(plan, draws), 0
        if broken := [(system, at) for system in self.systems if (at := system.broken(table))]:
            unasked = self._fill_unasked(draws, rng)
            table = filled_table(plan, draws)
            redrawer = self._redrawer(draws | effects_of(cells), old_draws, table, rng)
            failed = sum(self._redraw(redrawer, system, at, unasked) for system, at in broken)
        return self.blank_cells(table), failed

    def blank_cells(self, table: Table) -> Table:
        """The whole plan's, from a filled table of the working one."""
        table = self.outputs.computed(table, slice(None))
        return {v.index: table[v.index][v.blank] for v in self.whole.fillable}

    def _fill_unasked(self, draws: Table, rng: np.random.Generator) -> dict[Variable, np.ndarray]:
        """Give a first value to the cells behind a closed gate, which a new draw may open."""
        unasked = {v: blank for v in self.plan.imputed if (blank := np.isnan(draws[v.index])).any()}
        first = simple_draws(self.fitted, self.plan, rng, {v.index for v in unasked})
        for variable in unasked:
            drawn = shared(self.plan, variable, draws[variable.index])
            guess = shared(self.plan, variable, first[variable.index])
            draws[variable.index] = np.where(np.isnan(drawn), guess, drawn)
        return {variable: variable.targets[blank] for variable, blank in unasked.items()}

    def _redrawer(
        self, draws: Table, old_draws: Table | None, table: Table, rng: np.random.Generator
    ) -> Redrawer:
        pool = self._pool
        recipients = FilledRows(pool, self.plan, draws)
        n = self.fitted.n
        weights = rng.standard_exponential(n) if self.bootstrap else np.ones(n)
        training = recipients if old_draws is None else FilledRows(pool, self.fitted, old_draws)
        donors = WeightedRows(training, weights)

        @cache
        def proposals(variable: Variable) -> Proposals:
            (target,) = pool.prepare([self.fitted.variables[variable.index]])
            return Proposals(donors, target, rng)

        return Redrawer(recipients, table, proposals, rng)

    def _redraw(
        self,
        redrawer: Redrawer,
        system: System,
        broken: tuple[np.ndarray, Block],
        unasked: dict[Variable, np.ndarray],
    ) -> int:
        """Returns the count of rows that still break a rule."""
        if not any(v.depth for v in broken[1]):
            return self._redraw_rows(redrawer, system, *broken, unasked)
        redraw_shared(redrawer, system)
        if (left := system.broken(redrawer.table)) is None:
            return 0
        rows, block = left[0], {v: mask for v, mask in left[1].items() if not v.depth}
        able = np.any([np.zeros(len(rows), bool), *block.values()], axis=0)
        if not able.any():
            return len(rows)
        block = {v: mask[able] for v, mask in block.items()}
        return int((~able).sum()) + self._redraw_rows(redrawer, system, rows[able], block, unasked)

    def _redraw_rows(
        self,
        redrawer: Redrawer,
        system: System,
        rows: np.ndarray,
        block: Block,
        unasked: dict[Variable, np.ndarray],
    ) -> int:
        """The row's other imputed cells depended on the old values, so they are drawn in turn."""
        block = self._sparing_analysed(system.without_narrow(redrawer.table, rows, block))
        children = (v for v in unasked if set(self.plan.ancestors(v)) & set(block))
        opened = [v for v in children if v not in self._constrained]
        cells = {v: np.intersect1d(rows, unasked[v]) for v in opened}
        sweeps = 1
        if len(rows) >= _FEW_ROWS * self.plan.n:
            neighbours, sweeps = self._neighbours(block)
            cells |= {v: rows[np.isnan(v.values[rows]) & ~v.skipped[rows]] for v in neighbours}
        cells = {v: at for v, at in cells.items() if len(at)}
        sweeps = max(sweeps, _GATE_SWEEPS * bool(opened))
        failed = redrawer.draw_constrained(system, rows, block)
        if failed and (left := system.broken(redrawer.table)) and not any(v.depth for v in left[1]):
            failed = redrawer.draw_constrained(system, *left)
        again = np.isin(rows, np.concatenate([[], *cells.values()]))
        for sweep in range(sweeps * bool(cells)):
            if sweep:
                redrawer.refresh(system, rows[again], {v: mask[again] for v, mask in block.items()})
            for variable, at in cells.items():
                redrawer.draw_free(variable, at)
        return failed

    def _sparing_analysed(self, block: Block) -> Block:
        """Those cells stay in the rows that have others to draw."""
        others = [mask for v, mask in block.items() if v.index not in self._analysed]
        spared = np.any(others, axis=0) if others else False
        block = {
            v: mask & ~(spared & np.bool_(v.index in self._analysed)) for v, mask in block.items()
        }
        return {v: mask for v, mask in block.items() if mask.any()}

    @cached_property
    def _constrained(self) -> set[Variable]:
        """The columns that cannot be drawn freely, a row at a time."""
        members = {v for system in self.systems for v in system.variables}
        return members | self.plan.gates() | {v for v in self.plan.imputed if v.depth}

    def _neighbours(self, block: Block) -> tuple[list[Variable], int]:
        free = (v for v in self.plan.imputed if v not in self._constrained and v.ranges is None)
        able = self._pool.terms.keys() - self._analysed
        correlations = self._memo.get("neighbours", lambda: Neighbours(self._pool))
        return correlations.of(block, [v for v in free if v.index in able])
