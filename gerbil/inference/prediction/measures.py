"""Discrimination, accuracy and calibration of held-out predictions, with each row's influence.

Rows are compared only within their fold, since a fold's predictions share its training rows' level.
The errors start from taking the predictions as given (LeDell, Petersen and van der Laan 2015). But
each of two folds trains the other's model, so the part due to the slopes' noise counts twice.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from gerbil.compute.newton import maximise
from gerbil.inference.models.partial_likelihood import PartialLikelihood, RiskSets
from gerbil.inference.pooling.intervals import Scale, critical

_PAIRS_AT_ONCE = 4_000_000  # which bounds the memory
Measure = tuple[float, np.ndarray]  # an estimate, and each row's influence on it


@dataclass(frozen=True)
class HeldOut:
    """The rows that have an outcome. With a `status` it is a time, and a hazard is predicted."""

    outcome: np.ndarray
    predicted: np.ndarray
    folds: np.ndarray
    units: np.ndarray  # which are independent of each other
    family: Any
    status: np.ndarray | None = None
    noise: float = 0.0  # the share of the predictions' variance that is the slopes' sampling error


def concordance(rows: HeldOut) -> Measure:
    """Of the pairs whose order is known, the share that is predicted. A tie counts a half."""
    agreeing, pairs = np.zeros((2, len(rows.outcome)))
    died = rows.outcome == 1 if rows.status is None else rows.status
    time = np.zeros(len(died)) if rows.status is None else rows.outcome
    for fold in (np.flatnonzero(rows.folds == k) for k in np.unique(rows.folds)):
        cases = fold[died[fold]]
        for part in np.array_split(cases, len(cases) * len(fold) // _PAIRS_AT_ONCE + 1):
            gaps = time[fold] - time[part, None]
            ordered = (gaps > 0) | ((gaps == 0) & ~died[fold])
            scores = ordered * (1 + np.sign(rows.predicted[part, None] - rows.predicted[fold])) / 2
            for sums, table in ((agreeing, scores), (pairs, ordered)):
                sums[part] += table.sum(axis=1)
                sums[fold] += table.sum(axis=0)
    share = agreeing.sum() / (pairs.sum() or np.nan)
    return share, 2 * (agreeing - share * pairs) / (pairs.sum() or np.nan)


def _brier(rows: HeldOut) -> Measure:
    squares = (rows.outcome - rows.predicted) ** 2
    return squares.mean(), (squares - squares.mean()) / len(squares)


def _r_squared(rows: HeldOut) -> Measure:
    errors, spread = (rows.outcome - rows.predicted) ** 2, (rows.outcome - rows.outcome.mean()) ** 2
    left = errors.sum() / spread.sum()
    return 1 - left, (left * spread - errors) / spread.sum()


def _last_coefficient(rows: HeldOut, terms: np.ndarray, offset: np.ndarray | None) -> Measure:
    fit = GLM(rows.outcome, terms, rows.family, offset).fit()
    scores = fit.model.score_obs(fit.params, scale=1)
    return fit.params[-1], scores @ fit.normalized_cov_params[-1]


def _cox_slope(rows: HeldOut, index: np.ndarray) -> Measure:
    assert rows.status is not None
    n = len(index)
    sets = RiskSets(rows.outcome, rows.status, np.full(n, -np.inf), rows.folds, True)
    partial = PartialLikelihood(sets, index[:, None], np.zeros(n), np.ones(n))
    slope, point, _ = maximise(partial.at, np.zeros(1), 50)
    return slope[0], partial.scores(slope)[:, 0] / point.information[0, 0]


def _measures(rows: HeldOut) -> Iterator[tuple[str, str, Measure]]:
    """Each with the scale of its interval."""
    is_binary, n = isinstance(rows.family, families.Binomial), len(rows.outcome)
    if is_binary or rows.status is not None:
        yield "AUC" if is_binary else "C index", "log odds", concordance(rows)
    index = np.log(rows.predicted) if rows.family is None else rows.family.link(rows.predicted)
    if rows.status is None:
        yield (
            ("Brier score", "log", _brier(rows))
            if is_binary
            else ("R-squared", "plain", _r_squared(rows))
        )
        yield "calibration intercept", "plain", _last_coefficient(rows, np.ones((n, 1)), index)
    slope: Measure = np.nan, np.full(n, np.nan)
    if pd.Series(index).groupby(rows.folds).std().max() > 1e-9:
        terms = np.c_[rows.folds[:, None] == np.unique(rows.folds), index]
        slope = (
            _last_coefficient(rows, terms, None) if rows.status is None else _cox_slope(rows, index)
        )
    yield "calibration slope", "plain", slope


def measured(rows: HeldOut, alpha: float) -> pd.DataFrame:
    table, units = {}, pd.factorize(rows.units)[0]
    count = units.max() + 1
    for name, scale, (estimate, influence) in _measures(rows):
        error = np.sqrt(np.square(np.bincount(units, influence)).sum() * count / (count - 1))
        error *= 1 if name in ("Brier score", "calibration intercept") else np.sqrt(1 + rows.noise)
        reach, on = error * critical(np.array(count - 1), alpha), Scale(scale)
        ends = (
            on.ends(estimate, reach)
            if on.holds(np.array(estimate))
            else estimate + reach * np.r_[-1, 1]
        )
        table[name] = [estimate, error, *ends]
    return pd.DataFrame(table, ["estimate", "std_error", "lower", "upper"]).T
