"""The model as the collapsed sampler takes it: each column's links, and the cells' states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gerbil._ext.network import CELL_STATES
from gerbil.compute.runner import by_column, tick
from gerbil.engines.latent.encodings.base import FROZEN, PHANTOM
from gerbil.engines.latent.layout import Blocks
from gerbil.engines.latent.structure import Structure
from gerbil.plan import Plan
from gerbil.plan.detect.screening import Screen, entry_threshold
from gerbil.plan.skips.finding import find_skips

LOOSE, MISSING, MOVABLE, FROZEN_CELL, UNASKED = CELL_STATES
MOST_LINKS = 40  # of one equation
_FEWEST_LINKS, _INFORMATION_A_LINK = 4, 8
_FAINT = 0.15  # the variance of typical values, of a latent variance of one
_SAMPLE = 2000
_NEGLIGIBLE = 0.02  # missing cells for each known one


@dataclass
class Settings:
    """A collapsed chain's parameters and tuning, by name, and which cells follow which."""

    arrays: dict[str, np.ndarray]
    follows: np.ndarray
    iteration: int


@dataclass
class Network:
    """`states` is [block, latent column, row]: see _ext/cells.h.

    A column with a pivot, which is one of its knots, keeps its residual variance as a probit does.
    """

    allowed: np.ndarray
    states: np.ndarray
    pivots: np.ndarray

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *self.allowed.sum(axis=1)], dtype=np.intp)

    @cached_property
    def parents(self) -> np.ndarray:
        return np.nonzero(self.allowed)[1].astype(np.intp)

    @cached_property
    def alone(self) -> np.ndarray:
        """The equations that learn from their own column only, since it lacks next to nothing."""
        missing = ((self.states & (MISSING | UNASKED)) == MISSING).sum(axis=(0, 2))
        return (missing <= _NEGLIGIBLE * self.known).view(np.uint8)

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


def make_network(
    plan: Plan, structure: Structure, blocks: Blocks, possible: np.ndarray, anchors: dict[int, int]
) -> Network:
    """From blocks that still hold typical values, and the links that are `possible`."""
    allowed = _best_links(plan, structure, blocks, possible)
    pivots = np.where(blocks.probit, 0, np.nan)
    for j, anchor in anchors.items():
        pivots[j] = blocks.knots[j][anchor]
    states = cell_states(blocks, allowed)
    states[_unasked(plan, structure, blocks) & (states != LOOSE)] |= UNASKED
    return Network(allowed, states, pivots)


def _unasked(plan: Plan, structure: Structure, blocks: Blocks) -> np.ndarray:
    """The cells that lie where nobody answered, for a reason that an earlier column gives.

    Their equation is then as well estimated without them. With them, later columns would bend it to
    suit themselves, in directions that no answer constrains.
    """
    layout = blocks.layout
    unasked = layout.codes == PHANTOM
    for child, skip in find_skips(plan, in_order=True).items():
        if child.index in structure.encodings:
            columns = structure.columns(child) - structure.p
            unasked[layout.at(np.flatnonzero(skip.closed), columns)] = True
    return unasked


def _best_links(
    plan: Plan, structure: Structure, blocks: Blocks, allowed: np.ndarray
) -> np.ndarray:
    layout, p, owners = blocks.layout, structure.p, structure.owners
    terms = blocks.z.swapaxes(0, 1)[:, layout.valid].copy()
    known = (layout.codes >= FROZEN).swapaxes(0, 1)[:, layout.valid].copy()
    for column, seen in zip(terms[p:], known, strict=True):
        column[:] = np.where(seen, column - column[seen].mean(), 0)
    screen = Screen(terms)
    shares = np.array([*(v.missing_share for v in plan.variables), 0])[owners]
    forced = owners < 0
    if plan.spec.weights is not None:
        forced |= (owners == plan[plan.spec.weights].index) & ~structure.curves()

    def choose(j: int) -> np.ndarray:
        tick()
        k = p + j
        information = screen.gram[k, k]
        thresholds = entry_threshold(np.maximum(shares[:k], shares[k]), k, information)
        thresholds[forced[:k] | (allowed[j].sum() <= MOST_LINKS)] = 0
        # A latent column that its cells hardly reveal in these rows is mostly noise.
        rows = np.flatnonzero(known[j])
        faint = terms[p:k, rows[:: -(-len(rows) // _SAMPLE)]].var(axis=1) < _FAINT
        thresholds[p:][faint] = entry_threshold(0, k, information)
        thresholds[~allowed[j, :k]] = np.inf
        most = np.clip(information / _INFORMATION_A_LINK, _FEWEST_LINKS, MOST_LINKS)
        most += (thresholds == 0).sum()
        return screen.choose(terms[k : k + 1], known[j], thresholds, int(most))

    chosen = np.zeros_like(allowed)
    for j, columns in enumerate(by_column(choose, range(structure.q), plan.n)):
        chosen[j, columns] = True
    return chosen


def cell_states(blocks: Blocks, allowed: np.ndarray) -> np.ndarray:
    """A missing cell is loose unless some chain of links leads from it to a known cell."""
    layout, (q, d) = blocks.layout, allowed.shape
    states = np.zeros(layout.codes.shape, np.uint8)
    for j in reversed(range(q)):
        codes = layout.codes[:, j]
        heard = states[:, allowed[:, d - q + j]].any(axis=1)
        low, high = blocks.bounds[layout.offsets[j] : layout.offsets[j + 1]].T
        known = np.where(low <= high, MOVABLE, FROZEN_CELL)[codes]
        missing = np.where(heard, MISSING | MOVABLE, LOOSE)
        states[:, j] = np.where(layout.valid, np.where(codes >= FROZEN, known, missing), LOOSE)
    return states
