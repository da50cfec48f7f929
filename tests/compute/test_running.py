"""Seeds, threads, executors, progress and interruption."""

import concurrent.futures
import multiprocessing
import re
import signal
import sys
import threading
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from checks import ENGINES, assert_same
from distributed import Client, LocalCluster, WorkerPlugin
from tqdm import tqdm

import gerbil
from gerbil.compute.runner import Runner
from gerbil.engines.latent.running import pilot
from gerbil.engines.latent.running.chain import Chain


@pytest.mark.parametrize("method", ENGINES)
def test_one_seed_gives_one_result_for_any_n_jobs(people, method, monkeypatch):
    monkeypatch.setattr("gerbil.compute.runner._THREADED_ROWS", 0)
    runs = [gerbil.impute(people, m=7, method=method, rng=3, n_jobs=k) for k in (1, 2, 5)]
    assert_same(runs[0], runs[1])
    assert_same(runs[0], runs[2])
    assert not runs[0][0].equals(runs[0][1])
    assert not runs[0][0].equals(gerbil.impute(people, m=7, method=method, rng=4)[0])


def test_kinds_of_rng(people, imputed):
    seed = np.random.SeedSequence(1)
    for _ in range(2):
        assert_same(gerbil.impute(people, m=5, rng=seed), imputed)
    first, second = (gerbil.impute(people, m=2, rng=np.random.default_rng(0)) for _ in range(2))
    assert_same(first, second)
    with pytest.raises(gerbil.GerbilError, match="rng"):
        gerbil.impute(people, rng="seed")


def test_progress_goes_to_stderr(people, capsys):
    gerbil.impute(people, m=2, progress=True)
    printed = capsys.readouterr()
    assert (printed.out, "imputing" in printed.err) == ("", True)


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_automatic_only_in_a_terminal(people, capsys, monkeypatch, terminal):
    monkeypatch.setattr("gerbil.compute.progress._QUIET_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    gerbil.impute(people, m=2, method="hotdeck")
    assert ("imputing" in capsys.readouterr().err) == terminal


def test_progress_names_its_stages_and_slow_columns_and_never_falls_back(rng, monkeypatch):
    lines = []

    class Recorded(tqdm):
        def update(self, steps):
            self.n += steps
            lines.append((self, self.desc, self.n, self.total))

    monkeypatch.setattr("gerbil.compute.progress.tqdm", Recorded)
    a, e = rng.standard_normal((2, 1500))
    hidden = np.c_[np.arange(1500) >= 800, np.arange(1500) < 700]
    gerbil.impute(
        pd.DataFrame({"a": a, "b": 0.9 * a + 0.44 * e}).mask(hidden), rng=1, progress=True
    )
    shown = "\n".join(text for _, text, _, _ in lines)
    assert re.search(r"sampling, iteration \d+, at least \d+ s more", shown)
    assert re.search(r"about \d+ s more, slowest: .*'[ab]'", shown)
    counted = {id(bar): (done, total) for bar, _, done, total in lines if total}
    assert counted and all(done == total for done, total in counted.values())
    assert all(total == counted[id(bar)][1] for bar, _, _, total in lines if total)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_interrupt_stops_every_chain(people, n_jobs, monkeypatch):
    """Left alone, these chains would run for many minutes."""
    run, once, finished = Chain.run, threading.Lock(), []

    def interrupted(chain, iterations):
        if iterations < pilot.ITERATIONS:
            return run(chain, iterations)
        if once.acquire(blocking=False):
            main = threading.main_thread().ident
            threading.Timer(0.2, signal.pthread_kill, (main, signal.SIGINT)).start()
        finished.append(run(chain, iterations))
        return finished[-1]

    monkeypatch.setattr(Chain, "run", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            gerbil.impute(people, m=4, method=gerbil.Gibbs(burn_in=3_000_000), n_jobs=n_jobs)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert not any(len(statistics) for statistics in finished)
    assert not any("ThreadPool" in thread.name for thread in threading.enumerate())


def test_slices_do_not_grow_on_the_way_to_early_stops():
    """Those are quick, and a slice that was sized by them would hold up an interrupt."""
    asked = []

    class Instant:
        iteration = 0

        def run(self, statistics, pieces):
            asked.append(pieces)
            done = min(len(statistics), pieces)
            self.iteration += done
            return done

    kernel = SimpleNamespace(sampler=Instant(), drifts=False)
    Chain.run(SimpleNamespace(kernels=[kernel], _width=1, _adapts=False), 301)
    assert max(asked) <= 8 * 200  # the longest stretch that was timed


def test_process_pool_gives_the_threaded_result(people, imputed):
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(gerbil.impute(people, m=5, rng=1, executor=pool), imputed)


class DieOnce(WorkerPlugin):
    """Ends the first worker that starts a second task."""

    def __init__(self, marker):
        self.marker, self.started = marker, 0

    def transition(self, key, start, finish, **_):
        import os

        self.started += finish == "executing"
        if self.started == 2 and not self.marker.exists():
            self.marker.touch()
            os._exit(1)


def test_dask_gives_the_threaded_result_even_if_a_worker_dies(people, imputed, tmp_path):
    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        assert_same(gerbil.impute(people, m=5, rng=1, executor=client), imputed)
        resampled = [
            gerbil.bootstrap(people, b=6, method="hotdeck", rng=1, executor=own).mean("x").bse
            for own in (None, client)
        ]
        assert resampled[0].equals(resampled[1])
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)  # as Dask's of a large graph is
            large = np.zeros(2_000_000)
            assert Runner(executor=client).map(np.add, large, [large])[0].size == large.size
        client.register_plugin(DieOnce(tmp_path / "died"))
        assert_same(gerbil.impute(people, m=5, rng=1, executor=client), imputed)
    assert (tmp_path / "died").exists()
