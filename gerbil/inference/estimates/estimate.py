"""Each data set's estimates, aligned by term name."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed


@dataclass(frozen=True)
class Components:
    """A mixed model's variances in one data set. A correlation is held as its odds."""

    names: list[str]
    values: np.ndarray
    errors: np.ndarray
    df: np.ndarray  # of a chi-square that the value plus its floor would follow
    is_odds: np.ndarray


@dataclass
class Estimate:
    """From one data set."""

    names: pd.Index
    params: np.ndarray
    cov: np.ndarray
    df: Any = np.inf  # a number, or one for each term
    nobs: float = np.nan
    rsquared: float = np.nan
    components: Components | None = None  # of a mixed model
    rsquared_adj: float = np.nan
    aic: float = np.nan
    bic: float = np.nan
    has_covariances: bool = True  # False where only the diagonal of `cov` is known
    has_variances: bool = True  # False where `cov` is zero, for want of any

    def times(self, unit: float) -> "Estimate":
        return replace(self, params=self.params * unit, cov=self.cov * unit**2)


@dataclass
class Estimates:
    names: pd.Index
    params: np.ndarray
    covs: np.ndarray
    df_complete: np.ndarray
    nobs: np.ndarray
    rsquared: np.ndarray
    components: list[Components]
    rsquared_adj: np.ndarray
    aic: np.ndarray
    bic: np.ndarray
    has_covariances: bool
    has_variances: bool = True

    @property
    def labels(self) -> list[str]:
        """One string for each term."""
        return [":".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in self.names]


def criteria(log_likelihood: float, size: int, n: float) -> tuple[float, float]:
    """AIC and BIC, for `size` parameters."""
    return 2 * size - 2 * log_likelihood, np.log(n) * size - 2 * log_likelihood


def from_numbers(params: Any, cov: Any) -> Estimate:
    """From a number, array, Series or dict, with a covariance matrix or the variances alone."""
    if isinstance(params, dict):
        params = pd.Series(params)
    if isinstance(cov, dict):
        cov = pd.Series(cov)
    try:
        values = np.atleast_1d(np.asarray(params, float))
        names = params.index if isinstance(params, pd.Series) else pd.RangeIndex(len(values))
        labelled = isinstance(params, pd.Series) and isinstance(cov, pd.Series | pd.DataFrame)
        if labelled and not cov.index.equals(names):
            cov = cov.loc[names] if isinstance(cov, pd.Series) else cov.loc[names, names]
        matrix = np.atleast_1d(np.asarray(cov, float))
    except (TypeError, ValueError, KeyError) as error:
        raise GerbilError(
            f"Estimates and variances must be numbers with the same labels: {error}"
        ) from None
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if values.ndim != 1 or matrix.shape != (len(values), len(values)):
        raise GerbilError(
            f"Estimates of shape {values.shape} do not fit variances of shape {np.shape(cov)}. "
            "Give a vector with its covariance matrix, or with a variance for each entry."
        )
    return Estimate(names, values, matrix)


def align(estimates: Sequence[Estimate]) -> Estimates:
    names = estimates[0].names
    params, covs, dfs = [], [], []
    for number, one in enumerate(estimates, 1):
        order = np.arange(len(names))
        if not one.names.equals(names):
            absent = [name for name in names if name not in one.names]
            if odd := absent + [name for name in one.names if name not in names]:
                raise GerbilError(
                    f"The term {listed(odd)} is in only one of imputations 1 and {number}. A rare "
                    "level may be absent from one of them: merge it with another level."
                )
            order = one.names.get_indexer(names)
        params.append(one.params[order])
        covs.append(one.cov[np.ix_(order, order)])
        dfs.append(np.broadcast_to(one.df, len(names))[order])
        variances = covs[-1].diagonal()
        bad = ~np.isfinite(params[-1]) | ~np.isfinite(variances) | (variances < 0)
        if bad.any():
            raise GerbilError(
                f"In imputation {number} the estimate or variance of {listed(names[bad])} is not a "
                "usable number. Simplify the model, or merge rare levels."
            )
    df_complete = np.min(dfs, axis=0).astype(float)
    if not (df_complete > 0).all():
        raise GerbilError("The model leaves no degrees of freedom. Use fewer terms or more rows.")
    return Estimates(
        names,
        np.array(params),
        np.array(covs),
        df_complete,
        components=[one.components for one in estimates if one.components is not None],
        has_covariances=all(one.has_covariances for one in estimates),
        has_variances=all(one.has_variances for one in estimates),
        **{
            name: np.array([getattr(one, name) for one in estimates], float)
            for name in ("nobs", "rsquared", "rsquared_adj", "aic", "bic")
        },
    )
