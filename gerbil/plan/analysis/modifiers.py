"""Terms that let a predictor's effect differ where it is more often missing.

An analysis's slopes are averages over its rows. The observed cells give the average over the rows
that have them, and that is the wrong one to impute with if the effect varies with whatever drives
the blanks. So each term of an incomplete predictor is also multiplied by possible effect
modifiers: the analysis's complete predictors that clearly predict its blanks.
"""

from collections.abc import Iterator

import numpy as np

from gerbil.plan.analysis.builder import Value
from gerbil.plan.model import Variable
from gerbil.plan.scales import normal_scores
from gerbil.plan.screening import Screen
from gerbil.plan.thresholds import SHARE_FOR_BALANCE

_F_TO_ENTER, _MOST_MODIFIERS = 12.0, 2  # strict, since each multiplies all of a predictor's terms


def modified_terms(
    variable: Variable,
    stated: list[Value],
    candidates: list[Value],
    outcomes: list[Variable],
    rows: np.ndarray,
) -> Iterator[Value]:
    """`candidates` are the complete predictors' lines, and `rows` those of the values' examples."""
    if variable.missing_share < SHARE_FOR_BALANCE or variable.depth or not candidates:
        return
    # A predictor that predicts the blanks only through the outcome is no modifier.
    outcomes = [v for v in outcomes if v is not variable]
    held = [np.ones(len(rows)), *(normal_scores(v.recorded[rows]) for v in outcomes)]
    candidates = [value.standardised() for value in candidates]
    screen = Screen(np.array([*held, *(value.example for value in candidates)]))
    missed = np.isnan(variable.observed[rows]).astype(float)
    thresholds = np.r_[np.zeros(len(held)), np.full(len(candidates), _F_TO_ENTER)]
    most = len(held) + _MOST_MODIFIERS
    chosen = screen.choose(missed[None], ~variable.skipped[rows], thresholds, most)
    for modifier in (candidates[k - len(held)] for k in chosen if k >= len(held)):
        for term in stated:
            if variable.index in term.reads and not term.reads & modifier.reads:
                yield term * modifier
