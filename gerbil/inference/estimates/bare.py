"""Estimates that come with no variance, which the bootstrap does not need."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, warn
from gerbil.inference.estimates.estimate import Estimate, from_numbers
from gerbil.inference.estimates.foreign import from_result, is_test

# A complete-data variance over the resamples' own. Missing data and clusters make it small.
_LEAST_RATIO, _MOST_RATIO = 0.02, 5


def bare_or_fitted(result: Any) -> Estimate | tuple[Any, ...]:
    """A pair or a triple stays as it is, until all resamples show what its second part is."""
    if isinstance(result, tuple) and len(result) in (2, 3) and not is_test(result):
        return result
    is_plain = isinstance(result, numbers.Real | np.ndarray | pd.Series | dict | list)
    return (
        _bare(result)
        if is_plain or (type(result) is tuple and len(result) > 3)
        else from_result(result)
    )


def from_resamples(results: Sequence[Estimate | tuple[Any, ...]]) -> list[Estimate]:
    if not all(isinstance(result, tuple) for result in results):
        return [from_result(result) for result in results]
    if not all(isinstance(part, numbers.Real) for part in results[0]):  # type: ignore[union-attr]
        estimates = [from_result(result) for result in results]
        params = [one.params for one in estimates if len(one.params) == len(estimates[0].params)]
        stated = np.median([one.cov.trace() for one in estimates])
        if stated > _MOST_RATIO * np.var(params, axis=0).sum() > 0:
            warn(
                "The second part of each result is taken as its variances, and is too large for "
                "that. If it holds more estimates, return them all in one Series."
            )
        return estimates
    first, second = np.array(results, float).T[:2]
    if not np.ptp(second):  # a variance that was made up
        return [_bare(value) for value in first]
    if second.min() >= 0 and _LEAST_RATIO < second.mean() / (first.var() or 1e-300) < _MOST_RATIO:
        return [from_result(result) for result in results]
    return [_bare(list(result)) for result in results]  # type: ignore[arg-type]


def _bare(values: Any) -> Estimate:
    if np.ndim(values) > 1:
        raise GerbilError("The estimates must be a number, or a Series, dict or list of them.")
    size = len(values) if isinstance(values, dict) else np.size(values)
    return replace(from_numbers(values, np.zeros(size)), has_variances=False)
