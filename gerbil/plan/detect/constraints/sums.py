"""Linear relations: copies on another scale, and sums that hold exactly or up to rounding."""

from collections.abc import Collection

import numpy as np

from gerbil.plan import spelling
from gerbil.plan.codecs import Numbers
from gerbil.plan.detect.constraints import linear
from gerbil.plan.detect.constraints.found import FINE, Found
from gerbil.plan.model import Copy, Variable
from gerbil.plan.scales import rounded_up, rounding_unit
from gerbil.plan.thresholds import MISTYPED, RULE_ROWS

_EXACT = 1e-6  # of a column's range: float32 columns hold a relation no better
_LARGEST_WEIGHT = 12  # as for years and months: larger whole weights fit by chance
_SEARCHED = 10_000  # rows, which is at least as many as `linear.candidates` reads


def find(variables: list[Variable], gates: Collection[Variable]) -> tuple[list[Copy], list[Found]]:
    numbers = {v: _numbers(v) for v in variables}
    copies, found, seen = list[Copy](), list[Found](), set[frozenset[Variable]]()
    for places in linear.candidates([values for _, values in numbers.values()]):
        members = _needed([variables[k] for k in places], numbers)
        is_copied = any(pair.copy == v.index for pair in copies for v in members)
        if len(members) < 2 or frozenset(members) in seen or is_copied:
            continue
        seen.add(frozenset(members))
        if len(members) == 2 and not set(members) & set(gates) and (pair := _as_copy(*members)):
            if any(np.isnan(v.values).any() for v in members):
                copies.append(pair)
        elif all(map(spelling.can_be_named, members)):
            found += _sum(members, [numbers[v] for v in members])
    return copies, found + _totals_of_the_answered(variables, seen)


def _numbers(variable: Variable) -> tuple[str, np.ndarray]:
    is_named = spelling.can_be_named(variable)
    return spelling.as_number(variable) if is_named else ("", variable.values)


def _needed(
    members: list[Variable], numbers: dict[Variable, tuple[str, np.ndarray]]
) -> list[Variable]:
    """Without those that a search picked up on its way, and that explain next to nothing."""
    if (cells := linear.jointly([numbers[v][1] for v in members])) is None:
        return []
    slopes, residuals = linear.fit(cells)
    parts = np.abs(slopes) * cells[:-1].std(axis=1)
    idle = parts < max(residuals.std(), _EXACT * np.ptp(cells[-1]))
    if not idle.any():
        return members
    return _needed([v for v, out in zip(members, [*idle, False], strict=True) if not out], numbers)


def _as_copy(source: Variable, copy: Variable) -> Copy | None:
    if (cells := linear.jointly([source.values, copy.values])) is None:
        return None
    (slope,), residuals = linear.fit(cells)
    if np.abs(residuals).max() > _EXACT * np.ptp(cells[1]):
        return None
    slope = round(slope) if abs(slope - round(slope)) < _EXACT * abs(slope) else slope
    intercept = float(np.median(cells[1] - slope * cells[0]))
    if copy.whole and (not source.whole or abs(slope) < 1):
        return Copy(copy.index, source.index, line=(-intercept / slope, 1 / slope))
    return Copy(source.index, copy.index, line=(intercept, float(slope)))


def _sum(members: list[Variable], numbers: list[tuple[str, np.ndarray]]) -> list[Found]:
    """The relation, if the rows hold it exactly, or to within what rounding its terms can do."""
    if (cells := linear.jointly([values for _, values in numbers])) is None:
        return []
    slopes, residuals = linear.fit(cells)
    weights, size = np.append(slopes, -1), np.ptp(cells[-1])
    exact = np.abs(residuals).max() <= _EXACT * size
    simple = np.round(weights / np.abs(weights).min(), 0 if len(members) > 2 else 12)
    near = np.abs(weights / np.abs(weights).min() / simple - 1).max() < (1e-5 if exact else 0.1)
    if len(members) > 2 and near and np.abs(simple).max() <= max(_LARGEST_WEIGHT, len(members)):
        weights = simple
    elif len(members) > 2 and not exact:
        return []
    total = _total(weights, cells)
    if total is not None:
        weights = weights / -weights[total]
    weights = weights * (np.sign(weights[0]) if total is None else 1)
    digits = 12 if exact else 5
    whole = np.abs(weights * len(members) * (len(members) - 1)) % 1 < 1e-9
    weights = np.where(whole, weights, [float(f"{weight:.{digits}g}") for weight in weights])
    units = np.array([rounding_unit(column) for column in cells])
    bound = np.abs(weights) @ units / 2
    constant = _roundest(weights @ cells, bound / 4 if not exact else _EXACT * size)
    misses = np.abs(weights @ cells - constant)
    allowed = np.sort(misses)[-1 - int(MISTYPED * len(misses))]
    if not exact:
        misses = misses[misses <= max(bound, allowed) * (1 + 1e-6)]
        least = (np.abs(weights) * cells.std(axis=1)).min()
        coarse = np.sqrt(np.mean(misses**2)) > FINE * least
        is_loose = coarse or allowed > 1.05 * bound + _EXACT * size
        if is_loose or len(misses) < len(members) + RULE_ROWS:
            return []
    slack = rounded_up(misses.max()) if misses.max() > 1e-13 * np.abs(cells).max() else 0.0
    text = _text([term for term, _ in numbers], weights, constant, total, slack)
    return [Found(text, tuple(members))]


def _total(weights: np.ndarray, cells: np.ndarray) -> int | None:
    """The term that is the only one of its sign. Of two, it is the coarser."""
    if len(weights) == 2:
        return int(np.argmin([len(np.unique(column)) for column in cells[::-1]]) == 0)
    signs = np.sign(weights)
    return next((k for k, sign in enumerate(signs) if (signs == sign).sum() == 1), None)


def _roundest(sums: np.ndarray, slack: float) -> float:
    centre = float(np.median(sums))
    tried = (round(centre, digits) for digits in range(-2, 13))
    return next((value for value in tried if abs(value - centre) <= slack), centre) + 0.0


def _text(
    terms: list[str], weights: np.ndarray, constant: float, total: int | None, slack: float
) -> str:
    """Of weights @ terms = constant."""
    if total is None:
        return spelling.equation(spelling.linear(terms, weights), spelling.number(constant), slack)
    parts, weights = [t for k, t in enumerate(terms) if k != total], np.delete(weights, total)
    right = spelling.linear(parts, weights, -constant)
    if len(parts) > 1 and not constant and np.allclose(weights, 1 / len(parts), 1e-4):
        right = f"({' + '.join(parts)}) / {len(parts)}"
    return spelling.equation(terms[total], right, slack)


def _totals_of_the_answered(
    variables: list[Variable], seen: set[frozenset[Variable]]
) -> list[Found]:
    """Where few rows answer every item, a sum that skipped blanks still shows in all of them."""
    plain = [v for v in variables if isinstance(v.codec, Numbers) and spelling.can_be_named(v)]
    if len(plain) < 3 or len(plain[0].values) < len(plain) + RULE_ROWS:
        return []
    found = []
    for places in linear.candidates([np.nan_to_num(v.values[:_SEARCHED]) for v in plain]):
        members = [plain[k] for k in places]
        cells = linear.jointly([np.nan_to_num(v.values) for v in members])
        if len(members) < 3 or cells is None or any(known <= set(members) for known in seen):
            continue
        weights = np.append(linear.fit(cells)[0], -1)
        is_plain = np.abs(np.abs(weights) - 1).max() < 1e-5
        if is_plain and (total := _total(weights, cells)) is not None:
            weights = (weights / -weights[total]).round()
            if np.abs(weights @ cells).max() <= _EXACT * np.ptp(cells[total]):
                terms = [spelling.name(v) for v in members]
                found.append(Found(_text(terms, weights, 0.0, total, 0.0), tuple(members)))
    return found
