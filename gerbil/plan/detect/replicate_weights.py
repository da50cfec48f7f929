"""Columns of replicate weights, which say nothing of a row that its own weight does not.

They are a series that averages out to another column, and scatters around it as replicates do.
A repeated measure beside its mean, or body weights at each visit, are not taken for them.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gerbil.plan.codecs import Numbers
from gerbil.plan.model import Plan, Variable
from gerbil.plan.names import guess_note, has_word
from gerbil.plan.thresholds import SCREENED_ROWS, thinned
from gerbil.spec.declarations import named_columns

_FEWEST = 4  # the smallest balanced set of half-samples
_NUMBERED = re.compile(r"(.*?)\d+(\D*)", re.DOTALL)
_WEIGHT = (
    r"p?w|wt\w*|\w*(wtp?|weights?|wgt\w*)|raked?|rep(l|licate|w)?|brr|fay|jk\w?|bsw|boot(strap)?"
)


def replicate_weights(plan: Plan) -> Iterator[Variable]:
    """Each with the reason. A column that the `Spec` gives a part in the model is never one."""
    numbers = [v for v in plan.variables if isinstance(v.codec, Numbers)]
    declared = {name for field, name in named_columns(plan.spec) if field != "ignore"}
    free, found = [v for v in numbers if v.name not in declared], set[Variable]()
    for by_name, series in ((False, _in_proportion(free)), (True, _numbered(free))):
        for members in (members for members in series if len(members) >= _FEWEST):
            candidates = _candidates(numbers, members) if set(members) - found else ()
            for base, replicates in candidates:
                if _replicates(plan, base, replicates, by_name):
                    new = [v for v in replicates if v not in found]
                    found.update(new)
                    yield from _explained(plan, base, new, by_name)
                    break


def _explained(
    plan: Plan, base: Variable, replicates: list[Variable], by_name: bool
) -> list[Variable]:
    names = [v.name for v in replicates]
    replicates = [v.because(f"a replicate weight of {base.name!r}") for v in replicates]
    if by_name and plan.has_blanks and not set(names) <= set(plan.spec.ignore):
        guess = (
            f"by their names, the {len(names)} columns from it to {names[-1]!r} are taken as "
            f"replicate weights of {base.name!r}, so they stay out of the model"
        )
        refusing = f"types={dict.fromkeys(names, 'continuous')!r}"
        replicates[0] = replicates[0].noted(guess_note(guess, f"ignore={names!r}", refusing))
    return replicates


def _in_proportion(numbers: list[Variable]) -> list[list[Variable]]:
    """Runs of columns, each of which is the one before it times a few different factors."""
    runs = [numbers[:1]]
    for before, variable in itertools.pairwise(numbers):
        with np.errstate(all="ignore"):
            factors = (_thinned(variable) / _thinned(before)).round(3)
        if 2 * len(np.unique(factors)) > len(np.unique(_thinned(variable))):
            runs.append([])
        runs[-1].append(variable)
    return runs


def _numbered(numbers: list[Variable]) -> list[list[Variable]]:
    series = defaultdict(list)
    for variable in numbers:
        if parts := _NUMBERED.fullmatch(str(variable.name)):
            series[parts.groups()].append(variable)
    return list(series.values())


def _thinned(variable: Variable) -> np.ndarray:
    return thinned(variable.values, SCREENED_ROWS)


def _candidates(
    numbers: list[Variable], members: list[Variable]
) -> Iterator[tuple[Variable, list[Variable]]]:
    """The full weight may be in the series, as w0 is among w1, w2 and so on."""
    if any(not np.array_equal(v.blank, members[0].blank) for v in members):
        return
    middle = np.mean([_thinned(v) for v in members], axis=0)
    if not (known := middle > 0).any():
        return
    others = [v for v in numbers if v not in members]
    gaps = np.array([np.abs(_thinned(v) - middle)[known].mean() for v in others])
    for k in np.argsort(gaps, kind="stable")[:3]:
        yield others[k], members
    yield members[0], members[1:]


def _replicates(plan: Plan, base: Variable, members: list[Variable], by_name: bool) -> bool:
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
    few = max(len(np.unique(column.round(3))) for column in factors.T)
    if 4 * few <= min(len(np.unique(weights)), 200) and (drops or factors.std() > 0.05):
        return True
    is_named = all(has_word(v.name, _WEIGHT) for v in (base, members[0]))
    is_weight = by_name and (is_named or base.name == plan.spec.weights)
    return is_weight and bool(drops or factors.std() > 0.25)
