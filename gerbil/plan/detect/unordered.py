"""Numeric codes that have no order, such as race coded 1 to 5 with no labels.

Other columns rise or fall along a scale's codes. So the measure is the share of what differs among
a column's levels that no monotone fit (isotonic regression) explains, averaged over other columns.
"""

import numpy as np
from scipy import special

from gerbil.plan.codecs import Numbers
from gerbil.plan.model import Plan, Variable
from gerbil.plan.scales import normal_scores
from gerbil.plan.thresholds import FEWEST_ROWS, thinned
from gerbil.spec.analysis import columns_of
from gerbil.spec.declarations import analyses_of
from gerbil.spec.trial import trial_columns

_UNORDERED, _DOUBTFUL = 0.25, 0.15  # of the variance among levels
_LEVEL = 0.001  # of the tests that levels differ, and that they are out of order
_MOST_WEIGHT = 0.05  # of a column's variance, so that a recode does not outvote the other columns
_FALSE_LINKS = 0.05  # unrelated columns that are expected to be used


def with_unordered_codes(plan: Plan) -> Plan:
    as_numbers = _used_as_numbers(plan)
    doubtful = [v for v in plan.variables if _may_be_codes(plan, v) and v not in as_numbers]
    others = [v for v in plan.variables if v.modelled and v.kind != "censored"]
    if not doubtful or len(others) < 2:
        return plan
    owners, scores = zip(*((v.index, own) for v in others for own in _scores(v)), strict=True)
    table = np.array(scores, np.float32)
    known, table = ~np.isnan(table), np.nan_to_num(table)
    moments = np.array([known, table, table**2], np.float32)
    return plan.changed(_judged(v, moments, np.array(owners) != v.index) for v in doubtful)


def _may_be_codes(plan: Plan, v: Variable) -> bool:
    inferred = v.name not in plan.spec.types and v.name not in plan.codebook.scales
    numbered = isinstance(v.codec, Numbers) and v.whole and _levels(v).min(initial=0) >= 0
    return inferred and v.kind == "ordinal" and numbered


def _levels(variable: Variable) -> np.ndarray:
    return variable.support[~np.isin(variable.support, variable.codes)]


def _used_as_numbers(plan: Plan) -> set[Variable]:
    spec = plan.spec
    named = [*spec.bounds, *spec.transforms, *trial_columns(spec.trial)]
    used = {plan[name] for name in [*named, spec.weights] if name is not None}
    used |= {plan.named(name) for each in analyses_of(spec) for name in columns_of(each)}
    used |= {v for rule in plan.constraints for v in plan.members(rule)}
    used |= {v for derived in plan.variables for v in plan.inputs(derived.formula)}
    return used | {v for v in plan.variables if v.formula or v.survival or v is plan.time}


def _scores(variable: Variable) -> list[np.ndarray]:
    values = thinned(variable.observed)
    blank = np.isnan(values)
    if variable.kind != "categorical":
        return [np.where(blank, np.nan, normal_scores(values))]
    levels, counts = np.unique(values[~blank], return_counts=True)
    return [np.where(blank, np.nan, values == level) for level in levels[np.argsort(-counts)[:2]]]


def _judged(variable: Variable, moments: np.ndarray, others: np.ndarray) -> Variable:
    share = disorder(variable, moments, others)
    if share >= _UNORDERED:
        reasons = (*variable.reasons[1:], "numeric codes, in which the other columns show no order")
        return variable.changed(kind="categorical", reasons=reasons)
    if share >= _DOUBTFUL:
        return variable.noted(
            "its codes are taken as ordered, though the other columns do not all rise or fall with "
            "them; declare it categorical if they only name groups, and otherwise ordinal"
        )
    return variable


def disorder(variable: Variable, moments: np.ndarray, others: np.ndarray) -> float:
    """`moments` are [power from 0 to 2, column, row]. It is 0 where chance could explain it."""
    members = thinned(variable.observed) == _levels(variable)[:, None]
    members = members[members.sum(axis=1) >= FEWEST_ROWS]
    if len(members) < 3:
        return 0.0
    counts, sums, squares = (moments @ members.T.astype(np.float32))[:, others].astype(float)
    n, df = counts.sum(axis=1).clip(1), ((counts > 0).sum(axis=1) - 1).clip(1)
    means = sums / counts.clip(1)
    total = (squares.sum(axis=1) - sums.sum(axis=1) ** 2 / n).clip(1e-6)
    between = (sums * means).sum(axis=1) - sums.sum(axis=1) ** 2 / n
    noise = ((total - between) / (n - df - 1).clip(1)).clip(1e-3 * total / n)
    linked = special.chdtrc(df, between.clip(0) / noise) < min(_LEVEL, _FALSE_LINKS / len(n))
    if not (linked := linked & (df > 1) & (n > FEWEST_ROWS * df)).any():
        return 0.0
    counts, means = counts[linked], means[linked]
    left = np.minimum(*(_left_by_rising_fit(sign * means, counts) for sign in (1, -1)))
    noise, df, between = noise[linked], df[linked], between[linked]
    if special.chdtrc(df - 1, left / noise).min() > _LEVEL / linked.sum():
        return 0.0
    weights = np.minimum((between - df * noise) / total[linked], _MOST_WEIGHT)
    return float(np.average((left - (df - 1) * noise / 2).clip(0) / between, weights=weights))


def _left_by_rising_fit(means: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each row's residual sum of squares. fit_i = max over a <= i of min over b >= i of mean_ab."""
    sums, sizes = (np.cumsum(np.c_[0 * counts[:, 0], x], axis=1) for x in (counts * means, counts))
    spans = [x[:, None, 1:] - x[:, :-1, None] for x in (sums, sizes)]
    averages, k = spans[0] / spans[1].clip(1e-9), means.shape[1]
    fit = np.array([averages[:, : i + 1, i:].min(axis=2).max(axis=1) for i in range(k)]).T
    return (counts * (means - fit) ** 2).sum(axis=1)
