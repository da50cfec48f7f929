"""What the simulation studies share."""

import argparse
import concurrent.futures
import functools
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import gerbil

_MOST_COLUMNS = 10  # that fit the manual's page


def parser(description: str | None, replications: int) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("-r", "--replications", type=int, default=replications)
    options.add_argument("-j", "--jobs", type=int, default=os.cpu_count())
    return options


def _prepare() -> None:
    import scipy.linalg  # noqa: F401  (only loaded libraries can be limited)

    threadpool_limits(1)
    warnings.simplefilter("ignore")


@functools.cache
def _pool(jobs: int) -> concurrent.futures.Executor:
    return concurrent.futures.ProcessPoolExecutor(
        jobs, multiprocessing.get_context("spawn"), _prepare
    )


def impute(data: pd.DataFrame, spec: Any, m: int, method: Any, seed: int) -> gerbil.Imputations:
    return gerbil.impute(data, spec, m, method=method, rng=seed, n_jobs=1, progress=False)


def replicate(function: Callable[..., Any], cases: Iterable[Any], jobs: int) -> list[Any]:
    """The function's result for each case, from a pool of processes."""
    return list(_pool(jobs).map(function, cases))


def published(paper: str) -> pd.DataFrame:
    return pd.read_csv(Path(__file__).parent / "published" / f"{paper}.csv", comment="#")


def stacked(imputed: gerbil.Imputations) -> np.ndarray:
    """Numeric imputations as [imputation, row, column]."""
    long = imputed.long(include_original=False).drop(
        columns=[".imp", ".id", ".rule"], errors="ignore"
    )
    return long.to_numpy(float).reshape(len(imputed), -1, long.shape[1])


def least_squares(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and their covariance, without the cost of a formula."""
    inverse = np.linalg.inv(x.T @ x)
    beta = inverse @ (y @ x)
    return beta, inverse * np.sum((y - x @ beta) ** 2) / (len(y) - len(beta))


def show(title: str, table: pd.DataFrame, decimals: int = 3) -> None:
    print(f"\n{title}\n{table.round(decimals).to_string(na_rep='')}", flush=True)


def summarise(corner: str, table: pd.DataFrame, decimals: int | Sequence[int] = 2) -> None:
    """Print a table in Markdown, which remake.py copies into the manual."""

    def text(value: Any, places: int) -> str:
        if isinstance(value, str) or pd.isna(value):
            return value if isinstance(value, str) else ""
        return f"{round(float(value), places) + 0.0:,.{places}f}".replace("-", "−")

    places = np.broadcast_to(decimals, table.shape[1])
    for part in np.array_split(np.arange(len(places)), -(-len(places) // _MOST_COLUMNS)):
        own = table.iloc[:, part]
        rows = [[corner, *own.columns], ["---"] * (1 + len(part))]
        rows += [[label, *map(text, row, places[part])] for label, row in own.iterrows()]
        print("", *(f"| {' | '.join(map(_label, row))} |" for row in rows), sep="\n", flush=True)


def _label(parts: Any) -> str:
    return ", ".join(map(str, parts)) if isinstance(parts, tuple) else str(parts)


def worst_terms(tables: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    """A column for each table of terms: its worst bias, and its mean and lowest coverage."""
    figures = {name: {} for name in tables}
    for name, terms in tables.items():
        if "bias" in terms:
            figures[name]["worst bias"] = f"{terms['bias'].abs().max():.2f}"
        figures[name]["coverage"] = f"{terms['coverage'].mean():.1f}"
        figures[name]["lowest"] = f"{terms['coverage'].min():.1f}"
    return pd.DataFrame(figures)
