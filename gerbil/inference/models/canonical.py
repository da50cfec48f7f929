"""Logit and Poisson likelihoods, whose canonical links make a Newton step a few passes."""

from typing import Any

import numpy as np
from scipy import special

from gerbil.compute.newton import Point


def logit_rows(index: np.ndarray, outcome: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each row's log likelihood, residual and variance, even where its chance rounds to 0 or 1."""
    odds = np.exp(-np.abs(index))  # of the less likely outcome, so they cannot overflow
    likelier = 1 / (1 + odds)
    rarer, gap = odds * likelier, np.subtract(outcome, ~np.signbit(index), dtype=float)
    return gap * index + np.log(likelier), gap + np.copysign(rarer, index), rarer * likelier


def logit(params: np.ndarray, terms: np.ndarray, outcome: np.ndarray, offset: Any = 0) -> Point:
    values, residuals, variances = logit_rows(terms @ params + offset, outcome)
    return _point(values.sum(), terms, residuals, variances)


def poisson(
    params: np.ndarray, terms: np.ndarray, outcome: np.ndarray, offset: np.ndarray
) -> Point:
    index = terms @ params + offset
    mean = np.exp(index)
    value = outcome @ index - mean.sum() - special.gammaln(outcome + 1).sum()
    return _point(value, terms, outcome - mean, mean)


def _point(value: float, terms: np.ndarray, residuals: np.ndarray, variances: np.ndarray) -> Point:
    return Point(value, residuals @ terms, (terms.T * variances) @ terms)
