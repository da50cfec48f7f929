"""Donors' counts, rescaled to their recipients' expected counts.

A count's mean rises faster than a latent normal column allows, and a donor's value falls short for
the recipients with the highest means. So a donor gives its residual, scaled by how the variance
grows with the mean. That power is estimated: too large a one flattens the count's slope as a
predictor, and too small a one shortens its intervals as an outcome.
"""

import numpy as np

from gerbil.compute.newton import Point, maximise
from gerbil.plan import Variable
from gerbil.plan.thresholds import HANDFUL

CELL_POWER = 0.6  # rescaling allows for a cell's width, so cells can be large
_LARGEST_COUNT = 1e6  # since every value up to it is tallied
_SPIKE = 1.5  # a value this many times as common as both its neighbours is a heap
_ZERO_SPIKE = 2.0  # zeros are inflated at this many times what the ones and twos predict
_WIDEST_RATIO = 3.0  # of a recipient's mean to its donor's, which limits extrapolation
_MOST_STEPS = 25  # of Newton's method, which takes about six


def is_smooth_count(variable: Variable) -> bool:
    """Whether it is a count with no heap or extra zeros, which rescaling would blur."""
    if variable.kind != "count" or variable.support[-1] > _LARGEST_COUNT:
        return False
    values = variable.observed[~np.isnan(variable.observed)]
    tally = np.r_[0, np.bincount((values - values.min()).astype(np.intp)), 0, 0]
    frequency, beside = tally[1:-1], _SPIKE * np.maximum(tally[:-2], tally[2:])
    spikes = frequency - beside > 3 * np.sqrt(frequency + _SPIKE * beside)
    zeros, ones, twos = tally[1:4] + 1.0
    spikes[0] &= zeros / ones > _ZERO_SPIKE * ones / twos
    return not spikes.any()


def ceiling(variable: Variable, declared: bool) -> float:
    """An inferred count may be a score on a closed scale, like one whose top value is common."""
    top = variable.support[-1]
    return np.inf if declared and (variable.observed == top).sum() < HANDFUL else top


def rescaled(
    counts: np.ndarray,
    yhat_obs: np.ndarray,
    weights: np.ndarray,
    yhat_mis: np.ndarray,
    places: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The counts at `places`, moved from the donors' predictions to the recipients'."""
    weights = weights / weights.sum()
    mean, centre = weights @ counts, weights @ yhat_obs
    sd = np.sqrt(weights @ (yhat_obs - centre) ** 2)
    if not mean or sd < 1e-6:
        return counts[places]
    index, n = (np.r_[yhat_obs, yhat_mis] - centre) / sd, len(yhat_obs)
    line = 1 + index * (weights * counts @ index[:n]) / mean
    # These terms let the mean rise in a line, exponentially, or in between.
    design = np.column_stack([np.ones(len(index)), index, np.log(line.clip(0) + 0.25)])
    logs = (design @ _log_linear(counts, design[:n], weights)).clip(-20, 20)
    means = mean * np.exp(logs[:n])
    residuals = counts - means
    power = _log_linear(residuals**2, np.c_[np.ones(n), logs[:n]], weights / means)[1].clip(0, 2)
    ratio = np.minimum(np.exp(logs[n:] - logs[places]), _WIDEST_RATIO)
    moved = means[places] * ratio + residuals[places] * ratio ** (power / 2)
    return np.floor(moved.clip(0) + rng.random(moved.shape))


def _log_linear(values: np.ndarray, design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The Poisson regression of the values over their mean."""
    weights = weights / weights.sum()
    values = values / max(weights @ values, 1e-300)

    def at(slopes: np.ndarray) -> Point:
        fitted = np.exp(logs := (design @ slopes).clip(max=300))
        score, curvature = (weights * (values - fitted)) @ design, design.T * (weights * fitted)
        point = Point(weights @ (values * logs - fitted), score, curvature @ design)
        return point.penalised(slopes, 1e-6)

    return maximise(at, np.zeros(design.shape[1]), _MOST_STEPS)[0]
