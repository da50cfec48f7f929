"""Columns that are one-to-one copies of others."""

import numpy as np

from gerbil.plan.model import Copy, Plan, Table


def with_sources_deduced(plan: Plan) -> Plan:
    """With each source's blanks filled where its copy is known."""
    for twin in reversed(plan.copies):
        source, copy = plan.at((twin.source, twin.copy))
        implied = converted(plan, twin, copy.values, back=True)
        plan = plan.changed(
            [source.changed(values=np.where(np.isnan(source.values), implied, source.values))]
        )
    return plan


def fill_copies(plan: Plan, table: Table, rows: np.ndarray | slice) -> None:
    """In a table of the given rows, for the sources that it holds."""
    for twin in plan.copies:
        if twin.source in table:
            known = plan.variables[twin.copy].values[rows]
            copied = converted(plan, twin, table[twin.source])
            table[twin.copy] = np.where(np.isnan(known), copied, known)


def converted(plan: Plan, twin: Copy, values: np.ndarray, back: bool = False) -> np.ndarray:
    if twin.line is not None:
        intercept, slope = twin.line
        result = (values - intercept) / slope if back else intercept + slope * values
        return (
            result.round() if plan.variables[twin.source if back else twin.copy].whole else result
        )
    assert twin.pairs is not None
    keys, results = twin.pairs.T[::-1] if back else twin.pairs.T
    order = np.argsort(keys)
    return np.interp(values, keys[order], results[order])
