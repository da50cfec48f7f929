"""Tests and intervals: on a scale that keeps them in range, and for many comparisons at once."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats
from statsmodels.stats.multitest import multipletests

from gerbil.errors import GerbilError

# Each has its function, that function's inverse, and its slope.
_CURVES: dict[str, tuple[Any, Any, Any]] = {
    "plain": (np.positive, np.positive, np.ones_like),
    "log": (np.log, np.exp, np.reciprocal),
    "log odds": (special.logit, special.expit, lambda p: 1 / (p * (1 - p))),
    "Fisher's z": (np.arctanh, np.tanh, lambda d: 1 / (1 - d**2)),
}
ADJUSTMENTS = {
    "holm": "Holm's method, and intervals by Bonferroni's",
    "tukey": "Tukey's method, as are intervals",
    "bonferroni": "Bonferroni's method, as are intervals",
    "fdr": "Benjamini and Hochberg's method, and intervals by Bonferroni's",
    "none": "",
}


def two_sided(t: np.ndarray, df: np.ndarray) -> np.ndarray:
    return 2 * special.stdtr(np.minimum(df, 1e12), -np.abs(t))


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise GerbilError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")


def critical(df: np.ndarray, alpha: float) -> np.ndarray:
    check_alpha(alpha)
    return special.stdtrit(np.minimum(df, 1e12), 1 - alpha / 2)


@dataclass(frozen=True)
class Scale:
    """On which an estimate is near normal. If its zero means no effect, the test is made there."""

    name: str
    tests: bool = False

    def forward(self, values: Any) -> Any:
        return _CURVES[self.name][0](values)

    def inverse(self, values: Any) -> Any:
        return _CURVES[self.name][1](values)

    def slope(self, values: Any) -> Any:
        return _CURVES[self.name][2](values)

    def holds(self, values: np.ndarray) -> bool:
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self.forward(values)).all())

    def t(self, estimate: float, error: float) -> float:
        if not self.tests:
            return estimate / error
        return self.forward(estimate) / (error * self.slope(estimate))

    def ends(self, estimate: float, reach: float) -> np.ndarray:
        stretch = reach * self.slope(estimate) * np.array([-1, 1])
        with np.errstate(over="ignore"):
            return self.inverse(self.forward(estimate) + stretch)


@dataclass(frozen=True)
class ComparisonFamily:
    """Every pair among some means. Each level of an outcome has a family of its own."""

    adjust: str
    means: int

    @property
    def pairs(self) -> int:
        return self.means * (self.means - 1) // 2

    def p_values(self, t: np.ndarray, df: np.ndarray) -> np.ndarray:
        plain = two_sided(t, df)
        if self.adjust == "tukey":
            found = stats.studentized_range.sf(np.abs(t) * np.sqrt(2), self.means, df)
            return found.clip(plain, self.pairs * plain)  # its far tail is lost to rounding
        method = "fdr_bh" if self.adjust == "fdr" else self.adjust
        each = plain.reshape(self.pairs, -1).T
        return np.transpose([multipletests(family, method=method)[1] for family in each]).ravel()

    def critical(self, df: np.ndarray, alpha: float) -> np.ndarray:
        check_alpha(alpha)
        if self.adjust != "tukey":
            return critical(df, alpha / self.pairs)
        return np.array([_tukey(alpha, self.means, float(freedom)) for freedom in df])


@functools.lru_cache(1024)
def _tukey(alpha: float, means: int, df: float) -> float:
    return stats.studentized_range.ppf(1 - alpha, means, df) / np.sqrt(2)
