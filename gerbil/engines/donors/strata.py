"""Donor strata: rows in which the constraints among discrete columns allow the same levels."""

import numpy as np

from gerbil.plan import Plan, Table, Variable
from gerbil.plan.constraints.measure import distance
from gerbil.plan.model import Constraint

_MOST_LEVELS = 20  # each takes a pass over the rows, and a bit of an integer


def discrete_constraints(plan: Plan) -> list[Constraint]:
    """Those that forbid some combinations of levels, as pregnant men are."""
    return [
        rule
        for rule in plan.constraints
        if not rule.outputs and not rule.tight and len(members := plan.members(rule)) > 1
        if all(v.discrete and v.modelled and len(v.support) <= _MOST_LEVELS for v in members)
    ]


def stratified(plan: Plan) -> set[int]:
    """The variables of those constraints."""
    return {v.index for rule in discrete_constraints(plan) for v in plan.members(rule)}


def forbidden(plan: Plan, draws: Table, variable: Variable) -> np.ndarray | None:
    """For each row, as bits, the levels that its other cells rule out. None if it is in no rule."""
    variable = plan.variables[variable.index]
    rules = [rule for rule in discrete_constraints(plan) if variable in plan.members(rule)]
    if not rules:
        return None
    table = {v.index: v.observed.copy() for rule in rules for v in plan.members(rule)}
    for other in plan.at(table.keys() & draws.keys()):
        table[other.index][other.targets] = draws[other.index]
    bits = np.zeros(plan.n, np.int64)
    for k, level in enumerate(variable.support):
        table[variable.index][:] = level
        broken = np.any([distance(plan, rule, table) > 0 for rule in rules], axis=0)
        bits |= broken.astype(np.int64) << k
    return bits
