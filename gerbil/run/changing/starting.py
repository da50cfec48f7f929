"""A run's tables, made ready to be changed without its plan."""

import numpy as np

from gerbil.plan import Plan
from gerbil.plan.frames import series_of
from gerbil.run.changing.collecting import Collector
from gerbil.run.changing.tables import Tables


def without_plan(tables: Tables, plan: Plan) -> Tables:
    """Only the plan knows which cells of a derived column came from observed ones."""
    if not (derived := [v for v in plan.rules if v.formula]):
        return tables
    columns, rows = {name: tables.column(name) for name in tables.names}, np.arange(plan.n)
    for variable in derived:
        collector = Collector(variable.name)
        for k in range(tables.cells.m):
            values = series_of(tables.cells.column(variable.index, [k]))
            collector.add(rows, values, np.isnan(variable.values) & values.notna().to_numpy())
        columns[variable.name] = collector.column(plan.n)
    return tables.with_columns(columns, {name: name for name in columns})
