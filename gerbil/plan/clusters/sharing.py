"""Columns whose value a whole cluster shares, such as a school's size or a person's sex."""

import numpy as np

from gerbil.plan.clusters.grouping import matches
from gerbil.plan.model import Clusters, Plan, Table, Variable
from gerbil.plan.thresholds import MISTYPED

_LEAST_EXPECTED = 8  # rows that would differ from their cluster's first, were rows independent
_OF_EXPECTED = 0.02  # the most of those that may differ, or a rare item would pass for shared


def _firsts(codes: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Each cluster's first value that is not NaN."""
    known = ~np.isnan(values)
    firsts, (found, rows) = np.full(count, np.nan), np.unique(codes[known], return_index=True)
    firsts[found] = values[known][rows]
    return firsts


def differing(clusters: Clusters, variable: Variable) -> int | None:
    """The rows that differ from their cluster's first. None unless they are too few for chance."""
    known = ~np.isnan(variable.recorded)
    codes, values = clusters.codes[known], variable.recorded[known]
    firsts = _firsts(codes, values, len(clusters))
    count = np.count_nonzero(firsts[codes] != values)
    later = len(values) - np.count_nonzero(~np.isnan(firsts))
    if not later or count > MISTYPED * later:
        return None
    shares = np.unique(values, return_counts=True)[1] / len(values)
    expected = later * (1 - shares @ shares)
    return int(count) if expected >= _LEAST_EXPECTED and count <= _OF_EXPECTED * expected else None


def telling_rows(clusters: Clusters, variable: Variable) -> np.ndarray:
    """The row of each cluster that says most of the variable."""
    known = ~np.isnan(variable.observed), ~np.isnan(variable.recorded), ~variable.skipped
    return clusters.rows(np.array(known).sum(axis=0, dtype=np.int8))


def filled_from_clusters(plan: Plan) -> Plan:
    def filled(v: Variable) -> Variable:
        clusters = plan.clusters[v.depth - 1]
        return _given(v, _firsts(clusters.codes, v.observed, len(clusters))[clusters.codes])

    return plan.changed(filled(v) for v in _shared_with_blanks(plan))


def filled_from_old_rows(new: Plan, old: Plan, table: Table) -> Plan:
    """New rows of an old cluster take its values in `table`, an imputation of the old rows."""
    numbers = list(map(matches, old.clusters, new.clusters))

    def filled(v: Variable) -> Variable:
        clusters = old.clusters[v.depth - 1]
        firsts = _firsts(clusters.codes, table[v.index], len(clusters) + 1)  # the last is a new one
        return _given(v, firsts[numbers[v.depth - 1]][new.clusters[v.depth - 1].codes])

    return new.changed(filled(v) for v in _shared_with_blanks(new))


def _shared_with_blanks(plan: Plan) -> list[Variable]:
    return [v for v in plan.variables if v.depth and len(v.targets) and not v.formula]


def _given(variable: Variable, values: np.ndarray) -> Variable:
    filled = variable.values.copy()
    filled[variable.targets] = values[variable.targets]
    return variable.changed(values=filled)


def shared(plan: Plan, variable: Variable, draws: np.ndarray) -> np.ndarray:
    """Its targets' draws, with each cluster's first that is not NaN given to them all."""
    if not variable.depth:
        return draws
    clusters = plan.clusters[variable.depth - 1]
    codes = clusters.codes[variable.targets]
    return _firsts(codes, draws, len(clusters))[codes]
