"""Functions of the coefficients: by the delta method within each data set, and then pooled."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gerbil.errors import GerbilError, listed, suggestion
from gerbil.inference.estimates.estimate import Estimate, Estimates, align
from gerbil.inference.pooling.origin import Origin
from gerbil.inference.pooling.pooled import PooledEstimates

Function = Callable[[pd.Series], Any]
_STEP = 1e-4  # standard errors: the central difference's own error is then about 1e-8


def derived(results: PooledEstimates, function: Function) -> tuple[Estimates, Origin]:
    if not callable(function):
        raise GerbilError("derive needs a function, such as lambda b: b['x'] / b['z'].")
    old, each = results._estimates, []
    steps = _STEP * np.where(results.bse > 0, results.bse, np.abs(results.params) + 1)
    for k, (params, cov) in enumerate(zip(old.params, old.covs, strict=True)):
        where = f"the estimates of imputation {k + 1}"
        value = _evaluated(function, old.names, params, where)
        above, below = (
            np.array([_evaluated(function, old.names, params + move, where) for move in moves])
            for moves in (np.diag(steps), -np.diag(steps))
        )
        gradient = (above - below).T / (2 * steps)
        results._check_covariances(int((gradient != 0).sum(axis=1).max()))
        df = results._df_complete(gradient)
        each.append(
            Estimate(value.index, value.to_numpy(), gradient @ cov @ gradient.T, df, old.nobs[k])
        )
    estimates = align(each)
    estimates.has_covariances, estimates.has_variances = old.has_covariances, old.has_variances
    origin = results._origin
    notes = ["Errors are by the delta method within each imputation.", *origin.notes]
    return estimates, Origin("Pooled Derived Estimates", origin.facts, notes)


def simulated(
    results: PooledEstimates, function: Function, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The function at draws from the pooled estimates' t distributions, as [draw, value]."""
    sizes, axes = np.linalg.eigh(results._variances.total)
    normal = rng.standard_normal((count, len(sizes))) @ (axes * np.sqrt(sizes.clip(0))).T
    df = results.df.to_numpy().clip(max=1e6)
    draws = results.params.to_numpy() + normal * np.sqrt(
        df / special.chdtri(df, rng.random((count, 1)))
    )
    names, where = results.params.index, "a Monte Carlo draw"
    return np.array([_evaluated(function, names, draw, where).to_numpy() for draw in draws])


def _evaluated(function: Function, names: pd.Index, params: np.ndarray, where: str) -> pd.Series:
    try:
        with np.errstate(all="ignore"):
            value = function(pd.Series(params, names, copy=True))
        values = pd.Series(
            value if np.ndim(value) or isinstance(value, dict) else {"derived": value}, dtype=float
        )
    except KeyError as error:
        term = error.args[0] if error.args else None
        raise GerbilError(f"There is no term {term!r}. {suggestion(term, names)}") from None
    except Exception as error:
        raise GerbilError(
            f"The function failed on {where}: {type(error).__name__}: {error}. It must take a "
            "Series of coefficients, and return a number, or a Series or dict of them."
        ) from error
    if not np.isfinite(values.to_numpy()).all():
        bad = listed(values.index[~np.isfinite(values)])
        raise GerbilError(
            f"The value {bad} is infinite or undefined at {where}. Use a function that is defined "
            "wherever the coefficients may lie."
        )
    return values
