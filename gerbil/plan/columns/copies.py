"""Columns that are one-to-one copies of others."""

import numpy as np

from gerbil.plan.model import Copy, Plan, Table


def with_sources_deduced(plan: Plan) -> Plan:
    """With each source's blanks filled where its copy is known."""
    for relation in reversed(plan.copies):
        source, copy = plan.at((relation.source, relation.copy))
        implied = converted(plan, relation, copy.values, back=True)
        plan = plan.changed(
            [source.changed(values=np.where(np.isnan(source.values), implied, source.values))]
        )
    return plan


def fill_copies(plan: Plan, table: Table, rows: np.ndarray | slice) -> None:
    """In a table of the given rows, for the sources that it holds."""
    for relation in plan.copies:
        if relation.source in table:
            known = plan.variables[relation.copy].values[rows]
            copied = converted(plan, relation, table[relation.source])
            table[relation.copy] = np.where(np.isnan(known), copied, known)


def converted(plan: Plan, relation: Copy, values: np.ndarray, back: bool = False) -> np.ndarray:
    if relation.line is not None:
        intercept, slope = relation.line
        result = (values - intercept) / slope if back else intercept + slope * values
        is_whole = plan.variables[relation.source if back else relation.copy].whole
        return result.round() if is_whole else result
    assert relation.pairs is not None
    keys, results = relation.pairs.T[::-1] if back else relation.pairs.T
    order = np.argsort(keys)
    return np.interp(values, keys[order], results[order])
