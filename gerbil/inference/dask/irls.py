"""A generalised linear model's sums over some rows, and the fit that such sums lead to."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families

_TOLERANCE, _HALVINGS = 1e-9, 30  # of a step's squared length, in standard errors
_Side = tuple[np.ndarray, np.ndarray, np.ndarray]  # an event's log chance, its slope, and its bend


@dataclass(frozen=True)
class Rows:
    terms: np.ndarray
    outcome: np.ndarray
    offset: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Sums:
    """With a dispersion of one."""

    n: int
    deviance: float
    pearson: float
    log_likelihood: float
    score: np.ndarray
    expected: np.ndarray  # information
    observed: np.ndarray
    meat: np.ndarray

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


def sums_at(rows: Rows, family: Any, params: np.ndarray | None) -> Sums:
    """With no `params`, the score is that of the first working response, from zero."""
    x, y, link = rows.terms, rows.outcome, family.link
    if not len(y):
        return Sums(0, 0.0, 0.0, 0.0, np.zeros(x.shape[1]), *np.zeros((3, x.shape[1], x.shape[1])))
    with np.errstate(all="ignore"):
        if params is not None and isinstance(family, families.Binomial) and type(link) in _SIDES:
            return _binary_sums(rows, _SIDES[type(link)], x @ params + rows.offset)
        mean = family.starting_mu(y) if params is None else link.inverse(x @ params + rows.offset)
        if params is None and isinstance(family, families.Poisson | families.NegativeBinomial):
            mean = mean.clip(0.1)  # these rows may all be zero
        slope, variance = link.deriv(mean), family.variance(mean)
        weights, residuals = rows.weights / (variance * slope**2), (y - mean) * slope
        bend = link.deriv2(mean) / slope + family.variance.deriv(mean) / variance
        scores = weights * (residuals + (link(mean) - rows.offset if params is None else 0))
        return Sums(
            len(y),
            family.deviance(y, mean, rows.weights),
            float(weights @ residuals**2),
            family.loglike(y, mean, rows.weights),
            scores @ x,
            (x.T * weights) @ x,
            (x.T * (weights * (1 + (y - mean) * bend))) @ x,
            (x.T * scores**2) @ x,
        )


def _logit_side(linear: np.ndarray) -> _Side:
    other = special.expit(-linear)
    return special.log_expit(linear), other, other * special.expit(linear)


def _probit_side(linear: np.ndarray) -> _Side:
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-linear / np.sqrt(2))
    return special.log_ndtr(linear), hazard, hazard * (hazard + linear)


_SIDES = {families.links.Logit: _logit_side, families.links.Probit: _probit_side}


def _binary_sums(rows: Rows, side: Callable[[np.ndarray], _Side], linear: np.ndarray) -> Sums:
    """From the linear predictor, since an outlying row's chance rounds to 0 or 1."""
    x, y, weights = rows.terms, rows.outcome, rows.weights
    (log_yes, up, bend_yes), (log_no, down, bend_no) = side(linear), side(-linear)
    fitted, scores = y * log_yes + (1 - y) * log_no, y * up - (1 - y) * down
    return Sums(
        len(y),
        -2 * weights @ (fitted + special.entr(y) + special.entr(1 - y)),
        weights @ (scores**2 / np.maximum(up * down, 1e-300)),
        weights @ (fitted - special.gammaln(1 + y) - special.gammaln(2 - y)),
        (weights * scores) @ x,
        (x.T * (weights * up * down)) @ x,
        (x.T * (weights * (y * bend_yes + (1 - y) * bend_no))) @ x,
        (x.T * (weights * scores) ** 2) @ x,
    )


def solve(
    at: Callable[[np.ndarray | None], Sums], params: np.ndarray, most: int, linear: bool
) -> tuple[np.ndarray, Sums, bool]:
    """By Fisher's scoring. Also returns whether it converged."""
    sums = at(params)
    for _ in range(most):
        step = np.linalg.solve(sums.expected, sums.score)
        # One row with a very unlikely outcome can make Pearson's sum as large as it likes.
        if step @ sums.score <= _TOLERANCE * min(sums.pearson, sums.deviance) / sums.n:
            # Where a term separates the outcomes, the deviance levels off and the steps do not.
            return params, sums, linear or bool(np.abs(step).max() < 0.1)
        for _ in range(_HALVINGS):
            if (new := at(params + step)).deviance <= sums.deviance * (1 + 1e-12):
                break
            step = step / 2
        else:
            return params, sums, linear  # an exact line has only rounding left
        params, sums = params + step, new
    return params, sums, linear
