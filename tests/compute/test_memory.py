"""A run uses the workers that fit in memory, or is refused before it samples."""

import numpy as np
import pandas as pd
import pytest
from checks import assert_same

import gerbil
from gerbil.compute import machine
from gerbil.compute.runner import Runner
from gerbil.engines.gibbs import engine

SHORT = gerbil.Gibbs(burn_in=40, spacing=2)


@pytest.fixture
def limit(monkeypatch):
    monkeypatch.setattr(machine, "memory_in_use", lambda: 1e9)
    return lambda free: monkeypatch.setattr(machine, "memory", lambda: 1e9 + free)


@pytest.fixture
def table(rng):
    return pd.DataFrame(rng.standard_normal((20_000, 8))).mask(rng.random((20_000, 8)) < 0.01)


@pytest.mark.parametrize(("free", "workers"), [(9e9, 8), (4.5e9, 3), (2e9, 1)])
def test_workers_are_those_that_fit(limit, free, workers):
    limit(free)
    (runner := Runner(8)).fit_in_memory(1e9, 1e9, "")
    assert runner.n_jobs == workers


def test_fewer_workers_give_the_same_imputations(limit, table, monkeypatch):
    used, sample = [], engine.sample
    monkeypatch.setattr(engine, "sample", lambda *a: used.append(a[3].n_jobs) or sample(*a))
    ample = gerbil.impute(table, m=2, method=SHORT, rng=1, n_jobs=16)
    limit(4e6)
    assert_same(gerbil.impute(table, m=2, method=SHORT, rng=1, n_jobs=16), ample)
    assert used[0] == 16 and used[1] < 16


@pytest.mark.parametrize("method", [SHORT, "hotdeck"])
def test_run_that_cannot_fit_is_refused_before_sampling(limit, table, method, monkeypatch):
    monkeypatch.delattr(engine, "sample")
    limit(24 * 2 * np.count_nonzero(table.isna()) + 1e5)  # enough for the result alone
    with pytest.raises(gerbil.GerbilError, match=r"This needs about 1\.0 GB.* smaller m"):
        gerbil.impute(table, m=2, method=method)
