"""The collapsed sampler against a posterior that is found by weighting draws from the prior."""

import dataclasses

import numpy as np
import pytest
from rig import PLAIN, none_monitored, segments, stream
from scipy import special, stats

from gerbil._ext.collapsed import CollapsedSampler
from gerbil._ext.inputs import Prior
from gerbil._ext.margins import Knots
from gerbil._ext.network import Network
from gerbil._ext.patterns import Patterns
from gerbil.engines.latent.collapsed.network import MONOTONE, UNASKED, Graph, cell_states
from gerbil.engines.latent.collapsed.noncentred import (
    WHERE_MISSING,
    WHERE_MOVABLE,
    make_descendants,
)
from gerbil.engines.latent.collapsed.patterns import best_patterns
from gerbil.engines.latent.data.knots import make_knot_moves
from gerbil.engines.latent.data.layout import Blocks, Layout, blocked, unblocked
from gerbil.engines.latent.model.encodings.base import FIRST_SEGMENT, FROZEN, TARGET

STEPS, BATCHES, LIMIT = 60_000, 40, 4.2  # the limit is for the largest of some 50 z scores
X = np.array([-1.0, 0.4, 1.2, -0.3, 0.8])
# A continuous column, a binary, an ordinal with a pivot, and an ordinal with its own variance.
ALLOWED = np.array(
    [[1, 1, 0, 0, 0, 0], [1, 1, 1, 0, 0, 0], [1, 0, 1, 1, 0, 0], [1, 0, 0, 1, 1, 0]], bool
)
PIVOTS, FREE = np.array([np.nan, 0, 0.3, np.nan]), np.array([True, False, False, True])
KNOTS = {2: np.array([0.3, 1.3]), 3: np.array([-1.0, 0.0, 1.0])}
KNOT_MOVES = [
    make_knot_moves(2, KNOTS[2], np.full(3, 5), 0),
    make_knot_moves(3, KNOTS[3], np.full(4, 5)),
]
PRIOR = Prior(2.0 * ALLOWED, 0.7 * ALLOWED * (np.arange(6) > 0), df=8, squares=6, max_variance=3)
FIRST = np.array([0.5, np.nan, -0.2, np.nan, np.nan])
LEVELS = np.array([[1, -1, 0, -1, 1], [2, 1, -1, -1, 0], [1, 2, 3, 0, -1]])  # -1 is missing


def features(slopes, variances, knots, cells):
    values = np.c_[slopes, np.log(variances[:, FREE]), knots[:, [1, 3]], cells]
    return np.c_[values, values**2]


def exact(rng, size=300_000):
    """Importance sampling, with each known cell drawn within its range (the GHK simulator)."""
    variances = np.where(FREE, PRIOR.squares / rng.chisquare(PRIOR.df, (size, 4)), 1)
    weight = (variances < PRIOR.max_variance).all(axis=1).astype(float)
    scaled = rng.normal(0, 2**-0.5, (size, 4, 6)) * ALLOWED
    weight /= (1 + (scaled[:, :, 1:] / 0.7) ** 2).prod(axis=(1, 2))
    coefficients = scaled * np.sqrt(variances)[:, :, None]
    gap = rng.exponential(1.5, size)
    weight *= np.exp(gap / 1.5)
    middle = KNOTS[3] + rng.uniform(-5, 5, (4 * size, 1)) * KNOT_MOVES[1].directions[0]
    middle = np.resize(middle[(np.diff(middle) > 0).all(axis=1)], (size, 3))
    knots = [np.zeros((size, 1)), np.c_[np.full(size, 0.3), 0.3 + gap], middle]
    z = np.zeros((size, 6, len(X)))
    z[:, 0], z[:, 1] = 1, X
    for j in range(4):
        mean, sd = np.einsum("sk,ski->si", coefficients[:, j], z), np.sqrt(variances[:, [j]])
        low, high = np.zeros_like(mean), np.ones_like(mean)
        if j:
            edges, level = (
                np.pad(knots[j - 1], [(0, 0), (1, 1)], constant_values=(-99, 99)),
                LEVELS[j - 1],
            )
            low = np.where(level < 0, 0, special.ndtr((edges[:, level] - mean) / sd))
            high = np.where(level < 0, 1, special.ndtr((edges[:, level + 1] - mean) / sd))
            weight *= (high - low).prod(axis=1)
        z[:, 2 + j] = mean + sd * special.ndtri(rng.uniform(low, high).clip(1e-15, 1 - 1e-15))
        if not j:
            weight *= np.nanprod(stats.norm.pdf(FIRST, mean, sd), axis=1)
            z[:, 2] = np.where(np.isnan(FIRST), z[:, 2], FIRST)
    cells = z[:, [2, 3, 4, 5], [3, 3, 3, 4]]
    values = features(coefficients[:, ALLOWED], variances, np.hstack(knots[1:]), cells)
    weight /= weight.sum()
    mean = weight @ values
    return mean, np.sqrt(weight**2 @ (values - mean) ** 2)


@pytest.fixture(scope="module")
def truth():
    return exact(np.random.default_rng(1))


def blocks_of(first, levels, x, threshold=0.0):
    codes = np.vstack(
        [
            np.where(np.isnan(first), TARGET, FROZEN),
            np.where(levels < 0, TARGET, FIRST_SEGMENT + levels),
        ]
    )
    tables = [PLAIN, segments([threshold]), segments(KNOTS[2]), segments(KNOTS[3])]
    layout = Layout.plain(codes.astype(np.int32), np.cumsum([0, *map(len, tables)]))
    bounds = np.vstack(tables).astype(np.float32)
    start = bounds.clip(-2, 2).mean(axis=1)[layout.offsets[:-1, None] + codes]
    start[0] = np.nan_to_num(first)
    z = blocked(np.vstack([np.ones(len(x)), x, start]).astype(np.float32))
    return Blocks(layout, z, bounds, np.array([0, 1, 0, 0], np.uint8), KNOTS)


def chain(blocks, noncentred=0, states=None, patterns=None):
    states = cell_states(blocks, ALLOWED) if states is None else states
    graph = Graph(ALLOWED, states, PIVOTS, np.zeros(4, np.uint8))
    links = graph.states, graph.starts, graph.parents
    network = Network(blocks.z, blocks.bounds, blocks.layout, *links)
    network.set_descendants(make_descendants(graph, noncentred * np.tri(4, k=-1, dtype=np.uint8).T))
    prior = dataclasses.replace(PRIOR, ridge=PRIOR.ridge[ALLOWED], cauchy=PRIOR.cauchy[ALLOWED])
    knots = Knots(KNOT_MOVES, blocks.layout.offsets)
    sampler = CollapsedSampler(
        network, knots, graph, blocks.probit, prior, stream(), none_monitored(4)
    )
    if patterns:
        sampler.patterns, sampler.pattern_count = Patterns(network, *patterns), 1
    sampler.refresh()
    return sampler, [np.asarray(part) for part in (network.slopes, network.variances, knots.knots)]


def largest_z(truth, noncentred, threshold=0.0, alternating=False, patterns=None):
    blocks = blocks_of(FIRST, LEVELS, X, threshold)
    sampler, state = chain(blocks, noncentred, patterns=patterns)
    sampler.run(np.empty((200, 4, 3)), 10**6)
    sampler.iteration = 2**40 + 1  # adaptation has all but stopped
    np.asarray(sampler.alternating)[:] = alternating
    draws, unused = [], np.empty((3, 4, 3))
    for _ in range(STEPS // 3):
        sampler.run(unused, 100)
        draws.append([*(part.copy() for part in state), blocks.z[0, [2, 3, 4, 5], [3, 3, 3, 4]]])
    values = features(*map(np.array, zip(*draws, strict=True)))
    batches = values.reshape(BATCHES, -1, values.shape[1]).mean(axis=1)
    error = np.hypot(batches.std(axis=0, ddof=1) / np.sqrt(BATCHES), truth[1])
    return np.abs((batches.mean(axis=0) - truth[0]) / error).max()


@pytest.mark.parametrize(
    ("noncentred", "alternating"), [(0, False), (WHERE_MISSING, True), (WHERE_MOVABLE, False)]
)
def test_sampler_finds_the_posterior(truth, noncentred, alternating):
    assert largest_z(truth, noncentred, alternating=alternating) < LIMIT


def test_joint_draws_of_a_row_keep_the_posterior(truth):
    fourth_row = np.array([[1, 1, 1, 0]], np.uint8), np.array([0, 1]), np.array([3])
    assert largest_z(truth, WHERE_MISSING, patterns=fourth_row) < LIMIT


def test_one_joint_draw_has_the_conditional_normal_law(rng):
    """Every row is the same, starts far away, and knows only its last latent value."""
    n = 4000
    blocks = blocks_of(np.full(n, np.nan), np.tile([[-1], [-1], [2]], n), np.full(n, 0.5))
    blocks.z[:, 2:5] = 9
    graph = Graph(ALLOWED, cell_states(blocks, ALLOWED), PIVOTS, np.zeros(4, np.uint8))
    found = best_patterns(graph, blocks)
    assert found.free.tolist() == [[1, 1, 1, 0]]
    sampler, state = chain(blocks, patterns=(found.free, found.starts, found.slots))
    slopes, variances = ALLOWED * rng.normal(0, 1, ALLOWED.shape), np.array([2, 1, 1, 0.1])
    state[0][:], state[1][:] = slopes[ALLOWED], variances
    sampler.refresh()
    sampler.patterns.draw(stream())

    z = unblocked(blocks.z, n).astype(float)
    inverse = np.linalg.inv(np.eye(4) - slopes[:, 2:])
    mean, covariance = inverse @ slopes[:, :2] @ z[:2, 0], inverse * variances @ inverse.T
    gain = covariance[:3, 3] / covariance[3, 3]
    root = np.linalg.cholesky(covariance[:3, :3] - np.outer(gain, covariance[3, :3]))
    white = np.linalg.solve(root, z[2:5] - (mean[:3] + gain * (z[5, 0] - mean[3]))[:, None])
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(n)
    assert np.abs(np.cov(white) - np.eye(3)).max() < 4 * np.sqrt(2 / n)
    with pytest.raises(ValueError, match="must miss its cells"):
        chain(blocks, patterns=(np.ones((1, 4), np.uint8), found.starts, found.slots))


def test_planted_error_is_caught(truth):
    """The sampler truncates the binary's latent value at the wrong place."""
    assert largest_z(truth, WHERE_MOVABLE, threshold=0.25) > LIMIT


def test_only_cells_that_are_ancestors_of_no_known_cell_are_monotone():
    monotone = unblocked(cell_states(blocks_of(FIRST, LEVELS, X), ALLOWED), len(X)) == MONOTONE
    assert np.argwhere(monotone).tolist() == [[3, 4]]
    silent = unblocked(cell_states(blocks_of(FIRST, np.full((3, 5), -1), X), ALLOWED), len(X))
    np.testing.assert_array_equal(silent[0] == MONOTONE, np.isnan(FIRST))


def test_unasked_cells_do_not_teach_their_equation(rng):
    """In the unasked rows, the later columns would have the first one's mean far higher."""
    x, unasked = rng.standard_normal(1000), np.arange(1000) >= 300
    first = rng.standard_normal(1000) + 3 * unasked
    noisy = first + 0.5 * rng.standard_normal((3, 1000))
    levels = np.array(
        [noisy[0] > 0, KNOTS[2].searchsorted(noisy[1]), KNOTS[3].searchsorted(noisy[2])]
    )
    intercepts = []
    for cut in (False, True):
        blocks = blocks_of(np.where(unasked, np.nan, first), levels, x)
        states = cell_states(blocks, ALLOWED)
        states[:, 0] |= blocked(unasked[None])[:, 0] * np.uint8(UNASKED * cut)
        sampler, (slopes, _, _) = chain(blocks, states=states)
        sampler.run(np.empty((100, 4, 3)), 10**6)
        intercepts.append(slopes[0])
    assert intercepts[0] > 0.5
    assert abs(intercepts[1] - first[~unasked].mean()) < 4 / np.sqrt(300)


def test_links_outside_the_matrix_are_refused():
    blocks = blocks_of(FIRST, LEVELS, X)
    graph = Graph(ALLOWED, cell_states(blocks, ALLOWED), PIVOTS, np.zeros(4, np.uint8))
    with pytest.raises(ValueError, match="before its own"):
        Network(
            blocks.z, blocks.bounds, blocks.layout, graph.states, graph.starts, graph.parents + 1
        )
    network = Network(
        blocks.z, blocks.bounds, blocks.layout, graph.states, graph.starts, graph.parents
    )
    descendants = make_descendants(graph, np.zeros((4, 4), np.uint8))
    descendants.rows[0, 0] = 4
    with pytest.raises(ValueError, match="outside the network"):
        network.set_descendants(descendants)
