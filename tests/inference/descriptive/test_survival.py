"""Kaplan-Meier curves: against R's survival and survey, and against pooling by hand."""

import numpy as np
import pandas as pd
import pytest
from checks import as_imputations, impute_quietly
from inference.references import COMPLETE, DESIGNS, SAMPLE, SITES, assert_matches, expected, rubin
from statsmodels.duration.survfunc import SurvfuncRight

import gerbil

TIMES = [2, 5, 9, 14]


@pytest.mark.parametrize(("case", "entry"), [("plain", None), ("entry", "entry")])
def test_curves_and_medians_match_r(case, entry):
    curves = COMPLETE.survival("time", "status", "g", entry=entry)
    found = curves.at(TIMES)
    assert_matches(f"survival {case}", found["survival"], found["std_error"])
    np.testing.assert_allclose(
        [*found["lower"], *found["upper"]], expected(f"survival ends {case}")
    )
    medians = curves.medians()[["median", "lower", "upper"]].to_numpy().T.ravel()
    np.testing.assert_allclose(medians, expected(f"medians {case}"))
    assert entry or found["at_risk"].tolist() == expected("at risk").tolist()


@pytest.mark.parametrize("case", ["fay", "fpc", "adjust"])
def test_design_matches_r(case):
    design = DESIGNS.get(case) or gerbil.SurveyDesign(**SITES | {"strata": "lone"}, lonely=case)
    found = COMPLETE.survival("time", "died", "g", entry="entry", design=design).at(TIMES).loc["b"]
    assert_matches(f"survival: {case}", found["survival"], found["std_error"])


def by_statsmodels(frame):
    own = SurvfuncRight(*frame.loc[frame["g"] == "b", ["time", "died"]].to_numpy().T)
    places = np.searchsorted(own.surv_times, TIMES, side="right") - 1
    return own.surv_prob[places], own.surv_prob_se[places] ** 2


def test_pooling_is_rubins(filled):
    found = filled.survival("time", "died", "g").at(TIMES).loc["b"]
    wanted = rubin(*zip(*map(by_statsmodels, filled), strict=True))
    np.testing.assert_allclose(found[["survival", "std_error"]].T, wanted)
    assert found["fmi"].min() > 0.01


@pytest.mark.filterwarnings("ignore:The ML rule is unreliable", "ignore:.*a survival time")
@pytest.mark.parametrize("rule", ["ml", "bootstrap"])
def test_other_rules_pool_each_time_alone(holed, rule):
    table = holed[["time", "died", "g"]]
    imputed = (
        gerbil.bootstrap(table, b=10, rng=1)
        if rule != "ml"
        else impute_quietly(table, m=10, method="ml")
    )
    found = imputed.survival("time", "died", "g").at(TIMES).loc["b", TIMES[1]]
    wanted = imputed.analyze(lambda frame: tuple(own[1] for own in by_statsmodels(frame)))
    np.testing.assert_allclose(
        found[["survival", "std_error", "df"]], [wanted.params[0], wanted.bse[0], wanted.df[0]]
    )


def test_ends_of_a_curve():
    table = pd.DataFrame({"t": [1, 2, 3, 4] * 2, "d": [1, 1, 1, 1, 0, 1, 0, 0], "g": [*"aaaabbbb"]})
    curves = as_imputations(table).survival("t", "d", "g")
    np.testing.assert_array_equal(curves.at([0, 9])["survival"], [1, 0, 1, np.nan])
    np.testing.assert_array_equal(curves.medians()["median"], [2.5, np.nan])
    assert "not reached" in str(curves)
    assert curves.to_frame().loc["b"].index.tolist() == [2, 4]


def test_event_in_one_imputation_widens_the_interval_no_more_than_in_all():
    table = pd.DataFrame({"t": np.arange(1.0, 51), "d": [0, 0, *[1] * 47, 0], ".id": range(50)})
    other = table.assign(d=[1, 0, *[1] * 48])
    frames = [own.assign(**{".imp": k}) for k, own in enumerate([other, *[table] * 19], 1)]
    found = gerbil.Imputations.from_long(pd.concat(frames)).survival("t", "d")
    whole = as_imputations(other[["t", "d"]]).survival("t", "d")
    assert whole.at(1)["lower"].item() < found.at(1)["lower"].item() < 1
    assert found.medians()["lower"].item() >= whole.medians()["lower"].item()


def test_curve_that_ends_before_its_rows_enter_warns():
    table = pd.DataFrame({"start": [0, 2, 2, 2], "t": [1, 3, 4, 5], "d": [1, 1, 0, 1]})
    with pytest.warns(gerbil.GerbilWarning, match="falls to zero"):
        as_imputations(table).survival("t", "d", entry="start")


def test_censored_times_are_used_as_recorded():
    table = SAMPLE[["time", "died", "x"]]
    imputed = impute_quietly(table, {"time": gerbil.Censored(event="died")})
    assert (imputed[0]["time"] > table["time"]).any()
    found, wanted = (own.survival("time", "died").at(TIMES) for own in (imputed, COMPLETE))
    pd.testing.assert_frame_equal(found, wanted)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["time", "level"], {}, "status 'level' holds"),
        (["g", "died"], {}, "must hold numbers"),
        (["entry", "died"], {"entry": "time"}, "entry is after"),
        (["time", "died", "x"], {}, "groups"),
    ],
)
def test_bad_input_is_refused(arguments, options, message):
    with pytest.raises(gerbil.GerbilError, match=message):
        COMPLETE.survival(*arguments, **options)


def test_plot_draws_the_curves_and_the_numbers_at_risk():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    curves = COMPLETE.survival("time", "died", "g")
    ax = gerbil.plot.survival(curves, ax=figure.add_subplot())
    np.testing.assert_allclose(ax.lines[1].get_ydata()[1:], curves.to_frame().loc["b", "survival"])
    assert str((SAMPLE["g"] == "b").sum()) in [text.get_text() for text in ax.texts]
