"""Runs that commit bdf77b8 saved, one for each feature, against what it drew from them."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from same_draws import CASES

import gerbil
from gerbil._ext.rows import VECTOR_WIDTH

DATA, ADDED = Path(__file__).parents[1] / "data" / "format4", 16
BY_TREES = ("plain", "wide", "constraints")  # that release took donors from the rows that grew one
pytestmark = pytest.mark.filterwarnings("ignore:.*leave no values that meet")  # as in the release


def opened(name):
    return gerbil.load(DATA / f"{name}.gerbil"), pd.read_csv(DATA / f"{name}.csv")


def values_at(cells, frame):
    return frame.to_numpy(float)[cells["row"], cells["column"]]


@pytest.mark.parametrize("name", CASES)
def test_run_opens_with_its_imputations(name):
    run, cells = opened(name)
    drawn = [values_at(cells, frame) for frame in run]
    np.testing.assert_allclose(drawn, cells[["first", "second"]].T, rtol=1e-5, atol=1e-9)
    assert run.convergence()["converged"].all()
    assert (run.plan["model"][run.plan["role"] == "imputed"] != "").all()


def share_as_released(name):
    run, cells = opened(name)
    cells = cells.dropna(subset="transformed")
    drawn = values_at(cells, run.transform(CASES[name]()[0][:40], rng=1)[1])
    return np.isclose(drawn, cells["transformed"], 1e-3, 1e-4).mean()


@pytest.mark.skipif(np.__version__.startswith("1."), reason="the release draws otherwise there")
def test_new_rows_get_the_values_that_the_release_drew(monkeypatch):
    """With the BLAS kernels that made the files, since AVX-512's break donors' ties otherwise."""
    if VECTOR_WIDTH:
        monkeypatch.setenv("OPENBLAS_CORETYPE", "Haswell")
    names = [name for name in CASES if name not in ("trial", *BY_TREES)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        shares = dict(zip(names, pool.map(share_as_released, names), strict=True))
    # Another processor's rounding can change a draw, and then the rest of its row.
    assert min(shares.values()) > 0.9, shares


@pytest.mark.parametrize("name", BY_TREES)
@pytest.mark.parametrize("way", ["transform", "extend"])
def test_donors_keep_the_means_and_spread_of_the_release(name, way):
    run, cells = opened(name)
    if way == "extend":
        frames = run.extend(ADDED)[2:]
    else:
        cells, rows = cells.dropna(subset="transformed"), CASES[name]()[0][:40]
        frames = [frame for seed in range(ADDED // 2) for frame in run.transform(rows, rng=seed)]
    drawn = np.array([values_at(cells, frame) for frame in frames])
    scale = np.sqrt((cells["sd"] ** 2).groupby(cells["column"]).transform("mean")).to_numpy()
    errors = ((drawn - cells["mean"].to_numpy()) / scale)[:, scale > 0.05]
    # Draws that ignored their row would have twice this squared error, or more.
    # One outlying donor, 19 errors away, would decide the mean by how often it is drawn.
    assert np.mean(errors.clip(-5, 5) ** 2) == pytest.approx(1, abs=0.4)
    assert abs(errors.mean()) < 4 / np.sqrt(errors.size / 4)


@pytest.mark.parametrize("name", [name for name in CASES if name != "plain"])
def test_added_imputations_follow_the_law_of_the_release(name, tmp_path):
    """The release's 600 give each cell's mean and variance."""
    run, cells = opened(name)
    run.save(tmp_path / "again.gerbil")
    longer = gerbil.load(tmp_path / "again.gerbil").extend(ADDED)
    pd.testing.assert_frame_equal(longer.plan, run.plan)
    cells = cells[cells["sd"] > 0.05]
    drawn = np.array([values_at(cells, frame) for frame in longer[2:]])
    scores = (drawn - cells["mean"].to_numpy()) / cells["sd"].to_numpy()
    # Each is a mean of squares that expect 1. Cells of one row or cluster are correlated, so
    # only half of them are counted.
    error = 4 * np.sqrt(2 / (len(cells) / 2))
    assert ADDED * np.mean(scores.mean(axis=0) ** 2) < 1 + error
    assert np.mean(scores.var(axis=0, ddof=1)) == pytest.approx(1, abs=2 * error / np.sqrt(ADDED))
