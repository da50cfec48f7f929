"""The dense kernel on rows that lie on a cluster. This process draws only the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np

from gerbil._ext.gibbs import Step
from gerbil._ext.margins import Knots
from gerbil._ext.stream import Stream
from gerbil.compute.checkpoint import name_of
from gerbil.compute.worker_states import WorkerStates
from gerbil.engines.dask.partition import Transfer
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.dense.coordinator import Coordinator, total
from gerbil.engines.latent.dense.kernel import alternates, regressions_of, tight_groups
from gerbil.engines.latent.interface import LatentDraw, RemoteKernel
from gerbil.engines.latent.model.structure import Parameters
from gerbil.errors import GerbilError

_SETTLING = 5  # passes under the first parameters, from cells that start at typical values
_NO_STAGES = "a stage needs the rows, which are on a cluster"


@dataclass
class DaskState:
    arrays: list[np.ndarray]
    groups: list[list[int]]
    iteration: int


class DaskKernel(RemoteKernel):
    def __init__(
        self,
        table: LatentTable,
        workers: WorkerStates,
        first: Parameters,
        seed: np.random.SeedSequence,
    ) -> None:
        self.table, (gram,) = table, total(workers.ask(None))
        self._workers, self._name = workers, name_of("rows", seed)
        self._stem: Path | None = None
        self._regressions = regressions_of(table, gram[0, 0], table.blocks.bounds.dtype)
        self._knots = Knots(table.knot_moves, table.blocks.layout.offsets)
        np.asarray(self._regressions.coefficients)[:] = first.coefficients
        np.asarray(self._regressions.variances)[:] = first.variances
        parts = self._regressions, self._knots, gram, Stream(seed)
        alternate = alternates(table, gram[0, 0])
        self.sampler = Coordinator(*parts, lambda r: total(workers.ask(r)), [], alternate, True)
        self.adapt()
        for _ in range(_SETTLING):
            self.sampler.run(np.empty((1, table.structure.q, 3)), 1)
        self.sampler.fixed, self.sampler.iteration = False, 0

    @property
    def rows(self) -> NoReturn:
        raise NotImplementedError(_NO_STAGES)

    def attach(self, steps: Sequence[Step]) -> None:
        if steps:
            raise NotImplementedError(_NO_STAGES)

    def _arrays(self) -> list[np.ndarray]:
        views = self._regressions.coefficients, self._regressions.variances, self._knots.knots
        return [*map(np.asarray, views), self.sampler.gram, self.sampler.stream.state]

    def _transfer(self, folder: Path, saving: bool) -> None:
        """A partition that is lost later starts from this file, and not from the first request."""
        self._stem = folder / f"{self._name}-at-{self.sampler.iteration}"
        files = self._workers.ask(Transfer(self._stem, saving))
        self._workers.replace_history(Transfer(self._stem, False))
        if not all(map(Path.exists, files)):
            raise GerbilError(
                f"The workers cannot share the checkpoint {str(folder)!r}. Name a folder that "
                "every machine has."
            )

    def stored(self, folder: Path) -> DaskState:
        self._transfer(folder, True)
        return DaskState(self._arrays(), self.sampler.groups, self.sampler.iteration)

    def resume(self, stored: DaskState, folder: Path) -> None:
        for array, values in zip(self._arrays(), stored.arrays, strict=True):
            array[:] = values
        self.sampler.groups, self.sampler.iteration = stored.groups, stored.iteration
        self._transfer(folder, False)

    def forget_earlier(self) -> None:
        assert self._stem is not None
        for file in self._stem.parent.glob(f"{self._name}-at-*.npz"):
            if not file.name.startswith(f"{self._stem.name}-"):
                file.unlink()

    def parameters(self) -> Parameters:
        coefficients, variances, knots = map(np.array, self._arrays()[:3])
        return Parameters(coefficients, variances, self.table.knots_by_variable(knots))

    def adapt(self) -> None:
        precision = self.parameters().precision()
        self.sampler.groups = tight_groups(precision[:, self.table.structure.p :])

    def draw(self) -> LatentDraw:
        """Of the parameters alone. Each partition draws its cells from them afterwards."""
        return LatentDraw(self.parameters(), np.zeros(0), np.zeros(0), np.zeros(0))
