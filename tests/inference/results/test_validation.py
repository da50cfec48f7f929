"""Cross-validation with imputation inside each fold."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from references import DATA, SAMPLE

import gerbil
from gerbil import GerbilError, Spec
from gerbil.inference.prediction.measures import HeldOut, concordance


def test_concordance_is_that_of_proc_and_survival():
    expected, n = pd.read_csv(DATA / "mixed" / "auc.csv"), len(SAMPLE)
    rest = SAMPLE["x"].round(1).to_numpy(), np.zeros(n), np.arange(n), None
    cases = (
        HeldOut(SAMPLE["z"].to_numpy(), *rest),
        HeldOut(SAMPLE["time"].to_numpy(), *rest, SAMPLE["died"].to_numpy() == 1),
    )
    shares, influences = zip(*map(concordance, cases), strict=True)
    np.testing.assert_allclose(shares, expected["estimate"])
    # DeLong's variance has n - 1 in each group.
    np.testing.assert_allclose([own @ own for own in influences], expected["variance"], 0.01)


def test_noise_has_an_auc_of_one_half(rng):
    """Imputing with the test rows' outcomes would raise it."""
    table = pd.DataFrame(rng.standard_normal((300, 6)), columns=list("abcdef"))
    table = table.mask(rng.random(table.shape) < 0.5).assign(y=rng.integers(2, size=300))
    formula, chosen = "y ~ a + b + c + d + e + f", {"alpha": 0.5}
    auc = (
        gerbil.validate(table, formula, "logit", folds=4, m=3, select=chosen, rng=1)
        .to_frame()
        .loc["AUC"]
    )
    assert auc["estimate"] == pytest.approx(0.5, abs=3 * 0.034)  # the error of an AUC in 300 rows


def test_a_row_s_prediction_does_not_depend_on_its_outcome(rng):
    x = rng.standard_normal(200)
    y = x + 0.1 * rng.standard_normal(200)
    table = pd.DataFrame({"x": np.where(np.arange(200) < 60, np.nan, x), "y": y, "copy": 2 * y})
    predictions = gerbil.validate(table, "y ~ x", folds=3, rng=1).predictions
    correlations = [
        own["outcome"].corr(own["predicted"]) for own in (predictions[:60], predictions[60:])
    ]
    assert abs(correlations[0]) < 3 / np.sqrt(60) and correlations[1] > 0.99


def test_true_model_is_calibrated_and_clusters_stay_whole(rng):
    group, x = np.arange(600) % 60, rng.standard_normal(600)
    y = x + 0.6 * rng.standard_normal(60)[group] + 0.8 * rng.standard_normal(600)
    table = pd.DataFrame({"x": x, "y": y, "id": group}).mask(rng.random((600, 3)) < [0.1, 0.1, 0])
    validation = gerbil.validate(table, "y ~ x", spec=Spec(clusters="id"), folds=3, m=3, rng=1)
    assert (validation.predictions.groupby(table["id"])["fold"].nunique() == 1).all()
    assert len(validation.predictions) == table["y"].count()
    figures = validation.to_frame()
    assert (np.abs(figures["estimate"] - [0.43, 0, 1]) < 3 * figures["std_error"]).all()
    assert "R-squared" in str(validation.summary())
    assert gerbil.plot.calibration(validation, ax=Figure().subplots()).has_data()


def test_cox_model_gets_a_c_index(rng):
    x, z = rng.standard_normal((2, 300))
    event, end = rng.exponential(np.exp(-x)), rng.exponential(2, 300)
    table = pd.DataFrame({"a": np.minimum(event, end), "b": 1 * (event < end), "x": x})
    table["z"] = np.where(rng.random(300) < 0.2, np.nan, z)
    figures = gerbil.validate(table, "a ~ x + z", "cox", folds=3, m=2, status="b", rng=1).to_frame()
    assert (np.abs(figures["estimate"] - [0.73, 1]) < 3 * figures["std_error"]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("level ~ x", "ordinal"), "no measures"), (("y ~ x + (1 | stratum)",), "3 rows or clusters")],
)
def test_what_cannot_be_validated_is_refused(arguments, message):
    with pytest.raises(GerbilError, match=message):
        gerbil.validate(SAMPLE[["x", "y", "level", "stratum"]], *arguments)
