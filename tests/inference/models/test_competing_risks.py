"""Competing risks, against R's cmprsk."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from references import COMPLETE, DATA, DESIGNS

from gerbil import Analysis, GerbilError, GerbilWarning, Spec, SurveyDesign, impute, load, plot

CAUSES = COMPLETE.assign(cause="died * (1 + (freq == 3))")


def test_fit_with_tied_times_is_that_of_crr():
    fit, expected = (
        CAUSES.fit("time ~ g + x", "finegray", status="cause", event=2),
        pd.read_csv(DATA / "mixed" / "finegray.csv"),
    )
    np.testing.assert_allclose(fit.params, expected["estimate"], 1e-6)
    np.testing.assert_allclose(fit.bse, expected["std_error"], 1e-6)


def test_cause_specific_hazard_censors_the_other_causes():
    own = CAUSES.assign(second="cause == 2").fit("time ~ x", "cox", status="second")
    np.testing.assert_allclose(
        CAUSES.fit("time ~ x", "cox", status="cause", event=2).params, own.params
    )


@pytest.mark.parametrize("declared", [True, False])
def test_imputations_keep_each_cause_s_hazard(declared, rng, tmp_path):
    """The slopes have opposite signs, so one hazard for any cause would lose both."""
    x = rng.standard_normal(n := 3000)
    times = rng.exponential([3 + 0 * x, np.exp(-x), np.exp(x)])
    table = pd.DataFrame({"time": times.min(axis=0), "status": times.argmin(axis=0)})
    table["x"] = np.where(rng.random(n) < 0.5, np.nan, x)
    analysis = Analysis("time ~ x", "finegray", status="status", event=2) if declared else None
    with contextlib.nullcontext() if declared else pytest.warns(GerbilWarning, match="event=1"):
        impute(table, Spec(analysis=analysis), 10, rng=1).save(tmp_path / "run.gerbil")
    imp = load(tmp_path / "run.gerbil").extend(2)
    assert "hazards for each cause" in imp.plan.loc["time", "model"]
    for cause, slope in ((1, 1), (2, -1)):
        fit = imp.fit("time ~ x", "cox", status="status", event=cause)
        assert fit.params["x"] == pytest.approx(slope, abs=3 * fit.bse["x"])
    assert not declared or "Fine-Gray" in str(imp.fit().summary())


def test_declared_cause_must_be_in_the_status():
    analysis = Analysis("time ~ x", "cox", status="cause", event=3)
    with pytest.raises(GerbilError, match=r"'cause' holds .* That is now 3"):
        impute(CAUSES[0][["time", "cause"]].assign(x=CAUSES[0]["x"][10:]), Spec(analysis=analysis))


def test_one_cause_gives_the_cox_model():
    ours, cox = (CAUSES.fit("time ~ x", model, status="died") for model in ("finegray", "cox"))
    np.testing.assert_allclose(ours.params, cox.params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": 3}, "No row has the event 3"),
        ({"event": 0}, "0 is censored"),
        ({"entry": "entry"}, "no option 'entry'"),
        ({"design": SurveyDesign(weights="w")}, "survey design works with"),
    ],
)
def test_what_it_cannot_take_is_refused(options, message):
    with pytest.raises(GerbilError, match=message):
        CAUSES.fit("time ~ x", "finegray", status="cause", **options)


def test_cumulative_incidence_is_that_of_cuminc():
    expected = pd.read_csv(DATA / "mixed" / "incidence.csv", index_col=0)
    curves = CAUSES.survival("time", "cause", event=2)
    ours = curves.at(expected.index)
    np.testing.assert_allclose(ours["incidence"], expected["incidence"])
    np.testing.assert_allclose(ours["std_error"] ** 2, expected["variance"])
    assert (ours["lower"] < ours["incidence"]).all() and (ours["incidence"] < ours["upper"]).all()
    heights = plot.survival(curves, ax=Figure().subplots()).lines[0].get_ydata()
    assert heights[0] == 0 and heights[-1] == curves.to_frame()["incidence"].iloc[-1]


@pytest.mark.parametrize("design", ["sites", "jkn"])
def test_incidence_under_a_design(design):
    """One cause gives Kaplan and Meier's curve. With two, linearising agrees with the jackknife."""
    options = {"entry": "entry", "design": DESIGNS[design]}
    one = CAUSES.survival("time", "died", event=1, **options).at([3, 9])
    whole = CAUSES.survival("time", "died", **options).at([3, 9])
    np.testing.assert_allclose(
        one[["incidence", "std_error"]], np.c_[1 - whole["survival"], whole["std_error"]]
    )
    errors = [
        CAUSES.survival("time", "cause", event=2, design=DESIGNS[k]).at([3, 9])["std_error"]
        for k in (design, "jkn")
    ]
    np.testing.assert_allclose(*errors, 0.03)
