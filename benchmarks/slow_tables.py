"""Whole default runs on the widest and slowest tables, with two cores and m = 20.

Each run has a fresh process, and a floor that is measured just before and after it: see speed.py.
"Labelled" tables are those of labelled_survey.py. Run it on an idle machine.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd
import peers
from labelled_survey import write_survey
from public_tables import table
from replication import show
from speed import apart, floor_seconds
from survey_files import read
from threadpoolctl import threadpool_limits

import gerbil

PUBLIC = {"star": "AER/STAR", "help": "mosaicData/HELPfull"}
LABELLED = {"labelled1100": 1100, "labelled1500": 1500}
NEW_ROWS = 100


def run(name: str, path: Path | None, seed: int, transform: bool) -> dict[str, float]:
    warnings.simplefilter("ignore")
    if name in PUBLIC:
        data = table(PUBLIC[name])
    else:
        data = gerbil.read_table(path) if name in LABELLED else read(name, path)
    impute, began = gerbil.impute, time.perf_counter()
    imputed = impute(data, rng=seed, n_jobs=2, progress=False)
    figures = {"seconds": time.perf_counter() - began, "GB": peers.peak_memory() / 1e9}
    figures["iterations"] = imputed._record.log.facts["iterations"]
    figures["converged"] = imputed.convergence()["converged"].all()
    if transform:
        began = time.perf_counter()
        imputed.transform(data.iloc[:NEW_ROWS], n_jobs=2, progress=False)
        figures["transform"] = time.perf_counter() - began
    return figures


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    for name in ("ess", "nhanes"):
        options.add_argument(f"--{name}", type=Path, help="as in survey_files.py")
    options.add_argument("--only", nargs="+", choices=["ess", "nhanes", *PUBLIC, *LABELLED])
    options.add_argument("--seeds", type=int, default=3)
    options.add_argument("--transform", action="store_true", help=f"time {NEW_ROWS} new rows too")
    arguments, rows = options.parse_args(), {}
    paths = {name: path for name in ("ess", "nhanes") if (path := getattr(arguments, name))}
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for name in arguments.only or [*paths, *PUBLIC, *LABELLED]:
            if name in LABELLED:
                paths[name] = write_survey(Path(folder, f"{name}.sav"), LABELLED[name])
            for seed in range(1, arguments.seeds + 1):
                before = floor_seconds()
                figures = apart(run, name, paths.get(name), seed, arguments.transform and seed == 1)
                floors = 2 * figures["seconds"] / (before + floor_seconds())
                rows[name, seed] = figures | {"floors": floors}
                print(name, seed, rows[name, seed], flush=True)
    show("Whole runs", pd.DataFrame.from_dict(rows, orient="index"), 2)


if __name__ == "__main__":
    main()
