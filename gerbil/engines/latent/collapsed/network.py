"""The equations as a Bayesian network: each column's parents, and what is known of each cell."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gerbil._ext.network import CELL_STATES
from gerbil.engines.latent.data.knots import anchor_knots
from gerbil.engines.latent.data.layout import Blocks
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.model.encodings.base import FROZEN, UNREPORTED
from gerbil.plan.skips.finding import find_skips

MONOTONE, MISSING, MOVABLE, FROZEN_CELL, UNASKED = CELL_STATES
FEW_MISSING = 0.02  # for each known cell: such a column's parameters hardly show in its imputations


@dataclass
class Graph:
    """`states` is [block, latent column, row]: see _ext/cells.h.

    A column with a pivot, which is one of its knots, keeps its residual variance as a probit does.
    An equation that is `alone` is fitted to its column, with no feedback from later ones.
    """

    predictors: np.ndarray
    states: np.ndarray
    pivots: np.ndarray
    alone: np.ndarray

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *self.predictors.sum(axis=1)], dtype=np.intp)

    @cached_property
    def parents(self) -> np.ndarray:
        return np.nonzero(self.predictors)[1].astype(np.intp)

    @cached_property
    def known(self) -> np.ndarray:
        return ((self.states == MOVABLE) | (self.states == FROZEN_CELL)).sum(axis=(0, 2))

    @cached_property
    def missing_together(self) -> np.ndarray:
        return self._together(MISSING)

    @cached_property
    def movable_together(self) -> np.ndarray:
        return self._together(MOVABLE)

    def _together(self, bit: int) -> np.ndarray:
        """For two latent columns, the rows in which both cells' states have the bit."""
        flags = ((block & bit > 0).astype(np.float32) for block in self.states)
        return np.asarray(sum(part @ part.T for part in flags))


def graph_of(table: LatentTable, sparse: bool) -> Graph:
    blocks, equations = table.blocks, table.equations
    pivots = np.where(blocks.probit, 0, anchor_knots(blocks, equations.anchors))
    states = cell_states(blocks, equations.predictors, table.codes)
    graph = Graph(equations.predictors, states, pivots, np.zeros(len(pivots), np.uint8))
    if sparse:
        states[_unasked(table) & (states != MONOTONE)] |= UNASKED
        missing = ((states & (MISSING | UNASKED)) == MISSING).sum(axis=(0, 2))
        graph.alone[:] = missing <= FEW_MISSING * graph.known
    return graph


def _unasked(table: LatentTable) -> np.ndarray:
    """The cells that lie where nobody answered, for a reason that an earlier column gives.

    Their equation is then as well estimated without them. With them, later columns would move it
    in directions that no answer constrains.
    """
    layout, structure = table.blocks.layout, table.structure
    unasked = layout.codes == UNREPORTED
    for child, skip in find_skips(table.plan, in_order=True).items():
        if child.index in structure.encodings:
            columns = structure.columns(child) - structure.p
            unasked[layout.at(np.flatnonzero(skip.closed), columns)] = True
    return unasked


def cell_states(
    blocks: Blocks, predictors: np.ndarray, staged: np.ndarray | None = None
) -> np.ndarray:
    """A missing cell is in a monotone pattern unless it is an ancestor of a known cell.

    `staged` are the codes of a table in which a stage draws some cells. The kernel takes those as
    known, and never moves one along with another column's.
    """
    layout, (q, d) = blocks.layout, predictors.shape
    states = np.zeros(layout.codes.shape, np.uint8)
    for j in reversed(range(q)):
        codes = layout.codes[:, j]
        is_ancestor = states[:, predictors[:, d - q + j]].any(axis=1)
        low, high = blocks.bounds[layout.offsets[j] : layout.offsets[j + 1]].T
        known = np.where(low <= high, MOVABLE, FROZEN_CELL)[codes]
        missing = np.where(is_ancestor, MISSING | MOVABLE, MONOTONE)
        if staged is not None:
            missing[staged[:, j] != codes] = FROZEN_CELL
        states[:, j] = np.where(layout.valid, np.where(codes >= FROZEN, known, missing), MONOTONE)
    return states
