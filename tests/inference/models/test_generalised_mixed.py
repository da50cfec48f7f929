"""Mixed models for 0/1 outcomes and counts, and conditional logit, against lme4 and survival."""

import numpy as np
import pandas as pd
import pytest
from checks import as_imputations
from references import DATA
from statsmodels.discrete.conditional_models import ConditionalLogit

import gerbil
from gerbil import Analysis, GerbilError
from gerbil.compute.newton import central_differences
from gerbil.inference.models import marginal_likelihood as integrated

SAMPLE = pd.read_csv(DATA / "models" / "sample.csv")
COMPLETE = as_imputations(SAMPLE)
REFERENCE = pd.read_csv(DATA / "mixed" / "reference.csv")
CASES = {
    "logit": ("z ~ x + g + (1 | site)", "logit", {}),
    "laplace": ("z ~ x + g", "logit", {"groups": "site", "laplace": True}),
    "probit": ("I(y > 0) ~ x + size + (1|id)", "probit", {}),
    "probit slope": ("I(y > 0) ~ (1 + x | site) + x", "probit", {}),
    "poisson": ("k ~ x + g + (1 | id)", "poisson", {"exposure": "w"}),
    "poisson slope": ("k ~ x + (x | id)", "poisson", {}),
    "conditional": ("z ~ x + g", ConditionalLogit, {"groups": "id"}),
}


@pytest.mark.parametrize("case", CASES)
def test_fit_is_that_of_r(case):
    (formula, model, options), expected = CASES[case], REFERENCE[REFERENCE["case"] == case]
    fit, fixed = COMPLETE.fit(formula, model, **options), expected.dropna()
    order = sorted(fit.params.index, key=lambda name: name.startswith("g["))
    np.testing.assert_allclose(fit.params[order], fixed["estimate"], 5e-4, 1e-5)
    np.testing.assert_allclose(fit.bse[order], fixed["std_error"], 1e-3)
    if len(variances := expected["estimate"][len(fixed) :]):
        ours = fit.variance_components()["estimate"][: len(variances)]
        np.testing.assert_allclose(ours, variances, 1e-3)


@pytest.mark.parametrize("family", [integrated.LOGIT, integrated.PROBIT, integrated.POISSON])
@pytest.mark.parametrize(("effects", "laplace"), [(1, False), (1, True), (2, True)])
def test_gradient_is_the_slope_of_the_likelihood(rng, family, effects, laplace):
    terms, groups = np.c_[np.ones(200), rng.standard_normal(200)], np.arange(200) % 25
    rows = rng.integers(2, size=200), terms, np.zeros(200), terms[:, :effects], groups
    likelihood = integrated.MarginalLikelihood(family, *rows, laplace)
    at = rng.uniform(0.2, 0.8, 2 + effects * (effects + 1) // 2)
    slopes = central_differences(lambda p: likelihood(p)[0], at, np.full(len(at), 1e-5))
    np.testing.assert_allclose(likelihood(at)[1], slopes, 1e-5, 1e-6)


def test_spelling_fits_the_linear_model_and_declares_an_analysis():
    for formula, options in {
        "y ~ x + (1 + x | site)": {"groups": "site", "re_formula": "~ 1 + x"},
        "y ~ x + (1 | site/id)": {"groups": ["site", "id"]},
    }.items():
        assert COMPLETE.fit(formula).bse.equals(COMPLETE.fit("y ~ x", "mixed", **options).bse)
        assert Analysis(formula) == Analysis("y ~ x", "mixed", **options)


def test_declared_model_is_fitted_and_has_margins(rng):
    group, x = np.arange(1500) % 150, rng.standard_normal(1500)
    y = 1 * (x + 1.5 * rng.standard_normal(150)[group] + rng.logistic(size=1500) > 0)
    table = pd.DataFrame({"y": y, "x": np.where(rng.random(1500) < 0.2, np.nan, x), "id": group})
    spec = gerbil.Spec(analysis=Analysis("y ~ x + (1 | id)", "logit"))
    fit = gerbil.impute(table, spec, 5, rng=1).fit()
    assert fit.params["x"] == pytest.approx(1, abs=3 * fit.bse["x"])
    variance = fit.variance_components().loc["id"]
    assert variance["estimate"] == pytest.approx(2.25, abs=3 * variance["std_error"])
    assert 0.15 < fit.marginal_effects().params["x"] < fit.params["x"] / 4


def test_trouble_names_the_term_and_the_remedy():
    changed = COMPLETE.assign(sure=(SAMPLE["z"] == 1) & (SAMPLE["x"] > 1), even=np.arange(480) % 2)
    with pytest.warns(gerbil.ConvergenceWarning, match=r"'sure\[T.True\]' predicts the outcome"):
        changed.fit("z ~ sure + (1 | site)", "logit")
    alike = changed.assign(pair=np.arange(480) // 2)
    with pytest.warns(gerbil.ConvergenceWarning, match="variance of 'pair' is estimated as zero"):
        alike.fit("even ~ x + (1 | pair)", "logit")


@pytest.mark.parametrize(
    ("formula", "model", "options", "message"),
    [
        ("z ~ x + (1 | site) + (1 | wave)", "logit", {}, "It takes one term"),
        ("z ~ x + (1 + x || site)", "logit", {}, "It takes one term"),
        ("z ~ x + (1 | site/id)", "logit", {}, "takes one column"),
        ("level ~ x + (1 | site)", "ordinal", {}, "takes no random effects"),
        ("z ~ x + (1 | site)", "logit", {"groups": "id"}, "not both"),
        ("z ~ x + (1 | site)", "logit", {"cov_type": "HC0"}, "no option 'cov_type'"),
        ("z ~ x + (1 | site)", "logit", {"design": gerbil.SurveyDesign(weights="w")}, "design"),
        ("cost ~ x + (1 | site)", "poisson", {}, "needs whole numbers"),
        ("z ~ size", "conditionallogit", {"groups": "id"}, "'size' does not vary within"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, model, options, message):
    with pytest.raises(GerbilError, match=message):
        COMPLETE.fit(formula, model, **options)
