import numpy as np
import pandas as pd
import pytest
from checks import ENGINES, impute_quietly, with_holes

import gerbil
from gerbil import Spec
from gerbil.compute import limits

every_engine = pytest.mark.parametrize("method", ENGINES)


@pytest.fixture
def linked(rng):
    x, w, e = rng.standard_normal((3, 3000))
    return with_holes({"x": x, "w": w, "y": x + w + e}, rng, 0.4, keep=["x", "w"])


def imputed_slopes(data, spec, method):
    gone = data["y"].isna()
    rows = pd.concat([frame[gone] for frame in gerbil.impute(data, spec, 5, method=method, rng=1)])
    return np.linalg.lstsq(rows[["x", "w"]], rows["y"], rcond=None)[0]


def test_inferred_types_and_their_reasons(people, rng):
    spend = np.exp(rng.standard_normal(400)) * (rng.random(400) < 0.6)
    data = people.assign(spend=spend, scale=rng.integers(1, 6, 400))
    plan = gerbil.impute(data, m=1, rng=1).plan
    kinds = "continuous binary ordinal categorical count continuous semicontinuous ordinal"
    assert plan["type"].tolist() == kinds.split()
    assert plan["role"].tolist() == ["imputed"] * 5 + ["predictor"] * 3
    assert (plan[["reason", "model"]] != "").all(axis=None)


def test_declarations_show_in_the_plan(people):
    spec = Spec(
        types={"visits": "continuous", "region": gerbil.Ordinal(["south", "east", "north"])},
        transforms={"y": "empirical", "visits": "sqrt"},
        order=["visits", "y"],
        ignore=["smoker"],
    )
    imputations = gerbil.impute(people, spec, 1, rng=1)
    plan = imputations.plan
    assert plan.loc[["visits", "y"], "order"].tolist() == [1, 2]
    assert plan.loc["region", "model"].startswith("ordered probit")
    assert plan.loc["y", "model"].startswith("empirical")
    assert plan.loc["visits", "model"].startswith("sqrt")
    assert imputations[0]["smoker"].equals(people["smoker"])


@every_engine
@pytest.mark.parametrize(
    ("spec", "expected"),
    [(None, [1, 1]), (Spec(predictors={"y": ["x"]}), [1, 0]), (Spec(exclude={"y": ["x"]}), [0, 1])],
)
def test_predictor_lists_decide_the_links(linked, spec, expected, method):
    np.testing.assert_allclose(imputed_slopes(linked, spec, method), expected, atol=0.12)


@every_engine
def test_bounds_are_drawn_within_not_clipped(linked, method):
    linked["y"] = linked["y"].where(linked["y"].between(-2, 3))
    spec = Spec(bounds={"y": (-2, 3)}, transforms={"y": "none"})
    values = gerbil.impute(linked, spec, 3, method=method, rng=1).long(False)["y"]
    assert values.between(-2, 3, inclusive="neither").all()


def test_missing_codes_are_imputed_and_undeclared_ones_reported(rng):
    ages = rng.integers(18, 90, 300)
    data = pd.DataFrame(
        {"x": rng.standard_normal(300), "age": np.r_[[-9] * 9, [999] * 6, ages[15:]]}
    )
    with pytest.warns(gerbil.GerbilWarning, match="'age': -9, 999 sits far"):
        gerbil.impute(data, m=1)
    frame = gerbil.impute(data, Spec(missing_codes={"age": [-9, 999]}), 1, rng=1)[0]
    assert frame["age"].dtype == np.int64
    assert frame["age"].between(1, 150).all()
    assert frame["age"][15:].tolist() == ages[15:].tolist()


@every_engine
def test_derived_columns_are_recomputed(rng, method):
    data = with_holes({"kg": rng.normal(70, 9, 300), "body m": rng.normal(1.7, 0.1, 300)}, rng)
    spec = Spec(derived={"obese": "bmi >= 30", "bmi": "kg / `body m` ** 2"})
    for frame in gerbil.impute(data, spec, 2, method=method, rng=1):
        np.testing.assert_allclose(frame["bmi"], frame["kg"] / frame["body m"] ** 2)
        np.testing.assert_array_equal(frame["obese"], frame["bmi"] >= 30)


@every_engine
def test_weights_inform_the_model(rng, method):
    weights = rng.uniform(1, 9, 3000)
    y = 0.3 * weights + rng.standard_normal(3000)
    data = with_holes({"w": weights, "y": y}, rng, 0.5, keep=["w"])
    imputations = gerbil.impute(data, Spec(weights="w"), 20, method=method, rng=1)
    estimate = np.mean([np.average(frame["y"], weights=weights) for frame in imputations])
    assert estimate == pytest.approx(np.average(y, weights=weights), abs=0.07)
    assert "survey weights" in imputations.plan.loc["w", "reason"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + 2 * b - 1", [4, 9, np.nan]),
        ("a < b <= 2", [1, 0, np.nan]),
        ("g == 'u' or b > 100", [1, 0, 1]),
        ("(g in ['v']) & ~(a == 1)", [0, 1, 0]),
        ("where(g != 'u', max(a, b), -abs(a))", [-1, 4, -3]),
    ],
)
def test_expressions(text, expected):
    data = pd.DataFrame({"a": [1, 2, 3], "b": [2, 4, None], "g": [*"uvu"]})
    found = impute_quietly(data, Spec(derived={"d": text}, ignore=[*"abg"]))[0]["d"]
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    "text",
    ["__import__('os')", "x.real", "x[0]", "(lambda: x)()", "[k for k in x]", "x = 1", "f'{x}'"],
)
def test_expressions_run_no_code(text):
    with pytest.raises(gerbil.GerbilError, match="The expression"):
        Spec(derived={"d": text})


def test_limits_refuse_at_once(rng, linked):
    with pytest.raises(gerbil.GerbilError, match=f"limit of {limits.EXPRESSION_DEPTH}"):
        Spec(derived={"d": "abs(" * 150 + "x" + ")" * 150})
    with pytest.raises(gerbil.GerbilError, match="limit is 1,000"):
        gerbil.impute(linked, {"x": "categorical"})
    with pytest.raises(gerbil.GerbilError, match="memory that this process may use"):
        gerbil.impute(linked, m=10**10)
    wide = with_holes({k: rng.permutation(2000) // 2 for k in range(6)}, rng, 0.01)
    with pytest.raises(gerbil.GerbilError, match="limit is 5,000"):
        impute_quietly(wide, dict.fromkeys(wide, "categorical"))


def test_spec_shows_text_as_text():
    spec = Spec(ignore=["<script>"], bounds={"age": (18, None)})
    assert "&lt;script&gt;" in spec._repr_html_()
    assert repr(spec) == "Spec(bounds={'age': (18, None)}, ignore=['<script>'])"
