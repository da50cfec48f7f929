"""Contrasts of mean expected outcomes, pooled on a scale that keeps their intervals in range."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from gerbil.errors import GerbilError, listed, warn
from gerbil.inference.estimates.each import on_each
from gerbil.inference.estimates.estimate import Estimate, Estimates, align
from gerbil.inference.margins.averages import Averages, averages
from gerbil.inference.margins.scenarios import Predictors, Scenario
from gerbil.inference.pooling.intervals import Scale
from gerbil.inference.pooling.pooled import PooledEstimates
from gerbil.inference.regression.fitting import Regression

_PLAIN, _LOG, _LOG_ODDS = Scale("plain"), Scale("log"), Scale("log odds")
_LOST = 30  # a standard error on a log scale, which only separation gives
# The scale on which each measure is a difference.
MEASURES = {"difference": _PLAIN, "ratio": _LOG, "odds_ratio": _LOG_ODDS}


@dataclass(frozen=True)
class Contrast:
    """A scenario by its place, alone or against a `base`."""

    place: int
    base: int | None = None


def contrasted(
    results: PooledEstimates,
    predictors: Predictors,
    scenarios: Sequence[Scenario],
    contrasts: Sequence[Contrast],
    names: pd.Index,
    measure: str = "difference",
) -> tuple[Estimates, list[Scale]]:
    origin, fits = results._origin, results._estimates
    regression, inner = origin.regression, MEASURES[measure]
    assert regression is not None and origin.frames is not None

    def of(frame: pd.DataFrame, number: int) -> Averages:
        fitted = fits.params[number - 1], fits.covs[number - 1]
        return averages(regression, predictors, scenarios, frame, number, fitted)

    each = on_each(origin.frames(), of)
    levels = len(each[0].values) // len(scenarios)
    values = np.array([averaged.values for averaged in each])
    is_mean = np.repeat([scenario.along is None for scenario in scenarios], levels)
    natural = _scale_of_means(regression, values[:, is_mean])
    if not inner.holds(values) or (inner == _LOG_ODDS and natural != inner):
        need = "positive means" if inner == _LOG else "a model of risks, such as 'logit'"
        raise GerbilError(f"measure={measure!r} needs {need}. Use measure='difference'.")

    def scale_of(contrast: Contrast) -> Scale:
        if contrast.base is None:
            return natural if scenarios[contrast.place].along is None else _PLAIN
        if measure != "difference":
            return Scale("log", tests=True)
        return Scale("Fisher's z", tests=True) if natural == _LOG_ODDS else _PLAIN

    unit = np.eye(len(scenarios))
    rows = [unit[c.place] - (0 if c.base is None else unit[c.base]) for c in contrasts]
    matrix = np.kron(rows, np.eye(levels))
    if regression.model.takes_levels:
        keys = [key if isinstance(names, pd.MultiIndex) else (key,) for key in names]
        pairs = [(*key, level) for key in keys for level in regression.design.outcome_levels or ()]
        names = pd.MultiIndex.from_tuples(pairs, names=[*names.names, "outcome"])
    estimates = []
    for averaged, nobs in zip(each, fits.nobs, strict=True):
        found = matrix @ inner.forward(averaged.values)
        slopes = matrix * inner.slope(averaged.values)
        if measure != "difference":
            found, slopes = np.exp(found), np.exp(found)[:, None] * slopes
        parts = np.abs(slopes @ averaged.gradient) * results.bse.to_numpy()
        df = results._df_complete(parts > 1e-6 * parts.max(axis=1, keepdims=True))
        estimates.append(Estimate(names, found, slopes @ averaged.cov @ slopes.T, df, nobs))
    scales = [scale_of(contrast) for contrast in contrasts for _ in range(levels)]
    return _pooled_on(scales, align(estimates)), scales


def _scale_of_means(regression: Regression, means: np.ndarray) -> Scale:
    model = regression.model
    if not model.takes_levels and type(model.link()) is links.Identity:
        return _PLAIN
    binary = np.isin(regression.design.matrices(regression.example)[0], (0, 1)).all()
    if (binary or isinstance(model.link(), links.Logit)) and _LOG_ODDS.holds(means):
        return _LOG_ODDS
    return _LOG if _LOG.holds(means) else _PLAIN


def _pooled_on(scales: list[Scale], estimates: Estimates) -> Estimates:
    """Estimates on their scales, brought back along the tangent at their pooled value.

    Any rule then gives the pooled value, its df and its missing information as on those scales.
    """
    errors = np.sqrt(np.einsum("kii->ik", estimates.covs))
    each = zip(scales, estimates.params.T, errors, strict=True)
    if any(lost := [s != _PLAIN and (e * s.slope(values) > _LOST).any() for s, values, e in each]):
        warn(
            f"In some imputation a mean behind {listed(estimates.names[lost])} is at the end of "
            "its range, as when a level has no events. Its pooled value is then arbitrary. Merge "
            "that level with another."
        )
    params, stretches = estimates.params.copy(), np.empty_like(estimates.params)
    for scale, values, stretch in zip(scales, params.T, stretches.T, strict=True):
        scaled = scale.forward(values)
        centre = scale.inverse(scaled.mean())
        stretch[:] = scale.slope(values) / scale.slope(centre)
        values[:] = centre + (scaled - scaled.mean()) / scale.slope(centre)
    covs = estimates.covs * stretches[:, :, None] * stretches[:, None]
    return replace(estimates, params=params, covs=covs)
