"""`impute(..., by=)`."""

import numpy as np
import pandas as pd
import pytest
from checks import ENGINES, assert_filled, assert_same, impute_quietly, with_holes

import gerbil
from gerbil import GerbilError, Spec


@pytest.fixture
def opposed(rng):
    """The slope is 1 for women and -1 for men, and a colour goes with each."""
    x, e = rng.standard_normal((2, 1200))
    sex = rng.choice(["f", "m"], 1200)
    colour = np.where(
        sex == "f", rng.choice(["red", "blue"], 1200), rng.choice(["red", "grey"], 1200)
    )
    table = {"sex": sex, "x": x, "y": np.where(sex == "f", x, -x) + e, "colour": colour}
    return with_holes(table, rng, 0.3, keep=["sex"]).set_axis(np.arange(1200)[::-1])


@pytest.mark.filterwarnings("ignore:The ML rule is unreliable")
@pytest.mark.parametrize("method", ENGINES)
def test_each_group_keeps_its_own_slope_and_levels(opposed, method):
    imputed = gerbil.impute(opposed, m=30, by="sex", method=method, rng=1)
    assert_filled(opposed, imputed)
    fit = imputed.fit("y ~ x * sex")
    assert (np.abs(fit.params - [0, 0, 1, -2]) < 4 * fit.bse).all()
    assert imputed.long(False).query("sex == 'f' and colour == 'grey'").empty
    assert "imputed apart" in imputed.plan.loc["sex", "reason"]


def test_it_saves_extends_transforms_and_reports(opposed, tmp_path):
    imputed = gerbil.impute(opposed.iloc[:800], m=4, by=["sex"], rng=1)
    imputed.save(tmp_path / "run.gerbil")
    opened = gerbil.load(tmp_path / "run.gerbil")
    assert_same(opened.extend(2), imputed.extend(2))
    new = opened.transform(opposed.iloc[800:])
    assert_filled(opposed.iloc[800:], new)
    fit = new.fit("y ~ x * sex")
    assert abs(fit.params.iloc[3] + 2) < 4 * fit.bse.iloc[3]
    opened.report(tmp_path / "report.html")
    assert "2 groups of sex were imputed apart" in (tmp_path / "report.html").read_text()
    with pytest.raises(GerbilError, match="in no group of 'sex'"):
        opened.transform(opposed.iloc[:5].assign(sex=[None, *"ffmm"]))


def test_rules_clusters_and_a_column_that_one_group_lacks(opposed, rng):
    data = opposed.assign(site=np.arange(1200) // 30, top=opposed["x"] + rng.exponential(size=1200))
    data["weeks"] = pd.Series(rng.normal(30, 3, 1200), data.index).where(
        (data["sex"] == "f") & data["y"].notna()
    )
    spec = Spec(asked_if={"weeks": "sex == 'f'"}, constraints=["top >= x"], clusters="site")
    for frame in impute_quietly(data, spec, by="sex"):
        assert frame["weeks"].notna().equals(frame["sex"] == "f")
        assert (frame["top"] >= frame["x"]).all() and frame["y"].notna().all()
    with pytest.raises(GerbilError, match="sex = 'm', 'weeks' is never observed"):
        impute_quietly(data, by="sex")


@pytest.mark.parametrize(
    ("by", "message"), [("sx", "Did you mean 'sex'"), ("colour", "blanks"), ("row", "too few")]
)
def test_bad_groups_are_refused(opposed, by, message):
    with pytest.raises(GerbilError, match=message):
        impute_quietly(opposed.assign(row=np.arange(1200) % 400), by=by)
