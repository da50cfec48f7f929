"""The table as blocks of rows, in the form that the kernels read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gerbil._ext.inputs import BlockLayout
from gerbil.engines.latent.model.encodings.base import FROZEN
from gerbil.engines.latent.model.structure import Structure
from gerbil.plan import Plan

_BLOCK_CELLS = 90_000  # a block stays in the second-level cache
_TILE = 48  # rows, as in _ext/strip.h
_PLAIN_HEIGHT, _BYTE = 240, 256  # rows of a block, a multiple of any vector; codes that fit a byte
_SHORTEST_TAIL = 8  # fewer trailing columns mix better under the over-relaxed scan


def blocked(columns: np.ndarray) -> np.ndarray:
    padded = np.pad(columns, [(0, 0), (0, -columns.shape[1] % _PLAIN_HEIGHT)])
    return np.ascontiguousarray(padded.reshape(len(columns), -1, _PLAIN_HEIGHT).swapaxes(0, 1))


def unblocked(blocks: np.ndarray, n: int) -> np.ndarray:
    return np.concatenate(blocks, axis=1)[:, :n]


@dataclass
class Layout(BlockLayout):
    """Row i of the table is row `slots[i] % height` of block `slots[i] // height`."""

    slots: np.ndarray

    @classmethod
    def plain(cls, codes: np.ndarray, offsets: np.ndarray) -> "Layout":
        """For codes[column, row] of rows that are only drawn, in their own order."""
        q, n = codes.shape
        sizes = np.bincount(np.arange(n) // _PLAIN_HEIGHT).astype(np.intp)
        tails, drawn = np.full(len(sizes), q, np.intp), np.ones((len(sizes), q), np.uint8)
        return cls(blocked(codes), offsets, sizes, tails, drawn, 0, np.arange(n))

    @property
    def height(self) -> int:
        return self.codes.shape[2]

    @cached_property
    def valid(self) -> np.ndarray:
        """Which rows of each block exist."""
        return np.arange(self.height) < self.sizes[:, None]

    def at(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
        """An index into a blocked array that gives columns by rows."""
        blocks, places = np.divmod(self.slots[rows], self.height)
        return blocks, columns[:, None], places


@dataclass
class Blocks:
    layout: Layout
    z: np.ndarray  # terms, frozen cells, and typical values for the other cells
    bounds: np.ndarray
    probit: np.ndarray
    knots: dict[int, np.ndarray]  # the movable ones, by latent column
    pinned: tuple[bool, ...] = ()  # latent columns of dependent variables, which have no tails


def lay_out(
    plan: Plan,
    structure: Structure,
    dtype: type = np.float64,
    shortcuts: bool = True,
    knots: dict[int, np.ndarray] | None = None,
) -> Blocks:
    """Encode a plan's rows.

    With `shortcuts`, rows are sorted by where they drop out, so that trailing cells can be drawn
    exactly, and rows that know no latent cell stay out of the Gram matrix.
    """
    n, p, q, d = plan.n, structure.p, structure.q, structure.d
    reach = np.zeros(n, np.intp)
    for place, index in enumerate(structure.encodings, 1):
        variable = plan.variables[index]
        reach[~np.isnan(variable.observed) | variable.dependent] = place
        if variable.ranges is not None:
            reach[~np.isnan(variable.ranges[:, 0])] = place
    height = _TILE * min(int(np.clip(_BLOCK_CELLS // d // _TILE, 5, 21)), -(-n // _TILE))
    fitted = int((reach > 0).sum()) if shortcuts else n
    fitted_blocks = -(-fitted // height)
    places = np.r_[:fitted, fitted_blocks * height + np.arange(n - fitted)]
    slots = np.empty(n, np.intp)
    slots[np.argsort(-reach, kind="stable")] = places
    sizes = np.bincount(places // height).astype(np.intp)
    z: np.ndarray = np.zeros((len(sizes), d, height), dtype)
    codes: np.ndarray = np.empty((len(sizes), q, height), np.uint8)
    sources = np.full((len(sizes), height), n)
    sources.reshape(-1)[slots] = np.arange(n)
    z[:, 0] = exists = sources < n

    def in_blocks(column: np.ndarray, padding: int) -> np.ndarray:
        return np.append(column, column.dtype.type(padding)).take(sources)

    k = 1
    for index, basis in structure.bases.items():
        for term in basis.terms(plan.variables[index]).T:
            z[:, k] = in_blocks(term, 0)
            k += 1
    drawn, known = np.zeros((2, len(sizes), q), np.uint8)

    bounds, probit, pinned, movable = [], [], [], {}
    for index, encoding in structure.encodings.items():
        variable = plan.variables[index]
        columns = encoding.encode(variable, (knots or {}).get(index))
        for j, column in zip((structure.columns(variable) - p).tolist(), columns, strict=True):
            if len(column.bounds) > _BYTE:
                codes = codes.astype(np.int32, copy=False)
            z[:, p + j] = in_blocks(column.values, 0)
            codes[:, j] = column_codes = in_blocks(column.codes, FROZEN)
            drawn[:, j] = np.less_equal(*column.bounds.T).take(column_codes).any(axis=1)
            known[:, j] = ((column_codes >= FROZEN) & exists).any(axis=1) | variable.dependent
            bounds.append(column.bounds)
            probit.append(column.probit)
            pinned.append(variable.dependent)
            if column.knots is not None:
                movable[j] = column.knots
    tails = (known * np.arange(1, q + 1, dtype=np.intp)).max(axis=1)
    tails[((tails > 0) & (tails > q - _SHORTEST_TAIL)) | (not shortcuts)] = q
    offsets = np.cumsum([0, *map(len, bounds)], dtype=np.intp)
    layout = Layout(codes, offsets, sizes, tails, drawn, fitted_blocks, slots)
    flags = np.array(probit, np.uint8)
    return Blocks(layout, z, np.vstack(bounds).astype(dtype), flags, movable, tuple(pinned))
