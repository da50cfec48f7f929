"""The Newton solver, under both of its rules for convergence."""

import functools

import numpy as np
import pytest
from scipy import optimize, special
from statsmodels.genmod import families

from gerbil.compute.newton import maximise
from gerbil.inference.dask.irls import GlmRows, sums_at
from gerbil.inference.models.canonical import logit, logit_rows

X = np.c_[np.ones(200), np.linspace(-2, 2, 200)]


def test_logit_residuals_keep_their_digits_in_the_tails():
    index = np.array([-700, -40, -0.0, 0.0, 40, 700])
    for sign, outcome in [(-1, 0.0), (1, 1.0)]:
        values, residuals, variances = logit_rows(index, np.full(6, outcome))
        np.testing.assert_allclose(values, special.log_expit(sign * index), atol=1e-15)
        np.testing.assert_allclose(residuals, sign * special.expit(-sign * index))
        np.testing.assert_allclose(variances, special.expit(index) * special.expit(-index))


@pytest.mark.parametrize("outcome", [1.0 * (X[:, 1] > 0), np.ones(200)])
def test_separation_is_not_convergence(outcome):
    rows = GlmRows(X, outcome, np.zeros(200), np.ones(200))
    assert not maximise(functools.partial(sums_at, rows, families.Binomial()), np.zeros(2), 50)[2]
    assert not maximise(lambda params: logit(params, X, outcome), np.zeros(2), 50)[2]


def test_a_ridge_gives_separated_outcomes_a_maximum():
    signs, ridge = np.sign(X[:, 1] - 0.5), np.array([0.01, 0.1])

    def loss(params):
        return ridge @ params**2 / 2 - special.log_expit(signs * (X @ params)).sum()

    found, _, converged = maximise(
        lambda params: logit(params, X, signs > 0).penalised(params, ridge), np.zeros(2), 40
    )
    assert converged
    np.testing.assert_allclose(found, optimize.minimize(loss, np.zeros(2)).x, 1e-4)
