"""How a level's blocks of rows lie in its clusters, in the form that the kernel reads."""

import numpy as np

from gerbil._ext.inputs import Monitored, Nesting
from gerbil.engines.latent.data.layout import Blocks
from gerbil.engines.latent.model.encodings.base import FROZEN

_FEWEST_SHIFTED = 3  # rows: with fewer, the effect moves freely anyway


def make_nesting(
    blocks: Blocks, monitored: Monitored, parents: list[np.ndarray], first: int
) -> Nesting:
    """`parents` gives each row's cluster, and its outer one if it has one."""
    clusters = np.zeros(blocks.layout.codes[:, 0].shape, np.int32)
    clusters.reshape(-1)[blocks.layout.slots] = parents[0]
    others = (_pairs(blocks, monitored, codes) for codes in parents)
    pairs = np.column_stack([monitored.cells, *others])
    shifts = _shifts(blocks, clusters)
    return Nesting(first, clusters, *shifts, pairs, monitored.starts, blocks.probit)


def _pairs(blocks: Blocks, monitored: Monitored, codes: np.ndarray) -> np.ndarray:
    """For each monitored cell, that of its column in the row half way round its cluster."""
    layout, (_, d, height) = blocks.layout, blocks.z.shape
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    size, first = sizes[codes[order]], (np.cumsum(sizes) - sizes)[codes[order]]
    pairs = np.zeros(layout.codes[:, 0].size, np.intp)
    across = first + (np.arange(len(codes)) - first + size // 2) % size
    pairs[layout.slots[order]] = layout.slots[order[across]]
    block, column, place = np.unravel_index(monitored.cells, blocks.z.shape)
    block, place = np.divmod(pairs[block * height + place], height)
    return (block * d + column) * height + place


def _shifts(blocks: Blocks, clusters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A column is shifted in the clusters where all its cells may move far in one direction."""
    layout, (_, d, height) = blocks.layout, blocks.z.shape
    block, place = np.nonzero(layout.valid[: layout.fitted_blocks])
    order = np.argsort(clusters[block, place], kind="stable")
    block, place = block[order], place[order]
    owners, q = clusters[block, place], len(blocks.probit)
    sizes = np.bincount(owners)
    shifts, cells = [], []
    for j in range(q):
        codes = layout.codes[block, j, place]
        rows = layout.offsets[j] + codes
        highest = np.zeros(len(sizes), codes.dtype)
        np.maximum.at(highest, owners, codes)
        held = blocks.bounds[rows, 0] > blocks.bounds[rows, 1]
        held |= (codes > FROZEN) & (codes != highest[owners])
        free = (np.bincount(owners, held, len(sizes)) == 0) & (sizes >= _FEWEST_SHIFTED)
        free &= not any(blocks.pinned[j : j + 1])
        shifts.append(np.c_[np.full(free.sum(), j), np.flatnonzero(free)])
        cells.append(np.c_[(block * d + d - q + j) * height + place, rows][free[owners]])
    every = np.vstack(shifts).astype(np.intp, "C")
    starts = np.r_[0, np.cumsum(sizes[every[:, 1]])].astype(np.intp)
    return every, starts, np.vstack(cells).astype(np.intp, "C")
