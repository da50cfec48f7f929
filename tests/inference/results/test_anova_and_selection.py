"""Tests of whole terms, against R's car; and the choice of terms by them."""

import numpy as np
import pandas as pd
import pytest
from references import COMPLETE, DATA, SAMPLE

import gerbil


@pytest.mark.parametrize("kind", [2, 3])
def test_table_is_that_of_car_under_any_contrasts(kind):
    expected = pd.read_csv(DATA / "mixed" / "anova.csv").query(f"type == {kind}")
    expected.index = expected["term"].str.replace("factor", "C")
    table = COMPLETE.fit("y ~ g * C(z) + x + g:x").anova(kind)
    assert len(table) == 5
    np.testing.assert_allclose(
        table[["F", "partial_eta_squared"]], expected.loc[table.index, ["F", "eta"]]
    )


def test_effect_sizes_of_two_groups_are_the_usual_ones():
    row, (a, b) = (
        COMPLETE.fit("y ~ z").anova().loc["z"],
        (own for _, own in SAMPLE.groupby("z")["y"]),
    )
    df = len(SAMPLE) - 2
    d = (b.mean() - a.mean()) / np.sqrt(((len(a) - 1) * a.var() + (len(b) - 1) * b.var()) / df)
    error = np.sqrt(1 / len(a) + 1 / len(b) + d**2 / (2 * df))
    np.testing.assert_allclose(row[["d", "d_upper"]], [d, d + 1.965 * error], 1e-3)
    assert row["standardised"] == pytest.approx(SAMPLE["y"].corr(SAMPLE["z"]))


@pytest.mark.parametrize(
    ("formula", "model", "options"),
    [("time", "cox", {"status": "died"}), ("level", "multinomial", {}), ("level", "ordinal", {})],
)
def test_type_three_is_the_test_under_sum_contrasts(formula, model, options):
    table = COMPLETE.fit(f"{formula} ~ g * x", model, **options).anova(3)
    summed = COMPLETE.fit(f"{formula} ~ C(g, Sum) * x", model, **options).wald_test_terms()
    np.testing.assert_allclose(
        table["F"], summed["statistic"].drop("Intercept", errors="ignore"), 1e-3
    )


def test_imputed_terms_get_the_pooled_tests(people):
    fit = gerbil.impute(people, m=5, rng=1).fit("y ~ x + region + smoker")
    np.testing.assert_allclose(fit.anova().iloc[:, :4], fit.wald_test_terms().iloc[1:])


def test_selection_keeps_what_matters_and_says_that_it_is_optimistic():
    chosen = COMPLETE.select("y ~ x * freq + g + off + wave + (1 | id)", alpha=0.001, keep="wave")
    expected = COMPLETE.fit("y ~ x + wave + (1 | id)")
    pd.testing.assert_series_equal(chosen.bse, expected.bse)
    assert "optimistic" in str(chosen.summary()) and "'x:freq'" in str(chosen.summary())
    assert list(COMPLETE.select("z ~ wave", "logit", alpha=1e-6).params.index) == ["Intercept"]
