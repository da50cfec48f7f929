"""From an engine's draws to a whole completed table."""

import numpy as np

from gerbil.plan.columns.copies import fill_copies
from gerbil.plan.model import EFFECTS, Plan, Role, Table
from gerbil.plan.skips.rules import apply_rules


def filled_table(plan: Plan, draws: Table) -> Table:
    """The known values, with each imputed variable's draws in its target rows."""
    table = plan.table()
    for variable in plan.variables:
        if variable.index in draws or variable.role == Role.CONSTANT:
            column = table[variable.index] = variable.values.copy()
            constant = variable.index not in draws
            column[variable.targets] = variable.high if constant else draws[variable.index]
    return table


def effects_of(draws: Table) -> Table:
    return {EFFECTS: draws[EFFECTS]} if EFFECTS in draws else {}


def without_effects(draws: Table) -> Table:
    return {index: values for index, values in draws.items() if index != EFFECTS}


def complete(plan: Plan, draws: Table) -> Table:
    """The values of each variable's blank rows. They are NaN where a cell stays missing.

    The clusters' effects stay with them, for the stage that keeps the constraints.
    """
    tied = {pair.source for pair in plan.copies}
    tied |= {v.index for v in (*plan.rules, *plan.gates(formulas=True))}
    # The other columns' draws are final, so their whole columns are never built.
    free = (v for v in plan.variables if v.index in draws and v.index not in tied)
    final = {v.index for v in free if np.array_equal(v.blank, v.targets)}
    table = filled_table(plan, {k: values for k, values in draws.items() if k not in final})
    fill_copies(plan, table, slice(None))
    apply_rules(plan, table, slice(None), plan.rules)
    blanks = {v.index: v.blank for v in plan.fillable}
    cells = {k: draws[k] if k in final else table[k][rows] for k, rows in blanks.items()}
    return cells | effects_of(draws)
