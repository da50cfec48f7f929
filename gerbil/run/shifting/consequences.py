"""What else changes with a column's imputed cells, and which changes the rules forbid."""

import numpy as np

from gerbil.engines.constraints.outputs import Outputs
from gerbil.plan import Plan, Role, Table, Variable
from gerbil.plan.constraints.measure import distance
from gerbil.plan.rows.other_rows import taken, with_known
from gerbil.run.cells import ImputedCells
from gerbil.run.record import Record


class Consequences:
    def __init__(self, plan: Plan, variable: Variable) -> None:
        self.plan, self.variable = plan, variable
        computing = tuple(rule for rule in plan.constraints if rule.outputs and not rule.proxy)
        self._outputs = Outputs(plan.changed(constraints=computing))
        self.changed = [v for v in plan.variables if variable in self._outputs.closure([v])]
        self._rules = [r for r in plan.constraints if set(plan.members(r)) & set(self.changed)]
        members = (member for rule in self._rules for member in plan.members(rule))
        self.read = self._outputs.closure([*self.changed, *members])
        self._children = [v for v in self.changed if v.condition and v is not variable]

    def table(self, cells: ImputedCells, imputation: int) -> Table:
        """One imputation of the columns that it reads."""
        table = {v.index: v.values for v in self.read}
        for v in (v for v in self.read if len(v.targets) and v is not self.variable):
            table[v.index] = v.values.copy()
            table[v.index][v.targets] = cells.encoded(v, [imputation])[0]
        return table

    def following(self, table: Table, draws: np.ndarray) -> Table:
        """The table with these values in the variable's targets, and with all that follows."""
        column = self.variable.values.copy()
        column[self.variable.targets] = draws
        table = table | {self.variable.index: column}
        return self._outputs.computed(table, slice(None)) if len(self.changed) > 1 else table

    def trouble(self, table: Table) -> np.ndarray:
        """Each target's distance from the constraints, and its answers behind closed gates."""
        total = np.zeros(self.plan.n)
        for rule in self._rules:
            total += distance(self.plan, rule, table)
        for child in self._children:
            total += ~self._asked(child, table) & ~np.isnan(child.observed)
        return total[self.variable.targets]

    def _asked(self, child: Variable, table: Table) -> np.ndarray:
        assert child.condition is not None
        return (np.nan_to_num(self.plan.evaluate(child.condition, table)) != 0) & ~child.skipped

    def with_opened_filled(
        self,
        table: Table,
        record: Record,
        cells: ImputedCells,
        imputation: int,
        rng: np.random.Generator,
    ) -> Table:
        """A gate that has opened has children that this imputation left blank."""
        plan, drawn = self.plan, (v for v in self._children if v.role == Role.IMPUTED)
        opened = [self._asked(v, table) & np.isnan(table[v.index]) for v in drawn]
        if not len(rows := np.flatnonzero(np.any(opened, axis=0))):
            return table
        draws = record.draws(cells, imputation)
        draws |= {v.index: table[v.index][v.targets] for v in self.changed if v.index in draws}
        new = taken(with_known(plan, draws, list(draws)), rows)
        filled, table = record.drawer(cells, imputation).draw(new, rng), dict(table)
        for v in (v for v in self.changed if v.index in filled and v is not self.variable):
            table[v.index] = table[v.index].copy()
            table[v.index][rows[new.variables[v.index].blank]] = filled[v.index]
        return table
