"""The rows whose missing cells are drawn all at once: see _ext/patterns.pyx.

That is exact, and costs the cube of a row's missing cells. So the patterns that hold most of their
columns' missing cells, for their cost, are taken until a budget is spent.
"""

from dataclasses import dataclass

import numpy as np

from gerbil._ext.collapsed import PATTERN_PERIOD
from gerbil.engines.latent.collapsed.network import MISSING, MONOTONE, Graph
from gerbil.engines.latent.data.layout import Blocks
from gerbil.engines.latent.model.encodings.base import FROZEN

# Shares of the scans' time: at first, and in a chain that has proved slow.
FIRST_BUDGET, LATER_BUDGET = 0.15, 0.6


@dataclass
class MissingPatterns:
    """The arguments of `Patterns`, the best first, and their running cost in scans."""

    free: np.ndarray
    starts: np.ndarray
    slots: np.ndarray
    costs: np.ndarray

    def within(self, budget: float) -> int:
        return int(np.searchsorted(self.costs, budget * PATTERN_PERIOD))


def best_patterns(graph: Graph, blocks: Blocks) -> MissingPatterns | None:
    """Those within the larger budget. A cell with bounds keeps its own draws."""
    layout, q, links = blocks.layout, len(graph.predictors), graph.starts[-1]
    unbounded = np.isinf(blocks.bounds[layout.offsets[:-1, None] + np.arange(FROZEN)]).all(
        axis=(1, 2)
    )
    states = graph.states.swapaxes(1, 2).reshape(-1, q)
    free = (states & MISSING > 0) & unbounded
    if not len(slots := np.flatnonzero(free.sum(axis=1) > 1)):
        return None
    keys = np.packbits(np.hstack([free[slots], states[slots] == MONOTONE]), axis=1)
    keys = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}")[:, 0]
    _, first, which, rows = np.unique(keys, True, True, True)
    shares = 1 / np.maximum(free.sum(axis=0), 1)
    free = free[slots[first]]
    size = free.sum(axis=1).astype(float)
    # In nanoseconds, roughly: to factorise, and then for each row.
    costs = 4 * links + size**3 / 60 + 2 * size**2
    costs += rows * (5 * q + 15 * size + size**2 / 8 + links * size / q)
    costs /= 30 * q * len(layout.slots)
    order = np.argsort(-rows * (free @ shares) / costs, kind="stable")
    order = order[costs[order] < (scans := LATER_BUDGET * PATTERN_PERIOD)]
    if not len(order := order[np.cumsum(costs[order]) < scans]):
        return None
    ranks = np.full(len(rows), len(order))
    ranks[order] = np.arange(len(order))
    starts = np.cumsum([0, *rows[order]], dtype=np.intp)
    slots = slots[np.argsort(ranks[which], kind="stable")[: starts[-1]]]
    return MissingPatterns(free[order].view(np.uint8), starts, slots, np.cumsum(costs[order]))
