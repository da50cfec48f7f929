"""The time and peak memory of read_table on a clean CSV, as ratios to those of pandas.read_csv.

Each measurement has a fresh process, and the two readers take turns. Memory is the rise of the
process's peak during the call, on Linux. Run it on an idle machine.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from peers import peak_memory
from replication import show, summarise
from speed import apart

import gerbil

ANSWERS = ["Strongly agree", "Agree", "Neither", "Disagree", "Strongly disagree"]


def table(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """Floats, integers, labels and dates. A tenth of most columns is blank."""
    incomplete = pd.DataFrame(
        {
            "income": rng.lognormal(10, 1, rows).round(2),
            "bmi": rng.normal(26, 4, rows).round(1),
            "score": rng.standard_normal(rows),
            "age": pd.array(rng.integers(18, 99, rows)),
            "visits": pd.array(rng.poisson(2, rows)),
            "region": rng.choice(["north", "south", "east", "west"], rows),
            "smoker": rng.choice(["yes", "no"], rows),
            "opinion": rng.choice(ANSWERS, rows),
            "seen": np.datetime64("2015-01-01") + rng.integers(0, 3650, rows),
        }
    )
    return incomplete.mask(rng.random(incomplete.shape) < 0.1).assign(
        weight=rng.lognormal(0, 0.5, rows).round(4), household=rng.integers(1, 10**7, rows)
    )


def write(path: Path, megabytes: float) -> None:
    rng = np.random.default_rng(1)
    with path.open("w", newline="") as file:
        while file.tell() < megabytes * 1e6:
            table(rng, 20_000).to_csv(file, index=False, header=not file.tell())


def measure(reader: str, path: Path) -> dict[str, float]:
    read = {"pandas": pd.read_csv, "gerbil": gerbil.read_table}[reader]
    warnings.simplefilter("error", gerbil.GerbilWarning)
    memory, cpu, began = peak_memory(), time.process_time(), time.perf_counter()
    read(path)
    return {
        "seconds": time.perf_counter() - began,
        "CPU seconds": time.process_time() - cpu,
        "peak MB": (peak_memory() - memory) / 1e6,
    }


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--megabytes", type=float, default=100)
    options.add_argument("--repeats", type=int, default=5)
    arguments = options.parse_args()
    runs: dict[str, list[dict[str, float]]] = {"pandas": [], "gerbil": []}
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "clean.csv"), arguments.megabytes)
        for _ in range(arguments.repeats):
            for reader, figures in runs.items():
                figures.append(apart(measure, reader, path))
    medians = pd.DataFrame({reader: pd.DataFrame(own).median() for reader, own in runs.items()})
    medians["ratio"] = medians["gerbil"] / medians["pandas"]
    show(f"A clean CSV of {arguments.megabytes:g} MB, pandas {pd.__version__}", medians, 2)
    summarise("", medians[["ratio"]].T)


if __name__ == "__main__":
    main()
