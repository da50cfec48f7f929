"""The collapsed kernel of one chain."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gerbil._ext.collapsed import CollapsedSampler
from gerbil._ext.gibbs import Step
from gerbil._ext.margins import Knots
from gerbil._ext.network import Network
from gerbil._ext.patterns import Patterns
from gerbil._ext.rows import Rows, aligned
from gerbil._ext.stream import Stream
from gerbil.engines.latent.collapsed.network import FEW_MISSING, Graph
from gerbil.engines.latent.collapsed.noncentred import choose_noncentred, make_descendants
from gerbil.engines.latent.collapsed.patterns import FIRST_BUDGET, LATER_BUDGET, MissingPatterns
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.interface import Kernel, KernelState
from gerbil.engines.latent.model.structure import Parameters

_LEAST_VARIANCE = 1e-6  # of a residual; single precision would swamp a smaller one
_SETTLED = 30  # iterations, after which slopes that hardly show move half as often
_SLOW = 160  # iterations, which end a large table's first round; a multiple of RESTARTS_EVERY
_TUNED = ("curvatures", "step_sizes", "alternating")


class CollapsedKernel(Kernel):
    drifts = True

    def __init__(
        self, graph: Graph, patterns: MissingPatterns | None, table: LatentTable, state: KernelState
    ) -> None:
        self._patterns = patterns
        self.table, self._graph, self._origin = table, graph, state
        self.stream, self.codes = Stream(np.random.SeedSequence(0)), state.codes
        self.stream.state[:] = state.random
        self.z = state.z if state.z.dtype == np.float32 else aligned(state.z.astype(np.float32))
        self.bounds, layout = state.bounds.astype(np.float32), table.blocks.layout
        codes = layout.codes if self.codes is None else self.codes
        self._layout = dataclasses.replace(layout, codes=codes)
        links = graph.states, graph.starts, graph.parents
        self._network = Network(self.z, self.bounds, self._layout, *links)
        self._slopes = np.asarray(self._network.slopes)
        self._variances = np.asarray(self._network.variances)
        self._slopes[:], self._variances[:] = state.coefficients[graph.predictors], state.variances
        self._knots = Knots(table.knot_moves, layout.offsets)
        self.knots = np.asarray(self._knots.knots)
        self.knots[:] = state.knots
        centred = np.zeros((len(self._variances),) * 2, np.uint8)
        self._set_noncentred(state.tuning.get("noncentred", centred))

    @cached_property
    def rows(self) -> Rows:
        unrelaxed = np.zeros(len(self._variances))
        rows = Rows(self.z, self.bounds, self._layout, unrelaxed, unrelaxed)
        rows.keeps_gram = False
        return rows

    def attach(self, steps: Sequence[Step]) -> None:
        table, used, prior = self.table, self._graph.predictors, self.table.equations.prior
        assert prior is not None
        squares = np.maximum(prior.squares, _LEAST_VARIANCE * table.plan.n)
        by_link = dataclasses.replace(prior, ridge=prior.ridge[used], cauchy=prior.cauchy[used])
        by_link.squares = squares
        parts = self._network, self._knots, self._graph, table.blocks.probit, by_link, self.stream
        rows = self.rows if steps else None
        self.sampler = CollapsedSampler(*parts, table.monitored, rows, steps)
        owners = table.structure.owners[table.structure.p :]
        np.asarray(self.sampler.knots_move)[:] = ~np.isin(owners, list(table.equations.fixed_knots))
        for name in self._origin.tuning.keys() & _TUNED:
            np.asarray(getattr(self.sampler, name))[:] = self._origin.tuning[name]
        self.sampler.iteration = self._origin.iteration
        if (own := self._patterns) is not None:
            self.sampler.patterns = Patterns(self._network, own.free, own.starts, own.slots)
        self.refresh()

    def refresh(self) -> None:
        self.sampler.refresh()
        if self._patterns is not None:
            budget = LATER_BUDGET if self.sampler.iteration >= _SLOW else FIRST_BUDGET
            self.sampler.pattern_count = self._patterns.within(budget)

    def _set_noncentred(self, noncentred: np.ndarray) -> None:
        self._noncentred = noncentred
        self._network.set_descendants(make_descendants(self._graph, noncentred))

    def adapt(self) -> None:
        self._set_noncentred(choose_noncentred(self._graph, self.parameters()))
        if self.sampler.iteration >= _SETTLED:
            imputed = np.diff(self.table.reported[1])
            np.asarray(self.sampler.alternating)[:] = imputed <= FEW_MISSING * self._graph.known

    def state(self) -> KernelState:
        tuning = {name: np.asarray(getattr(self.sampler, name)) for name in _TUNED}
        tuning["noncentred"] = self._noncentred
        parameters = self.parameters().coefficients, self._variances, self.knots
        position = self.stream.state, self.sampler.iteration
        return KernelState(self.z, self.bounds, self.codes, *parameters, *position, tuning)

    def parameters(self) -> Parameters:
        coefficients = np.zeros(self._graph.predictors.shape)
        coefficients[self._graph.predictors] = self._slopes
        knots = self.table.knots_by_variable(self.knots.copy())
        return Parameters(coefficients, self._variances.copy(), knots)
