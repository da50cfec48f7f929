"""Constraints that share columns, and so must be met together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gerbil.engines.constraints.outputs import Outputs
from gerbil.plan import Role, Table, Variable
from gerbil.plan.constraints.measure import as_equation, distance, reach, solve
from gerbil.plan.constraints.reading import exempt
from gerbil.plan.model import Constraint

Block = dict[Variable, np.ndarray]  # the cells to draw again: each column's, among some rows
_NARROW = 0.2  # of an equation's usual error: a member that varies less can hardly reduce it


@dataclass
class System:
    outputs: Outputs
    rules: list[Constraint]
    binds: list[np.ndarray]  # the rows that each rule applies to
    variables: list[Variable]  # all that the rules depend on

    def take(self, table: Table, rows: np.ndarray | slice) -> Table:
        return {v.index: table[v.index][rows] for v in self.variables}

    def distances(self, table: Table, rows: np.ndarray) -> np.ndarray:
        """As [rule, row], from a table of the `variables` in the given rows."""
        plan, table = self.outputs.plan, self.outputs.computed(table, rows)
        pairs = zip(self.rules, self.binds, strict=True)
        return np.array([distance(plan, rule, table) * binds[rows] for rule, binds in pairs])

    def broken(self, table: Table) -> tuple[np.ndarray, Block] | None:
        """The rows that break a rule through their imputed cells, and those cells."""
        every = np.arange(self.outputs.plan.n)
        broken = self.distances(self.take(table, slice(None)), every) > 0
        rows = np.flatnonzero(broken.any(axis=0))
        if not (block := self._block(broken[:, rows], rows)):
            return None
        able = np.any(list(block.values()), axis=0)
        return rows[able], {v: mask[able] for v, mask in block.items()}

    def _block(self, broken: np.ndarray, rows: np.ndarray) -> Block:
        """The imputed cells that the rules depend on, where broken[rule, row]."""
        block: Block = {}
        for rule, breaking in zip(self.rules, broken, strict=True):
            for member in self.outputs.plan.members(rule) if breaking.any() else ():
                for root, mask in self.outputs.unknowns(member, rows).items():
                    block[root] = block.get(root, False) | (mask & breaking)
        return {v: block[v] for v in self.variables if v in block and block[v].any()}

    def solve_equations(
        self, table: Table, rows: np.ndarray, block: Block, thorough: bool
    ) -> np.ndarray:
        """Solve each equation for its widest unknown members. Returns the distance that is left.

        Unless `thorough`, levels and exact zeros stay, and more candidates are tried first.
        """
        pivots = [(k, v) for k, v in self._pivots if v in block and (thorough or not v.discrete)]
        distances = self.distances(table, rows)
        for k, pivot in pivots:
            movable = block[pivot] & (distances[k] > 0)
            if pivot.kind == "semicontinuous" and not thorough:
                movable &= table[pivot.index] != 0
            if not len(at := np.flatnonzero(movable)):
                continue
            trial = {index: values[at] for index, values in table.items()}
            whole = self.outputs.computed(trial, rows[at])
            trial[pivot.index] = solved = solve(self.outputs.plan, self.rules[k], whole, pivot)
            after = self.distances(trial, rows[at])
            better = (after.sum(axis=0) < distances[:, at].sum(axis=0)) & ~np.isnan(solved)
            table[pivot.index][at[better]] = solved[better]
            distances[:, at[better]] = after[:, better]
        return distances.sum(axis=0)

    def without_narrow(self, table: Table, rows: np.ndarray, block: Block) -> Block:
        """Without the cells of which an equation says next to nothing, so their draws may stay.

        A stay in days is one, beside a start that could be any day of the year.
        """
        plan, block = self.outputs.plan, dict(block)
        distances = self.distances(self.take(table, rows), rows)
        for k, rule in enumerate(self.rules):
            members = [v for place, v in self._pivots if place == k and v in block]
            if len(members) < 2 or members[0].discrete or not distances[k].any():
                continue
            equation, usual = as_equation(plan, rule), np.median(distances[k][distances[k] > 0])
            assert equation is not None
            for v in members[1:]:
                if abs(reach(plan, rule, equation[0], v)) < _NARROW * usual * rule.scale:
                    block[v] = block[v] & ~block[members[0]]
        return {v: mask for v, mask in block.items() if mask.any()}

    @property
    def is_met_by_chance(self) -> bool:
        """Whether a candidate can obey every rule as it is drawn."""
        return all(pivot.discrete for _, pivot in self._pivots)

    @cached_property
    def _pivots(self) -> list[tuple[int, Variable]]:
        """Each equation's place, with the members that it can be solved for, the widest first."""
        plan, pivots = self.outputs.plan, list[tuple[int, Variable]]()
        for k, rule in enumerate(self.rules):
            if rule.tight and (equation := as_equation(plan, rule)):
                free = (v for v in plan.members(rule) if v.role == Role.IMPUTED)
                able = (v for v in free if v.kind != "categorical" and v.ranges is None)
                widths = {v: abs(reach(plan, rule, equation[0], v)) for v in able}
                pivots += [(k, v) for v in sorted(widths, key=widths.__getitem__, reverse=True)]
        return pivots


def merged(parts: list[System]) -> System:
    variables = sorted({v for part in parts for v in part.variables}, key=lambda v: v.index)
    rules = [rule for part in parts for rule in part.rules]
    return System(parts[0].outputs, rules, [b for part in parts for b in part.binds], variables)


def systems(outputs: Outputs) -> list[System]:
    plan, found = outputs.plan, list[System]()
    bound = [(rule, ~exempt(plan, rule)) for rule in plan.constraints]
    inputs = outputs.closure(v for rule in plan.constraints for v in plan.members(rule))
    # A gate that is drawn again must stay open to the children that were answered.
    for child in (v for v in plan.rules if v.condition and inputs & set(plan.ancestors(v))):
        assert child.condition is not None
        rule = Constraint(f"not not ({child.condition.text})")
        bound.append((rule, ~np.isnan(child.observed) & ~exempt(plan, rule)))
    for rule, binds in bound:
        system = System(outputs, [rule], [binds], list(outputs.closure(plan.members(rule))))
        drawn = {v for v in system.variables if v.role == Role.IMPUTED}
        tied = [other for other in found if drawn & set(other.variables)]
        found = [other for other in found if not any(other is each for each in tied)]
        found.append(merged([*tied[::-1], system]))
    return found
