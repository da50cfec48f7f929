"""Clusters and a declared analysis on a Dask frame, whose partitions are imputed apart."""

import threading
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from checks import as_imputations, assert_near
from distributed import Client

import gerbil
from gerbil import Analysis, GerbilError, Spec
from gerbil.compute.partitions import Partitions
from gerbil.engines.latent.running.chain import Chain
from gerbil.plan.rows import sampled, whole_clusters

DATA = Path(__file__).parents[1] / "data"
N, SIZE, FORMULA = 9000, 10, "y ~ x * z + w"
SPEC = Spec(clusters="site", analysis=Analysis(FORMULA, "mixed", groups="site"))
ROBUST = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
SHORT = gerbil.Gibbs(burn_in=80, spacing=10, chains=1)
pytestmark = pytest.mark.filterwarnings("ignore::gerbil.ConvergenceWarning")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, **options) as client:
        yield client


def sites():
    rng, site = np.random.default_rng(0), np.arange(N) // SIZE
    (x, z, e), (w, u) = rng.standard_normal((3, N)), rng.standard_normal((2, N // SIZE))[:, site]
    whole = pd.DataFrame({"site": site, "x": x, "z": z, "w": w, "y": x + x * z + w + u + e})
    blanks = {name: rng.random(N) < 0.3 for name in "xy"} | {"w": site % 7 == 0}
    return whole, whole.mask(pd.DataFrame(blanks | {"site": False, "z": False}))


def spread(table, m=6, **options):
    return gerbil.impute(dd.from_pandas(table, npartitions=7), SPEC, m, method=SHORT, **options)


@pytest.fixture(scope="module")
def imputed(client):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampled, "_SAMPLE_ROWS", (2000, 2000))
        patch.setattr(sampled, "_SAMPLED_CLUSTERS", 300)
        return spread(sites()[1], rng=1)


@pytest.fixture(scope="module")
def gathered(imputed, tmp_path_factory):
    imputed.export(folder := tmp_path_factory.mktemp("export") / "long")
    return gerbil.Imputations.from_long(pd.read_parquet(folder))


def test_product_and_variances_are_kept(imputed, gathered):
    assert len(imputed._cells.partitions) == 2
    assert "partition" in imputed.plan["model"]["y"]
    assert (gathered[0].groupby("site")["w"].nunique() == 1).all()
    fits = (each.fit(SPEC.analysis).to_frame() for each in (gathered, as_imputations(sites()[0])))
    assert_near(*fits)


@pytest.mark.parametrize(("formula", "model"), [(FORMULA, "ols"), ("I(1 * (y > 0)) ~ z", "logit")])
def test_cluster_robust_errors_are_those_of_the_gathered_rows(imputed, gathered, formula, model):
    ours, theirs = (each.fit(formula, model, **ROBUST).to_frame() for each in (imputed, gathered))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-5, atol=1e-8)


def test_errors_that_ignore_the_clusters_are_warned_of(imputed):
    for ask in (lambda: imputed.fit(FORMULA), lambda: imputed.mean("y")):
        with pytest.warns(gerbil.GerbilWarning, match="ignore the clusters of 'site'"):
            ask()


def test_saved_run_keeps_its_report(imputed, tmp_path):
    imputed.save(tmp_path / "run")
    gerbil.load(tmp_path / "run").report(tmp_path / "report.html")
    assert "imputed apart in 2 consecutive" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.usefixtures("no_mixing_check")
def test_checkpoint_gives_the_same_imputations_again(client, tmp_path):
    table = sites()[1][:600]
    first, again = (spread(table, 2, checkpoint=tmp_path / "kept")[1].compute() for _ in range(2))
    pd.testing.assert_frame_equal(first, again)
    assert any((tmp_path / "kept" / "partition-0").iterdir())


def test_interrupt_frees_the_workers(client, monkeypatch):
    """Left alone, the chain would hold the cluster's only thread for hours."""
    sampling, run = threading.Event(), Chain.run

    def announced(chain, iterations):
        if iterations > 10**5:
            sampling.set()
        return run(chain, iterations)

    def interrupted(*_, **__):
        assert sampling.wait(60)
        raise KeyboardInterrupt

    monkeypatch.setattr(Chain, "run", announced)
    monkeypatch.setattr("distributed.as_completed", interrupted)
    frame = dd.from_pandas(sites()[1][:3000], npartitions=2)
    with pytest.raises(KeyboardInterrupt) as traceback:  # which keeps the futures alive
        gerbil.impute(frame, SPEC, 2, method=gerbil.Gibbs(burn_in=10**6, chains=1))
    assert client.submit(abs, -1).result(timeout=30) == 1 and traceback.value is not None


def test_folder_of_format_7_opens(client):
    saved = gerbil.load(DATA / "format7_dask")
    expected = pd.read_csv(DATA / "format7_dask.csv", index_col=0)
    pd.testing.assert_frame_equal(saved[1].compute(), expected, check_index_type=False)
    assert saved.fit("y ~ x", **ROBUST).m == 2 and "y" in saved.concerns().index


def test_cuts_fall_between_clusters(client, rng, monkeypatch):
    ids = np.repeat(rng.permutation(6000), rng.integers(1, 12, 6000)).astype(float)
    ids[rng.random(len(ids)) < 0.01] = np.nan
    ids[7000:8000] = rng.permutation(ids[7000:8000])
    frame = dd.from_pandas(pd.DataFrame({"id": ids}), npartitions=9)
    partitions = Partitions(frame, client)
    assert whole_clusters.keep_clusters_whole(partitions, Spec(clusters="id")) == len(
        pd.Series(ids).dropna().unique()
    )
    numbers = pd.Series(np.repeat(range(len(partitions)), partitions.sizes))
    assert len(partitions) > 2 and (numbers.groupby(ids).nunique() == 1).all()

    monkeypatch.setattr(whole_clusters, "MOST_CELLS", 5000)
    shuffled = dd.from_pandas(pd.DataFrame({"id": rng.permutation(ids)}), npartitions=9)
    with pytest.raises(GerbilError, match=r"sort_values\('id'\)"):
        whole_clusters.keep_clusters_whole(Partitions(shuffled, client), Spec(clusters="id"))


def test_column_that_a_partition_lacks_is_refused(client):
    table = sites()[1]
    with pytest.raises(GerbilError, match="under 100 values of 'x'"):
        spread(table.assign(x=table["x"].mask(table.index > 3000)))
