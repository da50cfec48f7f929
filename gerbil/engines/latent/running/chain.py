"""One Markov chain: a kernel for each level, and the steps of the model's stages."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from gerbil.compute.runner import tick
from gerbil.engines.latent.dense.kernel import DenseKernel
from gerbil.engines.latent.interface import ChainState, LatentDraw
from gerbil.engines.latent.posterior import Posterior

_SLICE = 0.1  # seconds between returns to Python, for progress and Ctrl-C
_ADAPT_AT = (4, 12, 30, 100, 300)  # iterations; adaptation ends, so the limit is the posterior
RESTARTS_EVERY = 10  # iterations, at which a kernel's running sums are made afresh


@dataclass
class Draw:
    """What one imputation is made from."""

    levels: list[LatentDraw]
    stages: list[Any]


class Chain:
    def __init__(self, posterior: Posterior, state: ChainState) -> None:
        """It changes the state's arrays. A state with no stages yet gets their first."""
        lowest, *upper = zip(posterior.tables, state.kernels, strict=True)
        # The lowest kernel takes the others through their iterations, on its own thread.
        self.kernels = [posterior.kernel(*lowest), *(DenseKernel(*pair, False) for pair in upper)]
        states = state.stages or [stage.first_state(self.kernels) for stage in posterior.stages]
        self.stages = list(zip(posterior.stages, states, strict=True))
        for level in reversed(range(len(self.kernels))):
            steps = (s.step(self.kernels, state) for s, state in self.stages if s.level == level)
            self.kernels[level].attach([step for step in steps if step is not None])
        self._width, self._adapts = len(posterior.statistics), posterior.tables[0].start is not None

    def run(self, iterations: int) -> np.ndarray:
        """The monitored statistics of each iteration."""
        statistics = np.empty((iterations, self._width, 3))
        sampler, drifts = self.kernels[0].sampler, self.kernels[0].drifts
        done, pieces = 0, 4
        while done < iterations:
            now = sampler.iteration
            ahead = [at - now for at in _ADAPT_AT if at > now]
            ahead += [RESTARTS_EVERY - now % RESTARTS_EVERY] * drifts
            stop = done + min([iterations - done, *ahead])
            began = time.perf_counter()
            finished = sampler.run(statistics[done:stop], pieces)
            elapsed = time.perf_counter() - began
            done += finished
            # A slice that ended at its stop does not show how long all its pieces would take.
            most = min(8 * pieces, 1e6) if done < stop else pieces
            pieces = int(np.clip(pieces * _SLICE / (elapsed + 1e-6), 4, most))
            tick(finished)
            if finished and sampler.iteration in _ADAPT_AT and self._adapts:
                self.adapt()
            if finished and drifts and not sampler.iteration % RESTARTS_EVERY:
                self.kernels[0].refresh()
        return statistics

    def adapt(self) -> None:
        for kernel in self.kernels:
            kernel.adapt()
        for stage, state in self.stages:
            stage.adapt(self.kernels, state)

    def state(self) -> ChainState:
        return ChainState([k.state() for k in self.kernels], [state for _, state in self.stages])

    def draw(self) -> Draw:
        drawn = [stage.draw(self.kernels, state) for stage, state in self.stages]
        return Draw([kernel.draw() for kernel in self.kernels], drawn)
