"""Scales on which a column's values can be read."""

import numpy as np
from scipy import special

from gerbil.plan.thresholds import HANDFUL

POWERS = {"none": 1.0, "sqrt": 0.5, "log": 0.0}


def raised(values: np.ndarray, power: float) -> np.ndarray:
    if power == 1:
        return values
    with np.errstate(divide="ignore"):
        return special.xlogy(1, values.clip(0)) if power == 0 else values.clip(0) ** power


def mid_scores(counts: np.ndarray) -> np.ndarray:
    """The normal score of each distinct value's middle rank."""
    return special.ndtri((np.cumsum(counts) - counts / 2) / counts.sum())


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Normal scores, with 0 for a missing value."""
    known, scores = ~np.isnan(values), np.zeros(len(values))
    _, places, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    scores[known] = mid_scores(counts)[places]
    return scores


def shape(values: np.ndarray) -> tuple[float, float]:
    """The skewness and the kurtosis."""
    deviations = (values - values.mean()) / np.ptp(values)
    deviations /= deviations.std()
    squares = deviations**2
    return float(np.mean(squares * deviations)), float(np.mean(squares**2))


def heaps(counts: np.ndarray, share: float = 0.025) -> np.ndarray:
    """Which values are so common that they are no part of a smooth distribution."""
    return counts >= max(HANDFUL, share * counts.sum())


def rounding_unit(values: np.ndarray) -> float:
    """The power of ten that the values were rounded to, or 0 if they show none."""
    values = values[np.isfinite(values)][:1000]
    for unit in 10.0 ** np.arange(3, -7, -1):
        # Single precision leaves a rounded value a part in ten million off.
        slack = np.minimum(2e-7 * np.abs(values), 0.01 * unit)
        if (np.abs(values - unit * np.round(values / unit)) <= slack).all():
            return float(unit)
    return 0.0


def rounded_up(size: float) -> float:
    """To two digits, past floating point's own error."""
    if size <= 0:
        return 0.0
    step = 10.0 ** (np.floor(np.log10(size)) - 1)
    return float(f"{np.ceil(size / step - 1e-7) * step:.2g}")
