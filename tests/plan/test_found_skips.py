"""Skip rules that nobody declared."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from checks import ENGINES, assert_same, impute_quietly
from scipy import special

import gerbil
from gerbil import Spec
from gerbil.cli import main
from gerbil.plan import plan_of

N = 2000
RULES = {
    "works": "age >= 18",
    "hours a week": "works == 'yes'",
    "overtime": "`hours a week` >= 40",
    "pregnant": "sex == 'f' and age >= 20 and age <= 44",
}


@pytest.fixture(scope="module")
def survey():
    """Each column is refused by a tenth of those who are asked."""
    rng = np.random.default_rng(5)
    age, x = rng.integers(0, 80, N), rng.standard_normal(N)
    table = pd.DataFrame({"age": age, "x": x, "sex": rng.choice(["f", "m"], N)})
    table["works"] = pd.Series(np.where(x + rng.standard_normal(N) > -0.3, "yes", "no")).where(
        age >= 18
    )
    hours = pd.Series(38 + 5 * x + 6 * rng.standard_normal(N)).round()
    table["hours a week"] = hours.where(table["works"] == "yes")
    table["overtime"] = pd.Series(x + rng.standard_normal(N)).where(table["hours a week"] >= 40)
    fertile = (table["sex"] == "f") & (age >= 20) & (age <= 44)
    table["pregnant"] = pd.Series(rng.random(N) < 0.2).astype(float).where(fertile)
    return table.mask((rng.random(table.shape) < 0.1) & table.columns.isin(RULES))


def test_default_fills_the_cells_and_one_warning_names_the_rules(survey):
    with pytest.warns(gerbil.GerbilWarning, match=r"Spec\(infer_skips=True\)") as caught:
        imputations = gerbil.impute(survey, m=2, rng=1)
    assert len(caught) == 1
    for name, rule in RULES.items():
        assert f"{name!r}: only where {rule}\n" in str(caught[0].message)
        assert rule in imputations.plan.loc[name, "warning"]
    assert imputations[0].notna().all(axis=None)


@pytest.mark.parametrize("method", ENGINES)
def test_inferred_rules_work_as_declared_ones_do(survey, method):
    inferred = gerbil.impute(survey, Spec(infer_skips=True), 2, method=method, rng=1)
    assert_same(inferred, gerbil.impute(survey, Spec(asked_if=RULES), 2, method=method, rng=1))
    for frame in [*inferred, inferred.transform(survey[:200])[0]]:
        assert frame["works"].notna().equals(frame["age"] >= 18)
        assert frame["hours a week"].notna().equals(frame["works"] == "yes")
        assert frame["overtime"].notna().equals(frame["hours a week"] >= 40)


def test_saved_run_keeps_the_rules(survey, tmp_path):
    first = gerbil.impute(survey, Spec(infer_skips=True), 2, rng=1)
    first.save(tmp_path / "run.gerbil")
    assert_same(gerbil.load(tmp_path / "run.gerbil").extend(1), first.extend(1))


def test_spec_command_writes_the_rules(survey, tmp_path):
    survey.to_csv(tmp_path / "survey.csv", index=False)
    assert main(["spec", str(tmp_path / "survey.csv"), "-o", str(tmp_path / "spec.toml")]) == 0
    assert tomllib.loads((tmp_path / "spec.toml").read_text())["asked_if"] == RULES


def test_question_for_those_who_skip_its_gate(rng):
    told = rng.random(N) < 0.3
    tested = pd.Series(rng.random(N) < 0.6).astype(float).mask(told)
    when = pd.Series(rng.standard_normal(N)).where(told | (tested == 1))
    table = pd.DataFrame(
        {"told": told * 1, "tested": tested, "when": when.mask(rng.random(N) < 0.05)}
    )
    frame = gerbil.impute(table, Spec(infer_skips=True), 1, rng=1)[0]
    assert frame["tested"].notna().equals(tested.notna())
    assert frame["when"].notna().equals(when.notna())


def test_declared_rule_is_left_alone(survey):
    spec = Spec(asked_if={"works": "age >= 16"}, infer_skips=True)
    assert impute_quietly(survey, spec).plan.loc["works", "asked_if"] == "age >= 16"


@pytest.mark.parametrize("n", [60, 500, 20_000])
def test_blanks_that_only_grow_likelier_are_no_rule(rng, n):
    for _ in range(5):
        x, group = rng.standard_normal(n), rng.integers(12, size=n)
        odds = np.c_[3 * x, -2 * x + 2, group / 3 - 2, np.full(n, 2.0)]
        items = np.where(
            rng.random(odds.shape) < special.expit(odds), np.nan, rng.random(odds.shape)
        )
        assert not plan_of(pd.DataFrame(items).assign(x=x, group=group), None).skips


def test_like_notes_share_one_warning(rng):
    items = rng.integers(1, 5, (300, 30)).astype(float)
    items[:5], items[5, 0] = [-1, 9, 99] * 10, np.nan
    with pytest.warns(gerbil.GerbilWarning, match="'q0': -1 sits far.*'q3'.*21 more") as caught:
        gerbil.impute(pd.DataFrame(items).add_prefix("q"), m=1, rng=1)
    assert len(caught) == 1
