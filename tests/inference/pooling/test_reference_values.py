"""Against numbers from R's mice, mitml and survey packages."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gerbil

DATA = Path(__file__).parents[2] / "data"
OUTCOMES = {"ols": "y", "logit": "z"}
TOLERANCES = {"ols": 1e-8, "logit": 1e-3}  # R's glm stops early, and so does its covariance
TERMS = {"(Intercept)": "Intercept", "gb": "g[T.b]", "gc": "g[T.c]"}


@pytest.fixture(scope="module")
def from_mice():
    return gerbil.Imputations.from_long(pd.read_csv(DATA / "long.csv"))


@pytest.mark.parametrize("model", OUTCOMES)
def test_coefficients(from_mice, model):
    table = pd.read_csv(DATA / "coefficients.csv").query("model == @model")
    expected = table.set_index(table["term"].replace(TERMS)).drop(
        columns=["model", "term", "dfcom"]
    )
    found = from_mice.fit(f"{OUTCOMES[model]} ~ x + w + g", model).to_frame()
    np.testing.assert_allclose(
        found.loc[expected.index, expected.columns], expected, rtol=TOLERANCES[model]
    )


def test_rsquared(from_mice):
    assert from_mice.fit("y ~ x + w + g").rsquared == pytest.approx(0.3295600859, abs=1e-10)


@pytest.mark.parametrize("row", list(pd.read_csv(DATA / "tests.csv").itertuples()))
def test_joint_tests(from_mice, row):
    larger, smaller = (
        from_mice.fit(f"{OUTCOMES[row.model]} ~ {terms}", row.model)
        for terms in ("x + w + g", "x + w")
    )
    test = larger.compare(smaller, row.test, df_complete=row.df_com)
    np.testing.assert_allclose(
        [test.statistic, test.df_num, test.df_denom, test.pvalue, test.riv],
        [row.statistic, row.df1, row.df2, row.p_value, row.riv],
        rtol=TOLERANCES[row.model],
    )


SURVEY = {
    "mean": lambda imp, **design: imp.mean("y", **design),
    "domain_mean": lambda imp, **design: imp.mean("y", subset="x > 0.5", **design),
    "proportions": lambda imp, **design: imp.mean("g", **design),
    "by": lambda imp, **design: imp.mean("y", by="g", **design),
    "ols": lambda imp, **design: imp.fit("y ~ g + x", **design),
    "domain_ols": lambda imp, **design: imp.fit("y ~ g + x", subset="x > 0.5", **design),
    "logit": lambda imp, **design: imp.fit("z ~ g + x", "logit", **design),
}


@pytest.mark.parametrize("analysis", SURVEY)
def test_survey_designs(analysis):
    expected = pd.read_csv(DATA / "survey_reference.csv").query("analysis == @analysis")
    complete = gerbil.impute(pd.read_csv(DATA / "survey_sample.csv"), m=2)
    design = gerbil.SurveyDesign(weights="w", strata="stratum", clusters="psu")
    found = SURVEY[analysis](complete, design=design)
    np.testing.assert_allclose(found.params, expected["estimate"], rtol=1e-6)
    np.testing.assert_allclose(found.bse, expected["std_error"], rtol=1e-6)
    if (df := expected["df"]).notna().all():
        np.testing.assert_allclose(found.df, df * (df + 1) / (df + 3))
