"""A plain chain whose rows are on a cluster. This process draws only its parameters."""

import dataclasses
from pathlib import Path
from typing import Self

import numpy as np

from gerbil._ext.margins import Knots
from gerbil._ext.stream import Stream
from gerbil.compute.checkpoint import name_of
from gerbil.compute.worker_states import WorkerStates
from gerbil.engines.dask.resident import Transfer
from gerbil.engines.latent.chain import Draw, LivingChain
from gerbil.engines.latent.conductor import Coordinator, total
from gerbil.engines.latent.model import Model
from gerbil.engines.latent.plain import alternates, equations_of, tight_groups
from gerbil.engines.latent.structure import Parameters
from gerbil.errors import GerbilError

_SETTLING = 5  # passes under the first parameters, from cells that start at typical values


@dataclasses.dataclass
class DaskState:
    arrays: list[np.ndarray]
    groups: list[list[int]]
    iteration: int


class DaskChain(LivingChain):
    def __init__(
        self, model: Model, workers: WorkerStates, first: Parameters, seed: np.random.SeedSequence
    ) -> None:
        self.model, (gram,) = model, total(workers.ask(None))
        self._workers, self._name = workers, name_of("rows", seed)
        self._stem: Path | None = None
        self._equations = equations_of(model, gram[0, 0], model.blocks.bounds.dtype)
        self._knots = Knots(model.knot_moves, model.blocks.layout.offsets)
        np.asarray(self._equations.coefficients)[:] = first.coefficients
        np.asarray(self._equations.variances)[:] = first.variances
        self.sampler = Coordinator(
            self._equations,
            self._knots,
            gram,
            Stream(seed),
            lambda order: total(workers.ask(order)),
            [],
            alternates(model, gram[0, 0]),
            fixed=True,
        )
        self.regroup()
        self.run(_SETTLING)
        self.sampler.fixed, self.sampler.iteration = False, 0

    def _arrays(self) -> list[np.ndarray]:
        own, sampler = self._equations, self.sampler
        views = own.coefficients, own.variances, self._knots.knots
        return [*map(np.asarray, views), sampler.gram, sampler.stream.state]

    def _transfer(self, folder: Path, saving: bool) -> None:
        """A partition that is lost later starts from this file, and not from the first order."""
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

    def resumed(self, stored: DaskState, folder: Path) -> Self:
        for array, values in zip(self._arrays(), stored.arrays, strict=True):
            array[:] = values
        self.sampler.groups, self.sampler.iteration = stored.groups, stored.iteration
        self._transfer(folder, False)
        return self

    def forget_earlier(self) -> None:
        assert self._stem is not None
        for file in self._stem.parent.glob(f"{self._name}-at-*.npz"):
            if not file.name.startswith(f"{self._stem.name}-"):
                file.unlink()

    def parameters(self) -> Parameters:
        own = self._equations
        knots = self.knots_by_variable(np.array(self._knots.knots))
        return Parameters(np.array(own.coefficients), np.array(own.variances), knots)

    def regroup(self) -> None:
        groups = tight_groups(self.parameters().precision()[:, self.model.structure.p :])
        self.sampler = dataclasses.replace(self.sampler, groups=groups)

    def latent_rows(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros(0)

    def draw(self) -> Draw:
        """Of the parameters alone. Each partition draws its cells from them afterwards."""
        return Draw(self.parameters(), np.zeros(0), np.zeros(0), np.zeros(0))
