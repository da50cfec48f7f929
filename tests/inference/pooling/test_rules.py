import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import gerbil
from gerbil.inference.pooling.rules import BootstrapRule, shrink


def test_infinite_complete_data_df():
    result = gerbil.pool([13, 14, 15, 16, 17], [3, 4, 5, 6, 7])
    assert (result.params[0], result.bse[0] ** 2) == pytest.approx((15, 8))
    assert result.df[0] == pytest.approx(28.444, abs=5e-4)


def test_no_variance_between_imputations():
    result = gerbil.pool([0.1] * 3, [2.0] * 3, df_complete=10)
    assert (result.df[0], result.riv[0]) == pytest.approx((10 * 11 / 13, 0))
    assert gerbil.pool([0.1] * 3, [2.0] * 3).conf_int()[1][0] == pytest.approx(
        0.1 + 1.959964 * 2**0.5
    )


def test_one_imputation_cannot_be_pooled(people):
    with pytest.raises(gerbil.GerbilError, match="two or more imputations"):
        gerbil.impute(people, m=1).fit("y ~ x")


def test_terms_align_by_name():
    first, second = pd.Series({"a": 1.0, "b": 10.0}), pd.Series({"b": 20.0, "a": 3.0})
    assert gerbil.pool([first, second], [first, second]).params.to_dict() == {"a": 2, "b": 15}
    with pytest.raises(gerbil.GerbilError, match="term 'b' is in only one"):
        gerbil.pool([first, first[["a"]]], [first, first[["a"]]])


@pytest.mark.parametrize(
    ("fraction", "m", "expected"),
    [
        (0.3, 5, 0.375),
        (0.3, 30, 0.3221472062),
        (1.2, 5, 0.7058823529),
        (0.9, 200, 0.8809845271),
        (0.5, 3, 0.4614553162),
        (3, 2000, 0.9995007476),
    ],
)
def test_shrinkage(fraction, m, expected):
    assert shrink(np.array(fraction), m) == pytest.approx(expected, abs=1e-10)


def test_ml_rule_in_matrix_form(rng):
    m, within = 20, np.array([[2.0, 0.5], [0.5, 1.0]])
    params = rng.standard_normal((m, 2)) @ [[0.6, 0.2], [0, 0.3]]
    between = np.cov(params.T)
    values, vectors = linalg.eig(linalg.inv(within) @ between)
    fraction = vectors @ np.diag(shrink(values.real, m)) @ linalg.inv(vectors)
    expected = within @ linalg.inv(np.eye(2) - fraction) + between / m
    np.testing.assert_allclose(gerbil.pool(params, [within] * m, rule="ml").cov_params(), expected)


def test_bootstrap_rule_is_the_analysis_of_variance(rng):
    b, d = 50, 3
    table = rng.standard_normal((b, 1)) + 0.7 * rng.standard_normal((b, d))
    msb, msw = d * table.mean(axis=1).var(ddof=1), table.var(axis=1, ddof=1).mean()
    variance = (b + 1) * msb / (b * d) - msw / d
    spread = ((b + 1) / (b * d) * msb) ** 2 / (b - 1) + msw**2 / (b * d**2 * (d - 1))
    rule = BootstrapRule(d)
    found = rule.combine(table.reshape(-1, 1), np.ones((b * d, 1, 1))).along(np.eye(1))
    assert found.total[0] == pytest.approx(variance)
    assert rule.df(found, b * d, np.array([np.inf]))[0] == pytest.approx(variance**2 / spread)
