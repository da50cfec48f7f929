"""The column that says when each of a cluster's rows was recorded, declared or found."""

from dataclasses import replace

import numpy as np
from scipy import special

from gerbil.errors import GerbilError
from gerbil.plan.codecs import Labels
from gerbil.plan.model import Plan, Variable
from gerbil.plan.scales import normal_scores
from gerbil.plan.thresholds import FALSE_DISCOVERY, FEWEST_ROWS, MISTYPED
from gerbil.spec.analysis import outcome_of
from gerbil.spec.declarations import analyses_of

_MOST_COMPARED = 60  # columns, the most incomplete first, which bounds the time


def with_time(plan: Plan) -> Plan:
    if plan.spec.time is False:
        return plan
    if plan.spec.time is not None:
        return _with_declared(plan, plan[plan.spec.time])
    if not plan.clusters or plan.spec.trial:
        return plan
    incomplete = [v for v in plan.imputed if len(v.targets) and not v.depth and _has_order(v)]
    compared = sorted(incomplete, key=lambda v: -len(v.targets))[:_MOST_COMPARED]
    tests = [
        (_serial_z(plan, time, v), time, v)
        for time in sorted(plan.covariates, key=lambda v: len(v.support))
        if _may_be_time(plan, time)
        for v in compared
    ]
    if not tests:
        return plan
    z, time, closest = max(tests, key=lambda test: round(test[0], 6))
    if special.ndtr(-z) * len(tests) > FALSE_DISCOVERY:
        return plan
    reason = f"the time, found as {closest.name!r} is serially correlated along it"
    return plan.changed([time.because(reason)], spec=replace(plan.spec, time=time.name))


def _with_declared(plan: Plan, time: Variable) -> Plan:
    if trial := plan.spec.trial:
        if time.name == trial.visit:
            return plan
        problem = "a Trial's visits have an unstructured covariance already. Leave time out"
    elif not plan.clusters:
        problem = "the rows are in no clusters. Name whose rows they are in Spec's clusters"
    elif not time.complete:
        problem = "it has blanks. Fill them, or name the visits' numbers"
    elif not time.modelled:
        problem = "it is left out of the model. Take it out of ignore, or give it a type"
    elif not _has_order(time):
        problem = "its labels have no order. Give them one with gerbil.Ordinal([...])"
    elif _is_outcome(plan, time):
        problem = "it is an Analysis's outcome. Name another column, such as the visits' numbers"
    elif time.depth and plan.contains(time.depth, 1):
        problem = "it never varies within a cluster. Name a column that does"
    else:
        return plan.changed([time.because("the time")])
    raise GerbilError(f"Column {time.name!r} cannot be Spec's time, since {problem}.")


def _is_outcome(plan: Plan, variable: Variable) -> bool:
    return any(str(variable.name) in outcome_of(analysis) for analysis in analyses_of(plan.spec))


def _has_order(variable: Variable) -> bool:
    codec = variable.codec
    is_unordered = isinstance(codec, Labels) and not codec.ordered
    return variable.kind == "binary" or not (variable.kind == "categorical" or is_unordered)


def _may_be_time(plan: Plan, variable: Variable) -> bool:
    """It tells a cluster's rows apart, and either rises down them or is a few shared occasions."""
    if (
        variable.depth
        or variable.formula
        or not _has_order(variable)
        or _is_outcome(plan, variable)
    ):
        return False
    clusters, values = plan.clusters[0], variable.values

    def steps(order: np.ndarray) -> np.ndarray:
        return np.diff(values[order])[np.diff(clusters.codes[order]) == 0]

    if np.mean(steps(np.lexsort([values, clusters.codes])) == 0) > MISTYPED:
        return False
    falls = np.mean(steps(np.argsort(clusters.codes, kind="stable")) < 0)
    return bool(
        min(falls, 1 - falls) <= MISTYPED or len(variable.support) <= 2 * clusters.sizes.max()
    )


def _serial_z(plan: Plan, time: Variable, variable: Variable) -> float:
    """Whether neighbours in time differ less than any two of a cluster's rows (von Neumann 1941).

    Each cluster gives one term, so the test holds whatever their variances.
    """
    rows = np.flatnonzero(~np.isnan(variable.recorded))
    rows = rows[np.lexsort([time.values[rows], plan.clusters[0].codes[rows]])]
    codes = np.unique(plan.clusters[0].codes[rows], return_inverse=True)[1]
    sizes = np.bincount(codes)
    if np.count_nonzero(sizes > 2) < FEWEST_ROWS:
        return 0.0
    when = normal_scores(time.values[rows])
    columns = np.column_stack([when, when**2, when**3, normal_scores(variable.recorded[rows])])
    columns -= (np.array([np.bincount(codes, c) for c in columns.T]) / sizes).T[codes]
    trend, scores = columns[:, :-1], columns[:, -1]
    residuals = scores - trend @ np.linalg.lstsq(trend, scores, rcond=None)[0]
    jumps = np.diff(residuals) ** 2 * (np.diff(codes) == 0)
    gains = 2 * np.bincount(codes, residuals**2) - np.bincount(codes[1:], jumps, len(sizes))
    return float(gains.sum() / np.sqrt(gains @ gains + 1e-9 * len(rows)))
