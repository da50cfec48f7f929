"""Survey designs: against R's survey on complete data, and against pooling by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from checks import as_imputations, impute_quietly
from inference.references import (
    COMPLETE,
    DESIGNS,
    SAMPLE,
    SITES,
    assert_matches,
    expected,
    replicated,
    rubin,
)
from scipy import stats

import gerbil
from gerbil import SurveyDesign

ANALYSES = {
    "mean": lambda imp, d: imp.mean(["y", "g"], design=d),
    "total": lambda imp, d: imp.total(["y", "g"], design=d),
    "domain": lambda imp, d: imp.mean("y", "g", subset="x > 0", design=d),
    "ratio": lambda imp, d: imp.ratio("cost", "freq", design=d),
    "quantile": lambda imp, d: imp.quantile("cost", [0.25, 0.5], design=d),
    "logit": lambda imp, d: imp.fit("z ~ g + x", "logit", design=d),
    "ols": lambda imp, d: imp.fit("y ~ g + x", design=d),
    "cox": lambda imp, d: imp.fit("time ~ g + x", "cox", status="died", design=d),
}
LEVELS = {
    "ordinal": lambda imp, d: imp.fit("level ~ g + x", "ordinal", design=d),
    "multinomial": lambda imp, d: imp.fit("level ~ g + x", "multinomial", design=d),
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("analysis", ANALYSES)
def test_matches_r(analysis, design):
    found, case = ANALYSES[analysis](COMPLETE, DESIGNS[design]), f"{analysis}: {design}"
    assert_matches(case, found.params, found.bse)
    if np.isfinite(df := expected(case, "df")).all():
        np.testing.assert_allclose(found.df, df * (df + 1) / (df + 3))


@pytest.mark.parametrize("design", DESIGNS)
def test_rao_scott_matches_r(design):
    test = COMPLETE.chi_square("g", "level", design=DESIGNS[design])
    found = [test.statistic, test.df_num, test.df_denom, test.pvalue]
    np.testing.assert_allclose(found, expected(f"chi-square: {design}"), 1e-6)


@pytest.mark.parametrize("choice", ["certainty", "adjust", "average"])
def test_lonely_strata_match_r(choice):
    design = SurveyDesign(**SITES | {"strata": "lone"}, lonely=choice)
    for name, found in {
        "mean": COMPLETE.mean("y", design=design),
        "domain": COMPLETE.mean("y", subset="site > 5", design=design),
        "ols": COMPLETE.fit("y ~ g + x", design=design),
    }.items():
        assert_matches(f"lonely {name} {choice}", found.params, found.bse)
    grouped = as_imputations(SAMPLE.assign(late=SAMPLE["site"] > 5)).mean(
        "y", "late", design=design
    )
    assert_matches(f"lonely domain {choice}", grouped.params[1:], grouped.bse[1:])


def test_population_sizes_give_the_weights():
    sizes = SurveyDesign(strata="stratum", clusters="site", fpc="population")
    shares = as_imputations(SAMPLE.assign(population=5 / SAMPLE["population"]))
    for found in (COMPLETE.total("y", design=sizes), shares.total("y", design=sizes)):
        assert_matches("weights from fpc", found.params, found.bse)
    plain, half = (COMPLETE.mean("y", design=d) for d in (None, SurveyDesign(fpc=960)))
    assert half.bse.iloc[0] == pytest.approx(plain.bse.iloc[0] * 0.5**0.5)


def test_other_models_match_r():
    options = {"status": "died", "entry": "entry", "strata": "wave", "ties": "efron"}
    found = COMPLETE.fit("time ~ g + x", "cox", design=DESIGNS["sites"], **options)
    assert_matches("cox efron", found.params, found.bse)
    for link, distr in [("logistic", "logit"), ("probit", "probit")]:
        found = COMPLETE.fit("level ~ g + x", "ordinal", distr=distr, design=DESIGNS["sites"])
        assert_matches(f"ordinal {link}", found.params[:4], found.bse[:4], 1e-4)
    found = LEVELS["multinomial"](COMPLETE, DESIGNS["jkn"])
    assert_matches("multinomial: jkn", found.params, found.bse, 1e-4)


@pytest.mark.parametrize("model", LEVELS)
def test_unweighted_design_is_statsmodels_clustered_fit(model):
    found = LEVELS[model](COMPLETE, SurveyDesign(clusters="site"))
    options = {"groups": "site", "use_correction": False}
    other = COMPLETE.fit("level ~ g + x", model, cov_type="cluster", cov_kwds=options)
    pd.testing.assert_series_equal(found.params, other.params, atol=1e-5)
    np.testing.assert_allclose(found.bse, other.bse * np.sqrt(15 / 14), 1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_replicated_fit_does_not_depend_on_units(unit):
    scaled = as_imputations(SAMPLE.assign(y=SAMPLE["y"] * unit))
    found = ANALYSES["ols"](scaled, DESIGNS["fay"])
    assert_matches("ols: fay", found.params / unit, found.bse / unit)


@pytest.mark.parametrize("analysis", ANALYSES | LEVELS)
def test_pooling_is_rubins(filled, analysis):
    run, design = (ANALYSES | LEVELS)[analysis], DESIGNS["fay"]
    each = [run(as_imputations(frame), design) for frame in filled]
    found = run(filled, design)
    by_hand = rubin([own.params for own in each], [own.bse**2 for own in each])
    np.testing.assert_allclose([found.params, found.bse], by_hand)
    assert found.fmi.max() > 0.02


def test_pooled_two_by_two_is_a_scaled_pearson_test(filled):
    """With one degree of freedom, the design effect is that of the log odds ratio."""
    test, cells, variances = filled.chi_square("z", "died", design=SurveyDesign()), [], []
    for frame in filled:
        cells.append(pd.crosstab(frame["z"], frame["died"], normalize=True).to_numpy().ravel())
    shares = np.mean(cells, axis=0)
    slopes = np.array([1, -1, -1, 1]) / shares
    variances = [(own @ slopes**2 - (own @ slopes) ** 2) / 479 for own in cells]
    effect = rubin(np.array(cells) @ slopes, variances)[1] ** 2 / (1 / shares).sum() * 480
    pearson = stats.chi2_contingency(480 * shares.reshape(2, 2), correction=False).statistic
    assert (test.statistic, test.df_num) == pytest.approx((pearson / effect, 1))


def test_plain_quantiles_and_ratios():
    found = COMPLETE.quantile("y", [0.1, 0.5], "g")
    np.testing.assert_allclose(found.params, SAMPLE.groupby("g")["y"].quantile([0.1, 0.5]))
    ones = as_imputations(SAMPLE.assign(one=1)).ratio("y", "one")
    assert [ones.params.iloc[0], ones.bse.iloc[0]] == pytest.approx(
        SAMPLE["y"].agg(["mean", "sem"])
    )
    with pytest.warns(gerbil.GerbilWarning, match="tied"):
        COMPLETE.quantile("freq")
    with pytest.raises(gerbil.GerbilError, match="Too few rows lie beyond"):
        COMPLETE.quantile("y", 0.999)


def test_bootstrap_total_makes_up_for_the_cluster_that_it_leaves_out():
    table = pd.DataFrame({"y": np.tile([1.0, 2, 4], 4), "unit": np.repeat(range(4), 3), "w": 2.0})
    boot = gerbil.bootstrap(table, b=3, design=SurveyDesign(clusters="unit"), rng=1)
    assert boot.total("y").params.iloc[0] == pytest.approx(28)
    assert boot.total("y", design=SurveyDesign(weights="w")).params.iloc[0] == pytest.approx(56)


def test_scale_replaces_the_replications_own():
    found = COMPLETE.mean(["y", "g"], design=replicated("jkn", scale=[0.8] * 15))
    assert_matches("mean: jkn", found.params, found.bse)


def test_calibrated_jackknife_needs_its_strata(rng):
    names = [*DESIGNS["jkn"].replicates]
    table = SAMPLE.copy()
    table[names] *= rng.uniform(0.99, 1.01, (len(table), len(names)))
    with pytest.raises(gerbil.GerbilError, match="Give strata="):
        as_imputations(table).mean("y", design=DESIGNS["jkn"])
    each = [np.average(table["y"], weights=table[name]) for name in names]
    found = as_imputations(table).mean("y", design=replicated("jkn", strata="stratum"))
    assert found.bse.iloc[0] == pytest.approx(np.sqrt(0.8 * 15 * np.var(each)))


@pytest.mark.parametrize(
    ("made", "named"),
    [
        ("fay", "brr"),
        ("brr", "sdr"),
        ("brr", "jk1"),
        ("jk1", "brr"),
        ("jkn", "jk1"),
        ("sdr", "brr"),
    ],
)
def test_wrong_replication_is_noticed(made, named):
    design = replace(DESIGNS[made], replication=named, rho=None)
    with pytest.warns(gerbil.GerbilWarning, match="do not move the weights"):
        COMPLETE.mean("y", design=design)


def test_factors_are_not_taken_for_weights():
    names = [*DESIGNS["fay"].replicates]
    table = SAMPLE.assign(**SAMPLE[names].div(SAMPLE["w"], axis=0))
    with pytest.raises(gerbil.GerbilError, match="multiply each"):
        as_imputations(table).mean("y", design=DESIGNS["fay"])


def test_group_that_a_replicate_drops_is_refused():
    table = as_imputations(SAMPLE.assign(first=SAMPLE["site"] == 1))
    with pytest.raises(gerbil.GerbilError, match=r"'jk1_\d+' leaves too few rows"):
        table.mean("y", "first", design=DESIGNS["jk1"])
    with pytest.raises(gerbil.GerbilError, match=r"'jk1_\d+' leaves too few rows"):
        table.fit("y ~ first", design=DESIGNS["jk1"])


TWO = {"replicates": ["a", "b"]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (TWO, "Unknown replication"),
        ({"replicates": "rep*"}, "must be a list"),
        (TWO | {"replication": "fay"}, "need rho"),
        (TWO | {"replication": "brr", "rho": 0.5}, "ignore 'rho'"),
        (TWO | {"replication": "brr", "clusters": "c"}, "ignore 'clusters'"),
        (TWO | {"replication": "sdr", "fpc": 0.1}, "ignore 'fpc'"),
        (TWO | {"replication": "jk1", "weights": "a"}, "not the weights"),
        (TWO | {"replication": "jk1", "scale": [1, 2, 3]}, "one for each"),
        ({"replication": "brr"}, "without replicates"),
        ({"lonely": "drop"}, "lonely"),
        ({"fpc": "x"}, "must be positive"),
        ({"fpc": 100}, "not each stratum's population"),
        ({"fpc": 5000, "strata": "stratum"}, "not each stratum's population"),
    ],
)
def test_bad_design_is_refused(options, message):
    with pytest.raises(gerbil.GerbilError, match=message):
        COMPLETE.mean("y", design=SurveyDesign(**options))


@pytest.mark.parametrize("design", ["fpc", "brr"])
def test_bootstrap_refuses_what_it_would_ignore(design):
    with pytest.raises(gerbil.GerbilError, match="takes no replicates"):
        gerbil.bootstrap(SAMPLE, design=DESIGNS[design])


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("kind", ["brr", "fay", "jk1", "jkn", "bootstrap", "sdr"])
def test_replicates_stay_out_of_the_model(kind, calibrated, holed, rng):
    weights = SAMPLE[["w", *DESIGNS[kind].replicates]].mul(rng.uniform(50, 90, 480), axis=0)
    if calibrated:
        weights = (weights * rng.uniform(0.97, 1.03, weights.shape)).round()
    stem = "repwt" if calibrated else "r"
    weights.columns = ["w", *(f"{stem}{k}" for k in range(1, weights.shape[1]))]
    imputed = impute_quietly(holed[["y", "x"]].join(weights))
    assert (imputed.plan["reason"][3:] == "a replicate weight of 'w'").all()
    without = impute_quietly(holed[["y", "x"]].join(weights["w"]))
    pd.testing.assert_series_equal(imputed[0]["y"], without[0]["y"])


def test_repeated_measures_stay_in_the_model(holed, rng):
    body = rng.normal(75, 12, (480, 1)) + rng.normal(0, 2, (480, 12))
    drinks = rng.poisson(rng.gamma(2, 1, (480, 1)), (480, 12))
    table = pd.concat(
        [
            holed[["y"]].assign(
                weight=body.mean(axis=1) + 1,
                drinks=drinks.mean(axis=1) + 0.01,
                w=rng.uniform(1, 5, 480),
            ),
            pd.DataFrame(body).add_prefix("weight"),
            pd.DataFrame(drinks).add_prefix("day"),
            pd.DataFrame(np.outer(drinks.mean(axis=1) + 0.01, [0.1, 0.4, 1, 2.5])).add_prefix(
                "part"
            ),
            pd.DataFrame(rng.integers(1, 6, (480, 4))).add_prefix("report"),
        ],
        axis=1,
    )
    reasons = impute_quietly(table, gerbil.Spec(weights="w"), m=1).plan["reason"]
    assert not reasons.str.contains("replicate").any()
