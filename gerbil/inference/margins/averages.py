"""Mean expected outcomes in one data set, with their covariance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gerbil.inference.margins.scenarios import Predictors, Scenario
from gerbil.inference.models import design_based
from gerbil.inference.models.base import Adapter
from gerbil.inference.regression.fitting import Regression
from gerbil.inference.survey.replicates import ReplicatedSample

Parts = list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Averages:
    """For each scenario, and within it each level of an outcome that has levels."""

    values: np.ndarray
    gradient: np.ndarray  # in the model's parameters
    cov: np.ndarray


def averages(
    regression: Regression,
    predictors: Predictors,
    scenarios: Sequence[Scenario],
    frame: pd.DataFrame,
    number: int,
    fitted: tuple[np.ndarray, np.ndarray],
) -> Averages:
    """`fitted` is this data set's parameters and their covariance.

    With no design the rows are taken as fixed. Under one, their own sampling counts too.
    """
    (data, mask), (params, cov), model = regression.data(frame, number), fitted, regression.model
    used, rows, sample = frame[mask], np.flatnonzero(mask), regression.sample(frame)
    counts = data.rows.get("freq_weights", np.ones(len(rows)))
    counts = counts * data.outcome.sum(axis=1) if data.outcome.ndim > 1 else counts  # of trials
    weights = counts if sample is None else counts * sample.weights[rows]
    shares, offset = weights / weights.sum(), data.offset
    moves = None if sample is None else design_based.solve(model, data, sample, rows).moves
    values, gradients, deviations = [], [], []
    for scenario in scenarios:
        parts = predictors.parts(scenario, used)
        each = _expected(model, params, parts, offset)
        values.append(shares @ each)
        slopes = [_gradient(model, params, terms, offset, shares * by) for terms, by in parts]
        gradients.append(np.sum(slopes, axis=0))
        if isinstance(sample, ReplicatedSample) and moves is not None:
            replicates = zip(moves, sample.replicates[rows].T * counts, strict=True)
            deviations.append(
                [w @ _expected(model, p, parts, offset) / w.sum() for p, w in replicates]
            )
        elif moves is not None:
            deviations.append(shares[:, None] * (each - values[-1]) + moves @ gradients[-1].T)
    found, gradient = np.concatenate(values), np.vstack(gradients)
    if sample is None:
        return Averages(found, gradient, gradient @ cov @ gradient.T)
    about = found if isinstance(sample, ReplicatedSample) else rows
    return Averages(found, gradient, sample.covariance(np.hstack(deviations), about))


def _expected(model: Adapter, params: np.ndarray, parts: Parts, offset: np.ndarray) -> np.ndarray:
    """As [row, level]."""

    def of(terms: np.ndarray) -> np.ndarray:
        if model.takes_levels:
            return model.probabilities(params, terms, offset)
        return model.link().inverse(terms @ params[: terms.shape[1]] + offset)[:, None]

    return np.sum([of(terms) * multiples[:, None] for terms, multiples in parts], axis=0)


def _gradient(
    model: Adapter, params: np.ndarray, terms: np.ndarray, offset: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    if model.takes_levels:
        return model.gradients(params, terms, offset, weights)
    size = terms.shape[1]
    slopes = model.link().inverse_deriv(terms @ params[:size] + offset)
    return np.pad((weights * slopes) @ terms, (0, len(params) - size))[None]
