"""Cox's partial likelihood, in time that is linear in the rows after a sort.

statsmodels' has a row at risk at its entry time, gives no residual to a row that leaves before the
first event, and takes Breslow's residuals under Efron's ties.
"""

import numpy as np

from gerbil.compute.newton import Point


class RiskSets:
    """A row is at risk on (entry, time], within its stratum. A moment is a time of death."""

    def __init__(
        self, time: np.ndarray, died: np.ndarray, entry: np.ndarray, strata: np.ndarray, efron: bool
    ) -> None:
        self.strata, self.efron, n = strata, efron, len(time)
        clock = np.unique(np.r_[entry, time], return_inverse=True)[1].reshape(2, n) + strata * 2 * n
        self.deaths = np.flatnonzero(died)
        moments, self.moment, self.tied = np.unique(
            clock[1, self.deaths], return_inverse=True, return_counts=True
        )
        # Each row is at risk at the moments from `first`, and before `last`.
        self.first, self.last = np.searchsorted(moments, clock, side="right")
        self._staggered = bool(self.first.any())
        # Each denominator of the likelihood has a moment. Efron has one for each of d tied deaths,
        # and takes the k-th to have k / d of them gone. Breslow's d are the same, so one serves.
        self.copies = self.tied if efron else np.ones(len(moments), np.intp)
        self.owner = np.repeat(np.arange(len(moments)), self.copies)
        place = np.arange(len(self.owner)) - (np.cumsum(self.copies) - self.copies)[self.owner]
        self.gone = place / self.tied[self.owner]

    def by_moment(self, of_deaths: np.ndarray) -> np.ndarray:
        return np.bincount(self.moment, of_deaths, len(self.tied))

    def at_risk(self, of_rows: np.ndarray) -> np.ndarray:
        """Each denominator's sum over its rows."""
        leaving = np.bincount(self.last, of_rows, len(self.tied) + 1)
        if self._staggered:
            leaving -= np.bincount(self.first, of_rows, len(self.tied) + 1)
        sums = np.cumsum(leaving[:0:-1])[::-1]
        if not self.efron:
            return sums
        return sums[self.owner] - self.gone * self.by_moment(of_rows[self.deaths])[self.owner]

    def over_risk(self, of_denominators: np.ndarray) -> np.ndarray:
        """Each row's sum over the denominators that hold it."""
        running = np.r_[0, np.cumsum(np.bincount(self.owner, of_denominators))]
        sums = running[self.last] - running[self.first] if self._staggered else running[self.last]
        if self.efron:
            sums[self.deaths] -= np.bincount(self.owner, of_denominators * self.gone)[self.moment]
        return sums


class PartialLikelihood:
    """Tied deaths share their mean weight, as in R's survival."""

    def __init__(
        self, sets: RiskSets, terms: np.ndarray, offset: np.ndarray, weights: np.ndarray
    ) -> None:
        self.sets, self.terms, self.offset, self.weights = sets, terms, offset, weights
        self._died = np.zeros(len(terms))
        self._died[sets.deaths] = weights[sets.deaths]
        self._shares = (sets.by_moment(weights[sets.deaths]) / sets.copies)[sets.owner]

    def sums(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each row's index and risk, and each denominator with its terms' means."""
        strata, index = self.sets.strata, self.terms @ params + self.offset
        if strata.any():
            top = np.full(strata.max() + 1, -np.inf)
            np.maximum.at(top, strata, index)
            index -= top[strata]
        else:
            index -= index.max()
        risk = self.weights * np.exp(index)
        total = self.sets.at_risk(risk).clip(1e-300)
        means = np.array([self.sets.at_risk(risk * term) for term in self.terms.T]) / total
        return index, risk, total, means

    def at(self, params: np.ndarray) -> Point:
        index, risk, total, means = self.sums(params)
        expected = risk * self.sets.over_risk(self._shares / total)
        value = self._died @ index - self._shares @ np.log(total)
        information = (self.terms.T * expected) @ self.terms - (means * self._shares) @ means.T
        return Point(value, (self._died - expected) @ self.terms, information)

    def scores(self, params: np.ndarray) -> np.ndarray:
        """Each row's part of the score."""
        sets, (_, risk, total, means) = self.sets, self.sums(params)
        hazards = self._shares / total
        scores = self.terms.T * (self._died - risk * sets.over_risk(hazards))
        for score, mean in zip(scores, means, strict=True):
            score += risk * sets.over_risk(hazards * mean)
            at_death = (np.bincount(sets.owner, mean) / sets.copies)[sets.moment]
            score[sets.deaths] -= self._died[sets.deaths] * at_death
        return scores.T
