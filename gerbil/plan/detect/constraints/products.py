"""Products and ratios, such as a body mass index, which are sums of logs."""

import numpy as np

from gerbil.plan import spelling
from gerbil.plan.codecs import Numbers
from gerbil.plan.detect.constraints import linear
from gerbil.plan.detect.constraints.found import FEWEST_VALUES, FINE, Found
from gerbil.plan.model import Variable
from gerbil.plan.scales import rounded_up, rounding_unit
from gerbil.plan.thresholds import MISTYPED, RULE_ROWS

_MOST_FACTORS, _HIGHEST_POWER = 5, 3  # real indices are simple, and a long formula fits by chance
_LEAST_POSITIVE = 0.5  # of a column's values, since the search sees only their logs


def find(variables: list[Variable]) -> list[Found]:
    numbers = (v for v in variables if isinstance(v.codec, Numbers) and v.kind != "categorical")
    amounts = (v for v in numbers if v.support[0] >= 0 and len(v.support) >= FEWEST_VALUES)
    able = [v for v in amounts if np.mean(v.values[~np.isnan(v.values)] > 0) > _LEAST_POSITIVE]
    logs = [np.log(np.where(v.values > 0, v.values, np.nan)) for v in able]
    sets = linear.candidates(logs)
    found = (_product([able[k] for k in places], [logs[k] for k in places]) for places in sets)
    return [rule for rule in found if rule is not None]


def _product(members: list[Variable], logs: list[np.ndarray]) -> Found | None:
    if (cells := linear.jointly(logs)) is None or cells.shape[1] < RULE_ROWS + _MOST_FACTORS:
        return None
    slopes, residuals = linear.fit(cells)
    powers = np.append(slopes, -1)
    used = np.abs(powers) * cells.std(axis=1) > max(residuals.std(), 1e-9)
    if not used.all():
        kept = np.flatnonzero(used)
        return _product([members[k] for k in kept], [logs[k] for k in kept]) if used[-1] else None
    whole = np.round(powers := powers / np.abs(powers).min())
    if np.abs(powers / whole - 1).max() > 0.05 or np.abs(whole).max() > _HIGHEST_POWER:
        return None
    proportional = len(members) == 2 and whole.sum() == 0  # which the search for sums finds
    coarse = (whole @ cells).std() > FINE * (np.abs(whole) * cells.std(axis=1)).min()
    if proportional or coarse or len(members) > _MOST_FACTORS:
        return None
    values = np.array([v.values for v in members])
    values = values[:, ~np.isnan(values).any(axis=0)]
    unit_powers = np.flatnonzero(np.abs(whole) == 1)[::-1]
    tried = (_solved(members, whole / -whole[k], values, k) for k in unit_powers)
    # The column that was computed misses its formula by no more than its own rounding.
    return min(filter(None, tried), key=lambda pair: pair[0], default=(0, None))[1]


def _solved(
    members: list[Variable], powers: np.ndarray, values: np.ndarray, place: int
) -> tuple[float, Found] | None:
    """The rule that gives one member from the others, and its slack in that member's unit."""
    others = np.arange(len(members)) != place
    units = np.array([rounding_unit(column) for column in values])
    with np.errstate(all="ignore"):
        product = np.prod(values[others] ** powers[others, None], axis=0)
        halves = np.abs(powers[others]) * units[others] / 2
        rough = np.nan_to_num(halves @ (1 / values[others]), posinf=0)
        ratios = values[place] / product
    defined = np.isfinite(product)
    centre = np.median(ratios[np.isfinite(ratios) & (ratios > 0)])
    for digits in range(1, 9):
        factor = float(f"{centre:.{digits}g}")
        given = factor * product[defined]
        misses = np.abs(values[place, defined] - given)
        within = misses <= 1.05 * (units[place] / 2 + given * rough[defined]) + 2e-6 * given
        if within.mean() >= 1 - MISTYPED and abs(factor / centre - 1) < 0.01:
            break
    else:
        return None
    worst = misses[within].max()
    slack = rounded_up(worst) if worst > 1e-13 * given.max() else 0.0

    def raised(sign: int) -> list[str]:
        each = zip(members, powers, others, strict=True)
        chosen = ((v, abs(k)) for v, k, other in each if other and k * sign > 0)
        return [spelling.name(v) + f" ** {k:g}" * bool(k != 1) for v, k in chosen]

    above = [spelling.number(factor)] * (factor != 1 or not raised(1)) + raised(1)
    text = spelling.equation(
        spelling.name(members[place]), " / ".join([" * ".join(above), *raised(-1)]), slack
    )
    return worst / (units[place] or 1e-6 * given.max()), Found(text, tuple(members))
