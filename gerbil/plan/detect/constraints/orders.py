"""Pairs in which one column is never below the other, though a model would often put it there."""

import numpy as np
from scipy import special

from gerbil.plan import spelling
from gerbil.plan.codecs import Numbers, Times
from gerbil.plan.detect.constraints.found import FEWEST_VALUES, FIRST_ROWS, Found
from gerbil.plan.model import Variable
from gerbil.plan.scales import normal_scores
from gerbil.plan.thresholds import FALSE_DISCOVERY, MISTYPED, thinned

_OF_EXPECTED = 0.05  # the most rows that may break an order, of those that a model would


def find(variables: list[Variable]) -> list[Found]:
    found = []
    for kind in ("numbers", "dates", "durations"):
        able = [v for v in variables if _measure(v) == kind and len(v.support) >= FEWEST_VALUES]
        if len(able) < 2:
            continue
        columns = [spelling.as_number(v)[1] for v in able]
        first = np.array([thinned(column, FIRST_ROWS) for column in columns])
        lowest, highest = np.array([(np.nanmin(c), np.nanmax(c)) for c in columns]).T
        chance = FALSE_DISCOVERY / len(able) ** 2
        for k, lesser in enumerate(able):
            overlap = (lowest < highest[k]) & (np.arange(len(able)) != k)
            for j in np.flatnonzero(overlap & ((first < first[k]).sum(axis=1) <= 3)):
                blank = len(lesser.blank) or len(able[j].blank)
                if not blank or _leaves_no_room(lesser, able[j]):
                    continue
                if _holds(columns[k], columns[j], chance, kind == "dates"):
                    text = f"{spelling.name(able[j])} >= {spelling.name(lesser)}"
                    found.append(Found(text, (lesser, able[j]), is_order=True))
    return found


def _leaves_no_room(lesser: Variable, greater: Variable) -> bool:
    """Whether, where one is blank, the other is often past anything that could be drawn for it."""
    stuck = (greater.values[lesser.blank] < lesser.low).sum()
    stuck += (lesser.values[greater.blank] > greater.high).sum()
    return isinstance(lesser.codec, Numbers) and stuck > MISTYPED * len(lesser.values)


def _measure(variable: Variable) -> str:
    if isinstance(variable.codec, Times):
        return "durations" if variable.codec.duration else "dates"
    is_numeric = isinstance(variable.codec, Numbers) and variable.kind != "categorical"
    return "numbers" if is_numeric else ""


def _holds(lesser: np.ndarray, greater: np.ndarray, chance: float, dates: bool) -> bool:
    both = ~np.isnan(lesser) & ~np.isnan(greater)
    lesser, greater = lesser[both], greater[both]
    n, broken = len(lesser), int((lesser > greater).sum())
    if broken > MISTYPED * n or (lesser < greater).sum() < 10:
        return False
    lesser, greater = thinned(lesser), thinned(greater)

    def beyond_chance(share: float) -> bool:
        return broken <= _OF_EXPECTED * n * share and special.pdtr(broken, n * share) < chance

    if not beyond_chance(np.searchsorted(np.sort(greater), lesser).mean() / len(greater)):
        return False
    # Dates that keep an order do so for a reason. Numbers can by being close, and a little apart.
    if dates:
        return True
    scores = normal_scores(lesser), normal_scores(greater)
    size = np.linalg.norm(scores[0]) * np.linalg.norm(scores[1])
    link = scores[0] @ scores[1] / max(size, 1e-9)
    return beyond_chance(_share_broken(lesser, greater, min(link, 1 - 1e-9)))


def _share_broken(lesser: np.ndarray, greater: np.ndarray, link: float) -> float:
    """Under a normal copula with these margins, and this correlation."""
    edges = special.ndtri(np.searchsorted(np.sort(greater), lesser) / len(greater))
    return float(special.ndtr((edges - link * normal_scores(lesser)) / np.sqrt(1 - link**2)).mean())


def without_implied(found: list[Found]) -> list[Found]:
    """An order goes if two others chain into it."""
    orders = {rule.members for rule in found if rule.is_order}
    middles = {v for pair in orders for v in pair}

    def implied(lesser: Variable, greater: Variable) -> bool:
        return any((lesser, v) in orders and (v, greater) in orders for v in middles)

    return [rule for rule in found if not (rule.is_order and implied(*rule.members))]
