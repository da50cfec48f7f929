"""A chain of the plain sampler, flat or nested, that also draws an analysis's cells and outcome."""

import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from gerbil._ext.compatible import Cells, Compatible, LatentCells, OutcomeCells
from gerbil._ext.gibbs import Stage, Stages
from gerbil._ext.inputs import OutcomeState, Tally
from gerbil._ext.outcome import Counts, Hazards, Logistic, Outcome
from gerbil.engines.latent.analysis_parts import Drawn, Moving
from gerbil.engines.latent.chain import Draw
from gerbil.engines.latent.model import Model
from gerbil.engines.latent.nested_chain import NestedChain
from gerbil.engines.latent.plain import PlainChain, State
from gerbil.plan.analysis.outcomes import COUNTS, LOGISTIC

SELDOM = 0.05  # moves an iteration
_NEWTON_STEPS, _DIFFERENCE = 4, 1e-3


@dataclass
class Own:
    values: np.ndarray
    outcome: OutcomeState
    tallies: list[Tally]


class AnalysedChain(PlainChain):
    def __init__(self, model: Model, origin: State | np.random.SeedSequence) -> None:
        assert model.analysed is not None
        self.analysed = analysed = model.analysed
        if isinstance(origin, State):
            self.own: Own = origin.analysed
        else:
            tallies = [
                Tally(np.zeros(len(c.undefined), np.int32), c.undefined) for c in analysed.cells
            ]
            self.own = copy.deepcopy(Own(analysed.values, analysed.outcome, tallies))
        super().__init__(model, origin)
        if not isinstance(origin, State) and model.fixed is None:
            self._tune(_NEWTON_STEPS)

    def _outcome(self) -> Outcome | None:
        analysed = self.analysed
        parts = self.rows, self.own.outcome, analysed.prior
        if analysed.risk is not None:
            return Hazards(*parts, analysed.risk.spans, analysed.risk.deaths)
        kind = {LOGISTIC: Logistic, COUNTS: Counts}.get(analysed.family)
        return kind(*parts) if kind else None

    def _stage(self) -> Stage:
        self.outcome = self._outcome()
        cells = list(map(self._cells, self.analysed.cells, self.own.tallies))
        after, fixed = super()._stage(), self.model.fixed is not None
        own = Compatible(self.rows, self.outcome, cells, self.analysed.terms, fixed)
        return Stages(self.rows, [own, after] if after else [own])

    def _cells(self, moving: Moving, tally: Tally) -> Cells:
        shared = moving.reach, self.own.values, tally
        if moving.decoding is None:
            assert self.outcome is not None
            return OutcomeCells(self.rows, self.outcome, *shared, moving.levels, moving.ends)
        tier: PlainChain = self
        for _ in range(moving.depth):
            assert isinstance(tier, NestedChain)
            tier = tier.upper
        knots = tier.knots_by_variable(np.asarray(tier.margins.knots)).get(
            moving.variable, moving.first_knots
        )
        assert tier.codes is not None
        return LatentCells(
            self.rows, self.outcome, *shared, tier.rows, moving.decoding, tier.codes, knots
        )

    def _tune(self, steps: int) -> None:
        """Take Newton steps toward the outcome's mode, and fit `root` to the curvature there."""
        if self.outcome is None:
            return
        state, prior = self.own.outcome, self.analysed.prior
        free = np.flatnonzero(self.analysed.outcome.root.any(axis=0))
        for step in range(steps + 1):
            height, gradient = self.outcome.evaluate()
            curvature = np.array([gradient - self._gradient_beside(k) for k in free.tolist()])[
                :, free
            ]
            curvature = (curvature + curvature.T) / (2 * _DIFFERENCE)
            # A Cauchy prior bends the wrong way in its tails.
            scales = np.where(prior.cauchy > 0, prior.cauchy, np.inf)[free]
            values, axes = linalg.eigh(np.nan_to_num(curvature) + np.diag(0.3 / scales**2))
            state.root[:, free] = (axes / np.sqrt(values.clip(1e-3))).T
            if step < steps:
                self._climb(state.root.T @ (state.root @ gradient), height)

    def _gradient_beside(self, k: int) -> np.ndarray:
        assert self.outcome is not None
        theta, old = self.own.outcome.theta, self.own.outcome.theta[k]
        theta[k] += _DIFFERENCE
        gradient, theta[k] = self.outcome.evaluate()[1], old
        return gradient

    def _climb(self, step: np.ndarray, height: float) -> None:
        assert self.outcome is not None
        theta, start = self.own.outcome.theta, self.own.outcome.theta.copy()
        for share in (1, 0.3, 0.1, 0.01, 0):
            theta[:] = start + share * step
            if self.outcome.evaluate()[0] > height:
                return

    def regroup(self) -> None:
        self._tune(0)
        super().regroup()

    def state(self) -> State:
        return replace(super().state(), analysed=self.own)

    def draw(self) -> Draw:
        own, cells, least = self.own, self.analysed.cells, SELDOM * self.sampler.iteration
        drawn = Drawn(
            {
                c.variable: own.values[c.reach.source, c.target_slots]
                for c in cells
                if len(c.target_slots)
            },
            [own.outcome.theta.copy(), own.outcome.baseline.copy()],
            {
                c.variable: int((t.moves < least).sum())
                for c, t in zip(cells, own.tallies, strict=True)
            },
        )
        return replace(super().draw(), analysed=drawn)


class NestedAnalysedChain(AnalysedChain, NestedChain):
    pass
