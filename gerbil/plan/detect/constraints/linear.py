"""Sets of columns in which one is all but a linear function of the others."""

from collections.abc import Iterator

import numpy as np

from gerbil._ext.sweep import sweep

_SAMPLE = 3000  # rows searched; a relation is then checked on all of them
_MOST_GREEDY_TERMS = 12  # since each term loses the rows in which it is blank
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
    filled, seen = np.nan_to_num(sample), ~np.isnan(sample)
    for k in range(len(columns)):
        yield from (sorted([*chosen, k]) for chosen in _greedy(filled, seen, k))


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


def _greedy(filled: np.ndarray, seen: np.ndarray, k: int) -> Iterator[list[int]]:
    """With few complete rows, add the best predictor of column k until it fits or stalls."""
    chosen: list[int] = []
    rows = np.flatnonzero(seen[k])[:1000]
    if len(rows) < 10:
        return
    filled, seen = filled[:, rows], seen[:, rows]
    residual = filled[k] - filled[k].mean()
    variance = residual.var()
    while len(chosen) < _MOST_GREEDY_TERMS and len(residual) >= len(chosen) + 10:
        scale = np.einsum("ij,ij->i", filled, filled) * (seen @ residual**2)
        score = (filled @ residual) ** 2 / np.maximum(scale, 1e-300) * (seen.sum(axis=1) >= 10)
        score[[*chosen, k]] = 0
        if score.max() < 0.1:
            break
        chosen.append(int(score.argmax()))
        if not (rows := seen[chosen[-1]]).all():
            filled, seen = filled[:, rows], seen[:, rows]
        basis = np.vstack([np.ones(filled.shape[1]), filled[chosen]])
        residual = filled[k] - np.linalg.lstsq(basis.T, filled[k], rcond=None)[0] @ basis
        if residual.std() < 1e-6:
            break
    if chosen and residual.var() <= _NEARLY * variance:
        yield chosen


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
