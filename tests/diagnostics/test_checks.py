"""Each check fires on a planted fault, and is quiet on a right model."""

import numpy as np
import pandas as pd
import pytest
from checks import ENGINES, with_holes
from designs import questionnaire, strange_pop
from false_alarms import right_model
from scipy import special, stats

import gerbil
from gerbil import Spec

UNMENDED = gerbil.Gibbs(mend=False)


def impute_strange(n):
    rng = np.random.default_rng(3)
    data = with_holes(strange_pop(rng, n), rng, 0.3, keep=["X"])
    return gerbil.impute(data, Spec(transforms={"X": "none"}), method=UNMENDED, rng=1)


@pytest.fixture(scope="module")
def strange():
    return impute_strange(3000)


def mar(rng, n=3000):
    x, w, e = rng.standard_normal((3, n))
    y = np.where(rng.random(n) < special.expit(1.5 * x - 1), np.nan, x + 0.5 * w + e)
    return pd.DataFrame({"x": x, "w": w, "y": y})


def test_missingness_before_imputing(rng):
    data = mar(rng).assign(code=np.r_[[-9] * 30, rng.integers(5, size=2970)])
    found = gerbil.missingness(data, Spec(missing_codes={"code": [-9]}))
    assert found.rates["missing"].tolist() == [0, 0, data["y"].isna().sum(), 30]
    patterns = dict(zip(found.patterns["missing"], found.patterns["rows"], strict=True))
    assert (patterns["y", "code"], sum(patterns.values())) == (data["y"][:30].isna().sum(), 3000)
    assert found.predictors[["column", "predictor"]].to_numpy().tolist() == [["y", "x"]]
    assert "predictors (1 of 1)" in repr(found)


def test_skipped_cells_are_not_missing(rng):
    _, data, rules = questionnaire(rng, 500)
    rates = gerbil.missingness(data, Spec(asked_if=rules)).rates
    assert rates.loc["hours", "skipped"] == (data["works"] == "no").sum()


def test_difference_that_mar_explains_is_no_fault(rng):
    data = mar(rng)
    imputations = gerbil.impute(data, rng=1)
    row = imputations.distributions().loc["y", "mean"]
    assert row["observed"] == pytest.approx(data["y"].mean())
    assert row["delta"] == pytest.approx(abs(row["imputed"] / row["observed"] - 1))
    assert row["imputed"] - row["observed"] > 0.9
    assert row["expected"] == pytest.approx(row["imputed"], abs=0.2)
    assert not imputations.concerns()["flagged"].any()


@pytest.mark.parametrize(
    ("spec", "remedy"), [(Spec(exclude={"y": ["x"]}), "exclude"), (Spec(ignore=["x"]), "ignore")]
)
def test_omitted_predictor_is_found_and_named(rng, spec, remedy):
    imputations = gerbil.impute(mar(rng).assign(v=rng.choice([1, 2, None], 3000)), spec, rng=1)
    row = imputations.distributions().loc["y", "mean"]
    assert row["expected"] - row["imputed"] > 0.8
    assert imputations.goodness_of_fit().loc["y", "p_value"] < 1e-6
    assert imputations.goodness_of_fit(2).index[0] == ("y", "x")
    pair = imputations.correlations().loc["x", "y"]
    assert (pair["observed"] > 0.5, abs(pair["imputed"]) < 0.1, pair["p_value"] < 1e-6) == (
        True,
    ) * 3
    predictive = imputations.posterior_predictive(replicates=40)
    assert predictive.loc[("y", "correlation with x"), "p_value"] < 0.05
    concerns = imputations.concerns()
    assert concerns["flagged"].to_dict() == {"y": True, "v": False}
    assert remedy in concerns.loc["y", "remedy"]


def test_strange_pop_under_the_latent_engine_is_found(strange):
    assert strange.goodness_of_fit(2).loc[("Y", "X"), "p_value"] < 1e-6
    assert "hotdeck" in strange.concerns().loc["Y", "remedy"]
    # With 3,000 rows this check has a power of about a half.
    assert impute_strange(12_000).overimpute(0.3).loc["Y", "p_value"] < 0.001
    table = strange.posterior_predictive(lambda d: d["Y"][d["X"].abs() < 0.5].std(), 40)
    assert table["p_value"].iloc[0] < 0.05


def test_undeclared_skip_is_pointed_out(rng):
    asked = rng.random(1000) < 0.5
    data = pd.DataFrame({"asked": asked, "y": np.where(asked, rng.standard_normal(1000), np.nan)})
    with pytest.warns(gerbil.GerbilWarning, match="only where asked == 1"):
        imputations = gerbil.impute(data, m=2, rng=1)
    assert "asked_if" in imputations.concerns().loc["y", "remedy"]


def test_right_model_is_flagged_at_about_the_nominal_rate():
    """benchmarks/false_alarms.py measures the rates more closely."""
    p_values = {"one": [], "two": [], "over": []}
    for seed in range(25):
        imputations = right_model(seed, m=1)
        p_values["one"] += imputations.goodness_of_fit()["p_value"].tolist()
        p_values["two"] += imputations.goodness_of_fit(2)["p_value"].tolist()
        p_values["over"] += imputations.overimpute(0.2, m=5)["p_value"].tolist()
    for found in map(np.array, p_values.values()):
        assert (found < 0.05).sum() <= stats.binom.ppf(0.999, len(found), 0.05)
        assert (found < 0.5).mean() > 0.25


@pytest.mark.parametrize("method", ENGINES)
def test_synthetic_data_keep_the_model_and_the_rules(rng, method):
    _, data, rules = questionnaire(rng, 1500)
    spec = Spec(asked_if=rules, derived={"days": "hours / 8"})
    imputations = gerbil.impute(data, spec, 2, method=method, rng=1)
    first, second = imputations.synthetic(2)
    assert first["x"].equals(data["x"])
    assert (first["hours"] == data["hours"]).mean() < 0.05
    assert not first.equals(second)
    assert first["x"].corr(first["hours"]) == pytest.approx(data["x"].corr(data["hours"]), abs=0.1)
    np.testing.assert_allclose(first["days"], first["hours"] / 8)
    for child, condition in rules.items():
        assert first[child].notna().equals(first.eval(condition))
    assert imputations.posterior_predictive(replicates=2)["p_value"].notna().all()
    assert list(imputations.overimpute(m=2).sort_index().index) == ["budget", "hours", "pay"]
