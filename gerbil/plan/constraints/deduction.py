"""The blank cells that copies and constraints settle."""

import numpy as np

from gerbil.plan.clusters.sharing import filled_from_clusters
from gerbil.plan.columns.copies import with_sources_deduced
from gerbil.plan.constraints.measure import as_equation, distance, reach, solve
from gerbil.plan.model import Constraint, Plan, Table, Variable

# Slack, in what one standard deviation of a member moves the sides: under 1% of its variance.
_NEGLIGIBLE = 0.1


def deduced(plan: Plan) -> Plan:
    plan = filled_from_clusters(with_sources_deduced(plan))
    table = plan.table()
    pairs = ((rule, v) for rule in plan.constraints for v in plan.members(rule))
    steps = [(rule, v) for rule, v in pairs if _settles(plan, rule, v)]
    while sum(_deduce(plan, rule, variable, table) for rule, variable in steps):
        pass
    settled = (v for v in plan.variables if table[v.index] is not v.values)
    return filled_from_clusters(plan.changed(v.changed(values=table[v.index]) for v in settled))


def _settles(plan: Plan, rule: Constraint, variable: Variable) -> bool:
    """Whether the other members leave it one value."""
    if not variable.modelled or variable.formula or variable.ranges is not None:
        return False
    if not len(variable.targets) or variable.condition:
        return False
    if variable.index in rule.outputs and not rule.proxy:
        return True
    if not rule.tight or rule.skips_blanks or (equation := as_equation(plan, rule)) is None:
        return False
    return equation[1] < _NEGLIGIBLE * abs(reach(plan, rule, equation[0], variable))


def _deduce(plan: Plan, rule: Constraint, variable: Variable, table: Table) -> bool:
    """Fill the cells that are their row's only unknown. Returns whether there were any."""
    members = plan.members(rule)
    unknown = sum((np.isnan(table[v.index]) | v.skipped).astype(int) for v in members)
    rows = np.flatnonzero((unknown == 1) & np.isnan(table[variable.index]) & ~variable.skipped)
    if not len(rows):
        return False
    part = {v.index: table[v.index][rows] for v in members}
    part[variable.index] = values = solve(plan, rule, part, variable)
    fits = distance(plan, rule, part) == 0
    table[variable.index] = table[variable.index].copy()
    table[variable.index][rows[fits]] = values[fits]
    return bool(fits.any())
