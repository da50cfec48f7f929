"""One partition's latent rows, on its worker."""

import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gerbil._ext.gibbs import Monitor
from gerbil._ext.inputs import BlockLayout, KnotMoves, Monitored
from gerbil._ext.rows import Rows, aligned
from gerbil._ext.stream import Stream
from gerbil.compute.atomic import replacing
from gerbil.compute.worker_states import WorkerState
from gerbil.engines.latent.conductor import Answer, Request
from gerbil.engines.latent.layout import lay_out
from gerbil.engines.latent.model import Model, monitored_places
from gerbil.engines.latent.plain import relaxations
from gerbil.engines.latent.shards import Shards, count_shards, first_randoms
from gerbil.engines.latent.structure import Structure
from gerbil.errors import GerbilError
from gerbil.plan import Plan


@dataclass(frozen=True)
class Form:
    """What all the partitions of a chain have in common."""

    structure: Structure
    dtype: type
    knot_moves: list[KnotMoves]
    relax: tuple[np.ndarray, np.ndarray]
    watch: Monitored  # its cells are not used

    @classmethod
    def of(cls, model: Model) -> "Form":
        dtype = model.blocks.bounds.dtype.type
        return cls(model.structure, dtype, model.knot_moves, relaxations(model), model.watch)

    def bytes_of(self, rows: int, monitored_cells: int) -> int:
        """What `LatentPartition.__sizeof__` will come to, before any partition is made."""
        floats, codes = self.structure.d + len(self.knot_moves), self.structure.q
        return rows * (np.dtype(self.dtype).itemsize * floats + codes) + 8 * monitored_cells


@dataclass(frozen=True)
class Transfer:
    """An order, between iterations, to save the cells in a file of this stem or to load them."""

    stem: Path
    saving: bool


@dataclass
class _Parts:
    number: int
    mark: int  # of the rows as they were laid out
    z: np.ndarray
    bounds: np.ndarray
    layout: BlockLayout
    probit: np.ndarray
    watch: Monitored
    knot_moves: list[KnotMoves]
    relax: tuple[np.ndarray, np.ndarray]
    randoms: np.ndarray
    parameters: tuple[np.ndarray, np.ndarray] | None = None
    scratch: list[np.ndarray] | None = None


class LatentPartition(WorkerState):
    """It obeys the `Request`s of one chain. To an order of None it answers with its Gram matrix."""

    def __init__(self, plan: Plan, form: Form, seed: np.random.SeedSequence, number: int) -> None:
        super().__init__()
        blocks = lay_out(plan, form.structure, form.dtype)
        cells, starts = monitored_places(plan, form.structure, blocks)
        self.restore(
            _Parts(
                number,
                zlib.crc32(blocks.layout.codes.data, zlib.crc32(blocks.z.data)),
                blocks.z,
                blocks.bounds,
                blocks.layout.of_blocks(0, len(blocks.z)),
                blocks.probit,
                replace(form.watch, cells=cells, starts=starts),
                form.knot_moves,
                form.relax,
                first_randoms(Stream(seed), count_shards(blocks.z)),
            )
        )

    def restore(self, snapshot: _Parts) -> None:
        self._own = own = replace(snapshot, z=aligned(snapshot.z), bounds=snapshot.bounds.copy())
        self._rows = rows = Rows(own.z, own.bounds, own.layout, *own.relax)
        monitor = Monitor(own.z, own.probit, own.watch)
        self._shards = Shards(rows, own.layout, own.relax, own.knot_moves, monitor, own.randoms)
        if own.parameters is not None:
            rows.set_parameters(*own.parameters)
        for array, values in zip(self._shards.scratch, own.scratch or (), strict=False):
            array[:] = values
        own.scratch = None

    def snapshot(self) -> _Parts:
        scratch = [array.copy() for array in self._shards.scratch]
        own = replace(self._own, z=self._own.z.copy(), bounds=self._own.bounds.copy())
        return replace(own, randoms=self._shards.randoms, scratch=scratch)

    def _transfer(self, order: Transfer) -> Path:
        own, path = self._own, order.stem.with_name(f"{order.stem.name}-{self._own.number}.npz")
        if order.saving:
            with replacing(path) as draft:
                np.savez(draft, mark=own.mark, z=own.z, randoms=self._shards.randoms)
            return path
        try:
            with np.load(path, allow_pickle=False) as kept:
                if kept["mark"] != own.mark or kept["z"].shape != own.z.shape:
                    raise ValueError("it is of other rows")
                z, randoms = kept["z"].astype(own.z.dtype, copy=False), kept["randoms"]
        except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
            raise GerbilError(
                f"The checkpoint's {path.name!r} cannot be used: {error}. Delete the folder to "
                "start anew."
            ) from None
        self.restore(replace(own, z=z, randoms=randoms))
        return path

    def obey(self, order: Request | Transfer | None) -> Answer | Path:
        if isinstance(order, Transfer):
            return self._transfer(order)
        if order is None:
            return (np.array(self._rows.gram),)
        self._own.parameters = order.parameters or self._own.parameters
        return tuple(map(np.array, self._shards.obey(order)))

    def __sizeof__(self) -> int:
        arrays: list[Any] = [self._own.z, self._own.layout.codes, self._own.watch.cells]
        return sum(array.nbytes for array in [*arrays, *self._shards.scratch])
