"""The states from which chains start."""

import copy
from dataclasses import replace

import numpy as np

from gerbil._ext.rows import aligned
from gerbil._ext.stream import Stream
from gerbil.engines.latent.data.start import Start, gram_of, printed_start
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.dense.kernel import DenseKernel
from gerbil.engines.latent.interface import ChainState, KernelState
from gerbil.engines.latent.model.structure import Parameters
from gerbil.engines.latent.posterior import Posterior

# A chain starts as far off as this many standard errors, and a shift of its missing cells by this
# many residual sds, would put it. The second keeps it off where the first are too optimistic.
_STANDARD_ERRORS, _SHIFT = 2.0, 0.5
_SCANS = 2  # of the cells, which carry the dispersed parameters into the chain
_BLOCKS = 8  # of rows, which are enough to show a linear predictor's mean and spread


def first_state(posterior: Posterior, seed: np.random.SeedSequence) -> ChainState:
    """Around the posterior's `start` if it has one, and otherwise from its tables' cells."""
    seeds = [seed]
    for _ in posterior.tables:  # spawning would change the seed, and a task may be run twice
        seeds.append(np.random.SeedSequence(seed.entropy, spawn_key=(*seeds[-1].spawn_key, 0)))
    if posterior.start is None:
        return ChainState(list(map(_from_cells, posterior.tables, map(Stream, seeds))), [])
    rng, start = np.random.default_rng(seeds[-1]), posterior.start
    stages = copy.deepcopy(start.stages)
    for stage, state in zip(posterior.stages, stages, strict=False):
        stage.disperse(state, rng)
    levels = zip(posterior.tables, start.kernels, map(Stream, seeds), strict=False)
    return ChainState([_dispersed(*level, rng) for level in levels], stages)


def _from_cells(table: LatentTable, stream: Stream) -> KernelState:
    blocks = replace(table.blocks, z=aligned(table.blocks.z))
    if table.fixed is not None:
        first = table.fixed
    elif table.start is not None:
        first = table.first_parameters()
    else:
        printed_start(blocks, stream)
        q, d = table.equations.predictors.shape
        first = Parameters(np.zeros((q, d)), np.ones(q), {})
    knots = np.concatenate([[], *(moves.knots for moves in table.knot_moves)])
    cells = blocks.z, blocks.bounds.copy(), copy.copy(table.codes)
    return KernelState(*cells, first.coefficients, first.variances, knots, stream.state)


def _dispersed(
    table: LatentTable, state: KernelState, stream: Stream, rng: np.random.Generator
) -> KernelState:
    """With its cells drawn under dispersed parameters, and with a stream of its own."""
    assert table.start is not None
    z, bounds, codes = aligned(state.z), state.bounds.copy(), copy.copy(state.codes)
    tuning = {k: copy.copy(v) for k, v in state.tuning.items() if k not in ("gram", "randoms")}
    state = replace(state, z=z, bounds=bounds, codes=codes, random=stream.state, tuning=tuning)
    fixed = dispersed(state, table.start, table.blocks.probit, rng)
    far = replace(table, fixed=fixed, start=None, knot_moves=[])
    assert far.fixed is not None
    given = replace(
        state, coefficients=far.fixed.coefficients, variances=far.fixed.variances, knots=np.zeros(0)
    )
    kernel = DenseKernel(far, given, threaded=False)
    kernel.attach([])
    kernel.sampler.run(np.empty((_SCANS, table.structure.q, 3)), _SCANS * len(state.z))
    return replace(state, random=kernel.stream.state)


def dispersed(
    state: KernelState, start: Start, probit: np.ndarray, rng: np.random.Generator
) -> Parameters:
    """With each equation's mean, strength of links and residual variance moved at random.

    R-hat can show a slow chain only if the starts are overdispersed (Gelman and Rubin 1992).
    """
    size = _STANDARD_ERRORS / np.sqrt(start.gram[0, 0] * start.information)
    size += _SHIFT * (1 - start.observed)
    shift, stretch, spread = size.clip(max=1) * rng.standard_normal((3, len(size)))
    gram = gram_of(state.z[:: -(-len(state.z) // _BLOCKS)])
    slopes = state.coefficients
    sd = np.sqrt(state.variances)
    moments = slopes @ gram / gram[0, 0]
    mean, explained = moments[:, 0], np.einsum("ij,ij->i", moments, slopes) - moments[:, 0] ** 2
    stretch *= sd / np.sqrt(np.maximum(explained, sd**2))
    coefficients = slopes * (1 + stretch[:, None])
    coefficients[:, 0] += shift * sd - stretch * mean
    return Parameters(coefficients, state.variances * np.exp(spread * (probit == 0)), {})
