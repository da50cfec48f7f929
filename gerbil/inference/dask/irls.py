"""A generalised linear model's sums over some rows, for Fisher's scoring."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families

from gerbil.compute.newton import Point
from gerbil.inference.models.canonical import logit_rows

_TOLERANCE = 1e-9  # of a step's squared length in standard errors, so in any unit of the outcome


@dataclass(frozen=True)
class GlmRows:
    terms: np.ndarray
    outcome: np.ndarray
    offset: np.ndarray
    weights: np.ndarray
    groups: np.ndarray | None = None  # each row's cluster, numbered from 0

    @property
    def units(self) -> int:
        return len(self.outcome) if self.groups is None else int(self.groups.max()) + 1

    def meat(self, scores: np.ndarray) -> np.ndarray:
        """The cross-products of the independent units' scores."""
        each = self.terms.T * scores
        if self.groups is not None:
            each = np.array([np.bincount(self.groups, term) for term in each])
        return np.asarray(each @ each.T)


@dataclass(frozen=True)
class Sums(Point):
    """With a dispersion of one. The log likelihood is -deviance / 2, with expected information."""

    n: int
    pearson: float
    full_log_likelihood: float  # with its constant, for AIC
    observed: np.ndarray
    meat: np.ndarray
    units: int

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def is_negligible(self, step: np.ndarray) -> bool:
        # One row with a very unlikely outcome can make Pearson's sum as large as it likes.
        dispersion = min(self.pearson, -2 * self.log_likelihood) / self.n
        return bool(step @ self.score <= _TOLERANCE * dispersion)

    def has_levelled_off(self, before: Point) -> bool:
        return False  # a gain has the outcome's unit, so `is_negligible` alone decides


def sums_at(rows: GlmRows, family: Any, params: np.ndarray | None) -> Sums:
    """With no `params`, the score is that of the first working response, from zero."""
    x, y, link = rows.terms, rows.outcome, family.link
    if not len(y):
        square = np.zeros((x.shape[1], x.shape[1]))
        return Sums(0.0, np.zeros(len(square)), square, 0, 0.0, 0.0, square, square, 0)
    with np.errstate(all="ignore"):
        if params is not None and isinstance(family, families.Binomial) and type(link) in _BINARY:
            return _binary_sums(rows, *_BINARY[type(link)](x @ params + rows.offset, y))
        mean = family.starting_mu(y) if params is None else link.inverse(x @ params + rows.offset)
        if params is None and isinstance(family, families.Poisson | families.NegativeBinomial):
            mean = mean.clip(0.1)  # these rows may all be zero
        slope, variance = link.deriv(mean), family.variance(mean)
        weights, residuals = rows.weights / (variance * slope**2), (y - mean) * slope
        curvature = link.deriv2(mean) / slope + family.variance.deriv(mean) / variance
        scores = weights * (residuals + (link(mean) - rows.offset if params is None else 0))
        return Sums(
            -family.deviance(y, mean, rows.weights) / 2,
            scores @ x,
            (x.T * weights) @ x,
            len(y),
            float(weights @ residuals**2),
            family.loglike(y, mean, rows.weights),
            (x.T * (weights * (1 + (y - mean) * curvature))) @ x,
            rows.meat(scores),
            rows.units,
        )


def _logit(index: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    values, scores, variances = logit_rows(index, y)
    return values, scores, variances, variances


def _probit(index: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    up, down = np.sqrt(2 / np.pi) / special.erfcx(np.array([-index, index]) / np.sqrt(2))
    values = y * special.log_ndtr(index) + (1 - y) * special.log_ndtr(-index)
    observed = y * up * (up + index) + (1 - y) * down * (down - index)
    return values, y * up - (1 - y) * down, up * down, observed


# These work from the linear predictor, since an outlying row's chance rounds to 0 or 1.
_BINARY = {families.links.Logit: _logit, families.links.Probit: _probit}


def _binary_sums(rows: GlmRows, *each_row: np.ndarray) -> Sums:
    x, y, weights = rows.terms, rows.outcome, rows.weights
    values, scores, expected, observed = each_row
    return Sums(
        weights @ (values + special.entr(y) + special.entr(1 - y)),
        (weights * scores) @ x,
        (x.T * (weights * expected)) @ x,
        len(y),
        weights @ (scores**2 / np.maximum(expected, 1e-300)),
        weights @ (values - special.gammaln(1 + y) - special.gammaln(2 - y)),
        (x.T * (weights * observed)) @ x,
        rows.meat(weights * scores),
        rows.units,
    )
