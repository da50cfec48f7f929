"""Columns of replicate weights, which say nothing of a row that its own weight does not.

They are numbered columns that average out to another, and that scatter around it as replicates do.
A repeated measure beside its mean, or body weights at each visit, are not taken for them.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gerbil.plan.codecs import Numbers
from gerbil.plan.model import Plan, Variable
from gerbil.spec.declarations import named_columns

_FEWEST, _MOST_ROWS = 4, 2000
_NUMBERED = re.compile(r"(.*?)\d+(\D*)", re.DOTALL)
_WEIGHT = re.compile(r"^w$|^w_|^pw$|wt|wgt|weight|rake|rep|brr|fay|jk|bsw|boot", re.IGNORECASE)


def replicate_weights(plan: Plan) -> dict[int, str]:
    """Each with the reason. A column that the `Spec` gives a part in the model is never one."""
    numbers = [v for v in plan.variables if isinstance(v.codec, Numbers)]
    declared = {name for field, name in named_columns(plan.spec) if field != "ignore"}
    series = defaultdict(list)
    for variable in numbers:
        if variable.name not in declared and (parts := _NUMBERED.fullmatch(str(variable.name))):
            series[parts.groups()].append(variable)
    found: dict[int, str] = {}
    for members in (own for own in series.values() if len(own) >= _FEWEST):
        for base, replicates in _candidates(numbers, members):
            if _replicates(plan, base, replicates):
                reason = f"a replicate weight of {base.name!r}"
                found |= {v.index: reason for v in replicates}
                break
    return found


def _thinned(variable: Variable) -> np.ndarray:
    return variable.values[:: -(-len(variable.values) // _MOST_ROWS)]


def _candidates(
    numbers: list[Variable], members: list[Variable]
) -> Iterator[tuple[Variable, list[Variable]]]:
    """The full weight may be the series' own first column, as w0 is for w1, w2 and so on."""
    if any(not np.array_equal(v.blank, members[0].blank) for v in members):
        return
    middle, inside = np.mean([_thinned(v) for v in members], axis=0), set(members)
    if not (known := middle > 0).any():
        return
    others = [v for v in numbers if v not in inside]
    gaps = np.array([np.abs(_thinned(v) - middle)[known].mean() for v in others])
    for k in np.argsort(gaps)[:3]:
        yield others[k], members
    yield members[0], members[1:]


def _replicates(plan: Plan, base: Variable, members: list[Variable]) -> bool:
    weights, table = _thinned(base), np.array([_thinned(v) for v in members]).T
    rows = (weights > 0) & np.isfinite(weights) & np.isfinite(table).all(axis=1)
    weights, table = weights[rows], table[rows]
    if len(weights) < 2 or (_thinned(base) < 0).any() or (table < 0).mean() > 0.02:
        return False
    factors, middle = table / weights[:, None], table.mean(axis=1)
    noise = table.var(axis=1, ddof=1).mean() / len(members)
    if np.mean((middle - weights) ** 2) > 2 * noise + (0.05 * weights.mean()) ** 2:
        return False
    if np.median(np.abs(table.sum(axis=0) / weights.sum() - 1)) > 0.2:  # each has the same total
        return False
    if np.ptp(weights) and not (np.ptp(middle) and np.corrcoef(middle, weights)[0, 1] > 0.5):
        return False
    # A jackknife drops some row from each replicate. The other kinds move every weight.
    drops = np.mean([(v.values == 0)[base.values > 0].any() for v in members]) > 0.9
    # Uncalibrated factors take a few values, however many the weights do.
    few = max(len(np.unique(own.round(3))) for own in factors.T)
    if 4 * few <= min(len(np.unique(weights)), 200) and (drops or factors.std() > 0.05):
        return True
    is_named = all(_WEIGHT.search(str(v.name)) for v in (base, members[0]))
    return (is_named or base.name == plan.spec.weights) and bool(drops or factors.std() > 0.25)
