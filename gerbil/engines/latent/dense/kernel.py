"""The dense kernel of one chain: a P step on one Gram matrix, then an I step on blocks of rows."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from gerbil._ext.gibbs import Monitor, Sampler, Step, Steps
from gerbil._ext.groups import MAX_GROUP, Groups
from gerbil._ext.margins import Margins
from gerbil._ext.regression import Regressions
from gerbil._ext.rows import Rows
from gerbil._ext.stream import Stream
from gerbil.engines.latent.data.start import gram_of
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.dense.coordinator import Coordinator
from gerbil.engines.latent.dense.shards import Shards, count_shards, first_randoms
from gerbil.engines.latent.interface import Kernel, KernelState
from gerbil.engines.latent.model.structure import Parameters

_TIGHT_PARTIAL, _TIGHT_MARGINAL = 0.6, 0.8  # correlations at which single cells move slowly
_SEPARATION_RIDGE = 1 / 16  # of one row: keeps stochastic EM finite under perfect prediction
_MOST_RELAXED = 0.85  # at 1, a draw would only mirror the last


class DenseKernel(Kernel):
    def __init__(self, table: LatentTable, state: KernelState, threaded: bool = True) -> None:
        """A large table's rows are cut into shards, if the kernel may be `threaded`."""
        self.table = table
        self.stream = Stream(np.random.SeedSequence(0))
        layout = table.blocks.layout
        self.stream.state[:], self._iteration = state.random, state.iteration
        self.z, self.bounds, self.codes = state.z, state.bounds, state.codes
        if state.codes is not None:
            layout = dataclasses.replace(layout, codes=state.codes)
        relax = relaxations(table)
        self._rows = rows = Rows(state.z, state.bounds, layout, *relax)
        rows.keeps_gram = table.fixed is None
        self._gram, tuning = np.asarray(rows.gram), state.tuning
        if "gram" in tuning:
            self._gram[:] = tuning["gram"]
        elif table.fixed is None:  # the terms' part is there already, in double precision
            p, whole = table.structure.p, gram_of(state.z[: layout.fitted_blocks])
            self._gram[p:], self._gram[:, p:] = whole[p:], whole[:, p:]
        self._regressions = regressions_of(table, rows.n_fitted, state.z.dtype)
        self._groups: list[list[int]] = tuning.get("groups", [])
        if table.fixed is not None:
            self._groups = tight_groups(table.fixed.precision()[:, table.structure.p :])
        self._shards = None
        if threaded and (count := count_shards(state.z)) > 1:
            randoms = (
                tuning["randoms"] if "randoms" in tuning else first_randoms(self.stream, count)
            )
            monitor = Monitor(self.z, table.blocks.probit, table.monitored)
            self._shards = Shards(rows, layout, relax, table.knot_moves, monitor, randoms)
        self._margins = self._shards.margins if self._shards else Margins(rows, table.knot_moves)
        self.knots = np.asarray(self._margins.knots)
        self._coefficients = np.asarray(self._regressions.coefficients)
        self._variances = np.asarray(self._regressions.variances)
        self._coefficients[:], self._variances[:] = state.coefficients, state.variances
        self.knots[:] = state.knots

    @property
    def rows(self) -> Rows:
        return self._rows

    def attach(self, steps: Sequence[Step]) -> None:
        rows, stream, table = self._rows, self.stream, self.table
        manner = alternates(table, rows.n_fitted), table.fixed is not None
        if self._shards is None:
            parts = self._regressions, rows, self._margins, Groups(rows, self._groups)
            self.sampler = Sampler(*parts, stream, table.monitored, *manner, steps)
        else:
            every = Steps(rows, steps) if steps else None
            self._shards.before_redraw = functools.partial(self._take, every) if every else None
            shared = self._regressions, self._margins, self._gram, stream
            self.sampler = Coordinator(*shared, self._shards.respond, self._groups, *manner, every)
        self.sampler.iteration = self._iteration

    def _take(self, step: Step) -> None:
        step.take(self.stream)
        if step.moves_slopes:
            self._rows.adopt_slopes(self._coefficients, self._variances)

    def adapt(self) -> None:
        self._groups = tight_groups(self.parameters().precision()[:, self.table.structure.p :])
        if self._shards is None:
            self.sampler.regroup(Groups(self._rows, self._groups))
        else:
            self.sampler.groups = self._groups

    def state(self) -> KernelState:
        tuning: dict[str, Any] = {"gram": self._gram, "groups": self._groups}
        if self._shards:
            tuning["randoms"] = self._shards.randoms
        parameters = self._coefficients, self._variances, self.knots
        position = self.stream.state, self.sampler.iteration
        return KernelState(self.z, self.bounds, self.codes, *parameters, *position, tuning)

    def parameters(self) -> Parameters:
        if self.table.fixed is not None:
            return self.table.fixed
        knots = self.table.knots_by_variable(self.knots.copy())
        return Parameters(self._coefficients.copy(), self._variances.copy(), knots)


def regressions_of(table: LatentTable, n: float, dtype: Any) -> Regressions:
    """For the Gram matrix of n rows, which are held in the given precision."""
    equations, jitter = table.equations, _SEPARATION_RIDGE * table.maximise
    if equations.prior is not None:
        jitter = max(0.01, 1e-6 * n * (dtype == np.float32))
    predictors, probit = equations.predictors.view(np.uint8), table.blocks.probit
    relax = relaxations(table)[0]
    return Regressions(predictors, probit, equations.prior, table.maximise, jitter, relax)


def relaxations(table: LatentTable) -> tuple[np.ndarray, np.ndarray]:
    """Of each column's draws; and of its reported cells, only where they slow the chain.

    A plain scan's rate is one minus the observed information, so little of that needs more.
    """
    if table.equations.prior is None or table.start is None:
        return (np.zeros(table.structure.q),) * 2
    relax = np.clip(1 - 4 * table.start.information, 0, _MOST_RELAXED)
    return relax, relax * (table.start.observed < 0.25)


def alternates(table: LatentTable, n: float) -> bool:
    """Conjugate directions mix badly where the prior outweighs the data."""
    prior = table.equations.prior
    scales = np.zeros(0) if prior is None else prior.cauchy[prior.cauchy > 0]
    return bool(len(scales) and n * np.median(scales) ** 2 < 0.3)


def tight_groups(precision: np.ndarray) -> list[list[int]]:
    """The sets of latent columns that are joined by strong correlations."""
    scale = np.sqrt(precision.diagonal())
    partial = precision / np.outer(scale, scale)
    if not np.isfinite(partial).all():
        return []
    covariance = linalg.inv(partial + 1e-10 * np.eye(len(scale)))
    scale = np.sqrt(np.abs(covariance.diagonal()))
    marginal = covariance / np.outer(scale, scale)
    tight = (np.abs(partial) > _TIGHT_PARTIAL) | (np.abs(marginal) > _TIGHT_MARGINAL)
    count, labels = csgraph.connected_components(tight, directed=False)
    members = (np.flatnonzero(labels == label) for label in range(count))
    pieces = (p for m in members for p in np.array_split(m, -(-len(m) // MAX_GROUP)))
    return [piece.tolist() for piece in pieces if len(piece) > 1]
