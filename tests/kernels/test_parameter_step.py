import numpy as np
import pytest
import twins
from rig import stream

from gerbil._ext.inputs import Prior
from gerbil._ext.regression import Regressions

DRAWS = 6000


def table(rng, n, d):
    x = rng.standard_normal((n, d)) + 0.7 * rng.standard_normal((n, 1))
    x[:, 0] = 1
    return x


def sample(equations, x, by_coordinate=False):
    gram, random, draws = x.T @ x, stream(), []
    for _ in range(DRAWS):
        equations.draw(gram, len(x), random, by_coordinate)
        draws.append(np.c_[equations.coefficients, equations.variances])
    return np.array(draws)


def batch_error(draws):
    return draws.reshape(30, -1, *draws.shape[1:]).mean(axis=1).std(axis=0, ddof=1) / np.sqrt(30)


# Few exclusions are rotated out of the shared basis, and many are swept afresh.
@pytest.mark.parametrize("excluded", [[], [7], [1, 2, 3, 5, 6]])
def test_draws_have_the_analytic_posterior_moments(rng, excluded):
    x, allowed = table(rng, 40, 12), np.tri(3, 12, 8, np.uint8)
    allowed[1:, excluded] = 0
    probit = np.array([0, 1, 0], np.uint8)
    draws = sample(Regressions(allowed, probit), x)
    for j, used in enumerate(allowed == 1):
        mean, covariance, variance = twins.flat_posterior(x[:, used], x[:, 9 + j], probit[j])
        beta, variances = draws[:, j, :-1], draws[:, j, -1]
        assert not beta[:, ~used].any()
        white = (beta[:, used] - mean) @ np.linalg.cholesky(np.linalg.inv(covariance))
        assert np.abs(white.mean(axis=0)).max() < 4 / np.sqrt(DRAWS)
        assert np.abs(np.cov(white.T) - np.eye(used.sum())).max() < 4 * np.sqrt(2.3 / DRAWS)
        assert abs(variances.mean() - variance) <= 4 * variances.std() / np.sqrt(DRAWS)


def test_maximum_is_least_squares_even_with_a_collinear_column(rng):
    x = table(rng, 60, 7)
    x[:, 3] = x[:, 1] - 2 * x[:, 2]
    equations = Regressions(np.tri(2, 7, 4, np.uint8), np.zeros(2, np.uint8), maximise=True)
    equations.draw(x.T @ x, 60, stream())
    for j in range(2):
        fitted = x[:, : 5 + j] @ np.linalg.lstsq(x[:, : 5 + j], x[:, 5 + j], rcond=None)[0]
        np.testing.assert_allclose(x @ np.asarray(equations.coefficients)[j], fitted, atol=1e-9)
        assert equations.variances[j] == pytest.approx(np.mean((x[:, 5 + j] - fitted) ** 2))


@pytest.mark.parametrize("by_coordinate", [False, True])
@pytest.mark.parametrize("relax", [0.0, 0.7])
def test_shrunk_draws_match_the_posterior_on_a_grid(rng, by_coordinate, relax):
    x, ridge, scale = table(rng, 15, 3), 0.5, 0.2
    prior = Prior(np.array([[ridge, ridge, 0]]), np.array([[0, scale, 0]]))
    equations = Regressions(
        np.tri(1, 3, 1, np.uint8), np.ones(1, np.uint8), prior, jitter=0.01, relax=relax
    )
    beta = sample(equations, x, by_coordinate)[:, 0, :2]
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 301)] * 2), axis=-1).reshape(-1, 2)
    squares = ((grid @ x[:, :2].T - x[:, 2]) ** 2).sum(axis=1) + ridge * (grid**2).sum(axis=1)
    density = np.exp(-squares / 2) / (scale**2 + grid[:, 1] ** 2)
    for power in (1, 2):
        truth = density @ grid**power / density.sum()
        assert (np.abs((beta**power).mean(axis=0) - truth) < 4 * batch_error(beta**power)).all()


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="before its own"):
        Regressions(np.ones((1, 2), np.uint8), np.zeros(1, np.uint8))
    with pytest.raises(ValueError, match="d by d"):
        Regressions(np.tri(1, 2, 0, np.uint8), np.zeros(1, np.uint8)).draw(np.eye(3), 5, stream())
