"""Candidate values for a column's cells, from the donors whose predictions are near."""

from functools import cached_property

import numpy as np
from scipy import spatial

from gerbil.engines.donors.pool import Target
from gerbil.engines.donors.sweeper import FilledRows, fit_target

_FEWEST_DONORS, _MOST_NEAREST = 30, 200
_ENTRIES, _CUTS = 2, 1021  # for each donor on average; of the range of predictions


class Donors:
    """One imputation's rows under the bootstrap's `weights`, as they were before any new draw."""

    def __init__(self, filled: FilledRows, weights: np.ndarray) -> None:
        self.pool, self.weights, self.terms = filled.pool, weights, filled.terms.copy()
        self._roots = np.sqrt(weights)[:, None]

    def _gram(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> np.ndarray:
        weighted = self.terms[rows][:, columns] * self._roots[rows]
        return weighted.T @ weighted

    @cached_property
    def _whole_gram(self) -> np.ndarray:
        return self._gram(slice(None), slice(None))

    def coefficients(self, target: Target) -> np.ndarray:
        count, columns = len(target.predictors), np.r_[target.predictors, target.terms.columns]
        if self.pool.shortlisted or len(target.unseen) > len(target.seen):
            gram = self._gram(target.seen, columns)
        else:
            gram = (self._whole_gram - self._gram(target.unseen, slice(None)))[
                np.ix_(columns, columns)
            ]
        places = np.ones(count, bool), np.arange(count), slice(count, None)
        return fit_target(self.pool, target, gram, *places).coefficients


class Proposals:
    """One column's model in one imputation."""

    def __init__(self, donors: Donors, target: Target, rng: np.random.Generator) -> None:
        self.target, self._rng, self.coefficients = target, rng, donors.coefficients(target)
        rows, given = rng.permutation(target.donors), donors.terms @ self.coefficients
        rows = rows[np.argsort(given[rows, 0])]
        self._given, self._weights = given[rows].astype(float), donors.weights[rows]
        self._values = target.terms.variable.observed[rows]
        self._tabulate()
        self._window = max(_FEWEST_DONORS, len(rows) ** 0.45)
        self._tree: spatial.KDTree | None = None

    def draw(self, wanted: np.ndarray, widening: float) -> np.ndarray:
        """One value for each row of predictions, from `widening` times the usual pool of donors."""
        window = self._window * widening
        places = (
            self._near(wanted, window)
            if wanted.shape[1] > 1
            else self._beside(wanted[:, 0], window)
        )
        if not self.target.residuals:
            return self._values[places]
        return self.target.terms.shifted(
            self._values[places], wanted[:, 0] - self._given[places, 0]
        )

    def _tabulate(self) -> None:
        """List the donors in proportion to their weights, and cut the predictions' range evenly."""
        rising, below = self._given[:, 0], np.cumsum(self._weights)
        count = _ENTRIES * len(rising)
        at = (np.arange(count) + self._rng.random()) * below[-1] / count
        self._listed = np.searchsorted(below, at).clip(max=len(rising) - 1)
        self._step = np.ptp(rising) / _CUTS or 1.0
        self._starts = np.searchsorted(self._cut(rising)[self._listed], np.arange(_CUTS + 2))

    def _cut(self, predictions: np.ndarray) -> np.ndarray:
        steps = (predictions - self._given[0, 0]) / self._step
        return (steps.clip(0, _CUTS) + 0.5).astype(np.intp)

    def _beside(self, wanted: np.ndarray, window: float) -> np.ndarray:
        total, cuts = len(self._listed), self._cut(wanted)
        # Rows with one prediction all count as the nearest.
        low, high = self._starts[:-1], self._starts[1:]
        widths = np.maximum(high - low, min(_ENTRIES * window, total))
        starts = ((low + high - widths) / 2).clip(0, total - widths)
        at = starts[cuts] + widths[cuts] * self._rng.random(len(wanted))
        return self._listed.take(at.astype(np.intp), mode="clip")

    def _near(self, wanted: np.ndarray, window: float) -> np.ndarray:
        if window > min(_MOST_NEAREST, len(self._given) / 2):
            return self._beside(wanted[:, 0], np.inf)
        if self._tree is None:  # the last coordinate breaks ties
            self._tree = spatial.KDTree(
                np.c_[self._given, 1e-7 * self._rng.random(len(self._given))]
            )
        points, which = np.unique(wanted, axis=0, return_inverse=True)
        which, ties = which.ravel(), 1e-7 * self._rng.random(len(points))
        nearest = self._tree.query(np.c_[points, ties], int(window))[1]
        below = np.cumsum(self._weights[nearest], axis=1)[which]
        chosen = (below < self._rng.random((len(wanted), 1)) * below[:, -1:]).sum(axis=1)
        return nearest[which, chosen]
