"""Whole default runs on the widest, tallest and slowest tables, with two cores.

Each run has a fresh process, and a floor that is measured just before and after it: see speed.py.
"Labelled" tables are those of labelled_survey.py, and "survey" and the tall ones are in designs.py.
m is 20, or 10 in the tall ones. Run it on an idle machine.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from designs import tall
from labelled_survey import write_survey
from public_tables import table
from replication import show, summarise
from speed import apart, floor_seconds, load, stored
from survey_files import read
from threadpoolctl import threadpool_limits

import gerbil

PUBLIC = {"yrbss": "openintro/yrbss", "star": "AER/STAR", "help": "mosaicData/HELPfull"}
LABELLED = {"labelled1100": 1100, "labelled1500": 1500}
TALL = {"million": 10**6, "ten_million": 10**7}
NEW_ROWS = 100


def written(name: str, folder: Path, seed: int) -> Path | None:
    """A simulated table goes through a file, so that making it does not count toward the peak."""
    if name in LABELLED:
        return write_survey(folder / f"{name}.sav", LABELLED[name])
    if name in TALL:
        pd.to_pickle((tall(np.random.default_rng(seed), TALL[name]), {}, {}), folder / name)
        return folder / name
    return stored(folder) if name == "survey" else None


def run(name: str, path: Path | None, seed: int, transform: bool) -> dict[str, float]:
    warnings.simplefilter("ignore")
    if name in (*TALL, "survey"):
        data, spec = load(path)
    else:
        data, spec = table(PUBLIC[name]) if name in PUBLIC else read(path), None
    impute, began = gerbil.impute, time.perf_counter()
    imputed = impute(data, spec, 10 if name in TALL else 20, rng=seed, n_jobs=2, progress=False)
    figures = {"seconds": time.perf_counter() - began, "GB": peers.peak_memory() / 1e9}
    figures |= {"rows": len(data), "columns": data.shape[1]}
    figures["iterations"] = imputed._record.log.facts["iterations"]
    figures["converged"] = imputed.convergence()["converged"].all()
    if transform:
        began = time.perf_counter()
        imputed.transform(data.iloc[:NEW_ROWS], n_jobs=2, progress=False)
        figures[f"{NEW_ROWS} new rows, s"] = time.perf_counter() - began
    return figures


def over_seeds(runs: pd.DataFrame) -> pd.DataFrame:
    by = runs.groupby(level=0, sort=False)
    figures = by[["rows", "columns"]].max()
    figures["seconds"] = by["seconds"].agg(lambda own: f"{own.min():.0f} to {own.max():.0f}")
    figures = figures.join(by[["floors", "GB", "iterations"]].max())
    figures["converged"] = by["converged"].agg(lambda own: f"{own.sum()} of {len(own)}")
    return figures.join(runs.filter(like="new rows").groupby(level=0).max())


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    for name in ("ess", "nhanes"):
        options.add_argument(f"--{name}", type=Path, help="as in survey_files.py")
    others = [*PUBLIC, *LABELLED, "survey", *TALL]
    options.add_argument("--only", nargs="+", choices=["ess", "nhanes", *others])
    options.add_argument("--seeds", type=int, default=3)
    options.add_argument("--transform", action="store_true", help=f"time {NEW_ROWS} new rows too")
    arguments, rows = options.parse_args(), {}
    paths = {name: path for name in ("ess", "nhanes") if (path := getattr(arguments, name))}
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for name in arguments.only or [*paths, *others[:-1]]:
            for seed in range(1, arguments.seeds + 1):
                path = paths.get(name) or apart(written, name, Path(folder), seed)
                before = floor_seconds()
                figures = apart(run, name, path, seed, arguments.transform and seed == 1)
                floors = 2 * figures["seconds"] / (before + floor_seconds())
                rows[name, seed] = figures | {"floors": floors}
                print(name, seed, rows[name, seed], flush=True)
    show("Whole runs", runs := pd.DataFrame.from_dict(rows, orient="index"), 2)
    figures = over_seeds(runs)
    summarise("table", figures, [2 * (name == "GB") for name in figures])


if __name__ == "__main__":
    main()
