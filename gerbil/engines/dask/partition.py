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
from gerbil.engines.latent.data.layout import lay_out
from gerbil.engines.latent.data.monitored import monitored_places
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.dense.coordinator import Answer, Request
from gerbil.engines.latent.dense.kernel import relaxations
from gerbil.engines.latent.dense.shards import Shards, count_shards, first_randoms
from gerbil.engines.latent.model.structure import Structure
from gerbil.errors import GerbilError
from gerbil.plan import Plan


@dataclass(frozen=True)
class Form:
    """What all the partitions of a chain have in common."""

    structure: Structure
    dtype: type
    knot_moves: list[KnotMoves]
    relax: tuple[np.ndarray, np.ndarray]
    monitored: Monitored  # its cells are not used

    @classmethod
    def of(cls, table: LatentTable) -> "Form":
        dtype = table.blocks.bounds.dtype.type
        return cls(table.structure, dtype, table.knot_moves, relaxations(table), table.monitored)

    def bytes_of(self, rows: int, monitored_cells: int) -> int:
        """What `LatentPartition.__sizeof__` will come to, before any partition is made."""
        floats, codes = self.structure.d + len(self.knot_moves), self.structure.q
        return rows * (np.dtype(self.dtype).itemsize * floats + codes) + 8 * monitored_cells


@dataclass(frozen=True)
class Transfer:
    """A request, between iterations, to save the cells in a file of this stem or to load them."""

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
    monitored: Monitored
    knot_moves: list[KnotMoves]
    relax: tuple[np.ndarray, np.ndarray]
    randoms: np.ndarray
    parameters: tuple[np.ndarray, np.ndarray] | None = None
    scratch: list[np.ndarray] | None = None


class LatentPartition(WorkerState):
    """It answers the `Request`s of one chain. To None it answers with its Gram matrix."""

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
                replace(form.monitored, cells=cells, starts=starts),
                form.knot_moves,
                form.relax,
                first_randoms(Stream(seed), count_shards(blocks.z)),
            )
        )

    def restore(self, snapshot: _Parts) -> None:
        z, bounds = aligned(snapshot.z), snapshot.bounds.copy()
        self._parts = parts = replace(snapshot, z=z, bounds=bounds)
        self._rows = rows = Rows(parts.z, parts.bounds, parts.layout, *parts.relax)
        monitor = Monitor(parts.z, parts.probit, parts.monitored)
        manner = parts.layout, parts.relax, parts.knot_moves
        self._shards = Shards(rows, *manner, monitor, parts.randoms)
        if parts.parameters is not None:
            rows.set_parameters(*parts.parameters)
        for array, values in zip(self._shards.scratch, parts.scratch or (), strict=False):
            array[:] = values
        parts.scratch = None

    def snapshot(self) -> _Parts:
        scratch = [array.copy() for array in self._shards.scratch]
        parts = replace(self._parts, z=self._parts.z.copy(), bounds=self._parts.bounds.copy())
        return replace(parts, randoms=self._shards.randoms, scratch=scratch)

    def _transfer(self, request: Transfer) -> Path:
        parts = self._parts
        path = request.stem.with_name(f"{request.stem.name}-{self._parts.number}.npz")
        if request.saving:
            with replacing(path) as temporary:
                np.savez(temporary, mark=parts.mark, z=parts.z, randoms=self._shards.randoms)
            return path
        try:
            with np.load(path, allow_pickle=False) as kept:
                if kept["mark"] != parts.mark or kept["z"].shape != parts.z.shape:
                    raise ValueError("it is of other rows")
                z, randoms = kept["z"].astype(parts.z.dtype, copy=False), kept["randoms"]
        except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
            raise GerbilError(
                f"The checkpoint's {path.name!r} cannot be used: {error}. Delete the folder to "
                "start anew."
            ) from None
        self.restore(replace(parts, z=z, randoms=randoms))
        return path

    def obey(self, request: Request | Transfer | None) -> Answer | Path:
        if isinstance(request, Transfer):
            return self._transfer(request)
        if request is None:
            return (np.array(self._rows.gram),)
        self._parts.parameters = request.parameters or self._parts.parameters
        return tuple(map(np.array, self._shards.respond(request)))

    def __sizeof__(self) -> int:
        arrays: list[Any] = [self._parts.z, self._parts.layout.codes, self._parts.monitored.cells]
        return sum(array.nbytes for array in [*arrays, *self._shards.scratch])
