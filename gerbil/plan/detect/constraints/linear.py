"""Sets of columns in which one is all but a linear function of the others."""

import itertools
from collections.abc import Iterator

import numpy as np

from gerbil._ext.sweep import sweep

_SAMPLE = 3000  # rows searched; a relation is then checked on all of them
_MOST_GREEDY_TERMS = 12  # since each term loses the rows in which it is blank
_GREEDY_ROWS = 1000
_NEARLY = 0.03  # of a column's variance, which rounding may leave unexplained
_LEAST_T = 6.0  # of a member's slope, which chance does not reach among thousands of columns


def candidates(columns: list[np.ndarray]) -> Iterator[list[int]]:
    """The places of each set's columns, in their order."""
    if len(columns) < 2:
        return
    blanks = sum(np.isnan(column).astype(np.int32) for column in columns)
    rows = np.argsort(blanks, kind="stable")[: max(_SAMPLE, 2 * len(columns))]
    scaled = ((c[rows] - np.nanmean(c)) / (np.nanmax(c) - np.nanmin(c) or 1) for c in columns)
    sample = np.array(list(scaled))
    complete = sample[:, ~np.isnan(sample).any(axis=0)]
    if complete.shape[1] >= len(columns) + 10:
        yield from _by_sweeping(complete)
        return
    yield from _greedy(sample)


def _by_sweeping(complete: np.ndarray) -> Iterator[list[int]]:
    gram = np.cov(complete)
    variances, swept = gram.diagonal().copy(), np.zeros(len(gram), bool)
    for k in np.flatnonzero(variances > 1e-9).tolist():
        if gram[k, k] <= 1e-10 * variances[k]:
            yield [*np.flatnonzero(swept & (np.abs(gram[k]) > 1e-5)).tolist(), k]
            continue
        if gram[k, k] <= _NEARLY * variances[k]:
            df = complete.shape[1] - swept.sum()
            errors = np.sqrt(gram[k, k] * np.abs(gram.diagonal()) / df)
            yield [*np.flatnonzero(swept & (np.abs(gram[k]) > _LEAST_T * errors)).tolist(), k]
        sweep(gram, k)
        swept[k] = True


class _Search:
    """For one column: the predictors that are chosen, and the rows that have them all."""

    def __init__(self, column: int, values: np.ndarray) -> None:
        self.column, self.chosen = column, list[int]()
        self.rows = np.flatnonzero(~np.isnan(values))[:_GREEDY_ROWS]
        self.residuals = (
            values[self.rows] - values[self.rows].mean() if len(self.rows) else self.rows
        )
        self.enough = _NEARLY * self.residuals.var() if len(self.rows) else 0

    @property
    def is_open(self) -> bool:
        has_room = len(self.chosen) < _MOST_GREEDY_TERMS and len(self.rows) >= len(self.chosen) + 10
        return has_room and not (self.chosen and self.residuals.std() < 1e-6)

    def add(self, predictor: int, sample: np.ndarray) -> None:
        self.chosen.append(predictor)
        self.rows = self.rows[~np.isnan(sample[predictor, self.rows])]
        basis = np.vstack([np.ones(len(self.rows)), sample[np.ix_(self.chosen, self.rows)]])
        values = sample[self.column, self.rows]
        self.residuals = values - np.linalg.lstsq(basis.T, values, rcond=None)[0] @ basis


def _greedy(sample: np.ndarray) -> Iterator[list[int]]:
    """With few complete rows, add each column's best predictor until it fits or stalls.

    The columns take their steps together, so that the scores are matrix products.
    """
    filled, seen = np.nan_to_num(sample).astype("f").T, (~np.isnan(sample)).astype("f").T
    waiting = searches = [_Search(k, values) for k, values in enumerate(sample)]
    while waiting := [search for search in waiting if search.is_open]:
        residuals, used = np.zeros((2, len(waiting), len(filled)), np.float32)
        for k, search in enumerate(waiting):
            residuals[k, search.rows], used[k, search.rows] = search.residuals, 1
        scales = (used @ filled**2).astype(float) * (residuals**2 @ seen)
        scores = (residuals @ filled).astype(float) ** 2 / np.maximum(scales, 1e-300)
        scores *= used @ seen >= 10
        for search, own in zip(waiting, scores, strict=True):
            own[[*search.chosen, search.column]] = 0
            if own.max() >= 0.1:
                search.add(int(own.argmax()), sample)
        waiting = list(itertools.compress(waiting, scores.max(axis=1) >= 0.1))
    found = (own for own in searches if own.chosen and own.residuals.var() <= own.enough)
    yield from (sorted([*own.chosen, own.column]) for own in found)


def fit(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of the last of cells[column, row] on the others, and each row's residual."""
    centred = cells - cells.mean(axis=1, keepdims=True)
    ranges = np.ptp(cells, axis=1)
    slopes = np.linalg.lstsq(centred[:-1].T / ranges[:-1], centred[-1], rcond=None)[0] / ranges[:-1]
    return slopes, centred[-1] - slopes @ centred[:-1]


def jointly(columns: list[np.ndarray]) -> np.ndarray | None:
    """Their cells in the rows that have them all, unless those are too few to show a relation."""
    cells = np.array(columns)
    cells = cells[:, ~np.isnan(cells).any(axis=0)]
    if len(cells) < 2 or cells.shape[1] < len(cells) + 3 or not np.ptp(cells, axis=1).all():
        return None
    # Few distinct rows can agree by chance, so discrete columns must show it many times.
    distinct = np.unique(cells[:, :_SAMPLE], axis=1).shape[1]
    unusual = (cells != np.median(cells, axis=1)[:, None]).sum(axis=1).min()
    return None if distinct < len(cells) + 3 and unusual < 10 else cells
