"""Any column as a few groups, so that one test serves every type."""

import numpy as np

from gerbil.plan.thresholds import HANDFUL

_QUANTILES = [0.05, 0.25, 0.5, 0.75, 0.95]
_MOST_GROUPS = 8  # so that a test has few terms


def binned(values: np.ndarray, nominal: bool) -> np.ndarray:
    """A column for each group, which is True in its rows. A blank cell is in none."""
    known = ~np.isnan(values)
    support, places, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    if nominal:
        ranks = np.argsort(np.argsort(-counts, kind="stable"))
        groups = np.where(counts >= HANDFUL, ranks.clip(max=_MOST_GROUPS - 1), -1)
    else:
        below = np.cumsum(counts)
        ends = np.arange(len(support))
        if len(support) > _MOST_GROUPS:
            ends = np.searchsorted(below, np.array(_QUANTILES) * known.sum())
        ends = ends[np.minimum(below[ends], known.sum() - below[ends]) >= HANDFUL]
        groups = np.searchsorted(ends, np.arange(len(support)))
    used, groups = np.unique(groups, return_inverse=True)
    members = np.zeros((len(values), max(len(used), 1)), bool)
    members[np.flatnonzero(known), groups[places]] = True
    return members


def whitened(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Uncorrelated combinations of centred columns, each with a weighted mean square of one."""
    sizes, axes = np.linalg.eigh((columns.T * weights) @ columns / max(weights.sum(), 1e-300))
    kept = sizes > 1e-7
    return columns @ (axes[:, kept] / np.sqrt(sizes[kept]))
