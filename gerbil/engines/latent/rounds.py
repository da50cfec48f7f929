"""A round of all the chains. Under a checkpoint it is cut into legs, and kept after each.

A chain that stops at a multiple of `RESTARTS_EVERY` goes on just as if it had not. So the cuts may
follow the clock.
"""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gerbil.compute.checkpoint import Checkpoint, name_of
from gerbil.compute.machine import release_memory
from gerbil.compute.runner import Runner
from gerbil.engines.latent.chain import RESTARTS_EVERY, Draw, LivingChain
from gerbil.engines.latent.legs import Leg, advance
from gerbil.engines.latent.model import Model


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
    def __init__(self, model: Model, seeds: list[np.random.SeedSequence], runner: Runner) -> None:
        self.model, self.runner, self.origins = model, runner, list[Any](seeds)
        self._name, self._pace = name_of("chains", seeds[0]), 0.0  # iterations a second
        self._kept: Round | None = None

    def begin(self) -> None:
        """Give each chain its own cells, and free the model's."""
        self._leg(self._empty(0), [], 0, False)
        release_memory(self.model.plan.n * self.model.structure.d)

    def run(self, start: int, times: list[int], last: bool) -> Round:
        """From iteration `start`, with a draw at each of the `times`."""
        if (checkpoint := self.runner.checkpoint) is None:
            return self._leg(self._empty(start), times, times[-1], last)
        if not start and (found := checkpoint.recall(self._name)):
            self._kept, states = found
            self.origins = [
                own.resumed(state, checkpoint.folder)
                if state and isinstance(own, LivingChain)
                else state
                for own, state in zip(self.origins, states, strict=True)
            ]
        done, own = self._empty(start), f"{self._name}-from-{start}"
        if self._kept is not None and self._kept.start >= start:
            done = self._kept if self._kept.start == start else checkpoint.recall(own, True)
            self.runner.progress.advance(len(self.origins) * (done.end - start))
        if done.end == times[-1]:
            return done
        while done.end < times[-1]:
            began, before = time.perf_counter(), done.end
            reach = before + RESTARTS_EVERY + int(self._pace * checkpoint.interval)
            stop = min(reach - reach % RESTARTS_EVERY, times[-1])
            done = self._leg(done, times, stop, last and stop == times[-1])
            self._pace = (stop - before) / (time.perf_counter() - began)
            if stop == times[-1]:
                checkpoint.keep(own, done)
            self._keep(checkpoint, self._empty(stop) if stop == times[-1] else done)
        return done

    def _empty(self, start: int) -> Round:
        shape = len(self.origins), 0, len(self.model.monitored), 3
        return Round(start, np.zeros(shape, np.float32), [[] for _ in self.origins])

    def _leg(self, done: Round, times: list[int], stop: int, last: bool) -> Round:
        own, length = [at - done.end for at in times if done.end < at <= stop], stop - done.end
        legs = [Leg(origin, length, own, stop in times[-1:], last) for origin in self.origins]
        results = self.runner.map(advance, self.model, legs, len(legs) * length)
        self.origins, statistics, draws = map(list, zip(*results, strict=True))
        self.model.drop_start()
        return replace(
            done,
            statistics=np.concatenate([done.statistics, np.array(statistics, np.float32)], axis=1),
            draws=[before + more for before, more in zip(done.draws, draws, strict=True)],
        )

    def _keep(self, checkpoint: Checkpoint, done: Round) -> None:
        with checkpoint.timed():
            living = [own for own in self.origins if isinstance(own, LivingChain)]
            states = [own.stored(checkpoint.folder) for own in living] or self.origins
            checkpoint.keep(self._name, (done, states))
            for own in living:
                own.forget_earlier()
