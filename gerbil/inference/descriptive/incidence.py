"""One cause's cumulative incidence F in one data set, by Aalen and Johansen's estimator."""

import numpy as np

from gerbil.inference.descriptive.kaplan_meier import FollowUp, KaplanMeier, ratio
from gerbil.inference.survey.replicates import ReplicatedSample
from gerbil.inference.survey.samples import Sample
from gerbil.inference.survey.sampling import AnySample

_TIMES_AT_ONCE = 100  # which bounds the memory of the rows' influence


class _Counts:
    """At each time of any cause: the weights at risk, of the cause, and of all causes."""

    def __init__(self, rows: FollowUp, weights: np.ndarray) -> None:
        assert rows.competing is not None
        self.ended = rows.died | rows.competing
        self.times = np.unique(rows.time[self.ended])
        self.first, self.last = np.searchsorted(self.times, [rows.entry, rows.time], side="right")
        size = len(self.times) + 1
        self.own, self.any = (
            np.bincount(self.last, weights * k, size)[1:] for k in (rows.died, self.ended)
        )
        leaving = np.bincount(self.last, weights, size) - np.bincount(self.first, weights, size)
        self.at_risk = np.cumsum(leaving[:0:-1])[::-1]
        self.after = np.cumprod((1 - ratio(self.any, self.at_risk)).clip(0))  # free of any cause
        self.before = np.r_[1, self.after][:-1]
        self.incidence = np.cumsum(self.before * ratio(self.own, self.at_risk)).clip(max=1)


def cumulative_incidence(rows: FollowUp, sample: AnySample) -> KaplanMeier:
    """Its "survival" is 1 - F."""
    counts = _Counts(rows, sample.weights[rows.rows])
    if isinstance(sample, ReplicatedSample):
        each = [_Counts(rows, weights).incidence for weights in sample.replicates[rows.rows].T]
        variances, df = (
            sample.variances(np.array(each), counts.incidence),
            float(sample.df(rows.rows)),
        )
    elif isinstance(sample, Sample):
        variances, df = _linearised(rows, counts, sample), sample.df(rows.rows)
    else:
        variances, df = _aalen(counts), np.inf
    steps = counts.own > 0
    return KaplanMeier(counts.times[steps], 1 - counts.incidence[steps], variances[steps], df)


def _aalen(counts: _Counts) -> np.ndarray:
    """Over s <= t and both kinds of cause: var(dH(s)) S(s-)^2 (own - (F(t) - F(s)) / S(s))^2."""
    f, n, inverse = (
        counts.incidence,
        counts.at_risk,
        ratio(np.ones(len(counts.after)), counts.after),
    )
    total = np.zeros(len(f))
    for own, ended in ((1, counts.own), (0, counts.any - counts.own)):
        spread = counts.before**2 * ended * (1 - ratio(ended - 1, n - 1)) / n**2
        a = own + f * inverse
        total += np.cumsum(spread * a**2) + f * (
            f * np.cumsum(spread * inverse**2) - 2 * np.cumsum(spread * a * inverse)
        )
    return total.clip(0)


def _linearised(rows: FollowUp, counts: _Counts, sample: Sample) -> np.ndarray:
    """A row's influence is the sum of S(s-) dM_own / Y - (F(t) - F(s)) dM_any / (Y - d)."""
    f, n, weights = counts.incidence, counts.at_risk, sample.weights[rows.rows]
    of_own, of_any = ratio(counts.before, n), ratio(np.ones(len(n)), n - counts.any)

    def integral(
        steps: np.ndarray, ended: np.ndarray, hazards: np.ndarray, upto: np.ndarray
    ) -> np.ndarray:
        expected, first, last = (
            np.r_[0, np.cumsum(steps * hazards)],
            counts.first[:, None],
            counts.last[:, None],
        )
        jump = (np.r_[0, steps][last] * ended[:, None]) * (last <= upto)
        return jump - expected[np.minimum(last, upto)] + expected[np.minimum(first, upto)]

    variances, own, any_cause = np.zeros(len(f)), ratio(counts.own, n), ratio(counts.any, n)
    wanted = np.flatnonzero(counts.own > 0)
    for part in np.array_split(wanted, len(wanted) // _TIMES_AT_ONCE + 1):
        influence = integral(of_own, rows.died, own, part + 1)
        influence += integral(f * of_any, counts.ended, any_cause, part + 1)
        influence -= f[part] * integral(of_any, counts.ended, any_cause, part + 1)
        variances[part] = sample.covariance(weights[:, None] * influence, rows.rows).diagonal()
    return variances
