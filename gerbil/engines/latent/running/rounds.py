"""A round of all the chains. Under a checkpoint it is cut into segments, and kept after each.

A chain that stops at a multiple of `RESTARTS_EVERY` goes on just as if it had not. So the cuts may
follow the clock.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gerbil.compute.checkpoint import Checkpoint, name_of
from gerbil.compute.machine import release_memory
from gerbil.compute.runner import Runner
from gerbil.engines.latent.interface import ChainState, RemoteKernel
from gerbil.engines.latent.posterior import Posterior
from gerbil.engines.latent.running.chain import RESTARTS_EVERY, Chain, Draw
from gerbil.engines.latent.running.starting import first_state


@dataclass
class Segment:
    """A stretch of one chain that any worker can take, with a draw after each of the `times`."""

    origin: np.random.SeedSequence | ChainState
    length: int
    times: Sequence[int]
    last: bool  # its state is then dropped


def advance(
    posterior: Posterior, segment: Segment
) -> tuple[ChainState | None, np.ndarray, list[Draw]]:
    origin, statistics, draws = segment.origin, [], []
    state = origin if isinstance(origin, ChainState) else first_state(posterior, origin)
    chain = Chain(posterior, state)
    for gap in np.diff([0, *segment.times]).tolist():
        statistics.append(chain.run(gap))
        draws.append(chain.draw())
    statistics.append(chain.run(segment.length - max(segment.times, default=0)))
    return None if segment.last else chain.state(), np.concatenate(statistics), draws


@dataclass
class Round:
    """What the chains have done since iteration `start`."""

    start: int
    statistics: np.ndarray  # [chain, iteration, column, statistic]
    draws: list[list[Draw]]  # of each chain

    @property
    def end(self) -> int:
        return self.start + self.statistics.shape[1]


class Rounds:
    def __init__(
        self, posterior: Posterior, origins: list[Any], seed: np.random.SeedSequence, runner: Runner
    ) -> None:
        """Each chain has a seed or a state as its origin. The `seed` names them in a checkpoint."""
        self.posterior, self.runner, self.origins = posterior, runner, origins
        self._name, self._pace = name_of("chains", seed), 0.0  # iterations a second
        lowest = (origin.kernels[0] for origin in origins if isinstance(origin, ChainState))
        self._remote = [kernel for kernel in lowest if isinstance(kernel, RemoteKernel)]
        self._kept: Round | None = None

    def begin(self) -> None:
        """Give each chain its own cells, and free the posterior's."""
        self._segment(self._empty(0), [], 0, False)

    def run(self, start: int, times: list[int], last: bool) -> Round:
        """From iteration `start`, with a draw at each of the `times`."""
        if (checkpoint := self.runner.checkpoint) is None:
            return self._segment(self._empty(start), times, times[-1], last)
        if not start and (found := checkpoint.recall(self._name)):
            self._kept, states = found
            if not self._remote:
                self.origins = states
            for kernel, state in zip(self._remote, states, strict=False):
                kernel.resume(state, checkpoint.folder)
        done, name = self._empty(start), f"{self._name}-from-{start}"
        if self._kept is not None and self._kept.start >= start:
            done = self._kept if self._kept.start == start else checkpoint.recall(name, True)
            self.runner.progress.advance(len(self.origins) * (done.end - start))
        if done.end == times[-1]:
            return done
        while done.end < times[-1]:
            began, before = time.perf_counter(), done.end
            reach = before + RESTARTS_EVERY + int(self._pace * checkpoint.interval)
            stop = min(reach - reach % RESTARTS_EVERY, times[-1])
            done = self._segment(done, times, stop, last and stop == times[-1])
            self._pace = (stop - before) / (time.perf_counter() - began)
            if stop == times[-1]:
                checkpoint.keep(name, done)
            self._keep(checkpoint, self._empty(stop) if stop == times[-1] else done)
        return done

    def _empty(self, start: int) -> Round:
        shape = len(self.origins), 0, len(self.posterior.statistics), 3
        return Round(start, np.zeros(shape, np.float32), [[] for _ in self.origins])

    def _segment(self, done: Round, times: list[int], stop: int, last: bool) -> Round:
        within, length = [at - done.end for at in times if done.end < at <= stop], stop - done.end
        segments = [Segment(origin, length, within, last) for origin in self.origins]
        results = self.runner.map(advance, self.posterior, segments, len(segments) * length)
        self.origins, statistics, draws = map(list, zip(*results, strict=True))
        self.posterior.drop_start()
        release_memory(self.posterior.plan.n * self.posterior.tables[0].structure.d)
        joined = np.concatenate([done.statistics, np.array(statistics, np.float32)], axis=1)
        pairs = zip(done.draws, draws, strict=True)
        return Round(done.start, joined, [before + more for before, more in pairs])

    def _keep(self, checkpoint: Checkpoint, done: Round) -> None:
        with checkpoint.timed():
            states = [kernel.stored(checkpoint.folder) for kernel in self._remote] or self.origins
            checkpoint.keep(self._name, (done, states))
            for kernel in self._remote:
                kernel.forget_earlier()
