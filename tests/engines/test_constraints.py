import numpy as np
import pandas as pd
import pytest
from checks import ENGINES, assert_filled, assert_same, impute_quietly, with_holes
from ruled_tables import DESIGNS, ITEMS, lawless

import gerbil
from gerbil import Spec
from gerbil.cli import main
from gerbil.plan import make_plan

RULED = [kind for kind in DESIGNS if not kind.startswith("their")]


def sample(kind, n=500, seed=1):
    design, rng = DESIGNS[kind], np.random.default_rng(seed)
    whole = design.complete(rng, n)
    return design, whole, design.deleted(whole, rng), Spec(constraints=design.declared)


def rules_of(table, spec=None):
    return [rule.text for rule in make_plan(table, spec or Spec()).constraints]


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize("kind", RULED)
def test_no_imputed_row_breaks_its_rule(kind, method, tmp_path):
    design, _, table, spec = sample(kind)
    imputed = gerbil.impute(table, spec, 2, method=method, rng=1)
    assert_filled(table, imputed)
    assert imputed.plan["constraints"].str.contains("found").any() == (not design.declared)
    imputed.save(tmp_path / "run.gerbil")
    loaded, rows = gerbil.load(tmp_path / "run.gerbil"), sample(kind, 60, 2)[2]
    assert_same(new := loaded.transform(rows), imputed.transform(rows))
    assert_filled(rows, new)
    for frame in [*loaded.extend(1), *new, *imputed.synthetic(1)]:
        assert design.obeys(frame).all()


@pytest.mark.parametrize("kind", RULED)
def test_mean_and_slope_are_those_of_the_complete_data(kind):
    design, whole, table, spec = sample(kind, 6000)

    def line(frame):
        return np.polyfit(frame["x"], design.measure(frame).astype(float), 1)

    lines = np.array([line(frame) for frame in gerbil.impute(table, spec, 8, rng=1)])
    # The complete data's estimate is one more draw, but for how well 8 draws show their spread.
    assert (np.abs(lines.mean(axis=0) - line(whole)) < 4.5 * lines.std(axis=0, ddof=1)).all()
    assert (np.abs(lines.mean(axis=0) - line(whole)) < 0.04 * design.measure(whole).std()).all()


def test_rule_is_not_met_by_clipping():
    _, whole, table, spec = sample("bound by a column", 3000)
    drawn = table["onset"].isna()
    at_bound = [
        (f["onset"] == f["age"])[drawn].mean() for f in gerbil.impute(table, spec, 3, rng=1)
    ]
    assert np.mean(at_bound) < (whole["onset"] == whole["age"]).mean() + 0.01


@pytest.mark.parametrize(
    "spec", [Spec(bounds={"onset": (0, "age")}), {"onset": gerbil.Censored(upper="age")}]
)
def test_column_that_bounds_another_still_predicts_it(spec):
    _, whole, _, _ = sample("bound by a column", 2000)
    drawn = np.arange(2000) % 3 == 0
    frame = gerbil.impute(whole.assign(onset=whole["onset"].mask(drawn)), spec, 1, rng=1)[0]
    assert (frame["onset"] <= frame["age"]).all()
    error = whole["onset"].std() / np.sqrt(drawn.sum())
    assert frame["onset"][drawn].mean() == pytest.approx(
        whole["onset"][drawn].mean(), abs=3 * error
    )
    assert frame["onset"][drawn].corr(whole["age"]) > whole["onset"].corr(whole["age"]) - 0.06


def test_total_that_skipped_the_blanks_says_nothing_of_them(rng):
    _, whole, _, _ = sample("total", 1500)
    table = with_holes(whole.drop(columns="total"), rng, 0.15)
    table["total"] = table[ITEMS].sum(axis=1)
    with pytest.warns(gerbil.GerbilWarning, match="total of the answered items"):
        frame = gerbil.impute(table, m=1, rng=1)[0]
    drawn = table[ITEMS].isna()
    errors = (frame[ITEMS] - whole[ITEMS])[drawn].stack().dropna()
    assert abs(errors.mean()) < 3.5 * errors.sem()
    assert frame["total"].equals(table["total"])


def test_weighted_total_that_was_scaled_up_says_nothing_of_the_blanks(rng):
    table = with_holes(sample("total", 1500)[1].drop(columns="total"), rng, 0.15)
    weights = np.array([4, 3, 1, 1, 1])
    table["total"] = 10 * (table[ITEMS].fillna(0) @ weights) / (table[ITEMS].notna() @ weights)
    (rule,) = make_plan(table, Spec()).constraints
    assert rule.skips_blanks


def test_order_that_leaves_blanks_no_value_is_not_found(rng):
    added = rng.integers(1, 20, 600)
    table = pd.DataFrame({"added": 1.0 * added, "total": added + rng.integers(0, 20, 600)})
    table.loc[:99, "added"] = np.nan
    assert rules_of(table) == ["total >= added"]
    table.loc[:99, "total"] = 0
    assert rules_of(table) == []


@pytest.mark.parametrize("spec", [None, Spec(derived={"bmi": "weight / height ** 2"})])
def test_recorded_derived_value_settles_its_input(spec):
    _, whole, _, _ = sample("ratio")
    table = whole.assign(weight=whole["weight"].mask(np.arange(500) % 4 == 0))
    frame = gerbil.impute(table, spec, 1, rng=1)[0]
    assert (frame["weight"] - whole["weight"]).abs().max() < 0.25  # what the BMI's rounding leaves


def test_dummies_are_imputed_as_their_label_is():
    dummies, label = (sample(kind, 5000)[2] for kind in ("dummies", "their label"))
    drawn = label["group"].isna()
    flags = np.mean(
        [f.filter(like="group")[drawn].mean() for f in gerbil.impute(dummies, rng=1)], 0
    )
    labels = pd.concat(f["group"][drawn] for f in gerbil.impute(label, rng=1))
    shares = labels.value_counts(normalize=True).sort_index()
    assert (np.abs(flags - shares) < 4 * np.sqrt(3 * shares / len(labels))).all()


def test_observed_rows_that_break_a_rule_are_kept_and_counted(tmp_path):
    _, _, table, spec = sample("bound by a column")
    table.loc[[3, 4], ["age", "onset"]] = [30, 50]
    with pytest.warns(gerbil.GerbilWarning, match="2 observed rows, from index 3, break"):
        imputed = gerbil.impute(table, spec, 2, rng=1)
    assert_filled(table, imputed)
    assert imputed[0].query("onset > age").index.tolist() == [3, 4]
    imputed.report(tmp_path / "page.html")
    page = " ".join((tmp_path / "page.html").read_text("utf-8").split())
    cells = '<td>declared</td> <td class="number">2</td> <td class="number">0</td>'
    assert f"<code>onset &lt;= age</code></td>{cells}" in page
    assert "obeyed 1 constraint among" in page


def test_row_that_cannot_obey_is_reported():
    _, _, table, _ = sample("total")
    table.loc[0, [*ITEMS, "total"]] = [5, 5, 5, np.nan, np.nan, 9]
    with pytest.warns(gerbil.GerbilWarning, match="In 1 row the observed cells leave no") as caught:
        gerbil.impute(table, gerbil.Spec(constraints=[f"{ITEMS[4]} < 99"]), m=1, rng=1)
    assert "total" in str(caught[0].message)
    assert "99" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (
            ["onset > age + 1", "age > 0", "onset < age"],
            r"'onset > age \+ 1', 'onset < age' together",
        ),
        (["age < -5"], "No row can meet the constraint 'age < -5'"),
        (["age - onset"], "is no condition"),
        (["onsett <= age"], "Did you mean 'onset'"),
    ],
)
def test_bad_rules_are_refused_by_name(rules, message):
    with pytest.raises(gerbil.GerbilError, match=message):
        gerbil.impute(sample("bound by a column")[2], Spec(constraints=rules))


def test_search_can_be_turned_off():
    table = sample("dates in order")[2]
    assert rules_of(table) == ["end >= start"]
    assert rules_of(table, Spec(infer_constraints=False)) == []


def test_tables_without_rules_seldom_get_one():
    tables = (lawless(np.random.default_rng(seed)) for seed in range(1000, 1030))
    assert sum(bool(rules_of(table)) for table in tables) <= 1


def test_order_that_a_few_rows_keep_by_chance_does_not_bind(rng):
    low, high = rng.normal([[0], [2.6]], size=(2, 25))
    assert (low < high).all()
    assert rules_of(with_holes({"low": low, "high": high}, rng, 0.1)) == []


def test_values_that_differ_only_by_rounding_hide_no_sum(rng):
    a, b = rng.integers(4, size=(2, 200)) / 10
    table = pd.DataFrame({"a": a, "b": b, "total": a + b})
    table.loc[:40, "total"] = np.nan
    frame = impute_quietly(table, dict.fromkeys(table, "continuous"))[0]
    np.testing.assert_allclose(frame["total"], a + b, atol=1e-9)


@pytest.mark.parametrize("kind", ["dates in order", "ratio", "binned copy", "dummies"])
def test_written_spec_holds_the_found_rules(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample(kind)[2].to_csv("table.csv", index=False)
    assert main(["spec", "table.csv", "-o", "spec.toml"]) == 0
    assert (tmp_path / "spec.toml").read_text().count("# found in the observed rows") == 1
    common = ["impute", "table.csv", "-m1", "--seed=1", "-o"]
    assert main([*common, "a.gerbil"]) == main([*common, "b.gerbil", "--spec=spec.toml"]) == 0
    assert_same(gerbil.load("a.gerbil"), gerbil.load("b.gerbil"))


@pytest.mark.parametrize(
    ("text", "limit", "side"), [("<0.5", 0.5, -1), ("3 OR OLDER", 3, 1), ("≥ 3", 3, 1)]
)
def test_text_that_gives_a_limit_is_censored(rng, text, limit, side):
    x = rng.standard_normal(1500)
    truth = pd.Series(np.exp(0.5 * x + 0.8 * rng.standard_normal(1500)).round(3))
    beyond = side * truth > side * limit
    with pytest.warns(gerbil.GerbilWarning, match="give a limit"):
        imputed = gerbil.impute(
            pd.DataFrame({"x": x, "y": truth.astype(str).mask(beyond, text)}), rng=1
        )
    drawn = np.array([frame["y"][beyond] for frame in imputed])
    assert (side * drawn >= side * limit).all()
    means = np.log(drawn).mean(axis=1)
    assert abs(means.mean() - np.log(truth[beyond]).mean()) < 3.5 * means.std()
    assert imputed[0]["y"][~beyond].equals(truth[~beyond])


@pytest.mark.parametrize("method", ENGINES)
def test_lone_far_value_is_kept_and_not_handed_on(rng, method):
    table = with_holes({"x": (x := rng.standard_normal(400)), "y": rng.normal(75 + 8 * x, 9)}, rng)
    table.loc[7, "y"] = 7500
    with pytest.warns(gerbil.GerbilWarning, match="7500 sits far"):
        imputed = gerbil.impute(table, method=method, rng=1)
    assert_filled(table, imputed)
    assert max(frame["y"].drop(7).max() for frame in imputed) < 140
