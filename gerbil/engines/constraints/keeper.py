"""From an engine's imputation of the working plan to one that keeps every constraint."""

import functools
from collections.abc import Callable
from functools import cached_property

import numpy as np

from gerbil.engines.constraints.family import Block, Family, families
from gerbil.engines.constraints.neighbours import Neighbours
from gerbil.engines.constraints.outputs import Outputs
from gerbil.engines.constraints.proposals import Donors, Proposals
from gerbil.engines.constraints.redrawing import Redrawer
from gerbil.engines.constraints.shared_cells import settle_shared
from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.donors.sweeper import FilledRows, simple_draws
from gerbil.plan import Plan, Table, Variable
from gerbil.plan.clusters.sharing import shared
from gerbil.plan.completion import effects_of, filled_table
from gerbil.plan.constraints.working import Working

_GATE_SWEEPS = 2  # where a new draw may open a gate, whose children start from any donor
_FEW_ROWS = 0.005  # of the table: so few drawn again cannot weaken a link


class Keeper:
    """For the rows of `working`, with donors from those of `fitted`, which may be the same."""

    def __init__(
        self, working: Working, fitted: Plan, bootstrap: bool, pool: DonorPool | None = None
    ) -> None:
        self.whole, self.plan = working.whole, working.plan
        self.fitted, self.bootstrap, self._given_pool = fitted, bootstrap, pool
        self.outputs = Outputs(self.plan)
        self.families = families(self.outputs)

    @cached_property
    def _pool(self) -> DonorPool:
        return self._given_pool or DonorPool(self.fitted)

    def keep(
        self, cells: Table, rng: np.random.Generator, old_draws: Table | None = None
    ) -> tuple[Table, int]:
        """The whole plan's blank cells, and the count of rows for which no values were found.

        `cells` are the working plan's. For other rows than the fitted ones, give `old_draws`.
        """
        plan = self.plan
        draws = {v.index: cells[v.index][np.searchsorted(v.blank, v.targets)] for v in plan.imputed}
        table, failed = filled_table(plan, draws), 0
        if broken := [(family, own) for family in self.families if (own := family.broken(table))]:
            unasked = self._fill_unasked(draws, rng)
            table = filled_table(plan, draws)
            redrawer = self._redrawer(draws | effects_of(cells), old_draws, table, rng)
            failed = sum(self._mend(redrawer, *own, unasked) for own in broken)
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
            own = shared(self.plan, variable, draws[variable.index])
            guess = shared(self.plan, variable, first[variable.index])
            draws[variable.index] = np.where(np.isnan(own), guess, own)
        return {variable: variable.targets[blank] for variable, blank in unasked.items()}

    def _redrawer(
        self, draws: Table, old_draws: Table | None, table: Table, rng: np.random.Generator
    ) -> Redrawer:
        pool = self._pool
        recipients = FilledRows(pool, self.plan, draws)
        n = self.fitted.n
        weights = rng.standard_exponential(n) if self.bootstrap else np.ones(n)
        donors = Donors(
            recipients if old_draws is None else FilledRows(pool, self.fitted, old_draws), weights
        )

        def model(variable: Variable) -> Proposals:
            (target,) = pool.prepare([self.fitted.variables[variable.index]])
            return Proposals(donors, target, rng)

        proposals: Callable[[Variable], Proposals] = functools.cache(model)
        return Redrawer(recipients, table, proposals, rng)

    def _mend(
        self,
        redrawer: Redrawer,
        family: Family,
        broken: tuple[np.ndarray, Block],
        unasked: dict[Variable, np.ndarray],
    ) -> int:
        """Returns the count of rows that still break a rule."""
        if not any(v.depth for v in broken[1]):
            return self._mend_rows(redrawer, family, *broken, unasked)
        settle_shared(redrawer, family)
        if (left := family.broken(redrawer.table)) is None:
            return 0
        rows, block = left[0], {v: mask for v, mask in left[1].items() if not v.depth}
        able = np.any([np.zeros(len(rows), bool), *block.values()], axis=0)
        if not able.any():
            return len(rows)
        block = {v: mask[able] for v, mask in block.items()}
        return int((~able).sum()) + self._mend_rows(redrawer, family, rows[able], block, unasked)

    def _mend_rows(
        self,
        redrawer: Redrawer,
        family: Family,
        rows: np.ndarray,
        block: Block,
        unasked: dict[Variable, np.ndarray],
    ) -> int:
        """The row's other imputed cells leaned on the old values, so they are drawn in turn."""
        block = family.narrowed(redrawer.table, rows, block)
        opened = [
            v for v in unasked if set(self.plan.ancestors(v)) & set(block) and v not in self._ruled
        ]
        cells = {v: np.intersect1d(rows, unasked[v]) for v in opened}
        sweeps = 1
        if len(rows) >= _FEW_ROWS * self.plan.n:
            neighbours, sweeps = self._neighbours.of(block)
            cells |= {v: rows[np.isnan(v.values[rows]) & ~v.skipped[rows]] for v in neighbours}
        cells = {v: own for v, own in cells.items() if len(own)}
        sweeps = max(sweeps, _GATE_SWEEPS * bool(opened))
        failed = redrawer.within(family, rows, block)
        if failed and (left := family.broken(redrawer.table)) and not any(v.depth for v in left[1]):
            failed = redrawer.within(family, *left)
        again = np.isin(rows, np.concatenate([[], *cells.values()]))
        for sweep in range(sweeps * bool(cells)):
            if sweep:
                redrawer.refresh(family, rows[again], {v: mask[again] for v, mask in block.items()})
            for variable, own in cells.items():
                redrawer.freely(variable, own)
        return failed

    @cached_property
    def _ruled(self) -> set[Variable]:
        """The columns that cannot be drawn freely, a row at a time."""
        members = {v for family in self.families for v in family.variables}
        return members | self.plan.gates() | {v for v in self.plan.imputed if v.depth}

    @cached_property
    def _neighbours(self) -> Neighbours:
        free = (v for v in self.plan.imputed if v not in self._ruled and v.ranges is None)
        return Neighbours(self._pool, [v for v in free if v.index in self._pool.terms])
