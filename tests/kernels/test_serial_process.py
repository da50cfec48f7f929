"""The Kalman draws of a serial process, against its conditional from the whole covariance."""

import numpy as np
import pytest
from kernels.rig import make_rows, stream
from scipy import stats

from gerbil._ext.inputs import Series
from gerbil._ext.serial import Serial

COUNT, TIMES = 3000, np.array([-1.2, -0.9, 0.1, 1.4])
THETA = np.array([[0.4, 0.5, -0.2, 0.3, -0.1]])
INTERCEPT, LOADING, SD = 0.3, 0.8, 0.5


def built(cells, dtype):
    """Every cluster has these cells, of which the NaN ones are missing."""
    n, z = COUNT * len(TIMES), np.tile(cells, COUNT)[:, None]
    terms = np.c_[np.ones(n), np.zeros(n)]
    rows, _ = make_rows(terms, np.nan_to_num(z), np.isnan(z), dtype=dtype)
    rows.set_parameters(np.array([[INTERCEPT, LOADING, 0]]), np.array([SD**2]))
    visits, gaps = np.arange(n) % len(TIMES), np.r_[np.inf, np.diff(TIMES)]
    return rows, Series(1, np.arange(n), visits, gaps, TIMES, visits, TIMES, np.zeros(1, np.uint8))


def conditional(cells):
    log_range, range_trend, log_scale, trend, curve = THETA[0]
    elapsed = np.cumsum(np.diff(TIMES, prepend=TIMES[0]) / np.exp(log_range + range_trend * TIMES))
    scales = np.exp(log_scale + trend * TIMES + curve * (TIMES**2 - 1))
    prior = np.outer(scales, scales) * np.exp(-np.abs(elapsed[:, None] - elapsed))
    weights = ~np.isnan(cells) * LOADING / SD**2
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(weights * LOADING))
    return covariance @ (weights * np.nan_to_num(cells - INTERCEPT)), covariance


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("cells", [[1.0, 2.0, -0.5, 0.7], [1.5, np.nan, np.nan, -1.0]])
def test_one_draw_has_the_conditional_law(cells, dtype):
    rows, series = built(np.array(cells), dtype)
    Serial(rows, series, THETA.copy(), None).take(stream())
    drawn, z = (np.concatenate(rows.z[:, k])[: 4 * COUNT].reshape(COUNT, 4) for k in (1, 2))
    mean, covariance = conditional(np.array(cells))
    scores = np.linalg.solve(np.linalg.cholesky(covariance), (drawn - mean).T)
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-3
    assert np.abs(scores @ scores.T / COUNT - np.eye(4)).max() < 4 * np.sqrt(2 / COUNT)
    # A missing cell started at 0, and has kept its residual.
    np.testing.assert_allclose(z, np.where(np.isnan(cells), LOADING * drawn, cells), atol=1e-6)
    assert rows.gram[1, 1] == pytest.approx(np.square(drawn, dtype=float).sum(), rel=1e-5)


def test_series_outside_their_rows_are_refused():
    rows, series = built(np.ones(4), np.float64)
    series.slots = series.slots + rows.z.size
    with pytest.raises(ValueError, match="outside their rows"):
        Serial(rows, series, THETA.copy(), None)
