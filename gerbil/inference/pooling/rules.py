"""The rules that turn estimates from many data sets into one estimate and its variance."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import linalg

from gerbil.errors import GerbilError, listed, warn

_LEAST_ML_DF = 3.0  # the least whole number at which a t distribution has a variance
# In simulations, ML intervals fall short past this much missing information, or with few rows.
_ML_MOST_MISSING, _ML_FEWEST_ROWS = 0.5, 100
_TOO_FEW_RESAMPLES = (
    "The resamples vary less than their imputations do, so the standard errors are upper bounds. "
    "Raise b or m."
)


@dataclass(frozen=True)
class Variances:
    """Covariance matrices, or their diagonals."""

    within: np.ndarray
    between: np.ndarray
    total: np.ndarray

    def along(self, contrasts: np.ndarray) -> "Variances":
        """The variances of some linear combinations, one to a row."""
        parts = (self.within, self.between, self.total)
        return Variances(*(np.einsum("ij,ij->i", contrasts @ part, contrasts) for part in parts))

    @property
    def missing_share(self) -> np.ndarray:
        """Of diagonals: the share of the total variance that is due to missing data."""
        return _ratio(self.total - self.within, self.total).clip(0, 1)


class Rule(ABC):
    name: str
    title: str

    @abstractmethod
    def combine(self, params: np.ndarray, covs: np.ndarray) -> Variances:
        """From params[data set, term] and covs[data set, term, term]."""

    @abstractmethod
    def combine_apart(self, params: np.ndarray, variances: np.ndarray) -> Variances:
        """The diagonals, for estimates that are pooled one at a time."""

    def separately(self) -> "Rule":
        """The rule for estimates that may be nearly redundant, as the points of a curve are."""
        return self

    def check(self, names: pd.Index, fmi: np.ndarray, rows: float, m: int) -> None:  # noqa: B027
        """Warn of the estimates for which this rule may not hold."""

    @abstractmethod
    def df(self, v: Variances, m: int, df_complete: np.ndarray) -> np.ndarray:
        """The degrees of freedom of scalar estimates."""

    def fmi(self, v: Variances, m: int, df: np.ndarray) -> np.ndarray:
        return v.missing_share


class Rubin(Rule):
    name, title = "rubin", "Rubin's rules"

    def combine(self, params: np.ndarray, covs: np.ndarray) -> Variances:
        within, between = covs.mean(axis=0), _covariance(params)
        return Variances(within, between, within + (1 + 1 / len(params)) * between)

    def combine_apart(self, params: np.ndarray, variances: np.ndarray) -> Variances:
        within, between = variances.mean(axis=0), _variance(params)
        return Variances(within, between, within + (1 + 1 / len(params)) * between)

    def df(self, v: Variances, m: int, df_complete: np.ndarray) -> np.ndarray:
        """Barnard and Rubin (1999)."""
        share = v.missing_share
        return _harmonic(share**2 / (m - 1), df_complete, share)

    def fmi(self, v: Variances, m: int, df: np.ndarray) -> np.ndarray:
        return v.missing_share + (1 - v.missing_share) * 2 / (df + 3)


class MaximumLikelihood(Rule):
    name, title = "ml", "von Hippel's ML rule"

    def combine(self, params: np.ndarray, covs: np.ndarray) -> Variances:
        """von Hippel's equations 18 to 21."""
        within, between = covs.mean(axis=0), _covariance(params)
        root, fractions = missing_fractions(within, between)
        observed = (root / (1 - shrink(fractions, len(params)))) @ root.T
        return Variances(within, between, observed + between / len(params))

    def combine_apart(self, params: np.ndarray, variances: np.ndarray) -> Variances:
        m, within, between = len(params), variances.mean(axis=0), _variance(params)
        parts = np.array_split(_ratio(between, within), len(within) // 5000 + 1)  # to bound memory
        observed = within / (1 - np.concatenate([shrink(part, m) for part in parts]))
        return Variances(within, between, observed + between / m)

    def separately(self) -> Rule:
        return _SeparateLikelihoods()

    def check(self, names: pd.Index, fmi: np.ndarray, rows: float, m: int) -> None:
        thin = rows * (1 - fmi) < _ML_FEWEST_ROWS
        shaky = (fmi > _ML_MOST_MISSING) | (thin & (fmi > 0.05)) | ((m < 10) & (fmi > 0.25))
        if shaky.any():
            warn(
                f"The ML rule is unreliable for {listed(names[shaky])}: too much of "
                "their information is missing for this many rows and imputations, and their "
                "intervals may be too short. Use gerbil.bootstrap, or method='gibbs'."
            )

    def df(self, v: Variances, m: int, df_complete: np.ndarray) -> np.ndarray:
        """von Hippel and Bartlett (2021), with each estimate's own missing information."""
        missing = self.fmi(v, m, df_complete)
        observed = v.total - v.between / m
        odds = _ratio(missing, 1 - missing) ** 2
        inverse = odds / np.maximum(m - 1 - 4 * odds, odds * 1e-3)  # 1 / ((m - 1) / odds - 4)
        spread = observed**2 * inverse + (v.between / m) ** 2 / (m - 1)
        return np.maximum(_harmonic(_ratio(spread, v.total**2), df_complete, missing), _LEAST_ML_DF)

    def fmi(self, v: Variances, m: int, df: np.ndarray) -> np.ndarray:
        observed = v.total - v.between / m
        return _ratio(observed - v.within, observed).clip(0, 1)


class _SeparateLikelihoods(MaximumLikelihood):
    """Along a direction with almost no variance, the joint rule would multiply noise."""

    def combine(self, params: np.ndarray, covs: np.ndarray) -> Variances:
        within, between = covs.mean(axis=0), _covariance(params)
        apart = self.combine_apart(params, np.einsum("kii->ki", covs))
        growth = np.sqrt(_ratio(apart.total, apart.within + apart.between))
        return Variances(within, between, (within + between) * np.outer(growth, growth))


class BootstrapRule(Rule):
    """von Hippel and Bartlett (2021). `between` is the mean square within resamples."""

    name, title = "bootstrap", "bootstrap, then impute"

    def __init__(self, per_resample: int, df_design: float = np.inf) -> None:
        self.each, self.df_design = per_resample, df_design

    def combine(self, params: np.ndarray, covs: np.ndarray) -> Variances:
        groups = params.reshape(-1, self.each, params.shape[1])
        b, means = len(groups), groups.mean(axis=1)
        deviations = (groups - means[:, None]).reshape(params.shape)
        inside = deviations.T @ deviations / (b * (self.each - 1))
        total = (1 + 1 / b) * _covariance(means) - inside / self.each
        if (total.diagonal() < 0).any():
            warn(_TOO_FEW_RESAMPLES)
            total = total + inside / self.each
        return Variances(covs.mean(axis=0), inside, total)

    def combine_apart(self, params: np.ndarray, variances: np.ndarray) -> Variances:
        groups = params.reshape(len(params) // self.each, self.each, params.shape[1])
        inside = _variance(groups.swapaxes(0, 1)).mean(axis=0)
        bound = (1 + 1 / len(groups)) * _variance(groups.mean(axis=1))
        if (short := bound < inside / self.each).any():
            warn(_TOO_FEW_RESAMPLES)
        return Variances(variances.mean(axis=0), inside, bound - ~short * inside / self.each)

    def df(self, v: Variances, m: int, df_complete: np.ndarray) -> np.ndarray:
        b, d = m // self.each, self.each
        spread = (v.total + v.between / d) ** 2 / (b - 1) + v.between**2 / (b * d**2 * (d - 1))
        complete = np.minimum(df_complete, self.df_design)
        return _harmonic(_ratio(spread, v.total**2), complete, np.zeros(1))


RULES = {"rubin": Rubin(), "ml": MaximumLikelihood()}


def check_enough(m: int) -> None:
    if m < 2:
        raise GerbilError(
            "Pooling needs two or more imputations, since it measures how much they differ. "
            "Impute again with a larger m."
        )


def missing_fractions(within: np.ndarray, between: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R and f with within = R R' and between = R diag(f) R'. `within` may be singular."""
    scale = np.sqrt(within.diagonal())
    scale = np.where(scale > 0, scale, 1)
    sizes, axes = linalg.eigh(within / np.outer(scale, scale))
    kept = sizes > 1e-12 * sizes[-1]
    whiten = axes[:, kept] / np.sqrt(sizes[kept]) / scale[:, None]
    fractions, turn = np.linalg.eigh(whiten.T @ between @ whiten)
    return within @ whiten @ turn, fractions.clip(0)


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(120)
    return (nodes + 1) / 2, weights / 2


def shrink(fractions: np.ndarray, m: int) -> np.ndarray:
    """von Hippel's equation 17: x Gamma(a - 1, x) / Gamma(a, x), with a = (m - 1) / 2, x = a f.

    The gamma functions underflow, so their ratio is integrated as a mean of exp(-u) under the
    density exp(a u - x exp(u)) on u > 0, taken relative to its peak.
    """
    fractions = np.asarray(fractions, float)
    a = (m - 1) / 2
    x = a * np.maximum(fractions, 1e-30)[..., None]
    top = np.maximum(a, x)
    peak = np.log(top / x)
    before = np.minimum(peak, 12 / np.sqrt(a) + 50 / max(a - 1, 1e-9))
    after = np.minimum(np.log1p(60 / top) + 12 / np.sqrt(top), 60 / np.maximum(top - a, 1e-9))
    nodes, weights = _quadrature()
    offset = np.concatenate([-before * nodes, after * nodes], axis=-1)
    mass = np.concatenate([before * weights, after * weights], axis=-1)
    mass = mass * np.exp(a * offset - top * np.expm1(offset))
    shrunk = (mass * np.exp(-peak - offset)).sum(axis=-1) / mass.sum(axis=-1)
    return np.where(fractions > 1e-30, shrunk, 0)


def _covariance(params: np.ndarray) -> np.ndarray:
    # Measured from the first, so that equal estimates give exactly zero.
    return np.atleast_2d(np.cov((params - params[0]).T))


def _variance(params: np.ndarray) -> np.ndarray:
    return np.var(params - params[0], axis=0, ddof=1)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(np.shape(bottom)), where=bottom != 0)


def _harmonic(inverse: np.ndarray, df_complete: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Join 1 / df from the imputations with the observed data's share of `df_complete`."""
    with np.errstate(divide="ignore"):
        observed = (1 + 2 / (df_complete + 1)) / df_complete / np.maximum(1 - missing, 1e-12)
        return 1 / (inverse + observed)
