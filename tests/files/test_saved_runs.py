import dataclasses
import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from checks import ENGINES, assert_same, assert_same_model, impute_quietly
from matplotlib.figure import Figure

import gerbil
import gerbil.plot
from gerbil.io import saved_format

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def saved(imputed, tmp_path):
    imputed.save(tmp_path / "run.gerbil")
    return tmp_path / "run.gerbil"


def rewrite(path, name, content):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, raw in (members | {name: content}).items():
            archive.writestr(member, raw)


@pytest.mark.parametrize("method", ENGINES)
def test_loaded_run_does_all_that_the_first_did(people, tmp_path, method):
    spec = gerbil.Spec(
        asked_if={"y": "visits > 0"}, derived={"twice": "2 * y"}, bounds={"y": (-2, None)}
    )
    data = people.set_axis(pd.MultiIndex.from_product([range(200), ["a", "b"]]))
    first = impute_quietly(data, spec, method=method)
    first.save(tmp_path / "run.gerbil")
    second = gerbil.load(tmp_path / "run.gerbil")
    pd.testing.assert_frame_equal(second[1], first[1], check_exact=True)
    assert_same(second.transform(data[:30]), first.transform(data[:30]))
    assert_same(second.extend(1), first.extend(1))
    for table in (
        lambda run: run.plan,
        gerbil.Imputations.convergence,
        gerbil.Imputations.concerns,
    ):
        pd.testing.assert_frame_equal(table(second), table(first))


@pytest.mark.parametrize("method", ENGINES)
def test_format_1_still_opens_whole(method):
    run = gerbil.load(DATA / f"format1_{method}.gerbil")
    expected = pd.read_csv(DATA / f"format1_{method}.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(run.long().to_csv(index=False))), expected
    )
    assert run.rule == ("ml" if method == "ml" else "rubin")
    assert run.plan.loc["amount", "asked_if"] == "owns == 'yes'"
    assert run.convergence()["converged"].all()
    rows = run[0][:20].assign(y=np.nan).drop(columns="double")
    assert run.transform(rows)[1]["y"].between(-4, 4).all()
    assert len(run.extend(1)) == 3


@pytest.mark.skipif(np.__version__.startswith("1."), reason="the release draws otherwise there")
def test_format_1_draws_what_its_release_drew():
    """The run has a copy, a sum, and censored, two-part and mended columns."""
    run = gerbil.load(DATA / "format1_rich.gerbil")
    rows = pd.read_csv(DATA / "format1_rich_rows.csv")
    drawn = pd.read_csv(io.StringIO(run.transform(rows, rng=1).long().to_csv(index=False)))
    expected = pd.read_csv(DATA / "format1_rich_transformed.csv")
    # Another processor's rounding can change a draw, and then the rest of its row. A row with two
    # blanks in the sum is drawn anew.
    settled = np.tile(rows[["a", "b", "total"]].isna().sum(axis=1) < 2, 3)
    numbers = expected.select_dtypes("number").columns
    same = np.isclose(drawn[numbers], expected[numbers], 1e-3, equal_nan=True)
    assert same[settled].mean() > 0.97
    assert (drawn.eval("abs(a + b - total)")[len(rows) :] < 1e-9).all()


def test_format_1_is_extended_within_its_rules():
    run = gerbil.load(DATA / "format1_rich.gerbil")
    added = run.extend(1)[2]
    assert np.allclose(added["a"] + added["b"], added["total"])
    assert added["place"].str.upper().equals(added["PLACE"])
    assert (added["time"] >= run.long().query("`.imp` == 0")["time"].fillna(0)).all()


def test_format_3_still_opens_whole():
    """The run has clusters, a column of theirs, a total, an order, and limits in text."""
    run, expected = gerbil.load(DATA / "format3.gerbil"), pd.read_csv(DATA / "format3.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(run.long().to_csv(index=False))), expected
    )
    rows = run[0][:30].assign(a=np.nan, total=np.nan, size=np.nan, end=np.nan, dose="<0.5")
    new = run.transform(rows)[0]
    assert new["size"].equals(run[0]["size"][:30]) and (new["dose"] <= 0.5).all()
    for frame in (new, run.extend(1)[2]):
        assert frame.eval("abs(a + b - total) < 1e-9 and end >= start").all()
        assert frame.groupby("school")["size"].nunique().max() == 1


def test_format_5_still_opens_whole():
    run, expected = gerbil.load(DATA / "format5.gerbil"), pd.read_csv(DATA / "format5.csv")
    pd.testing.assert_frame_equal(run.long(), expected, check_dtype=False)
    assert run.plan.loc["y", "prior"].startswith("Cauchy")
    assert_same_model(run.extend(1), run)


def test_format_7_still_opens_whole():
    run, expected = gerbil.load(DATA / "format7.gerbil"), pd.read_csv(DATA / "format7.csv")
    assert len(set(map(len, run))) > 1
    np.testing.assert_allclose(run.long(False), expected)
    assert run.plan.loc["product", "role"] == "computed after imputing"
    with pytest.warns(gerbil.GerbilWarning, match="'product' is a product"):
        assert "group[T.two]" in str(run.fit("y ~ group + product").summary())


def test_format_6_still_opens_whole():
    run, expected = gerbil.load(DATA / "format6.gerbil"), pd.read_csv(DATA / "format6.csv")
    pd.testing.assert_frame_equal(run.long(), expected, check_dtype=False)
    assert "'id' and 'rater', serially correlated in 'wave'" in run.plan.loc["y", "model"]
    assert_same_model(run.extend(1), run)
    # y has a slope of 1 on x, and little else.
    new = run.transform(run[0].assign(id=run[0]["id"] + 100, y=np.nan))[0]
    assert new["y"].corr(new["x"]) > 0.5


@pytest.mark.parametrize("name", ["analysis", "trial"])
def test_format_4_still_opens_whole(name):
    run = gerbil.load(DATA / f"format4_{name}.gerbil")
    expected = pd.read_csv(DATA / f"format4_{name}.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(run.long().to_csv(index=False))), expected
    )
    if name == "trial":
        assert "(J2R)" in run.assumption and "moved by +1" in run.assumption
        assert run.shift("y", -1)[0]["y"].notna().all()
        return
    assert list(run.extend(1).fit().params.index) == ["x", "I(x ** 2)"]
    assert run.transform(run[0][:20].assign(x=np.nan))[0]["x"].notna().all()


def test_older_file_is_saved_again_in_the_newest_format(tmp_path):
    first = gerbil.load(DATA / "format1_rich.gerbil")
    first.save(tmp_path / "run.gerbil")
    with zipfile.ZipFile(tmp_path / "run.gerbil") as archive:
        assert json.loads(archive.read("gerbil.json"))["format"] == saved_format.FORMAT
    assert_same(gerbil.load(tmp_path / "run.gerbil").extend(1), first.extend(1))


@pytest.mark.parametrize("tag", saved_format.PARTS)
def test_format_stores_every_field_of_its_classes(tag):
    kind, names = saved_format.PARTS[tag]
    assert set(names.values()) == {field.name for field in dataclasses.fields(kind)}


def test_long_traces_are_saved_thinned_and_plotted_at_their_iterations(people, tmp_path):
    method = gerbil.Gibbs(burn_in=20_000, chains=2)
    first = impute_quietly(people[["x", "y"]][:50], method=method)
    first.save(tmp_path / "run.gerbil")
    assert (tmp_path / "run.gerbil").stat().st_size < 20_000  # whole traces take 160,000 bytes
    whole, thinned = (
        gerbil.plot.trace(run, ax=Figure().subplots()).lines[0].get_xydata()
        for run in (first, gerbil.load(tmp_path / "run.gerbil"))
    )
    assert np.array_equal(thinned, whole[::40]) and len(thinned) == 500


def test_format_2_still_opens_whole():
    run = gerbil.load(DATA / "format2.gerbil")
    expected = pd.read_csv(DATA / "format2.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(run.long().to_csv(index=False))), expected
    )
    assert run.plan["asked_if"][["hours", "amount"]].tolist() == ["the file's codes", "age >= 30"]
    assert "rare levels share one" in run.plan.loc["place", "model"]
    assert 1 < run.mean("codes(agree)", subset="agree != 'Refused'").params.iloc[0] < 3
    assert run.extend(1)[2].isna().equals(run[0].isna())


def test_killed_save_leaves_the_old_file_whole(saved, imputed):
    script = """
import os, sys, numpy, gerbil
run, write, written = gerbil.load(sys.argv[1]), numpy.lib.format.write_array, []
def dying(*arguments, **options):
    written.append(write(*arguments, **options))
    if len(written) == 10:
        os._exit(9)
numpy.lib.format.write_array = dying
run.extend(1).save(sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", script, saved]).returncode == 9
    assert_same(gerbil.load(saved), imputed)


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: raw[: len(raw) // 2],
        lambda raw: raw[:900] + bytes(50) + raw[950:],
        lambda _: b"",
    ],
)
def test_damaged_file(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(gerbil.GerbilError, match="is damaged"):
        gerbil.load(saved)


def test_newer_file(saved):
    rewrite(saved, "gerbil.json", json.dumps({"format": 99, "gerbil": "9.0"}))
    with pytest.raises(gerbil.GerbilError, match="Upgrade gerbil"):
        gerbil.load(saved)


def test_oversized_file(saved, monkeypatch):
    monkeypatch.setattr("gerbil.compute.machine.memory", lambda: 1000.0)
    with pytest.raises(gerbil.GerbilError, match="larger machine"):
        gerbil.load(saved)


def test_pickled_array_is_refused(saved):
    np.save(buffer := io.BytesIO(), np.array([{}], object), allow_pickle=True)
    rewrite(saved, "arrays/0.npy", buffer.getvalue())
    with pytest.raises(gerbil.GerbilError, match="an array of object"):
        gerbil.load(saved)
