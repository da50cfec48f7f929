"""The directions in which a column's knots move."""

from collections.abc import Mapping

import numpy as np
from scipy import linalg

from gerbil._ext.inputs import KnotMoves
from gerbil.engines.latent.data.layout import Blocks
from gerbil.engines.latent.model.encodings.base import FIRST_SEGMENT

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
    curvatures = ((right - left).T * inner / np.diff(knots) ** 2) @ (right - left)
    if anchor is None:
        free = linalg.null_space(np.array([np.ones(size), knots]) @ mass)
    else:
        free = np.delete(np.eye(size), anchor, axis=1)
    curvatures, modes = linalg.eigh(free.T @ curvatures @ free, free.T @ mass @ free)
    return KnotMoves(column, knots, np.ascontiguousarray((free @ modes).T), curvatures.clip(0))


def knot_moves_of(blocks: Blocks, anchors: Mapping[int, int]) -> list[KnotMoves]:
    """With no anchor, two knots are needed to set a column's location and scale."""
    moving = {j: own for j, own in blocks.knots.items() if len(own) > 2 or j in anchors}
    counts = {j: _segment_counts(blocks, j) for j in moving}
    return [make_knot_moves(j, own, counts[j], anchors.get(j)) for j, own in moving.items()]


def choose_anchors(blocks: Blocks) -> dict[int, int]:
    """The middle knot of each nearly binary column, whose knots hardly show a scale."""
    anchors = {}
    for j in blocks.knots:
        counts = _segment_counts(blocks, j)
        below = np.cumsum(counts)[:-1] / counts.sum()
        thirds = np.minimum(np.minimum.outer(below, 1 - below), below - below[:, None])
        if thirds.max() < _LEAST_THIRD:
            anchors[j] = int(np.abs(below - 0.5).argmin())
    return anchors


def anchor_knots(blocks: Blocks, anchors: Mapping[int, int]) -> np.ndarray:
    """Of each latent column, or NaN."""
    columns = range(len(blocks.probit))
    return np.array([blocks.knots[j][anchors[j]] if j in anchors else np.nan for j in columns])


def _segment_counts(blocks: Blocks, j: int) -> np.ndarray:
    size = FIRST_SEGMENT + len(blocks.knots[j]) + 1
    return np.bincount(blocks.layout.codes[:, j].ravel(), minlength=size)[FIRST_SEGMENT:]
