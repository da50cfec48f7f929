"""Tests of several restrictions at once."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gerbil.errors import GerbilError
from gerbil.inference.pooling.rules import Rule, Variances


@dataclass(frozen=True)
class JointTest:
    """An F test pooled over imputations.

    Attributes
    ----------
    statistic, df_num, df_denom, pvalue : float
    riv : float
        The average relative increase in variance that is due to missing data.
    method : str
        "D1", "D2" or "D3", or "Wald" under a rule other than Rubin's, or "Rao-Scott".
    """

    statistic: float
    df_num: float
    df_denom: float
    riv: float
    method: str

    @property
    def pvalue(self) -> float:
        if self.df_denom > 1e9:
            return float(special.chdtrc(self.df_num, self.df_num * self.statistic))
        return float(special.fdtrc(self.df_num, self.df_denom, self.statistic))

    def __repr__(self) -> str:
        return (
            f"{self.method} test: F({self.df_num:.4g}, {self.df_denom:.1f}) = "
            f"{self.statistic:.4f}, p = {self.pvalue:.4g}"
        )


def quadratic_form(values: np.ndarray, cov: np.ndarray) -> float:
    scale = np.sqrt(cov.diagonal().clip(0))
    if not scale.all() or np.linalg.eigvalsh(cov / np.outer(scale, scale))[0] < 1e-12:
        raise GerbilError("The restrictions are redundant, or have no variance. Drop some of them.")
    return float(values @ np.linalg.solve(cov, values))


def d1(
    values: np.ndarray, within: np.ndarray, between: np.ndarray, m: int, df_complete: float
) -> JointTest:
    """Li, Raghunathan and Rubin (1991), with Reiter's (2007) df where `df_complete` is finite."""
    k, wald = len(values), quadratic_form(values, within)
    riv = float((1 + 1 / m) * np.trace(np.linalg.solve(within, between)) / k)
    return JointTest(wald / (k * (1 + riv)), k, _d1_df(k, m, riv, df_complete), riv, "D1")


def _large_sample_df(k: int, m: int, riv: float) -> float:
    t = k * (m - 1)
    if riv < 1e-100:
        return np.inf
    if t > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / riv) ** 2
    return t * (1 + 1 / k) * (1 + 1 / riv) ** 2 / 2


def _d1_df(k: int, m: int, riv: float, df_complete: float) -> float:
    if np.isinf(df_complete):
        return _large_sample_df(k, m, riv)
    t, observed = k * (m - 1), df_complete * (df_complete + 1) / (df_complete + 3)
    a = riv * t / max(t - 2, 1)
    two, four = observed - 2 * (1 + a), observed - 4 * (1 + a)
    if t <= 4 or four <= 0:  # outside Reiter's expansion: join the two df as Barnard and Rubin do
        return 1 / (1 / _large_sample_df(k, m, riv) + (1 + riv) / observed)
    series = two / ((1 + a) ** 2 * four) + 8 * two / ((1 + a) * four**2) + 4 / ((1 + a) * four)
    series += 4 / (four * two) + 16 * two / four**3 + 8 / four**2
    return 4 + 1 / (1 / four + a**2 * series / (t - 4))


def d2(chi_squares: np.ndarray, k: int) -> JointTest:
    """Li, Meng, Raghunathan and Rubin (1991), from each imputation's statistic alone."""
    m, roots = len(chi_squares), np.sqrt(chi_squares.clip(0))
    riv = float((1 + 1 / m) * np.var(roots - roots[0], ddof=1))
    statistic = (chi_squares.mean() / k - (m + 1) / (m - 1) * riv) / (1 + riv)
    df = k ** (-3 / m) * (m - 1) * (1 + 1 / riv) ** 2 if riv > 1e-100 else np.inf
    return JointTest(max(float(statistic), 0.0), k, df, riv, "D2")


def d3(at_each: np.ndarray, at_pooled: np.ndarray, k: int) -> JointTest:
    """Meng and Rubin (1992), from likelihood ratio statistics at own and at pooled estimates."""
    m = len(at_each)
    riv = max(float((m + 1) / (k * (m - 1)) * (at_each.mean() - at_pooled.mean())), 0.0)
    statistic = max(float(at_pooled.mean()), 0.0) / (k * (1 + riv))
    return JointTest(statistic, k, _large_sample_df(k, m, riv), riv, "D3")


def wald(
    values: np.ndarray, contrasts: np.ndarray, v: Variances, rule: Rule, m: int, df_complete: float
) -> JointTest:
    """For rules whose total covariance can be used as it is."""
    k, each = len(values), v.along(contrasts)
    statistic = quadratic_form(values, contrasts @ v.total @ contrasts.T) / k
    with np.errstate(divide="ignore"):
        df = 1 / np.mean(1 / rule.df(each, m, np.full(k, df_complete)))
    return JointTest(statistic, k, float(df), float(np.mean(each.total / each.within) - 1), "Wald")
