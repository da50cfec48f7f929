"""Imputations that lie far outside the rows that answered: in their own values, or in another's."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gerbil.diagnostics.view import View, is_nominal
from gerbil.plan import Variable
from gerbil.plan.thresholds import FEWEST_ROWS, SAMPLE_ROWS, thinned

_FALSE_ALARMS = 0.01  # the chance of any, where answers only grow rarer toward an end
_FAR = 0.5  # observed ranges, past the end of that range


@dataclass
class Outside:
    """So many imputed rows have a value of `other` beyond the `edge` of the rows that answered."""

    variable: Variable
    other: Variable
    count: int
    edge: float
    below: bool


def rows_outside(view: View) -> Iterator[Outside]:
    """For each imputed column, the other column that has most such rows, too many for chance."""
    others = [v for v in view.partners if not is_nominal(v) and len(v.support) > 2]
    if not others:
        return
    table = np.array([v.recorded for v in others])
    for variable in view.imputed:
        answered = ~np.isnan(variable.observed)
        targets = variable.targets[~np.isnan(view.draws(variable, [0])[0])]
        if len(targets) < FEWEST_ROWS:
            continue
        seen, drawn = table[:, answered], table[:, targets]
        edges = np.array([np.fmin.reduce(seen, axis=1), np.fmax.reduce(seen, axis=1)])
        counts = np.array([drawn < edges[0, :, None], drawn > edges[1, :, None]]).sum(axis=2)
        counts[:, np.isin([v.index for v in others], [v.index for v in view.related(variable)])] = 0
        least = _FALSE_ALARMS / (counts.size * len(view.imputed))
        for side, k in np.argwhere(counts >= FEWEST_ROWS)[
            np.argsort(-counts[counts >= FEWEST_ROWS])
        ]:
            sign, count = 1 - 2 * side, int(counts[side, k])
            if _share_near_edge(sign * seen[k], sign * drawn[k]) ** count < least:
                yield Outside(variable, others[k], count, float(edges[side, k]), not side)
                break


def _share_near_edge(seen: np.ndarray, drawn: np.ndarray) -> float:
    """Of imputed rows, among those beside the lowest answers. It is near 1 where answers fade."""
    lowest = np.sort(seen[~np.isnan(seen)])[:FEWEST_ROWS]
    imputed = np.count_nonzero((drawn >= lowest[0]) & (drawn <= lowest[-1])) + 1
    return float(imputed / (imputed + np.count_nonzero(seen <= lowest[-1])))


def farthest_draw(view: View, variable: Variable) -> float | None:
    """If it lies far beyond the observed values. Under a log transform, that is on its scale."""
    if variable.discrete or not len(variable.targets):
        return None
    draws, (low, high) = view.draws(variable), variable.support[[0, -1]]
    if np.isnan(draws).all():
        return None
    ends = np.array([np.nanmin(draws), np.nanmax(draws)])
    middle = np.nanmedian(thinned(variable.observed[~np.isnan(variable.observed)], SAMPLE_ROWS))
    # A skewed column's largest value may well be passed by a multiple.
    skewed = low >= 0 and high - middle > 2 * (middle - low) and middle > 0
    reach = high * ((high / middle) ** _FAR - 1) if skewed else 0
    beyond = np.array([low - ends[0], ends[1] - high]) / np.maximum(_FAR * (high - low), [0, reach])
    return float(ends[beyond.argmax()]) if beyond.max() > 1 else None
