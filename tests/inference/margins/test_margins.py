"""Marginal effects, means and pairs: against statsmodels, R's emmeans and survey, and by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from checks import as_imputations, impute_quietly
from inference.references import COMPLETE, DESIGNS, SAMPLE, assert_matches, expected, rubin
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

import gerbil

LACKED = pytest.mark.filterwarnings("ignore:The imputation model lacked")


@pytest.mark.parametrize(
    ("outcome", "model"), [("z", "logit"), ("z", "probit"), ("k", "poisson"), ("level", "mnlogit")]
)
def test_effects_are_statsmodels(outcome, model):
    formula = f"{outcome} ~ x + size" + " + died" * (model != "mnlogit")
    found = COMPLETE.fit(formula, model).marginal_effects()
    other = (
        getattr(smf, model)(formula, SAMPLE).fit(disp=False).get_margeff(dummy="died" in formula)
    )
    np.testing.assert_allclose(found.params, other.margeff.ravel(), 1e-6)
    np.testing.assert_allclose(found.bse, other.margeff_se.ravel(), 1e-5)


def test_slope_runs_through_every_term_and_levels_keep_their_reference():
    formula = "z ~ C(g, Treatment('b')) * x + I(x ** 2) + np.log(cost)"
    fit = smf.logit(formula, SAMPLE).fit(disp=False)

    def effects(params):
        def risk(**changed):
            fit._results.params[:] = params
            return fit.predict(SAMPLE.assign(**changed)).mean()

        slopes = [
            (risk(**{k: SAMPLE[k] + 1e-5}) - risk(**{k: SAMPLE[k] - 1e-5})) / 2e-5
            for k in ("x", "cost")
        ]
        return np.array([risk(g="a") - risk(g="b"), risk(g="c") - risk(g="b"), *slopes])

    params, cov = fit.params.to_numpy().copy(), fit.cov_params().to_numpy()
    gradient = approx_fprime(params, effects, 1e-3, centered=True)
    found = COMPLETE.fit(formula, "logit").marginal_effects()
    assert found.params.index.tolist() == ["g[T.a]", "g[T.c]", "x", "cost"]
    np.testing.assert_allclose(found.params, effects(params), 1e-5)
    np.testing.assert_allclose(found.bse, np.diag(gradient @ cov @ gradient.T) ** 0.5, 1e-4)


@pytest.mark.parametrize(
    ("formula", "model", "options"),
    [
        ("level ~ x", "ordinal", {}),
        ("level ~ x", "ordinal", {"distr": "logit"}),
        ("k ~ x", "negativebinomial", {}),
        ("cost ~ bs(x, df=4)", "glm", {"family": sm.families.Gamma(sm.families.links.Log())}),
        ("z ~ x", "gee", {"groups": "id", "family": sm.families.Binomial()}),
    ],
)
def test_mean_with_every_column_held_is_a_prediction(formula, model, options):
    fit = COMPLETE.fit(formula, model, **options)
    found, other = (
        fit.marginal_means("x", at={"x": [-1, 0.5]}),
        fit.predict(pd.DataFrame({"x": [-1, 0.5]})),
    )
    np.testing.assert_allclose(found.params, other["predicted"], 1e-6)
    np.testing.assert_allclose(found.bse, other["std_error"], 1e-5)
    np.testing.assert_allclose(found.conf_int(), other[["lower", "upper"]], 1e-5)


def test_linear_effects_are_the_coefficients(filled):
    for fit in (filled.fit("y ~ g + x"), COMPLETE.fit("y ~ x + size", "mixed", groups="site")):
        np.testing.assert_allclose(
            fit.marginal_effects().to_frame(), fit.to_frame()[1:], 1e-6, 1e-9
        )


def test_trials_and_frequencies_count_as_rows():
    rows = as_imputations(SAMPLE.loc[SAMPLE.index.repeat(SAMPLE["freq"])])
    table = as_imputations(
        SAMPLE.assign(s=SAMPLE.eval("z * freq"), f=SAMPLE.eval("(1 - z) * freq"))
    )
    wanted = rows.fit("z ~ g + x", "logit").marginal_means("g")
    for fit in (
        table.fit("s + f ~ g + x", "logit"),
        table.fit("z ~ g + x", "glm", family=sm.families.Binomial(), freq_weights="freq"),
    ):
        found = fit.marginal_means("g")
        np.testing.assert_allclose([found.params, found.bse], [wanted.params, wanted.bse], 1e-5)


@pytest.mark.parametrize("adjust", ["holm", "tukey", "bonferroni", "fdr", "none"])
def test_means_and_pairs_match_emmeans(adjust):
    fit = COMPLETE.fit("y ~ g + x")
    means, pairs = fit.marginal_means("g"), fit.pairwise("g", adjust=adjust).to_frame()
    assert_matches("emmeans", means.params, means.bse)
    assert pairs.index.tolist() == ["b - a", "c - a", "c - b"]
    found = pairs[["estimate", "p_value", "lower", "upper"]].to_numpy().T.ravel()
    # The df are 474 here, by Barnard and Rubin, and 476 in R.
    np.testing.assert_allclose(found, expected(f"pairs {adjust}"), 1e-4, 2e-5)


def test_design_counts_the_sampling_of_the_rows():
    found = COMPLETE.fit("z ~ g * x", "logit", design=DESIGNS["fay"]).marginal_means("g")
    assert_matches("risks: fay", found.params, found.bse)
    # With one slope, the mean over both groups' means at their own shares is the plain mean.
    design, share = DESIGNS["sites"], np.average(SAMPLE["died"], weights=SAMPLE["w"])
    fit = COMPLETE.fit("y ~ died + x", design=design)
    found = fit.marginal_means("died", at={"died": share})
    rest = as_imputations(
        SAMPLE.assign(y=SAMPLE["y"] - fit.params["died"] * (SAMPLE["died"] - share))
    )
    wanted = rest.mean("y", design=design)
    np.testing.assert_allclose([found.params, found.bse], [wanted.params, wanted.bse])


SCALES = {
    "difference": (np.arctanh, np.tanh, lambda d: 1 - d**2),
    "ratio": (np.log, np.exp, lambda r: r),
    "odds_ratio": (np.log, np.exp, lambda r: r),
    "risk": (special.logit, special.expit, lambda p: p * (1 - p)),
}


@pytest.mark.parametrize("measure", SCALES)
def test_pooling_is_rubins_on_a_scale_in_range(filled, measure):
    (forward, back, unit), each = SCALES[measure], []
    for frame in filled:
        fit = smf.logit("z ~ died + x", frame).fit(disp=False)

        def value(params, terms=fit.model.exog):
            low, high = (
                special.expit(terms * [1, 0, 1] @ params + k * params[1]).mean() for k in (0, 1)
            )
            odds = high / (1 - high) * (1 - low) / low
            own = {"difference": high - low, "ratio": high / low, "odds_ratio": odds, "risk": high}
            return forward(own[measure])

        slopes = approx_fprime(fit.params.to_numpy(), value, centered=True)
        each.append([value(fit.params.to_numpy()), slopes @ fit.cov_params() @ slopes])
    centre, error = rubin(*np.transpose(each))
    fit = filled.fit("z ~ died + x", "logit")
    found = (
        fit.marginal_means("died") if measure == "risk" else fit.pairwise("died", measure=measure)
    )
    row = found.to_frame().iloc[-1]
    reach = stats.t(row["df"]).ppf(0.975) * error
    wanted = [back(centre), error * unit(back(centre)), back(centre - reach), back(centre + reach)]
    np.testing.assert_allclose(row[["estimate", "std_error", "lower", "upper"]], wanted, 1e-6)
    assert measure == "risk" or row["t"] == pytest.approx(centre / error)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


@pytest.mark.filterwarnings("ignore:The ML rule is unreliable")
def test_ml_rule_gives_a_mean_the_same_error_in_any_grid(holed):
    fit = impute_quietly(holed[["z", "x", "y"]], m=10, method="ml").fit("z ~ x + y", "logit")
    alone, among = (fit.marginal_means("x", at={"x": own}) for own in (0, np.arange(9) / 4))
    assert among.bse.iloc[0] == pytest.approx(alone.bse.iloc[0])


def test_bootstrap_pools_each_resamples_own_mean(holed):
    boot = gerbil.bootstrap(holed[["y", "x", "died"]], b=8, rng=1)

    def by_hand(frame):
        return smf.ols("y ~ died + x", frame).fit().predict(frame.assign(died=1)).mean(), 1.0

    found, wanted = boot.fit("y ~ died + x").marginal_means("died"), boot.analyze(by_hand)
    assert [found.params[1], found.bse[1]] == pytest.approx([wanted.params[0], wanted.bse[0]])


@LACKED
def test_column_that_a_derived_one_follows_is_not_moved_alone():
    spec = gerbil.Spec(derived={"square": "x ** 2"})
    fit = gerbil.bootstrap(SAMPLE[["y", "x", "size"]], spec, b=2, rng=1).fit(
        "y ~ x + square + size"
    )
    assert fit.marginal_effects().params.index.tolist() == ["size"]
    with pytest.raises(gerbil.GerbilError, match="ties it to 'square'"):
        fit.marginal_effects("x")


@pytest.mark.parametrize(
    ("formula", "ask", "message"),
    [
        ("y ~ I(x - x.mean())", lambda fit: fit.marginal_effects(), "depends on other rows"),
        ("y ~ x + I(x > 0)", lambda fit: fit.marginal_effects("x"), "has no slope"),
        ("y ~ I(k * (k > 2))", lambda fit: fit.marginal_effects("k"), "has no slope"),
        ("y ~ np.sqrt(k)", lambda fit: fit.marginal_effects("k"), "has no slope"),
        ("y ~ x", lambda fit: fit.marginal_effects("g"), "no predictor 'g'"),
        ("y ~ x", lambda fit: fit.marginal_means("x"), "Give the values"),
        ("y ~ x + g", lambda fit: fit.marginal_effects(at={"g": "d"}), "no level 'd'"),
        ("y ~ x + g", lambda fit: fit.pairwise("g", at={"x": [1, 2]}), "several values"),
        ("y ~ x + g", lambda fit: fit.pairwise("g", measure="ratio", at={"x": -9}), "positive"),
        ("z ~ g", lambda fit: fit.pairwise("g", measure="odds_ratio"), "model of risks"),
        ("y ~ g", lambda fit: fit.pairwise("g").summary(exponentiate=True), "not logs"),
        ("y ~ g", lambda fit: fit.pairwise("g").marginal_effects(), "straight from fit"),
    ],
)
def test_question_without_an_answer_is_refused(formula, ask, message):
    fit = COMPLETE.fit(formula)
    with pytest.raises(gerbil.GerbilError, match=message):
        ask(fit)


def test_mean_at_the_end_of_its_range_is_named():
    with pytest.warns(gerbil.ConvergenceWarning):
        fit = as_imputations(SAMPLE.assign(z=SAMPLE["z"] * (SAMPLE["g"] != "c"))).fit(
            "z ~ g", "logit"
        )
    with pytest.warns(gerbil.GerbilWarning, match="behind 'c' is at the end"):
        fit.marginal_means("g")


def test_cox_model_has_no_margins():
    with pytest.raises(gerbil.GerbilError, match="no expected outcome"):
        COMPLETE.fit("time ~ x", "cox", status="died").marginal_effects()


def test_plot_draws_the_marginal_means():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    fit = COMPLETE.fit("z ~ g * x", "logit")
    lines = gerbil.plot.predictions(fit, "x", "g", ax=figure.add_subplot()).lines
    places, heights = lines[2].get_data()
    np.testing.assert_allclose(
        heights, fit.predict(pd.DataFrame({"x": places, "g": "c"}))["predicted"]
    )
    (points,) = gerbil.plot.predictions(fit, "g", ax=figure.add_subplot()).lines
    np.testing.assert_allclose(points.get_ydata(), fit.marginal_means("g").params)
