"""The tall table of designs.py on a local Dask cluster: two workers, each with a thread and 2 GB.

`run` goes from Parquet to Parquet at m = 10. `agree` compares a million rows' estimates with those
of one machine. `overhead` times an iteration with next to no rows, on more and more workers.
"""

import argparse
import pickle
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import peers
import psutil
from designs import tall
from distributed import Client
from replication import show, summarise
from speed import apart

import gerbil
from gerbil.compute.worker_states import WorkerStates

PART, M = 250_000, 10
MODELS = {"ols": "x0 ~ x1 + x2 + x3 + x4", "logit": "x1 ~ x0 + x2 + x3 + x4"}


def write(folder: Path, rows: int) -> Path:
    folder.mkdir()
    for k in range(rows // PART):
        tall(np.random.default_rng(k), PART).to_parquet(folder / f"part-{k:04}.parquet")
    return folder


def cluster(workers: int = 2) -> Client:
    return Client(
        n_workers=workers, threads_per_worker=1, memory_limit=2e9, dashboard_address="127.0.0.1:0"
    )


def traffic() -> list[tuple[int, float, int, int]]:
    """Fills with each request's iteration, seconds, and bytes to a worker and from all of them."""
    log, ask = [], WorkerStates.ask

    def timed(self: WorkerStates, order: Any) -> list[Any]:
        began, answers = time.perf_counter(), ask(self, order)
        if order is not None:
            sizes = (len(pickle.dumps(own, 5)) for own in (order, answers))
            log.append((order.iteration, time.perf_counter() - began, *sizes))
        return answers

    WorkerStates.ask = timed  # type: ignore[method-assign]
    return log


def by_iteration(log: list[tuple[int, float, int, int]]) -> pd.Series:
    table = pd.DataFrame(log, columns=["iteration", "seconds", "bytes to a worker", "bytes back"])
    return table.assign(orders=1).groupby("iteration").sum().median()


def watch_workers(client: Client) -> list[float]:
    """Keeps the peak of any one worker's memory."""
    peak, workers = [0.0], [psutil.Process(pid) for pid in client.run(_pid).values()]

    def watch() -> None:
        while client.status == "running":
            peak[0] = max(peak[0], *(worker.memory_info().rss for worker in workers))
            time.sleep(0.1)

    threading.Thread(target=watch, daemon=True).start()
    return peak


def _pid() -> int:
    return psutil.Process().pid


def run(folder: Path, rows: int) -> None:
    source, figures = apart(write, folder / "in", rows), dict[str, float]()
    with cluster() as client:
        log, peak, began = traffic(), watch_workers(client), time.perf_counter()

        def lap(name: str) -> None:
            nonlocal began
            figures[f"{name}, seconds"], began = time.perf_counter() - began, time.perf_counter()

        imputed = gerbil.impute(dd.read_parquet(source), m=M, rng=1, executor=client)
        lap("impute")
        imputed.export(folder / "out")
        lap("export")
        imputed.fit(MODELS["ols"])
        lap("ols")
        figures |= {
            "rows written": len(dd.read_parquet(folder / "out")),
            "partitions": len(imputed._cells.partitions),
            "iterations": imputed._log.facts["iterations"],
            "converged": imputed.convergence()["converged"].all(),
            "client and scheduler, GB": peers.peak_memory() / 1e9,
            "a worker, GB": peak[0] / 1e9,
        }
    figures |= by_iteration(log).add_prefix("an iteration: ").to_dict()
    show(f"{rows:,} rows", pd.Series(figures, dtype=float).map("{:,.3f}".format).to_frame("figure"))
    shown = pd.DataFrame(figures, [f"{rows:,}"]).filter(regex=", seconds$|GB$|bytes")
    summarise("rows", shown, [2 * name.endswith("GB") for name in shown])


def agree(folder: Path, rows: int) -> None:
    """Two runs of m imputations differ by chance, with a variance of 2 B / m."""
    source = write(folder / "in", 1_000_000)
    with cluster() as client:
        runs = [
            gerbil.impute(data, m=M, rng=1, executor=executor, progress=False)
            for data, executor in [
                (dd.read_parquet(source), client),
                (pd.read_parquet(source), None),
            ]
        ]
        results = {"means": [own.mean([f"x{k}" for k in range(20)]) for own in runs]}
        results |= {k: [own.fit(formula, k) for own in runs] for k, formula in MODELS.items()}
    tables = {}
    for name, (ours, theirs) in results.items():
        between = (ours.bse**2 * ours.lambda_ + theirs.bse**2 * theirs.lambda_) / (1 + 1 / M)
        gaps = ours.params - theirs.params
        tables[name] = pd.DataFrame(
            {
                "in standard errors": gaps / theirs.bse,
                "in Monte Carlo errors": gaps / np.sqrt(between / M),
                "ratio of standard errors": ours.bse / theirs.bse,
            }
        )
    table = pd.concat(tables)
    show("The cluster's estimate less one machine's", table, 2)
    summarise("difference", table.abs().agg(["mean", "max"]))


def overhead(folder: Path, rows: int) -> None:
    log, found = traffic(), {}
    for workers in (1, 2, 4, 8):
        data = tall(np.random.default_rng(0), 1600 * workers**2 + 2000)
        with cluster(workers) as client:
            frame, method = dd.from_pandas(data, npartitions=workers), gerbil.Gibbs(burn_in=100)
            gerbil.impute(frame, m=1, method=method, rng=1, executor=client, progress=False)
        own = by_iteration(log)
        found[workers] = {"ms an order": 1000 * own["seconds"] / own["orders"], **own}
        log.clear()
    show("By workers", pd.DataFrame(found).T)
    summarise("workers", pd.DataFrame(found).loc[["ms an order"]], 0)


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("study", choices=["run", "agree", "overhead"])
    options.add_argument("--rows", type=int, default=10_000_000)
    arguments = options.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        globals()[arguments.study](Path(scratch), arguments.rows)
