"""A chain of the plain sampler: a P step on one Gram matrix, then an I step on blocks of rows."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from gerbil._ext.gibbs import Monitor, Sampler, Stage
from gerbil._ext.groups import MAX_GROUP, Groups
from gerbil._ext.margins import Margins
from gerbil._ext.regression import Regressions
from gerbil._ext.rows import Rows, aligned
from gerbil._ext.stream import Stream
from gerbil.engines.latent.chain import Chain
from gerbil.engines.latent.conductor import Coordinator
from gerbil.engines.latent.model import Model
from gerbil.engines.latent.shards import Shards, count_shards, first_randoms
from gerbil.engines.latent.start import gram_of, printed_start
from gerbil.engines.latent.structure import Parameters

_TIGHT_PARTIAL, _TIGHT_MARGINAL = 0.6, 0.8
_SEPARATION_RIDGE = 1 / 16  # of one row: keeps stochastic EM finite under perfect prediction


@dataclass
class State:
    z: np.ndarray
    bounds: np.ndarray
    gram: np.ndarray
    coefficients: np.ndarray
    variances: np.ndarray
    knots: np.ndarray
    random: np.ndarray
    groups: list[list[int]]
    iteration: int
    above: "State | None" = None  # of the rows' clusters
    codes: np.ndarray | None = None  # where they change
    analysed: Any = None
    randoms: np.ndarray | None = None  # of its shards, if it has them


class PlainChain(Chain):
    def __init__(self, model: Model, origin: "State | np.random.SeedSequence") -> None:
        self.model, blocks = model, model.blocks
        self.stream = Stream(np.random.SeedSequence(0) if isinstance(origin, State) else origin)
        state = origin if isinstance(origin, State) else self._first_state()
        self.stream.state[:] = state.random
        self.equations = equations_of(model, state.gram[0, 0], state.z.dtype)
        self._alternate, layout = alternates(model, state.gram[0, 0]), blocks.layout
        if state.codes is not None:
            layout = dataclasses.replace(layout, codes=state.codes)
        self.rows = Rows(state.z, state.bounds, layout, *relaxations(model))
        self.z, self.bounds, self.codes = state.z, state.bounds, state.codes
        self.shards = None
        if state.randoms is not None:
            monitor = Monitor(self.z, blocks.probit, model.watch)
            parts = relaxations(model), model.knot_moves, monitor, state.randoms
            self.shards = Shards(self.rows, layout, *parts)
        self.margins = self.shards.margins if self.shards else Margins(self.rows, model.knot_moves)
        for name, view in self._views().items():
            view[:] = getattr(state, name)
        self._group(state.groups, state.iteration)

    def _views(self) -> dict[str, np.ndarray]:
        return {
            "gram": np.asarray(self.rows.gram),
            "coefficients": np.asarray(self.equations.coefficients),
            "variances": np.asarray(self.equations.variances),
            "knots": np.asarray(self.margins.knots),
        }

    def _first_state(self) -> State:
        model, p = self.model, self.model.structure.p
        blocks = dataclasses.replace(model.blocks, z=aligned(model.blocks.z))
        groups = []
        if model.fixed is not None:
            gram, first = np.zeros((model.structure.d,) * 2), model.fixed
            groups = tight_groups(first.precision()[:, p:])
        elif model.start is None:
            printed_start(blocks, self.stream)
            gram = gram_of(blocks.z)
            first = Parameters(np.zeros(model.allowed.shape), np.ones(model.structure.q), {})
        else:
            gram, first = model.start.gram.copy(), model.first_parameters()
            terms = blocks.z[: blocks.layout.fitted_blocks, :p]
            gram[:p, :p] = sum(gram_of(block[None].astype(float)) for block in terms)
        # The chain of the rows takes that of their clusters through its steps, on one thread.
        shards = 1 if model.is_above else count_shards(blocks.z)
        knots = np.concatenate([[], *(warp.knots for warp in model.knot_moves)])
        return State(
            blocks.z,
            blocks.bounds.copy(),
            gram,
            first.coefficients,
            first.variances,
            knots,
            self.stream.state,
            groups,
            0,
            codes=None if model.codes is None else model.codes.copy(),
            randoms=first_randoms(self.stream, shards) if shards > 1 else None,
        )

    def _group(self, groups: list[list[int]], iteration: int) -> None:
        self.groups, stage, stream = groups, self._stage(), self.stream
        manner = self._alternate, self.model.fixed is not None, stage
        if self.shards is None:
            steps = self.equations, self.rows, self.margins, Groups(self.rows, groups)
            self.sampler = Sampler(
                *steps, stream, self.model.watch, *manner[:2], [stage] if stage else []
            )
        else:
            self.shards.before_redraw = functools.partial(stage.step, stream) if stage else None
            parts = self.equations, self.margins, np.asarray(self.rows.gram), stream
            self.sampler = Coordinator(*parts, self.shards.obey, groups, *manner)
        self.sampler.iteration = iteration

    def _stage(self) -> Stage | None:
        return None

    def regroup(self) -> None:
        precision = np.asarray(self.rows.precision)[:, self.model.structure.p :]
        self._group(tight_groups(precision), self.sampler.iteration)

    def state(self) -> State:
        return State(
            self.z,
            self.bounds,
            random=self.stream.state,
            groups=self.groups,
            iteration=self.sampler.iteration,
            above=None,
            codes=self.codes,
            randoms=self.shards.randoms if self.shards else None,
            **self._views(),
        )

    def parameters(self) -> Parameters:
        if self.model.fixed is not None:
            return self.model.fixed
        views = self._views()
        knots = self.knots_by_variable(views["knots"].copy())
        return Parameters(views["coefficients"].copy(), views["variances"].copy(), knots)


def equations_of(model: Model, n: float, dtype: Any) -> Regressions:
    """For the Gram matrix of n rows, which are held in the given precision."""
    maximise = model.prior is None and model.start is not None
    jitter = _SEPARATION_RIDGE * maximise
    if model.prior is not None:
        jitter = max(0.01, 1e-6 * n * (dtype == np.float32))
    allowed = model.allowed.view(np.uint8)
    return Regressions(allowed, model.blocks.probit, model.prior, maximise, jitter)


def relaxations(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Of each column's cells; and of those that are reported, only where they slow the chain."""
    if model.prior is None or model.start is None:
        return (np.zeros(model.structure.q),) * 2
    return model.prior.relax, model.prior.relax * (model.start.observed < 0.25)


def alternates(model: Model, n: float) -> bool:
    """Conjugate directions mix badly where the prior outweighs the data."""
    scales = np.zeros(0) if model.prior is None else model.prior.cauchy[model.prior.cauchy > 0]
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
