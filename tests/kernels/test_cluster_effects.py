"""The effects' step against NumPy, and Geweke's (2004) test of a sampler of three levels."""

import dataclasses

import numpy as np
import pytest
from rig import (
    PLAIN,
    fixed_sampler,
    latent,
    make_rows,
    none_monitored,
    random_model,
    segments,
    stream,
)

from gerbil._ext.effects import Effects
from gerbil._ext.gibbs import Sampler
from gerbil._ext.groups import Groups
from gerbil._ext.inputs import Prior
from gerbil._ext.margins import Margins
from gerbil._ext.regression import Regressions
from gerbil.engines.latent.data.layout import Blocks, blocked
from gerbil.engines.latent.model.encodings.base import FIRST_SEGMENT, FROZEN, TARGET
from gerbil.engines.latent.multilevel.nesting import make_nesting


def nesting_of(rows, layout, parents, probit=None):
    q = layout.codes.shape[1]
    probit = np.zeros(q, np.uint8) if probit is None else probit
    blocks, first = Blocks(layout, rows.z, rows.bounds, probit, {}), rows.z.shape[1] - 2 * q
    return make_nesting(blocks, none_monitored(q), [parents], first)


def precision(coefficients, variances):
    q, d = coefficients.shape
    residuals = np.eye(q, d, d - q) - coefficients
    return residuals.T @ (residuals / variances[:, None])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_effects_follow_their_full_conditional(rng, dtype):
    """Each of four kinds of cluster, of 1, 2, 5 and 12 rows, is repeated 2,000 times."""
    sizes, q, repeats = np.array([1, 2, 5, 12]), 3, 2000
    kinds = np.repeat(np.arange(4), sizes)
    terms, below, within = random_model(rng, len(kinds), 2 + q, q)
    shared, above, between = random_model(rng, 4, 2, q)
    z = rng.standard_normal((len(kinds), q))
    order = rng.permutation(repeats * len(kinds))
    parents = (kinds + 4 * np.arange(repeats)[:, None]).ravel()[order]
    cells = (np.tile(part, (repeats, 1))[order] for part in (terms, z))
    rows, layout = make_rows(*cells, np.zeros((len(order), q), bool), dtype=dtype)
    start = rng.standard_normal((4 * repeats, q))
    upper, _ = make_rows(np.tile(shared, (repeats, 1)), start, np.zeros(start.shape, bool))
    effects = Effects(
        rows, fixed_sampler(upper, above, between)[0], nesting_of(rows, layout, parents)
    )
    rows.draw(below, within, stream())
    effects.draw(stream())

    drawn, own = latent(upper, 4 * repeats, 2), slice(2, 2 + q)
    of_rows, of_clusters = precision(below, within)[own], precision(above, between)[own]
    for kind, size in enumerate(sizes):
        rest = np.c_[terms[:, :2], np.zeros((len(z), q)), z][kinds == kind].sum(axis=0)
        total = size * of_rows[:, own] + of_clusters[:, own]
        mean = -np.linalg.solve(total, of_rows @ rest + of_clusters[:, :2] @ shared[kind])
        scores = (drawn[kind::4] - mean) @ np.linalg.cholesky(total)
        assert np.abs(scores.mean(axis=0)).max() < 4 / np.sqrt(repeats)
        assert np.abs(np.cov(scores.T) - np.eye(q)).max() < 4 * np.sqrt(2 / repeats)
    fixed = latent(rows, len(order), 0)[:, : 2 + q].astype(float)
    np.testing.assert_allclose(fixed[:, own], drawn[parents], atol=1e-6)
    np.testing.assert_allclose(np.asarray(rows.gram)[: 2 + q, : 2 + q], fixed.T @ fixed, atol=1e-2)


def test_nesting_outside_its_tables_is_refused(rng):
    terms, _, _ = random_model(rng, 6, 2, 1)
    rows, layout = make_rows(terms, np.zeros((6, 1)), np.ones((6, 1), bool))
    upper, _ = make_rows(np.ones((2, 1)), np.zeros((2, 1)), np.zeros((2, 1), bool))
    sampler = fixed_sampler(upper, np.zeros((1, 2)), np.ones(1))[0]
    with pytest.raises(ValueError, match="outside its tables"):
        Effects(rows, sampler, nesting_of(rows, layout, np.arange(6) // 2))


# The rows have a continuous and a binary column, and their clusters a binary one. The first cluster
# never has the continuous column, and the second never has the binary.
PARENTS = [np.array([0, 0, 0, 1, 1, 1, 2]), np.array([0, 0, 1])]
SHAPES = [(7, 4, 2), (3, 4, 3), (2, 1, 3)]  # each level's rows, fixed columns and latent columns
PROBITS = [np.array(own, np.uint8) for own in ([0, 1], [1, 0, 0], [0, 0, 0])]
RIDGE, DF, SQUARES = 3.0, 10.0, 8.0
STEPS, BATCHES = 15_000, 40
LIMIT = 4.2  # for the largest of 72 z scores


def allowed(p, q):
    return np.tri(q, p + q, p - 1, np.uint8)


def features(states):
    parts = []
    for (slopes, variances), probit, (_, p, q) in zip(states, PROBITS, SHAPES, strict=True):
        parts += [(slopes / np.sqrt(variances)[:, :, None])[:, allowed(p, q) == 1]]
        parts += [np.log(variances[:, probit == 0])]
    values = np.hstack(parts)
    return np.c_[values, values**2]


def from_prior(rng, size=200_000):
    states = []
    for probit, (_, p, q) in zip(PROBITS, SHAPES, strict=True):
        variances = np.where(probit, 1, SQUARES / rng.chisquare(DF, (size, q)))
        slopes = rng.standard_normal((size, q, p + q)) * np.sqrt(variances / RIDGE)[:, :, None]
        states.append((slopes, variances))
    return features(states)


def build(plant):
    """Each level's rows, layout and equations, and the sampler of them all."""
    levels, sampler = [], None
    for depth in (2, 1, 0):
        (n, p, q), probit = SHAPES[depth], PROBITS[depth]
        terms = np.c_[np.ones(n), np.linspace(-1, 1.5, n), np.zeros((n, 2))][:, :p]
        bounds = [segments([0.0]) if own else PLAIN for own in probit]
        codes = np.tile(np.where(probit | (depth == 0), TARGET, FROZEN), (n, 1))
        rows, layout = make_rows(terms, np.zeros((n, q)), codes, bounds, relax=0.5)
        prior = Prior(RIDGE * allowed(p, q), np.zeros((q, p + q)), DF, SQUARES)
        equations, step = Regressions(allowed(p, q), probit, prior, jitter=0.01, relax=0.5), None
        if sampler is not None:
            nesting = nesting_of(rows, layout, PARENTS[depth], probit)
            step = Effects(rows, sampler, plant(kept_shifts(nesting)) if depth == 0 else nesting)
        parts = equations, rows, Margins(rows, []), Groups(rows, [])
        sampler = Sampler(
            *parts, stream(depth), none_monitored(q), False, False, [step] if step else []
        )
        levels.insert(0, (rows, layout, equations))
    return levels, sampler


def kept_shifts(nesting):
    """Those of the first cluster's first column, and of the second cluster's second."""
    cells = nesting.cells.reshape(4, 3, 2)[[0, 3]].reshape(6, 2)
    shifts, starts = nesting.shifts[[0, 3]], np.array([0, 3, 6], np.intp)
    return dataclasses.replace(nesting, shifts=shifts, starts=starts, cells=cells)


def from_sampler(rng, plant):
    (levels, sampler), draws = build(plant), []
    states = [(np.asarray(own.coefficients), np.asarray(own.variances)) for _, _, own in levels]
    never = blocked(np.array([PARENTS[0] == 0, PARENTS[0] == 1]))[0, :, :7]
    for _ in range(STEPS):
        effects = None
        for depth in (2, 1, 0):
            (n, p, q), (rows, layout, _), (slopes, variances) = (
                SHAPES[depth],
                levels[depth],
                states[depth],
            )
            z, noise = rows.z[0, :, :n], rng.standard_normal((q, n))
            if effects is not None:
                z[p - q : p] = effects[-q:, PARENTS[depth]]
            for j in range(q):
                z[p + j] = slopes[j] @ z + np.sqrt(variances[j]) * noise[j]
            effects, hidden = z, rng.random((q, n)) < 0.3
            codes = np.where(PROBITS[depth][:, None], FIRST_SEGMENT + (z[p:] > 0), FROZEN)
            hidden = hidden | never if depth == 0 else hidden & (PROBITS[depth][:, None] == 1)
            layout.codes[0, :, :n] = np.where(hidden, TARGET, codes)
            np.asarray(rows.gram)[:] = z @ z.T
        sampler.run(np.empty((3, 8, 3)), 100)
        draws.append([part.copy() for state in states for part in state])
    parts = [np.array(own) for own in zip(*draws, strict=True)]
    return features(list(zip(parts[::2], parts[1::2], strict=True)))


def largest_z(rng, plant=lambda nesting: nesting):
    batches = from_sampler(rng, plant).reshape(BATCHES, STEPS // BATCHES, -1).mean(axis=1)
    errors = batches.std(axis=0, ddof=1) / np.sqrt(BATCHES)
    return np.abs((batches.mean(axis=0) - from_prior(rng).mean(axis=0)) / errors).max()


def test_sampler_keeps_the_prior(rng):
    assert largest_z(rng) < LIMIT


def test_planted_error_is_caught(rng):
    """One shift moves the effects of another cluster than its cells'."""

    def plant(nesting):
        nesting.shifts[0, 1] = 1
        return nesting

    assert largest_z(rng, plant) > LIMIT
