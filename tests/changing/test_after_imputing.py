"""Types, labels, row counts and derived estimates in the analyses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import gerbil
from gerbil import GerbilError, GerbilWarning, Spec, SurveyDesign


def twice(table):
    return gerbil.Imputations.from_long(pd.concat([table.assign(_Imputation_=k) for k in (1, 2)]))


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(1), 600
    arm, (x, e) = rng.integers(2, size=n), rng.standard_normal((2, n))
    race = np.where(rng.random(n) < 0.3 + 0.3 * arm, 2, rng.choice([1, 3], n))
    columns = {"arm": arm, "race": race * 1.0, "sex": rng.integers(1, 3, n) * 1.0, "x": x}
    y, weights = (race == 2) + x + 0.2 * arm + e, rng.uniform(1, 3, n) * (np.arange(n) >= 100)
    return pd.DataFrame(columns | {"y": y, "w": weights, "group": np.arange(n) % 3})


@pytest.fixture(scope="module")
def imp(table):
    blanked = table.mask(np.random.default_rng(2).random(table.shape) < [0, 0.1, 0, 0.2, 0, 0, 0])
    blanked.attrs["value_labels"] = {"sex": {1: "Male", 2: "Female"}}
    return gerbil.impute(blanked, {"race": "categorical"}, 5, rng=1)


def test_declared_codes_are_levels(imp):
    assert list(imp.mean("race").params.index) == ["race[1.0]", "race[2.0]", "race[3.0]"]
    np.testing.assert_allclose(imp.fit("y ~ race").params, imp.fit("y ~ C(race)").params)
    figures = imp.describe(["race"], "arm").to_frame()
    assert figures.equals(imp.describe(["race"], "arm", categorical="race").to_frame())
    assert figures.loc[("race", "", "smd"), "Overall"] > 0.4
    assert imp.fit("y ~ I(race > 1)").params.size == 2


def test_tables_show_labels_and_the_index_keeps_codes(imp):
    fit = imp.fit("y ~ C(sex) * arm")
    assert "C(sex)[T.2.0]" in fit.params and "C(sex)[T.Female]:arm" in str(fit.summary())
    assert fit.t_test("C(sex)[T.Female] = 0").equals(fit.t_test("C(sex)[T.2.0] = 0"))
    assert "C(sex)[T.Female]" in str(gerbil.summary_col([fit], terms=["C(sex)[T.2.0]"]))
    assert "Female:y" in str(imp.mean("y", "sex").summary())
    assert "group=2:y" in str(imp.mean("y", "group").summary())
    assert "Female" in str(imp.describe(["sex"])) and "Female" in str(imp.describe(["y"], "sex"))


def test_rows_of_zero_weight_are_counted_nowhere(imp):
    design = SurveyDesign(weights="w")
    in_table = imp.describe(["x"], design=design).to_frame().loc[("N", "", "count"), "Overall"]
    assert (
        imp.fit("y ~ x", design=design).nobs == imp.mean("y", design=design).nobs == in_table == 500
    )


def test_errors_that_ignore_clusters_are_warned_of(rng):
    rows = pd.DataFrame({"id": np.repeat(range(60), 5), "visit": np.tile(range(5), 60)})
    y = np.repeat(rng.standard_normal(60), 5) + rng.standard_normal(300)
    imp = gerbil.impute(
        rows.assign(y=np.where(rng.random(300) < 0.1, np.nan, y)), Spec(clusters="id"), 3, rng=1
    )
    for analysis in (lambda: imp.mean("y"), lambda: imp.query("visit > 0").fit("y ~ visit")):
        with pytest.warns(GerbilWarning, match=r"SurveyDesign\(clusters='id'\)"):
            analysis()
    quiet = [
        imp.mean("y", "visit"),
        imp.fit("y ~ 1", subset="visit == 4"),
        imp.mean("y", design=SurveyDesign(clusters="id")),
        imp.fit("y ~ visit", "mixed", groups="id"),
    ]
    assert not any("independent" in str(result.summary()) for result in quiet)


def test_p_values_are_the_usual_tests_where_nothing_is_missing(table):
    described = twice(table).describe(
        ["x", "y", "sex"], "group", medians="y", categorical="sex", p_values=True
    )
    ours = described.to_frame().xs("p_value", level="statistic")["Overall"].to_numpy()
    x, ranks = (
        [own for _, own in c.groupby(table["group"])] for c in (table["x"], table["y"].rank())
    )
    crossed = stats.chi2_contingency(pd.crosstab(table["sex"], table["group"]))
    expected = [stats.f_oneway(*x).pvalue, stats.f_oneway(*ranks).pvalue, crossed.pvalue]
    np.testing.assert_allclose(ours, expected, 1e-3)
    with pytest.raises(GerbilError, match="Give by="):
        twice(table).describe(["x"], p_values=True)


@pytest.mark.parametrize("design", [None, SurveyDesign(weights="w")])
def test_p_values_are_those_of_the_pooled_tests(imp, design):
    described = imp.describe(["x", "race"], "group", design=design, p_values=True).to_frame()
    ours = described.xs("p_value", level="statistic")["Overall"].to_numpy()
    expected = [
        imp.fit("x ~ C(group)", design=design).f_pvalue,
        imp.chi_square("race", "group", design=design).pvalue,
    ]
    np.testing.assert_allclose(ours, expected, 0.01)


def test_weighted_correlation_has_the_error_of_a_jackknife(table):
    rows = table[table["w"] > 0]
    ours = twice(table).corr(["x", "y"], design=SurveyDesign(weights="w")).iloc[0]

    def z(part):
        cov = np.cov(part["x"], part["y"], aweights=part["w"])
        return np.arctanh(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))

    error = np.sqrt(499 * np.var([z(rows.drop(k)) for k in rows.index]))
    assert np.arctanh(ours["r"]) == pytest.approx(z(rows))
    assert np.arctanh(ours["upper"]) - z(rows) == pytest.approx(1.965 * error, 0.02)


def test_derive_is_the_delta_method_in_each_imputation(imp):
    def ratio(d):
        fit = smf.ols("y ~ x + arm", d).fit()
        b, gradient = (
            fit.params,
            np.array([0, -fit.params["arm"] / fit.params["x"], 1]) / fit.params["x"],
        )
        return b["arm"] / b["x"], gradient @ fit.cov_params() @ gradient, fit.df_resid

    fit = imp.fit("y ~ x + arm")
    ours = fit.derive(lambda b: b["arm"] / b["x"])
    np.testing.assert_allclose(ours.to_frame(), imp.analyze(ratio).to_frame(), 1e-6)
    both = fit.derive(lambda b: {"sum": b["x"] + b["arm"], "x": b["x"]})
    np.testing.assert_allclose(both.bse, fit.t_test("x + arm, x")["std_error"], 1e-7)
    with pytest.raises(GerbilError, match="Did you mean 'arm'"):
        fit.derive(lambda b: b["arms"])


def test_monte_carlo_interval_of_a_monotone_function_is_that_function_of_the_interval(imp):
    fit = imp.fit("y ~ x + arm")
    ours = fit.derive(lambda b: np.exp(5 * b["arm"]), draws=5000).conf_int().to_numpy()[0]
    # The 2.5% point of 5,000 draws has an error of 0.04 standard deviations.
    np.testing.assert_allclose(
        np.log(ours) / 5, fit.conf_int().loc["arm"], atol=0.15 * fit.bse["arm"]
    )


def test_bootstrap_takes_bare_estimates(table):
    data = table[["x", "y"]].mask(np.random.default_rng(2).random((600, 2)) < [0.2, 0]) + 5
    boot = gerbil.bootstrap(data, b=15, rng=1)
    expected = boot.mean(["y", "x"])
    for function in (lambda d: (d.y.mean(), d.x.mean()), lambda d: d[["y", "x"]].mean()):
        ours = boot.analyze(function)
        np.testing.assert_allclose([ours.params, ours.bse], [expected.params, expected.bse])
        assert ours.fmi.isna().all() and "nan" not in str(ours.summary())
    assert boot.analyze(lambda d: d.x.mean()).bse[0] == pytest.approx(expected.bse["x"])
    stated = boot.analyze(lambda d: (d.x.mean(), d.x.sem() ** 2))
    assert list(stated.fmi) == pytest.approx([expected.fmi["x"]])


def test_lost_marks_of_not_applicable_are_noted(rng, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    hours = np.where(rng.random(200) < 0.3, 666, rng.integers(10, 60, 200))
    table = pd.DataFrame({"key": np.arange(200.0), "x": rng.standard_normal(200), "wkhours": hours})
    labels, codes = {"wkhours": {666: "Not applicable"}}, {"wkhours": [666]}
    pyreadstat.write_sav(
        table, tmp_path / "a.sav", variable_value_labels=labels, missing_ranges=codes
    )
    read = gerbil.read_table(tmp_path / "a.sav")
    read.to_csv(tmp_path / "a.csv", index=False)
    for lost in (
        pd.read_csv(tmp_path / "a.csv"),
        read.merge(table[["key"]].assign(z=table["x"] ** 3)),
    ):
        with pytest.warns(GerbilWarning, match="'wkhours' are not applicable.*lost those marks"):
            gerbil.impute(lost, m=1, rng=1)
    with pytest.warns(GerbilWarning, match="stay blank"):
        imp = gerbil.impute(read.assign(x=read["x"].mask(table["key"] < 20)), m=2, rng=1)
    with pytest.warns(GerbilWarning, match="become plain blanks"):
        imp.export(tmp_path / "b.csv")
    imp.merge(table[["key"]].assign(z=1)).query("key >= 100").export(tmp_path / "b.sav")
    written = pyreadstat.read_sav(tmp_path / "b.sav", user_missing=True)[0]["wkhours"]
    np.testing.assert_array_equal(written, np.tile(hours[100:], 3))
