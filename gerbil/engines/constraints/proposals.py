"""Candidate values for a column's cells, from the donors whose predictions are near."""

from functools import cached_property

import numpy as np

from gerbil._ext.stream import Stream
from gerbil._ext.submatrix import gathered
from gerbil.engines.donors.matching import by_predictions
from gerbil.engines.donors.pool import Target
from gerbil.engines.donors.sweeper import FilledRows, fit_target

_FEWEST_DONORS = 30  # in a window, so that a row's candidates differ
_ENTRIES, _CUTS = 2, 1021  # a table's entries for each donor, and its bins: a draw needs no search


class WeightedRows:
    """One imputation's rows under the bootstrap's `weights`, as they were before any new draw."""

    def __init__(self, filled: FilledRows, weights: np.ndarray) -> None:
        self.pool, self.weights, self.terms = filled.pool, weights, filled.terms.copy()
        self._roots = np.sqrt(weights)[:, None]

    def _gram(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        weighted = gathered(self.terms, rows, columns)
        weighted *= self._roots[rows]
        return weighted.T @ weighted

    @cached_property
    def _whole_gram(self) -> np.ndarray:
        return self._gram(*map(np.arange, self.terms.shape))

    def coefficients(self, target: Target) -> np.ndarray:
        columns = np.r_[target.predictors, target.terms.columns]
        if self.pool.shortlisted or len(target.unseen) > len(target.seen):
            gram = self._gram(target.seen, columns)
        else:
            gram = self._whole_gram - self._gram(target.unseen, np.arange(self.pool.d))
            gram = gram[np.ix_(columns, columns)]
        return fit_target(self.pool, target, gram).coefficients


class Proposals:
    """One column's model in one imputation."""

    def __init__(self, donors: WeightedRows, target: Target, rng: np.random.Generator) -> None:
        self.target, self._rng, self.coefficients = target, rng, donors.coefficients(target)
        self.used = np.flatnonzero(self.coefficients.any(axis=1))  # of the terms
        yhat = self.predicted(donors.terms, rows := rng.permutation(target.donors))
        rows = rows[order := np.argsort(yhat[:, 0])]
        self._yhat_obs, self._weights = yhat[order], donors.weights[rows]
        self._values = target.terms.variable.observed[rows]
        self._tabulate()
        self._window = max(_FEWEST_DONORS, len(rows) ** 0.45)

    def predicted(
        self, terms: np.ndarray, rows: np.ndarray, without: np.ndarray | tuple[()] = ()
    ) -> np.ndarray:
        used = self.used[~np.isin(self.used, without)] if len(without) else self.used
        return gathered(terms, rows, used) @ self.coefficients[used]

    def draw(self, yhat_mis: np.ndarray, widening: float) -> np.ndarray:
        """One value for each row of predictions, from `widening` times the usual pool of donors."""
        window = self._window * widening
        places = (self._nearest if yhat_mis.shape[1] > 1 else self._in_window)(yhat_mis, window)
        values = self._values[places]
        if not self.target.residuals:
            return values
        return self.target.terms.shifted(values, yhat_mis[:, 0] - self._yhat_obs[places, 0])

    def _tabulate(self) -> None:
        """List the donors in proportion to their weights, and cut the predictions' range evenly."""
        rising, below = self._yhat_obs[:, 0], np.cumsum(self._weights)
        count = _ENTRIES * len(rising)
        at = (np.arange(count) + self._rng.random()) * below[-1] / count
        self._listed = np.searchsorted(below, at).clip(max=len(rising) - 1)
        self._step = np.ptp(rising) / _CUTS or 1.0
        self._starts = np.searchsorted(self._cut(rising)[self._listed], np.arange(_CUTS + 2))

    def _cut(self, predictions: np.ndarray) -> np.ndarray:
        steps = (predictions - self._yhat_obs[0, 0]) / self._step
        return (steps.clip(0, _CUTS) + 0.5).astype(np.intp)

    def _in_window(self, yhat_mis: np.ndarray, window: float) -> np.ndarray:
        total, cuts = len(self._listed), self._cut(yhat_mis[:, 0])
        # Rows with one prediction all count as the nearest.
        low, high = self._starts[:-1], self._starts[1:]
        widths = np.maximum(high - low, min(_ENTRIES * window, total))
        starts = ((low + high - widths) / 2).clip(0, total - widths)
        at = starts[cuts] + widths[cuts] * self._rng.random(len(yhat_mis))
        return self._listed.take(at.astype(np.intp), mode="clip")

    def _nearest(self, yhat_mis: np.ndarray, window: float) -> np.ndarray:
        """Under several predictions, the window is a cluster of about that many donors."""
        matching = by_predictions(self._yhat_obs, yhat_mis, None, int(min(window / 1.5, 1e9)))
        stream = Stream(np.random.SeedSequence(self._rng.integers(2**63)))
        return matching.draw(self._weights, False, stream, 1)[0]
