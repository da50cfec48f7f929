"""Adjusted R-squared, the overall F test, and mean AIC and BIC."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from inference.references import COMPLETE, expected

import gerbil


def test_linear_model_matches_r():
    fit = COMPLETE.fit("y ~ g + x")
    # R counts the residual variance as a parameter, and statsmodels does not.
    found = [fit.rsquared_adj, fit.fvalue, fit.mean_aic + 2, fit.mean_bic + np.log(480)]
    np.testing.assert_allclose(found, expected("ols statistics"))
    assert all(name in str(fit) for name in ("Adj. R-squared", "F(3, ", "Mean AIC", "Mean BIC"))


@pytest.mark.parametrize(
    ("outcome", "model", "options"),
    [
        ("z", "logit", {}),
        ("z", "logit", {"cov_type": "HC0"}),
        ("k", "poisson", {}),
        ("k", "negativebinomial", {}),
        ("level", "multinomial", {}),
        ("level", "ordinal", {}),
        ("time", "cox", {"status": "died"}),
        ("y", "mixed", {"groups": "site", "reml": False}),
    ],
)
def test_criteria_match_r(outcome, model, options):
    fit = COMPLETE.fit(f"{outcome} ~ g + x", model, **options)
    np.testing.assert_allclose([fit.mean_aic, fit.mean_bic], expected(f"criteria {model}"))
    slopes = [name for name in fit.params.index if name[-1] in ("x", "]") or name[-1][-1] == "]"]
    assert (
        fit.fvalue
        == fit.wald_test(np.eye(len(fit.params))[fit.params.index.isin(slopes)]).statistic
    )


@pytest.mark.parametrize(
    ("outcome", "model", "options"),
    [
        ("y", "mixed", {"groups": "site"}),
        ("y", "gee", {"groups": "site"}),
        ("y", "quantile", {}),
        ("k", "glm", {"family": sm.families.Poisson(), "scale": "X2"}),
        ("y", "ols", {"design": gerbil.SurveyDesign(weights="w")}),
    ],
)
def test_model_without_a_likelihood_has_no_criteria(outcome, model, options):
    fit = COMPLETE.fit(f"{outcome} ~ x", model, **options)
    assert np.isnan([fit.mean_aic, fit.mean_bic, fit.rsquared_adj]).all()


def test_pooling_by_hand(filled):
    fit, each = filled.fit("y ~ g + x"), [smf.ols("y ~ g + x", frame).fit() for frame in filled]
    adjusted = np.tanh(np.mean([np.arctanh(own.rsquared_adj**0.5) for own in each])) ** 2
    assert [fit.rsquared_adj, fit.mean_aic] == pytest.approx(
        [adjusted, np.mean([own.aic for own in each])]
    )
    assert fit.f_pvalue == fit.compare(filled.fit("y ~ 1")).pvalue


def test_summary_prints_where_no_overall_test_exists():
    few = gerbil.SurveyDesign(clusters="stratum")
    for fit in (COMPLETE.fit("y ~ 0 + g"), COMPLETE.fit("y ~ g + x + size", design=few)):
        assert np.isnan(fit.fvalue) and "Prob (F)" not in str(fit)
