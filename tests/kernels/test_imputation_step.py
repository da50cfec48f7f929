"""With next to no noise a draw is its conditional mean, so a kernel can be matched cell by cell."""

import numpy as np
import pytest
import twins
from rig import PLAIN, fixed_sampler, latent, make_rows, random_model, segments, stream
from scipy import special, stats

from gerbil._ext.expectation import expect
from gerbil._ext.inputs import Monitored
from gerbil._ext.rows import Rows
from gerbil.engines.latent.data.knots import make_knot_moves
from gerbil.engines.latent.model.structure import Parameters

QUIET = 1e-26
PRECISIONS = [(np.float64, 1e-9), (np.float32, 1e-4)]
PATHS = [(*PRECISIONS[0], 0), *((*PRECISIONS[1], lanes) for lanes in (0, 16))]


@pytest.mark.parametrize(("dtype", "tolerance", "lanes"), PATHS)
@pytest.mark.parametrize(("n", "p", "q"), [(1, 1, 1), (17, 2, 5), (480, 4, 23), (2200, 1, 3)])
def test_scan_and_gram_match_their_twin(rng, n, p, q, dtype, tolerance, lanes):
    terms, coefficients, variances = random_model(rng, n, p, q)
    z, missing = rng.standard_normal((n, q)), rng.random((n, q)) < 0.4
    missing[:, 2::5] = False
    rows, _ = make_rows(terms, z, missing, dtype=dtype, lanes=lanes)
    if lanes and not rows.lanes:
        pytest.skip("this processor has no such vectors")
    rows.draw(coefficients, variances * QUIET, stream())
    expected = twins.noiseless_scan(terms, z, missing, coefficients, variances)
    np.testing.assert_allclose(latent(rows, n, p), expected, atol=tolerance)
    whole = np.c_[terms, expected]
    np.testing.assert_allclose(rows.gram, whole.T @ whole, atol=tolerance * n)


@pytest.mark.parametrize(("dtype", "tolerance", "lanes"), PATHS)
def test_trailing_cells_are_simulated_forward(rng, dtype, tolerance, lanes):
    terms, coefficients, variances = random_model(rng, 50, 2, 14)
    z, missing = rng.standard_normal((50, 14)), np.tile(np.arange(14) >= 3, (50, 1))
    rows, _ = make_rows(terms, z, missing, dtype=dtype, tail=3, lanes=lanes)
    rows.draw(coefficients, variances * QUIET, stream())
    expected, _ = twins.expectation(terms, z, missing, coefficients, variances)
    np.testing.assert_allclose(latent(rows, 50, 2), expected, atol=tolerance)


@pytest.mark.parametrize("relax", [0.0, 0.8])
@pytest.mark.parametrize("ends", [(-np.inf, np.inf), (-1.5, 2.0), (0.5, np.inf), (7.0, 9.0)])
def test_a_few_blanks_among_frozen_cells_get_their_own_draws(rng, ends, relax):
    n = 20_003
    means, missing = rng.normal(0, 0.5, n), rng.random(n) < 0.2
    start = np.where(missing, np.clip(0, *ends) + 0.01, 50 + means).astype(np.float32)
    terms, bounds = np.c_[np.ones(n), means], [[ends, *PLAIN[1:]]]
    rows, _ = make_rows(terms, start[:, None], missing[:, None], bounds, np.float32, relax)
    random = stream()
    for _ in range(40):
        rows.draw(np.array([[0.0, 1, 0]]), np.ones(1), random, True)
    z, means = latent(rows, n, 2)[:, 0], means[missing]
    np.testing.assert_array_equal(z[~missing], start[~missing])
    shares = stats.truncnorm.cdf(z[missing], ends[0] - means, ends[1] - means, means)
    assert stats.kstest(shares, "uniform").pvalue > 0.001


@pytest.mark.parametrize("relax", [0.0, 0.8])
def test_scans_reach_the_conditional_distribution(rng, relax):
    n, wanted = 20_000, np.array([True, False, True, True])
    terms, coefficients, variances = random_model(rng, 1, 2, 4)
    means, covariance = twins.joint_normal(terms, coefficients, variances)
    mean, rest = twins.conditional(means[0], covariance, np.ones(4), wanted)
    rows, _ = make_rows(
        np.tile(terms, (n, 1)), np.ones((n, 4)), np.tile(wanted, (n, 1)), relax=relax
    )
    random = stream()
    for _ in range(60):
        rows.draw(coefficients, variances, random, True)
    white = (latent(rows, n, 2)[:, wanted] - mean) @ np.linalg.cholesky(np.linalg.inv(rest))
    assert np.abs(white.mean(axis=0)).max() < 4 / np.sqrt(n)
    assert np.abs(np.cov(white.T) - np.eye(3)).max() < 4 * np.sqrt(2 / n)


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
def test_a_group_moves_to_its_joint_mean_at_once(rng, dtype, tolerance):
    terms, coefficients, variances = random_model(rng, 300, 2, 5)
    z, missing = rng.standard_normal((300, 5)), rng.random((300, 5)) < [0.6, 0, 0.6, 0.6, 0]
    rows, _ = make_rows(terms, z, missing, dtype=dtype)
    sampler, _ = fixed_sampler(rows, coefficients, variances * QUIET, groups=[[0, 2, 3]])
    sampler.run(np.empty((1, 5, 3)), 100)
    expected, _ = twins.expectation(terms, z, missing, coefficients, variances)
    np.testing.assert_allclose(latent(rows, 300, 2), expected, atol=tolerance)


def test_cut_points_follow_the_ordered_probit_likelihood(rng):
    n, knots = 150, np.array([-0.8, 0.1, 0.9])
    terms = np.c_[np.ones(n), rng.standard_normal(n)]
    z = 0.7 * terms[:, 1] + rng.standard_normal(n)
    levels = np.searchsorted(knots, z)
    rows, _ = make_rows(terms, z[:, None], 3 + levels[:, None], [segments(knots)])
    moves = make_knot_moves(0, knots, np.bincount(levels))
    sampler, margins = fixed_sampler(rows, np.array([[0, 0.7, 0]]), np.ones(1), [moves])
    middles = []
    for _ in range(6000):
        sampler.run(np.empty((1, 1, 3)), 100)
        middles.append(margins.knots[1])

    grid = (
        knots + np.linspace(-0.5, 0.5, 401)[:, None] * moves.directions[0] / moves.directions[0, 1]
    )
    edges = np.pad(grid, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    low, high = (special.ndtr(edges[:, levels + end] - 0.7 * terms[:, 1]) for end in (0, 1))
    density = (high - low).clip(0).prod(axis=1)
    for power in (1, 2):
        batches = (np.array(middles) ** power).reshape(30, -1).mean(axis=1)
        truth = density @ grid[:, 1] ** power / density.sum()
        assert abs(batches.mean() - truth) < 4 * batches.std(ddof=1) / np.sqrt(30)


def test_monitored_statistics_and_pauses(rng):
    terms, coefficients, variances = random_model(rng, 600, 2, 1)
    z, missing = rng.standard_normal((600, 1)), rng.random((600, 1)) < 0.3
    block, place = np.divmod(np.flatnonzero(missing), 240)
    watch = Monitored((block * 3 + 2) * 240 + place, np.array([0, len(place)]), np.array([1]))
    results = []
    for blocks in (1, 100):
        rows, _ = make_rows(terms, z, missing)
        sampler, _ = fixed_sampler(rows, coefficients, variances, watch=watch)
        statistics, done = np.empty((3, 1, 3)), 0
        while done < 3:
            done += sampler.run(statistics[done:], blocks)
        results.append(statistics)
    np.testing.assert_array_equal(*results)
    cells, partner = latent(rows, 600, 2)[missing], terms[missing[:, 0], 1]
    np.testing.assert_allclose(
        statistics[-1, 0], [cells.mean(), *np.cov(cells, partner, ddof=0)[0]]
    )


def test_expectation_matches_its_twin(rng):
    terms, coefficients, variances = random_model(rng, 200, 3, 4)
    z, missing = rng.standard_normal((200, 4)), rng.random((200, 4)) < 0.5
    rows = np.c_[terms, z]
    total = expect(
        rows, missing.view(np.uint8), Parameters(coefficients, variances, {}).precision()
    )
    expected, covariance = twins.expectation(terms, z, missing, coefficients, variances)
    np.testing.assert_allclose(rows[:, 3:], expected, atol=1e-10)
    np.testing.assert_allclose(total, covariance, atol=1e-9)


def test_a_code_outside_the_bounds_is_refused():
    rows, layout = make_rows(np.ones((4, 1)), np.zeros((4, 1)), np.ones((4, 1), bool))
    layout.codes[0, 0, 0] = len(PLAIN)
    with pytest.raises(ValueError, match="outside"):
        Rows(rows.z, rows.bounds, layout, np.zeros(1), np.zeros(1))
