import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import gerbil


@pytest.fixture(scope="module")
def result(imputed):
    return imputed.fit("y ~ x + region")


def test_contrasts_and_predictions_pool_like_any_estimate(imputed, result):
    def prediction(frame):
        fit = smf.ols("y ~ x + region", frame).fit()
        test = fit.t_test("Intercept + 2 * x")
        return test.effect, test.sd[0] ** 2, fit.df_resid

    expected = imputed.analyze(prediction).to_frame().iloc[0]
    found = result.t_test("Intercept + 2 * x = 0").iloc[0]
    np.testing.assert_allclose(found, expected[found.index])
    predicted = result.predict(pd.DataFrame({"x": [2.0], "region": ["east"]})).iloc[0]
    np.testing.assert_allclose(predicted, expected[["estimate", "std_error", "lower", "upper"]])


def test_term_tests_are_comparisons(imputed, result):
    test = result.compare(imputed.fit("y ~ x"))
    assert result.wald_test_terms().loc["region", "pvalue"] == test.pvalue
    assert result.wald_test("region[T.north] = 0, region[T.south] = 0") == test
    with pytest.raises(gerbil.GerbilError, match=r"larger\.compare"):
        imputed.fit("y ~ x").compare(result)


def test_odds_ratios(imputed):
    result = imputed.fit("smoker ~ x", "logit")
    ratios = result.to_frame(exponentiate=True)
    np.testing.assert_allclose(ratios[["lower", "upper"]], np.exp(result.conf_int()))
    text = str(result.summary(exponentiate=True))
    assert f"{ratios['estimate']['x']:.4f}" in text
    assert "smoker = yes" in text


def test_monte_carlo_error_of_an_estimate(rng):
    estimates = rng.standard_normal(10)
    result = gerbil.pool(estimates, np.ones(10))
    errors = result.monte_carlo_errors().iloc[0]
    assert errors["estimate"] == pytest.approx(stats.sem(estimates))
    assert errors["m_needed"] == np.ceil(1 + (result.lambda_[0] / 0.05) ** 2 / 2)
    assert f"use m={errors['m_needed']:.0f}" in str(result)


def test_means_and_proportions_by_group(imputed):
    expected = imputed.analyze(
        lambda frame: (frame.groupby("region")["y"].mean(), frame.groupby("region")["y"].sem() ** 2)
    )
    found = imputed.mean("y", by="region")
    np.testing.assert_allclose([found.params, found.bse], [expected.params, expected.bse])
    shares = imputed.long(False)["education"].value_counts(normalize=True, sort=False)
    np.testing.assert_allclose(imputed.mean("education").params, shares)


def test_correlations_pool_by_fishers_z(imputed):
    z = [np.arctanh(frame["x"].corr(frame["y"])) for frame in imputed]
    expected = np.tanh(gerbil.pool(z, [1 / 397] * 5).to_frame()[["estimate", "lower", "upper"]])
    np.testing.assert_allclose(imputed.corr(["x", "y"])[["r", "lower", "upper"]], expected)


def test_chi_square_of_complete_data_is_pearsons(people):
    whole = people.dropna()
    expected = stats.chi2_contingency(pd.crosstab(whole["region"], whole["education"]))
    test = gerbil.impute(whole, m=2).chi_square("region", "education")
    assert (test.df_num, test.pvalue) == pytest.approx((expected.dof, expected.pvalue))


def test_complete_cases(people, result):
    expected, found = smf.ols("y ~ x + region", people).fit(), result.complete_cases()
    np.testing.assert_allclose(found[["lower", "upper"]], expected.conf_int())
    assert (found["nobs"] == expected.nobs).all()


def test_tables_show_labels_as_typed():
    params = [pd.Series({"<b>&_%": value}) for value in (1.0, 2.0)]
    result = gerbil.pool(params, params)
    assert "<b>&_%" in result.summary().as_text()
    assert "&lt;b&gt;&amp;_%" in result._repr_html_()
    assert r"$<$b$>$\&\_\%" in result.summary().as_latex()


def test_models_side_by_side(imputed, result):
    lines = str(gerbil.summary_col([imputed.fit("y ~ x"), result], ["small", "large"])).splitlines()
    row = next(k for k, line in enumerate(lines) if line.startswith("x "))
    assert lines[row].split()[2] == f"{result.params['x']:.4f}***"
    assert lines[row + 1].split()[1] == f"({result.bse['x']:.4f})"


def test_results_can_be_pickled(result):
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
