"""Table 1, and tables as files."""

import numpy as np
import pandas as pd
import pytest
from checks import as_imputations, impute_quietly
from inference.references import COMPLETE, DESIGNS, SAMPLE, expected

import gerbil


def test_figures_are_means_over_the_imputations(filled, holed):
    table = filled.describe(["y", "z", "level"], "g", categorical="level")
    found = table.to_frame().sort_index()
    each = pd.concat(
        frame.groupby("g").agg(
            count=("y", "size"),
            mean=("y", "mean"),
            variance=("y", "var"),
            q3=("y", lambda y: y.quantile(0.75)),
            share=("z", "mean"),
            twos=("level", lambda level: (level == 2).sum()),
        )
        for frame in filled
    )
    wanted = each.groupby("g").mean().assign(variance=lambda t: t["variance"] ** 0.5)
    keys = [("N", "", "count"), *(("y", "", k) for k in ("mean", "sd", "q3"))]
    keys += [("z", "1", "share"), ("level", "2", "count")]
    np.testing.assert_allclose(found.loc[keys, [*"abc"]].T, wanted)
    overall = found["Overall"]
    assert overall["y", "", "imputed"] == pytest.approx(holed["y"].isna().mean())
    mean, sd, p = (wanted[k].to_numpy() for k in ("mean", "variance", "share"))
    for name, centre, variance in [("y", mean, sd**2), ("z", p, p * (1 - p))]:
        gaps = (centre - centre[:, None]) / np.sqrt((variance + variance[:, None]) / 2)
        assert overall[name, "", "smd"] == pytest.approx(gaps.max())
    assert f"{round(mean[0], 1) + 0:.1f} ({sd[0]:.1f})" in str(table)
    assert f"{holed['g'].isna().mean():.1%} of the rows have their g imputed" in table.notes[0]


def test_difference_of_levels_is_mahalanobis_distance():
    found = COMPLETE.describe("g", "died").to_frame()["Overall"].sort_index()["g", "", "smd"]
    dummies = pd.get_dummies(SAMPLE["g"], drop_first=True, dtype=float).groupby(SAMPLE["died"])
    gap, cov = dummies.mean().diff().iloc[1], sum(own.cov(ddof=0) for _, own in dummies) / 2
    assert found == pytest.approx(np.sqrt(gap @ np.linalg.solve(cov, gap)))


def test_design_matches_r():
    found = COMPLETE.describe(["y", "g"], "g", design=DESIGNS["sites"]).to_frame().sort_index()
    overall = found["Overall"]
    shares = [overall["g", level, "share"] for level in "abc"]
    np.testing.assert_allclose([overall["y", "", "mean"], *shares], expected("mean: sites"))
    np.testing.assert_allclose(found.loc[("y", "", "sd")][1:], expected("weighted sd"))
    quartiles = [overall["y", "", k] for k in ("median", "q1", "q3")]
    np.testing.assert_allclose(quartiles, expected("weighted quartiles"))
    assert overall["g", "a", "count"] == (SAMPLE["g"] == "a").sum()


def test_rows_that_were_not_asked_are_counted_apart(holed):
    table = holed[["y", "x", "died"]].assign(y=holed["y"].where(holed["died"] == 1))
    imputed = impute_quietly(table, gerbil.Spec(asked_if={"y": "died == 1"}))
    found, asked = imputed.describe("y", "died", medians=[]), table["died"] == 1
    assert found.rows[1][2] == ""
    assert found.rows[1][4] == f"{100 * table['y'][asked].isna().mean():.1f}"
    assert found.rows[2][:4] == ["  left blank, n", *[str((~asked).sum())] * 2, "0"]


def test_bootstrap_describes_the_table_and_not_its_resamples(holed):
    found = gerbil.bootstrap(holed[["y", "x", "died"]], b=2, rng=1).describe("died").to_frame()
    assert found["Overall"].sort_index()["died", "1", "count"] == holed["died"].sum()


@pytest.fixture
def awkward():
    return as_imputations(pd.DataFrame({"=1+1": ["<b>&", "50%_"] * 3, "x": range(6)})).describe(
        ["=1+1", "x"]
    )


def test_text_stays_text_in_html_and_latex(awkward, tmp_path):
    for suffix, safe in [("html", "&lt;b&gt;&amp;"), ("tex", r"\quad 50\%\_ &"), ("txt", "  <b>&")]:
        awkward.export(path := tmp_path / f"table.{suffix}")
        assert safe in path.read_text("utf-8")
    with pytest.raises(gerbil.GerbilError, match="Cannot write"):
        awkward.export(tmp_path / "nowhere" / "table.txt")


def test_spreadsheet_has_the_table_as_text_and_its_figures_as_numbers(awkward, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    awkward.export(tmp_path / "table.xlsx")
    shown, figures = openpyxl.load_workbook(tmp_path / "table.xlsx")
    assert [[cell or "" for cell in row] for row in shown.values][1 : len(awkward.rows) + 1] == [
        [cell.strip() for cell in row] for row in awkward.rows
    ]
    assert not any(
        cell.data_type == "f" for sheet in (shown, figures) for row in sheet for cell in row
    )
    assert ("x", None, "mean", 2.5) in figures.values


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"medians": "g"}, "not an amount"),
        ({"categorical": "level"}, "not a column of this table"),
        ({"labels": {"Y": "Outcome"}}, "Did you mean 'y'"),
        ({"by": "x"}, "groups"),
    ],
)
def test_option_that_would_be_ignored_is_refused(options, message):
    with pytest.raises(gerbil.GerbilError, match=message):
        COMPLETE.describe(["y", "g"], **options)


def test_regression_table_of_odds_ratios():
    fit = COMPLETE.fit("z ~ g + x", "logit")
    options = {"intervals": True, "terms": {"x": "Dose"}, "decimals": 2}
    table = gerbil.summary_col([fit, fit], stars=False, exponentiate=[True, False], **options)
    slope, (low, high) = fit.params["x"], fit.conf_int().loc["x"]
    assert table.rows[:3] == [
        ["Dose", f"{np.exp(slope):.2f}", f"{slope:.2f}"],
        ["", f"[{np.exp(low):.2f}, {np.exp(high):.2f}]", f"[{low:.2f}, {high:.2f}]"],
        ["Mean AIC", *[f"{fit.mean_aic:.1f}"] * 2],
    ]
