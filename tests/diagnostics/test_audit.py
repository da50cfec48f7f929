"""The audit, and imputations that lie outside the rows that answered."""

import numpy as np
import pandas as pd
import pytest

import gerbil
from gerbil import GerbilWarning, Spec


def linked(rng, n=1000, count=12):
    table = pd.DataFrame(rng.standard_normal((n, 1)) + rng.standard_normal((n, count))).add_prefix(
        "x"
    )
    return table.assign(x0=table["x0"].mask(rng.random(n) < 0.1))


def test_sound_imputations_pass_and_unlinked_ones_fail(rng, tmp_path):
    table = linked(rng)
    sound = gerbil.impute(table, m=2, rng=1)
    audit = sound.audit()
    assert list(audit.index) == ["means", "correlations", "interactions"]
    assert audit.loc["correlations", "checked"] == 6 * 6 + 15
    assert audit.loc["correlations", "covered"] > 0.95 - 4 * np.sqrt(0.05 * 0.95 / 51)
    apart = Spec(exclude={name: [other for other in table if other != name] for name in table})
    unlinked = gerbil.impute(table, apart, m=2, rng=1)
    assert unlinked.audit().loc["correlations", "covered"] < 0.3
    assert unlinked.audit().loc["correlations", "shrinkage"] > 2
    for own, words in (
        (sound, "about what sound imputations give"),
        (unlinked, "may be too short"),
    ):
        own.report(tmp_path / "report.html", audit=True)
        assert words in (tmp_path / "report.html").read_text()


@pytest.mark.filterwarnings("ignore::gerbil.GerbilWarning")
def test_every_kind_of_column_is_audited(people):
    audit = gerbil.impute(people, m=2, rng=1).audit(4)
    assert (audit["checked"] > 0).all() and audit["error"].between(0.1, 1.5).all()


def infants(rng, n=3000):
    """Most of the blanks are refusals, and the rest start at a threshold."""
    age = rng.integers(0, 80, n)
    waist = 45 + 50 * (1 - np.exp(-age / 15)) + 5 * rng.standard_normal(n)
    return pd.DataFrame(
        {"age": age, "waist": np.where((age < 2) | (rng.random(n) < 0.1), np.nan, waist)}
    )


def test_rows_outside_those_that_answered_are_flagged_or_skipped(rng):
    table = infants(rng)
    with pytest.warns(GerbilWarning, match="only where age >= 2"):
        finding = gerbil.impute(table, m=2, rng=1).concerns().loc["waist", "finding"]
    assert f"imputed in {(table['age'] < 2).sum()} rows whose 'age' is below 2" in finding
    skipped = gerbil.impute(table, Spec(infer_skips=True), m=2, rng=1)
    assert skipped[0]["waist"].isna().equals(table["age"] < 2)
    assert not skipped.concerns()["flagged"].any()


def test_draw_far_beyond_the_observed_values_is_flagged(rng):
    x = np.r_[rng.standard_normal(500), 12]
    y = np.r_[x[:-1] + 0.3 * rng.standard_normal(500), np.nan]
    imputed = gerbil.impute(
        pd.DataFrame({"x": x, "y": y}), Spec(transforms={"x": "none"}), m=2, rng=1
    )
    assert "as far out as" in imputed.concerns().loc["y", "finding"]
