"""How the chance that an open gate's children are blank depends on the other columns."""

import weakref

import numpy as np
from scipy import special

from gerbil.compute.newton import Point, maximise
from gerbil.plan.model import Plan, Variable
from gerbil.plan.scales import normal_scores
from gerbil.plan.screening import Screen, entry_threshold
from gerbil.plan.thresholds import REGRESSION_ROWS, RULE_ROWS, thinned

_MOST_TERMS = 5  # the strongest reasons for a blank; weaker ones hardly move a gate
_STEP = 0.05  # to which log odds are rounded, so that a draw's cost does not grow with the rows
_fitted: weakref.WeakKeyDictionary[Plan, dict[int, np.ndarray | None]] = weakref.WeakKeyDictionary()


def blank_log_odds(
    plan: Plan, child: Variable, unsettled: np.ndarray, answered: np.ndarray
) -> np.ndarray | None:
    """Of each row, less their mean where the gate is `unsettled`; or None if they do not vary."""
    known = _fitted.setdefault(plan, {})
    if child.index not in known:
        known[child.index] = _regression(plan, child, unsettled, answered)
    return known[child.index]


def _regression(
    plan: Plan, child: Variable, unsettled: np.ndarray, answered: np.ndarray
) -> np.ndarray | None:
    assert child.condition is not None
    rows = thinned(
        np.flatnonzero(plan.evaluate(child.condition, plan.table()) == 1), REGRESSION_ROWS
    )
    blank = ~answered[rows]
    if min((unsettled & answered).sum(), blank.sum(), (~blank).sum()) < RULE_ROWS:
        return None
    tied = {*plan.rules, *plan.ancestors(child)}
    free = [v for v in plan.variables if v.modelled and v not in tied and v.kind != "categorical"]
    terms = np.array([np.ones(len(rows)), *(normal_scores(v.recorded[rows]) for v in free)])
    thresholds = np.r_[0, np.full(len(free), entry_threshold(0, len(terms), len(rows)))]
    everyone = np.ones(len(rows), bool)
    chosen = Screen(terms).choose(blank[None] * 1.0, everyone, thresholds, 1 + _MOST_TERMS)[1:]
    if not len(chosen):
        return None
    design = np.array([np.ones(plan.n), *(normal_scores(free[k - 1].recorded) for k in chosen)]).T
    x = design[rows]

    def at(slopes: np.ndarray) -> Point:
        chances = special.expit(index := x @ slopes)
        height = special.log_expit(np.where(blank, index, -index)).sum()
        curvature = (x.T * chances * (1 - chances)) @ x
        return Point(height, (blank - chances) @ x, curvature).penalised(slopes, 1.0)

    log_odds = design @ maximise(at, np.zeros(x.shape[1]), 25)[0]
    return _STEP * np.round((log_odds - log_odds[unsettled].mean()) / _STEP)


def draw_rate(offsets: np.ndarray, blank: np.ndarray, rng: np.random.Generator) -> float:
    """r, where logit P(blank) = logit r + offset, from its posterior under a uniform prior."""
    levels, places = np.unique(np.r_[offsets, 0, 0], return_inverse=True)
    blanks, counts = np.bincount(places, np.r_[blank, 1, 0]), np.bincount(places)
    centre, reach = special.logit(blanks.sum() / counts.sum()), 10.0
    for _ in range(2):  # a grid, and a finer one around its best point
        grid = centre + reach * np.linspace(-1, 1, 401)
        index = grid[:, None] + levels
        heights = special.log_expit(index) @ blanks + special.log_expit(-index) @ (counts - blanks)
        centre, chances = grid[heights.argmax()], special.expit(index[heights.argmax()])
        reach = min(reach, 0.05 + 7 / np.sqrt(counts @ (chances * (1 - chances))))
    return float(special.expit(grid[np.argmax(heights + rng.gumbel(size=len(grid)))]))
