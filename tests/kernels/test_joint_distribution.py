"""Geweke's (2004) test of the whole sampler.

Drawing the data given the parameters, and then running the sampler, must leave the parameters with
their prior. The model has a continuous, a binary and an ordinal column, with missing cells, an
excluded predictor, moving cut points, a group and over-relaxation.
"""

import numpy as np
from rig import PLAIN, make_rows, none_monitored, segments, stream

from gerbil._ext.gibbs import Sampler
from gerbil._ext.groups import Groups
from gerbil._ext.inputs import Prior
from gerbil._ext.margins import Margins
from gerbil._ext.regression import Regressions
from gerbil.engines.latent.data.knots import make_knot_moves
from gerbil.engines.latent.model.encodings.base import FIRST_SEGMENT, FROZEN, TARGET

N, STEPS, BATCHES = 6, 24_000, 40
ALLOWED = np.array([[1, 1, 0, 0, 0], [1, 1, 1, 0, 0], [1, 0, 1, 1, 0]], np.uint8)
PROBIT = np.array([0, 1, 0], np.uint8)
SLOPES = ALLOWED * (np.arange(5) > 0)
PRIOR = Prior(2.0 * ALLOWED, 0.7 * SLOPES, df=8, squares=6, max_variance=3)
KNOT_MOVES = make_knot_moves(2, np.array([-1.0, 0.0, 1.0]), np.full(4, 5))
LIMIT = 4.0  # for the largest of 24 z scores


def features(coefficients, variances, knots):
    values = np.c_[coefficients[:, ALLOWED == 1], np.log(variances[:, PROBIT == 0]), knots[:, 1]]
    return np.c_[values, values**2]


def from_prior(rng, size=400_000):
    def kept(draws, accepted):
        return np.resize(draws[accepted], (size, *draws.shape[1:]))

    variances, coefficients = np.ones((size, 3)), np.zeros((size, 3, 5))
    for j in np.flatnonzero(PROBIT == 0):
        draws = PRIOR.squares / rng.chisquare(PRIOR.df, size)
        variances[:, j] = kept(draws, draws < PRIOR.max_variance)
    for j, k in zip(*np.nonzero(ALLOWED), strict=True):
        draws = rng.normal(0, PRIOR.ridge[j, k] ** -0.5, size)
        chance = 1 / (1 + (draws / PRIOR.cauchy[j, k]) ** 2) if k else 1
        coefficients[:, j, k] = kept(draws, rng.random(size) < chance) * np.sqrt(variances[:, j])
    knots = KNOT_MOVES.knots + rng.uniform(-5, 5, (size, 1)) * KNOT_MOVES.directions[0]
    return features(coefficients, variances, kept(knots, (np.diff(knots) > 0).all(axis=1)))


def from_sampler(rng, threshold):
    terms = np.c_[np.ones(N), np.linspace(-1, 1.5, N)]
    bounds = [PLAIN, segments([threshold]), segments(KNOT_MOVES.knots)]
    rows, layout = make_rows(terms, np.zeros((N, 3)), np.ones((N, 3), bool), bounds, relax=0.5)
    equations = Regressions(ALLOWED, PROBIT, PRIOR, jitter=0.01, relax=0.5)
    margins = Margins(rows, [KNOT_MOVES])
    steps = equations, rows, margins, Groups(rows, [[0, 2]])
    sampler = Sampler(*steps, stream(), none_monitored(3), True)
    state = [
        np.asarray(part) for part in (equations.coefficients, equations.variances, margins.knots)
    ]
    (coefficients, variances, knots), z, draws = state, rows.z[0, :, :N], []
    noise, hidden = rng.standard_normal((STEPS, 3, N)), rng.random((STEPS, 3, N)) < 0.3
    for step in range(STEPS):
        for j in range(3):
            z[2 + j] = coefficients[j] @ z + np.sqrt(variances[j]) * noise[step, j]
        known = [
            np.full(N, FROZEN),
            FIRST_SEGMENT + (z[3] > 0),
            FIRST_SEGMENT + knots.searchsorted(z[4]),
        ]
        layout.codes[0, :, :N] = np.where(hidden[step], TARGET, known)
        np.asarray(rows.gram)[:] = z @ z.T
        sampler.run(np.empty((3, 3, 3)), 100)
        draws.append([part.copy() for part in state])
    return features(*map(np.array, zip(*draws, strict=True)))


def largest_z(rng, threshold=0.0):
    batches = from_sampler(rng, threshold).reshape(BATCHES, STEPS // BATCHES, -1).mean(axis=1)
    errors = batches.std(axis=0, ddof=1) / np.sqrt(BATCHES)
    return np.abs((batches.mean(axis=0) - from_prior(rng).mean(axis=0)) / errors).max()


def test_sampler_keeps_the_prior(rng):
    assert largest_z(rng) < LIMIT


def test_planted_error_is_caught(rng):
    """The sampler truncates the binary's latent value at the wrong place."""
    assert largest_z(rng, threshold=0.1) > LIMIT
