"""From the modelled columns to all the rest: copies, derived columns and outputs."""

import graphlib
from collections.abc import Iterable

import numpy as np

from gerbil.plan import Plan, Role, Table, Variable
from gerbil.plan.columns.copies import fill_copies
from gerbil.plan.constraints.measure import solve
from gerbil.plan.model import reachable
from gerbil.plan.skips.rules import apply_rules


class Outputs:
    """For a working plan, in which each output has one rule that computes it."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._rules = {index: rule for rule in plan.constraints for index in rule.outputs}
        members = {k: plan.members(rule) for k, rule in self._rules.items()}
        graph = {k: [v.index for v in members[k] if v.index != k] for k in members}
        self._order = [k for k in graphlib.TopologicalSorter(graph).static_order() if k in graph]

    def parents(self, variable: Variable) -> list[Variable]:
        plan = self.plan
        if variable.index in self._rules:
            return [v for v in plan.members(self._rules[variable.index]) if v is not variable]
        source = [plan.source_of(variable)] if variable.role == Role.COPY else []
        return [*source, *plan.inputs(variable.formula), *plan.inputs(variable.condition)]

    def closure(self, variables: Iterable[Variable]) -> set[Variable]:
        """With all that they are computed from, or asked by."""
        found = set(variables)
        return found.union(reachable(found, self.parents))

    def unknowns(self, variable: Variable, rows: np.ndarray) -> dict[Variable, np.ndarray]:
        """The imputed columns that its value depends on, and in which of the rows."""
        blank = np.isnan(variable.values[rows]) & ~variable.skipped[rows]
        if variable.role == Role.IMPUTED:
            return {variable: blank}
        found: dict[Variable, np.ndarray] = {}
        for parent in self.parents(variable) if blank.any() else ():
            for root, mask in self.unknowns(parent, rows).items():
                found[root] = found.get(root, False) | (mask & blank)
        return found

    def computed(self, table: Table, rows: np.ndarray | slice) -> Table:
        """A table of the given rows, with what follows from its draws. It must hold a closure."""
        plan, table = self.plan, dict(table)
        fill_copies(plan, table, rows)
        apply_rules(plan, table, rows, [v for v in plan.rules if v.index in table])
        for output in plan.at(index for index in self._order if index in table):
            rule, values = self._rules[output.index], output.values[rows].copy()
            inputs = [v for v in plan.members(rule) if v is not output]
            wanted = np.isnan(values) & ~output.skipped[rows]
            wanted &= ~np.any([np.isnan(table[v.index]) for v in inputs], axis=0)
            if wanted.any():
                part = {v.index: table[v.index][wanted] for v in inputs}
                values[wanted] = solve(plan, rule, part | {output.index: values[wanted]}, output)
            table[output.index] = values
        return table
