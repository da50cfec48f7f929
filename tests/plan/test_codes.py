"""Numeric codes: those with no order, and those that mean missing."""

import ast

import numpy as np
import pandas as pd
import pytest

import gerbil
from gerbil import GerbilWarning, Spec


def coded(rng, n=2000):
    group, others = rng.integers(6, size=n), rng.standard_normal((5, n))
    others += (
        np.array([[0, 2, -1, 1, -2, 0], [1, -1, 0, 2, 0, -2], [0, 0, 2, -2, 1, 0]] + [[0] * 6] * 2)[
            :, group
        ]
        / 2
    )
    table = pd.DataFrame(others.T, columns=list("abcde"))
    rating = np.digitize(others[0] + others[3] + rng.standard_normal(n), [-2, -0.7, 0.7, 2])
    race = np.where(rng.random(n) < 0.1, np.nan, np.array([1, 2, 3, 4, 6, 7])[group])
    return table.assign(race=race, rating=rating, noise=rng.integers(1, 6, n))


def test_codes_are_unordered_where_other_columns_show_it(rng):
    imputed = gerbil.impute(coded(rng), m=2, rng=1)
    assert imputed.plan["type"][["race", "rating", "noise"]].tolist() == [
        "categorical",
        "ordinal",
        "ordinal",
    ]
    with pytest.warns(GerbilWarning, match=r"takes 'race' as an amount.*C\(race\)"):
        imputed.fit("a ~ race")


@pytest.mark.parametrize(
    "spec", [Spec(types={"race": "ordinal"}), Spec(derived={"twice": "2 * race"})]
)
def test_what_the_spec_takes_as_a_number_stays_ordered(rng, spec):
    assert gerbil.impute(coded(rng), spec, m=1, rng=1).plan.loc["race", "type"] == "ordinal"


def test_doubtful_order_is_noted(rng):
    """A rising fit leaves a fifth of the variance among these means."""
    group = rng.integers(3, size=3000)
    a = np.array([0, 3, 1.65])[group] + rng.standard_normal(3000)
    b = np.array([0, 3, 1.65])[group] + rng.standard_normal(3000)
    table = pd.DataFrame(
        {"group": group + 1, "a": a, "b": np.where(rng.random(3000) < 0.1, np.nan, b)}
    )
    with pytest.warns(GerbilWarning, match="'group': its codes are taken as ordered"):
        gerbil.impute(table, m=1, rng=1)


def test_one_fragment_declares_every_column_s_codes(rng):
    table = pd.DataFrame(rng.integers(0, 4, (400, 12)) * 1.0).add_prefix("q")
    for k, name in enumerate(table):
        table.loc[k : k + 3, name] = [7, 9, 9, 7][k % 2 :][:2] * 2 if k % 3 else 9
    with pytest.warns(GerbilWarning) as caught:
        gerbil.impute(table.assign(q0=table["q0"].mask(table.index > 380)), m=1, rng=1)
    (message,) = (str(warning.message) for warning in caught)
    codes = ast.literal_eval(message.partition("missing_codes=")[2].removesuffix(")."))
    assert codes == {name: sorted(set(table[name]) & {7, 9}) for name in table}


def test_strata_that_predict_need_no_clusters(rng):
    table = pd.DataFrame({"stratum": rng.integers(15, size=600), "psu": rng.integers(2, size=600)})
    table["y"] = np.where(rng.random(600) < 0.2, np.nan, rng.standard_normal(600))
    design = gerbil.SurveyDesign(strata="stratum", clusters="psu")
    assert not gerbil.impute(table, m=20, rng=1).fit("y ~ 1", design=design)._origin.notes
    with pytest.warns(GerbilWarning, match="did not know this fit's clusters"):
        gerbil.impute(table, Spec(ignore=["stratum"]), m=2, rng=1).fit("y ~ 1", design=design)
