"""Fine and Gray's (1999) model of one cause's cumulative incidence, among competing risks."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gerbil.compute.newton import maximise
from gerbil.errors import GerbilError, suggestion
from gerbil.inference.estimates.estimate import Estimate
from gerbil.inference.models.base import Data, Facts, Likelihood, no_likelihood
from gerbil.inference.models.cox import Cox
from gerbil.inference.models.partial_likelihood import PartialLikelihood, RiskSets
from gerbil.inference.models.scaling import Scaling

_OPTIONS = ("status", "event", "maxiter")


class SubdistributionSets(RiskSets):
    """A row that had another cause at T stays at risk at t, with a weight of G(t-) / G(T-).

    G is the Kaplan-Meier curve of the censoring.
    """

    def __init__(self, time: np.ndarray, status: np.ndarray, event: float) -> None:
        n = len(time)
        super().__init__(time, status == event, np.full(n, -np.inf), np.zeros(n, np.intp), False)
        self.censored = status == 0
        times, self.places, counts = np.unique(time, return_inverse=True, return_counts=True)
        self.followed = np.cumsum(counts[::-1])[::-1]  # at each different time
        self.censoring = np.bincount(self.places, self.censored) / self.followed
        uncensored = np.r_[1, np.cumprod(1 - self.censoring)[:-1]]
        self.moments = np.searchsorted(times, np.unique(time[self.deaths]))
        self.at_moments = uncensored[self.moments]
        self.competing = (~self.censored & (status != event)) / uncensored[self.places]

    def at_risk(self, of_rows: np.ndarray) -> np.ndarray:
        gone = np.cumsum(np.bincount(self.last, of_rows * self.competing, len(self.tied) + 1))
        return super().at_risk(of_rows) + self.at_moments * gone[:-1]

    def over_risk(self, of_denominators: np.ndarray) -> np.ndarray:
        later = np.r_[np.cumsum((self.at_moments * of_denominators)[::-1])[::-1], 0]
        return super().over_risk(of_denominators) + self.competing * later[self.last]


def _censoring_scores(
    partial: PartialLikelihood, sets: SubdistributionSets, params: np.ndarray
) -> np.ndarray:
    """Each row's influence on the score by way of G: the integral of q / pi over its martingale."""
    _, risk, total, means = partial.sums(params)
    size, hazards = len(sets.followed), sets.at_moments * sets.tied / total

    def before(of_rows: np.ndarray) -> np.ndarray:
        sums = np.bincount(sets.places, of_rows * risk * sets.competing, size)
        return np.cumsum(sums) - sums

    def onward(of_moments: np.ndarray) -> np.ndarray:
        return np.cumsum(np.bincount(sets.moments, of_moments * hazards, size)[::-1])[::-1]

    pairs, one = zip(partial.terms.T, means, strict=True), np.ones(1)
    q = np.array([before(x) * onward(one) - before(one) * onward(mean) for x, mean in pairs])
    steps = q.T / sets.followed[:, None]
    expected = np.cumsum(steps * sets.censoring[:, None], axis=0)
    return steps[sets.places] * sets.censored[:, None] - expected[sets.places]


class FineGray(Cox):
    title, library = "Fine-Gray", None

    @classmethod
    def split(cls, options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        for name in (name for name in options if name not in _OPTIONS):
            raise GerbilError(f"{cls.title} has no option {name!r}. {suggestion(name, _OPTIONS)}")
        if options.get("status") is None:
            raise GerbilError(f"{cls.title} needs status=, the name of a column.")
        return {}, {"event": 1} | {k: value for k, value in options.items() if value is not None}

    def _solve(self, data: Data, near: Estimate | None) -> tuple[Estimate, bool]:
        scaling, ones = Scaling.of(data.terms, centred=True), np.ones(len(data.outcome))
        sets = SubdistributionSets(data.outcome, data.rows["status"], self._event)
        partial, back = PartialLikelihood(sets, scaling.terms, data.offset, ones), scaling.back
        start = np.zeros(len(back)) if near is None else np.linalg.solve(back, near.params)
        self.check_contrasts(partial, first := partial.at(start))
        params, point, converged = maximise(partial.at, start, self._most, first)
        scores = partial.scores(params) + _censoring_scores(partial, sets, params)
        influence = scores @ np.linalg.solve(point.information, back.T)
        df = max(len(sets.deaths) - len(params), 1)
        return Estimate(self._index(), back @ params, influence.T @ influence, df), converged

    def facts(self) -> Facts:
        return [
            ("Covariance Type", "sandwich"),
            ("Complete-data df", "events - terms"),
            ("Event", f"{self._status} = {self._event}"),
            ("Censored", f"{self._status} = 0"),
        ]

    def likelihood(self, data: Data) -> Likelihood:
        raise no_likelihood()
