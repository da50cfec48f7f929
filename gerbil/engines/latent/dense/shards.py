"""A large table's rows, cut into shards that threads can draw at once.

The cuts depend on the table alone, and each shard has its own random stream. So the draws are the
same on any number of threads.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from gerbil._ext.gibbs import Monitor, redraw_cells
from gerbil._ext.groups import Groups
from gerbil._ext.inputs import BlockLayout, KnotMoves
from gerbil._ext.margins import Margins
from gerbil._ext.rows import Rows
from gerbil._ext.stream import Stream
from gerbil.compute.runner import among_idle_threads
from gerbil.engines.latent.dense.coordinator import Answer, Request, total

_CELLS = 500_000  # of a shard, which its thread then finds in the cache for the monitored cells
_ROWS_A_COLUMN = 12  # so that a shard's own Gram matrix is small beside its cells
_FEWEST = 4  # shards, below which threads gain less than their hand-offs cost


def count_shards(z: np.ndarray) -> int:
    """1 for a table that is too small to gain from threads."""
    blocks, d, height = z.shape
    count = min(z.size // _CELLS, blocks * height // (_ROWS_A_COLUMN * d), blocks)
    return count if count >= _FEWEST else 1


def first_randoms(stream: Stream, count: int) -> np.ndarray:
    """The states of the shards' streams, from that of their chain."""
    seeds = np.random.SeedSequence(stream.state.tolist()).spawn(count)
    return np.array([Stream(seed).state for seed in seeds])


class _Shard:
    def __init__(
        self, rows: Rows, knot_moves: Sequence[KnotMoves], monitor: Monitor, random: np.ndarray
    ) -> None:
        self.rows, self.margins, self.monitor = rows, Margins(rows, knot_moves), monitor
        self.stream = Stream(np.random.SeedSequence(0))
        self.stream.state[:] = random
        self.grouped: list[list[int]] = []
        self.groups = Groups(rows, [])

    def move(self, request: Request) -> None:
        if request.move is not None:
            self.margins.apply_maps(request.iteration, *request.move)

    def answer(self, request: Request) -> Answer:
        if request.slot is not None:
            return (self.margins.sums_for(request.iteration, request.slot, request.knots),)
        if request.groups != self.grouped:
            self.grouped, self.groups = request.groups, Groups(self.rows, request.groups)
        redraw_cells(self.rows, self.groups, self.monitor, request.iteration, self.stream)
        sums = np.asarray(self.monitor.sums)
        return np.asarray(self.rows.gram)[-len(sums) :], sums

    def respond(self, request: Request) -> Answer:
        self.move(request)
        return self.answer(request)


class Shards:
    """All of `rows`, in a shard for each of the `randoms`."""

    def __init__(
        self,
        rows: Rows,
        layout: BlockLayout,
        relax: tuple[np.ndarray, np.ndarray],
        knot_moves: Sequence[KnotMoves],
        monitor: Monitor,
        randoms: np.ndarray,
    ) -> None:
        self.rows, self.margins = rows, Margins(rows, knot_moves)
        self.before_redraw: Callable[[], None] | None = None  # a step on all the rows
        cuts = np.linspace(0, len(rows.z), len(randoms) + 1).round().astype(int).tolist()
        self._shards = []
        for (a, b), random in zip(itertools.pairwise(cuts), randoms, strict=True):
            part = Rows(rows.z[a:b], rows.bounds, layout.of_blocks(a, b), *relax, leader=rows)
            self._shards.append(_Shard(part, knot_moves, monitor.of_blocks(a, b), random))

    @property
    def randoms(self) -> np.ndarray:
        return np.array([shard.stream.state for shard in self._shards])

    @property
    def scratch(self) -> list[np.ndarray]:
        """What lasts from one request to the next within an iteration."""
        return [array for shard in self._shards for array in shard.margins.buffers]

    def respond(self, request: Request) -> Answer:
        if request.parameters is not None:
            self.rows.set_parameters(*request.parameters)
        self.margins.set_knots(request.knots)
        if request.slot is not None or self.before_redraw is None:
            return total(among_idle_threads(lambda shard: shard.respond(request), self._shards))
        among_idle_threads(lambda shard: shard.move(request), self._shards)
        self.before_redraw()
        return total(among_idle_threads(lambda shard: shard.answer(request), self._shards))
