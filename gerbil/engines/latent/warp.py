"""The directions in which a column's knots move."""

import numpy as np
from scipy import linalg

from gerbil._ext.inputs import KnotMoves

_LEAST_THIRD = 0.1  # of the cells, in each part of the best split in three


def make_knot_moves(
    column: int, knots: np.ndarray, counts: np.ndarray, anchor: int | None = None
) -> KnotMoves:
    """From the number of cells in each segment.

    The directions keep the cells' mean and slope, which pins the column's location and scale; or
    they keep only the `anchor` knot, and leave the scale to a fixed residual variance. They are
    conjugate for both the normal density and the Jacobian, so they mix independently.
    """
    size, inner = len(knots), counts[1:-1].astype(float)
    left, right = np.eye(size)[:-1], np.eye(size)[1:]
    mass = (left.T * inner) @ (2 * left + right) / 6 + (right.T * inner) @ (left + 2 * right) / 6
    mass[0, 0] += counts[0]
    mass[-1, -1] += counts[-1]
    stiffness = ((right - left).T * inner / np.diff(knots) ** 2) @ (right - left)
    if anchor is None:
        free = linalg.null_space(np.array([np.ones(size), knots]) @ mass)
    else:
        free = np.delete(np.eye(size), anchor, axis=1)
    curvatures, modes = linalg.eigh(free.T @ stiffness @ free, free.T @ mass @ free)
    return KnotMoves(column, knots, np.ascontiguousarray((free @ modes).T), curvatures.clip(0))


def lopsided_knot(counts: np.ndarray) -> int | None:
    """The middle knot of a column that is nearly binary, and so whose knots hardly show a scale."""
    below = np.cumsum(counts)[:-1] / counts.sum()
    thirds = np.minimum(np.minimum.outer(below, 1 - below), below - below[:, None])
    return None if thirds.max() >= _LEAST_THIRD else int(np.abs(below - 0.5).argmin())
