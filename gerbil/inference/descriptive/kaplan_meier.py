"""One group's Kaplan-Meier curve in one data set, with its variance at every step."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gerbil.inference.survey.replicates import ReplicatedSample
from gerbil.inference.survey.samples import Sample
from gerbil.inference.survey.sampling import AnySample


@dataclass(frozen=True)
class FollowUp:
    """A row is at risk on (entry, time]."""

    time: np.ndarray
    died: np.ndarray
    entry: np.ndarray
    rows: np.ndarray  # their places in the sample
    competing: np.ndarray | None = None  # which had another cause, where there are several


@dataclass(frozen=True)
class KaplanMeier:
    times: np.ndarray  # of deaths
    survival: np.ndarray
    variances: np.ndarray
    df: float

    def at(self, times: np.ndarray) -> np.ndarray:
        """The survival and its variance."""
        places = np.searchsorted(self.times, times, side="right")
        return np.array([np.r_[1, self.survival][places], np.r_[0, self.variances][places]])


def kaplan_meier(follow_up: FollowUp, sample: AnySample) -> KaplanMeier:
    times, weights = np.unique(follow_up.time[follow_up.died]), sample.weights[follow_up.rows]
    # Each row is at risk at the deaths from `first`, and before `last`.
    first, last = np.searchsorted(times, [follow_up.entry, follow_up.time], side="right")

    def counts(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each time of death, the weight that dies, and the weight at risk that does not."""
        size = len(times) + 1
        died = follow_up.died
        deaths = np.bincount(last[died] - 1, weights[died], len(times))
        leaving = np.bincount(last - died, weights, size) - np.bincount(first, weights, size)
        spared = np.cumsum(leaving[:0:-1])[::-1]
        return deaths, np.where(spared > 1e-12 * weights.sum(), spared, 0)

    def curve(deaths: np.ndarray, spared: np.ndarray) -> np.ndarray:
        return np.cumprod(1 - ratio(deaths, deaths + spared))

    deaths, spared = counts(weights)
    survival = curve(deaths, spared)
    greenwood = np.cumsum(ratio(deaths, spared * (deaths + spared)))
    if isinstance(sample, ReplicatedSample):
        each = sample.replicates[follow_up.rows].T
        if not (kept := each.any(axis=1)).all():
            raise sample.too_thin(int(kept.argmin()))
        variances = sample.variances(np.array([curve(*counts(w)) for w in each]), survival)
        return KaplanMeier(times, survival, variances, sample.df(follow_up.rows))
    if not isinstance(sample, Sample):
        return KaplanMeier(times, survival, survival**2 * greenwood, np.inf)
    # A row's influence on -log S(t) is a(t) - b(t) G(t), where G is Greenwood's sum. Both change
    # only as it enters and leaves, so every time's variance comes from running sums.
    sums = np.r_[0, greenwood]
    ended = np.r_[0, ratio(np.ones(len(times)), spared)][last] * follow_up.died
    changes = pd.DataFrame(
        {
            "moment": np.r_[first, np.maximum(last - 1, first)],
            "a": np.r_[weights * sums[first], weights * (ended - sums[last])],
            "b": np.r_[weights, -weights],
            "unit": np.tile(sample.units[follow_up.rows], 2),
        }
    ).sort_values("moment", kind="stable")
    units, scales = changes["unit"].to_numpy(), sample.stratum_scales(follow_up.rows)
    strata = sample.strata[units]
    squares = _squares(changes, units, scales[strata], greenwood)
    factors = (scales * ~sample.lonely / sample.sizes)[strata]
    squares -= _squares(changes, strata, factors, greenwood)
    return KaplanMeier(times, survival, survival**2 * squares.clip(0), sample.df(follow_up.rows))


def _squares(
    changes: pd.DataFrame, groups: np.ndarray, scales: np.ndarray, greenwood: np.ndarray
) -> np.ndarray:
    """At each time, the scaled sum over the groups of (a - b G) squared."""
    steps = changes[["a", "b"]]
    a, b = steps.groupby(groups).cumsum().to_numpy().T
    old_a, old_b = a - steps["a"].to_numpy(), b - steps["b"].to_numpy()
    aa, ab, bb = (
        np.cumsum(np.bincount(changes["moment"], scales * gain, len(greenwood) + 1))[:-1]
        for gain in (a * a - old_a * old_a, a * b - old_a * old_b, b * b - old_b * old_b)
    )
    return aa - 2 * ab * greenwood + bb * greenwood**2


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
