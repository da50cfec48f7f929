"""What the two samplers' chains share: running in slices of time, and taking a draw."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from gerbil.compute.runner import tick
from gerbil.engines.latent.analysis_parts import Drawn
from gerbil.engines.latent.model import Model
from gerbil.engines.latent.structure import Parameters

_SLICE = 0.1  # seconds between returns to Python
_REGROUP_AT = (4, 12, 30, 100, 300)  # iterations
RESTARTS_EVERY = 10  # iterations


@dataclass
class Draw:
    """What one imputation is made from."""

    parameters: Parameters
    cells: np.ndarray  # the latent values of the imputed cells
    gate_rows: np.ndarray  # the whole latent rows that skip logic bears on
    bounds: np.ndarray
    checked_rows: np.ndarray | None = None  # whole latent rows, kept from the end of a leg
    above: "Draw | None" = None  # of the rows' clusters
    effects: np.ndarray | None = None  # [cluster, latent column]: what each adds to the mean
    analysed: Drawn | None = None
    kept_rows: np.ndarray | None = None  # the whole latent rows that the model asks for


class Chain(ABC):
    """One Markov chain, which starts from a seed or from the `state` of an earlier leg."""

    model: Model
    sampler: Any
    z: np.ndarray
    bounds: np.ndarray
    drifts = False  # whether it has running sums, which a restart would round otherwise

    @abstractmethod
    def state(self) -> Any:
        """All that changes as it runs. It holds only arrays, so it can travel between machines."""

    @abstractmethod
    def parameters(self) -> Parameters: ...

    @abstractmethod
    def regroup(self) -> None:
        """Decide afresh which cells move together."""

    def run(self, iterations: int) -> np.ndarray:
        """The monitored statistics of each iteration."""
        statistics = np.empty((iterations, len(self.model.monitored), 3))
        done, pieces = 0, 4
        while done < iterations:
            now = self.sampler.iteration
            ahead = [at - now for at in _REGROUP_AT if at > now]
            ahead += [RESTARTS_EVERY - now % RESTARTS_EVERY] * self.drifts
            stop = done + min([iterations - done, *ahead])
            began = time.perf_counter()
            finished = self.sampler.run(statistics[done:stop], pieces)
            elapsed = time.perf_counter() - began
            done += finished
            # A slice that ended at its stop does not show how long all its pieces would take.
            most = min(8 * pieces, 1e6) if done < stop else pieces
            pieces = int(np.clip(pieces * _SLICE / (elapsed + 1e-6), 4, most))
            tick(finished)
            if finished and self.sampler.iteration in _REGROUP_AT and self.model.start:
                self.regroup()
            if finished and self.drifts and not self.sampler.iteration % RESTARTS_EVERY:
                self.sampler.refresh()
        return statistics

    def knots_by_variable(self, knots: np.ndarray) -> dict[int, np.ndarray]:
        """As views."""
        structure, found, first = self.model.structure, {}, 0
        for warp in self.model.knot_moves:
            owner = int(structure.owners[structure.p + warp.column])
            found[owner] = knots[first : first + len(warp.knots)]
            first += len(warp.knots)
        return found

    def latent_rows(self, rows: np.ndarray) -> np.ndarray:
        layout = self.model.blocks.layout
        blocks, places = np.divmod(layout.slots[rows], layout.height)
        return np.ascontiguousarray(self.z[blocks, :, places].T)

    def draw(self) -> Draw:
        model, z = self.model, self.z
        gate_rows = self.latent_rows(model.evidence.rows)
        cells = z.reshape(-1)[model.reported[0]]
        kept = None if model.kept_rows is None else self.latent_rows(model.kept_rows)
        return Draw(self.parameters(), cells, gate_rows, self.bounds.copy(), kept_rows=kept)


class LivingChain(Chain):
    """One whose cells lie elsewhere. It lives from leg to leg, so it is its own state."""

    def state(self) -> Self:
        return self

    @abstractmethod
    def stored(self, folder: Path) -> Any:
        """Have its cells written to the folder, and return the rest as arrays."""

    @abstractmethod
    def resumed(self, stored: Any, folder: Path) -> Self: ...

    @abstractmethod
    def forget_earlier(self) -> None:
        """Delete the cells of all but the last `stored`."""
