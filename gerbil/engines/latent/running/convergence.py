"""Rank-normalised split R-hat and effective sample size (Vehtari and others 2021)."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special, stats

_FEWEST_DRAWS = 8  # so that each half of a chain has two pairs of autocorrelations
_FALSE_ALARMS = 0.05  # the chance that any statistic of a well-mixed run looks bad
_WELL_MIXED = 2.5  # iterations for each effective draw
_USUAL_SHORTFALL = 2.3  # see _ess_allowance: that of ten columns in four chains
_MOST_ALLOWANCE = 2.0  # so that a truly slow statistic still fails
_POINTS_AT_ONCE = 100_000  # to bound memory


@dataclass
class Diagnosis:
    rhat: np.ndarray
    ess: np.ndarray
    rhat_limit: float
    ess_allowance: np.ndarray
    too_short: bool = False

    def failing(self, least_ess: float) -> np.ndarray:
        return (self.rhat > self.rhat_limit) | (self.ess * self.ess_allowance < least_ess)

    def multiple_needed(self, least_ess: float) -> np.ndarray:
        """The `shortfall` of the failing statistics, and 0 for the rest."""
        return self.failing(least_ess) * self.shortfall(least_ess)

    def shortfall(self, least_ess: float) -> np.ndarray:
        """About how many times as long a run each statistic needs."""
        by_rhat = (self.rhat**2 - 1) / (self.rhat_limit**2 - 1)
        return np.nan_to_num(np.maximum(least_ess / (self.ess * self.ess_allowance), by_rhat))


def diagnose(traces: np.ndarray, good_rhat: float) -> Diagnosis:
    """From traces[chain, iteration, statistic]. A statistic that never changes gets NaN."""
    chains, length, count = traces.shape
    rhat, ess = np.full(count, np.nan), np.full(count, np.nan)
    if length < _FEWEST_DRAWS:
        return Diagnosis(rhat, ess, good_rhat, np.ones(count), too_short=True)
    half = length // 2
    varying = np.flatnonzero(np.ptp(traces, axis=(0, 1)) > 0)
    for part in np.array_split(varying, 1 + len(varying) * chains * length // _POINTS_AT_ONCE):
        split = traces[:, length - 2 * half :, part].reshape(2 * chains * half, -1).T
        scores = special.ndtri((stats.rankdata(split, axis=1) - 0.375) / (split.shape[1] + 0.25))
        rhat[part], ess[part] = _rhat_and_ess(scores.reshape(len(part), 2 * chains, half))
    # R-hat squared is about 1 + (tau chi2 / df - 1) / half. Among many statistics of a short run,
    # the largest passes any fixed limit by chance.
    df, monitored = 2 * chains - 1, max(len(varying), 1)
    by_chance = special.chdtri(df, _FALSE_ALARMS / monitored) / df
    rhat_limit = max(good_rhat, np.sqrt(1 + (_WELL_MIXED * by_chance - 1) / half))
    return Diagnosis(rhat, ess, rhat_limit, np.full(count, _ess_allowance(df, monitored)))


def _ess_allowance(df: int, monitored: int) -> float:
    """Keeps a wide table from needing several times the true sample size that a narrow one needs.

    The smallest of many estimates falls short of their common truth by about the median of the
    largest chi2 / df: six times, for a thousand statistics in two chains.
    """
    shortfall = special.chdtri(df, 1 - 0.5 ** (1 / monitored)) / df
    return float(np.clip(shortfall / _USUAL_SHORTFALL, 1, _MOST_ALLOWANCE))


def _rhat_and_ess(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    _, chains, length = scores.shape
    means = scores.mean(axis=2)
    size = fft.next_fast_len(2 * length)
    spectrum = np.abs(fft.rfft(scores - means[:, :, None], size)) ** 2
    autocovariance = fft.irfft(spectrum.mean(axis=1), size)[:, :length] / length
    within = np.maximum(autocovariance[:, :1] * length / (length - 1), 1e-12)
    total = within * (length - 1) / length + means.var(axis=1, ddof=1)[:, None]
    correlation = 1 - (within - autocovariance) / total
    correlation[:, 0] = 1
    # Geyer's initial monotone sequence
    pairs = correlation[:, 0 : length - 1 : 2] + correlation[:, 1:length:2]
    tau = 2 * np.minimum.accumulate(pairs, axis=1).clip(0).sum(axis=1) - 1
    return np.sqrt(total / within)[:, 0], chains * length / np.maximum(tau, 1)
