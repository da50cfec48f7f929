"""What a chain is made of: a kernel for each level, and a list of stages."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from gerbil._ext.gibbs import Step
from gerbil._ext.inputs import Prior
from gerbil._ext.rows import Rows
from gerbil._ext.stream import Stream
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.model.structure import Parameters
from gerbil.plan import Table

# A monitored variable, and the names of its three statistics.
Statistics = tuple[int, tuple[str, str, str]]
MOMENTS = ("mean", "variance", "covariance")


@dataclass
class KernelState:
    """Either kernel can go on from it. It holds only arrays, so it can travel between machines."""

    z: np.ndarray
    bounds: np.ndarray
    codes: np.ndarray | None  # where a stage changes them
    coefficients: np.ndarray
    variances: np.ndarray
    knots: np.ndarray
    random: np.ndarray
    iteration: int = 0
    tuning: dict[str, Any] = field(default_factory=dict)  # of the kernel that left it


@dataclass
class ChainState:
    kernels: list[Any]  # each level's `KernelState`, or its `RemoteKernel`
    stages: list[Any]


@dataclass
class LatentDraw:
    """What one level gives to one imputation."""

    parameters: Parameters
    cells: np.ndarray  # the latent values of the imputed cells
    gate_rows: np.ndarray  # the whole latent rows that skip logic bears on
    bounds: np.ndarray


@dataclass
class ParameterDraw:
    """One imputation's parameters, under which other rows can be imputed."""

    levels: list[Parameters]  # from the lowest
    stages: dict[str, Any] = field(default_factory=dict)  # by a stage's name


class Kernel(ABC):
    """Redraws one level's cells and parameters, and leaves their posterior invariant."""

    drifts: ClassVar[bool] = False  # whether it has running sums, which a restart rounds otherwise

    table: LatentTable
    z: np.ndarray
    bounds: np.ndarray
    codes: np.ndarray | None
    knots: np.ndarray
    stream: Stream
    sampler: Any  # once the steps are attached

    @property
    @abstractmethod
    def rows(self) -> Rows:
        """What a stage reads and writes: the cells, and the equations' standardised slopes."""

    @abstractmethod
    def attach(self, steps: Sequence[Step]) -> None:
        """Make the `sampler`, which takes these steps in each iteration."""

    @abstractmethod
    def adapt(self) -> None:
        """Decide afresh which cells move together."""

    @abstractmethod
    def parameters(self) -> Parameters: ...

    @abstractmethod
    def state(self) -> Any: ...

    def refresh(self) -> None:
        """If it `drifts`, make its running sums afresh."""
        return None

    def latent_rows(self, rows: np.ndarray) -> np.ndarray:
        layout = self.table.blocks.layout
        blocks, places = np.divmod(layout.slots[rows], layout.height)
        return np.ascontiguousarray(self.z[blocks, :, places].T)

    def draw(self) -> LatentDraw:
        cells = self.z.reshape(-1)[self.table.reported[0]]
        gate_rows = self.latent_rows(self.table.evidence.rows)
        return LatentDraw(self.parameters(), cells, gate_rows, self.bounds.copy())


class RemoteKernel(Kernel):
    """One whose cells lie elsewhere. It lives from segment to segment, so it is its own state."""

    def state(self) -> Self:
        return self

    @abstractmethod
    def stored(self, folder: Path) -> Any:
        """Have its cells written to the folder, and return the rest as arrays."""

    @abstractmethod
    def resume(self, stored: Any, folder: Path) -> None: ...

    @abstractmethod
    def forget_earlier(self) -> None:
        """Delete the cells of all but the last `stored`."""


class Stage:
    """A part of the model beyond the latent regressions. All the chains of a run share it.

    Each chain keeps its `state`, a dataclass of arrays. `kernels` are that chain's, from the
    lowest level. Every method does nothing until a subclass says otherwise.
    """

    name: ClassVar[str]
    scans: ClassVar[int] = 0  # that it needs to forget its start, under fixed parameters

    level = 0  # whose kernel takes its step
    statistics: Sequence[Statistics] = ()  # that its step writes

    def adjust_priors(self, priors: list[Prior]) -> None:
        """Change each level's default prior, while the model is chosen."""

    def first_state(self, kernels: Sequence[Kernel]) -> Any:
        return None

    def disperse(self, state: Any, rng: np.random.Generator) -> None:
        """Move its parameters further than their posterior would, to start a chain."""

    def step(self, kernels: Sequence[Kernel], state: Any) -> Step | None:
        """Its draws in each iteration."""
        return None

    def adapt(self, kernels: Sequence[Kernel], state: Any) -> None:
        """Tune its proposals, early in a run."""

    def draw(self, kernels: Sequence[Kernel], state: Any) -> Any:
        """What it gives to one imputation. The next methods get that as `drawn`."""
        return None

    def cells(self, drawn: Any) -> Table:
        """The values that it drew itself, for the other stages' `shifts`."""
        return {}

    def shifts(self, drawn: Any, parameters: Parameters, cells: Table) -> Table:
        """What to add to some variables' latent cells, before they are decoded."""
        return {}

    def decoded(
        self, drawn: Any, values: Table, parameters: ParameterDraw, rng: np.random.Generator
    ) -> Table:
        """The imputation's values, with its part. It adds to `parameters` what new rows need."""
        return values

    def review(self, drawn: list[Any]) -> dict[str, Any]:
        """Facts for the run's log, from all the imputations. It may warn."""
        return {}
