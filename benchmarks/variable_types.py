"""Coverage of a mean and a slope for counts, semicontinuous and censored columns.

Each sample has 1,000 rows. About 30% of y is missing, more often where x is high.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from replication import impute, least_squares, parser, replicate, show, summarise, worst_terms
from scipy import special

import gerbil

COUNTS = ["count", "overdispersed"]
KINDS = [
    *COUNTS,
    "semicontinuous",
    "right-censored",
    "left-censored",
    "interval-censored",
]


def complete(kind: str, rng: np.random.Generator, n: int) -> pd.DataFrame:
    x = rng.standard_normal(n)
    y = 0.6 * x + 0.8 * rng.standard_normal(n)
    if kind in COUNTS:
        y = rng.poisson(np.exp(0.7 + 0.4 * x) * (1 if kind == "count" else rng.gamma(2, 0.5, n)))
    elif kind == "semicontinuous":
        y = np.exp(1 + 0.5 * y) * (rng.random(n) < special.expit(0.5 + x))
    return pd.DataFrame({"x": x, "y": y * 1.0})


def recorded(kind: str, data: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, Any]:
    y = data["y"]
    if kind == "right-censored":
        end = rng.normal(0.7, 1, len(y))
        return data.assign(y=np.minimum(y, end), event=y < end), gerbil.Censored(event="event")
    if kind == "left-censored":
        return data.assign(y=y.clip(lower=-0.6)), gerbil.Censored(limit=-0.6, side="left")
    if kind == "interval-censored":
        low = np.floor(y).where(rng.random(len(y)) < 0.6)
        return data.assign(y=y.where(low.isna()), low=low, high=low + 1), gerbil.Censored(
            lower="low", upper="high"
        )
    return data, "count" if kind == "overdispersed" else kind


def statistics(table: pd.DataFrame) -> tuple[list[float], list[float]]:
    """The slope's variance is robust, since these columns spread as they rise."""
    x, y = table["x"].to_numpy(), table["y"].to_numpy()
    design = np.c_[np.ones(len(x)), x - x.mean()]
    beta, _ = least_squares(y, design)
    influence = design[:, 1] * (y - design @ beta) / (design[:, 1] @ design[:, 1])
    return list(beta), [y.var(ddof=1) / len(y), influence @ influence]


def with_poisson_slope(table: pd.DataFrame) -> tuple[list[float], list[float]]:
    """A count's own slope, on the log scale, with its robust variance."""
    design, y = np.c_[np.ones(len(table)), table["x"]], table["y"].to_numpy()
    beta = np.array([np.log(y.mean()), 0])
    for _ in range(6):
        mean = np.exp(design @ beta)
        influence = np.linalg.solve((design.T * mean) @ design, design.T * (y - mean))
        beta += influence.sum(axis=1)
    estimates, variances = statistics(table)
    return [*estimates, beta[1]], [*variances, influence[1] @ influence[1]]


def analysis(kind: str) -> Callable[[pd.DataFrame], tuple[list[float], list[float]]]:
    return with_poisson_slope if kind in COUNTS else statistics


def one(kind: str, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    data = complete(kind, rng, 1000)
    data["y"] = data["y"].mask(rng.random(len(data)) < special.expit(-1 + 0.8 * data["x"]))
    data, declared = recorded(kind, data, rng)
    pooled = impute(data, {"y": declared}, 20, "gibbs", seed).analyze(analysis(kind))
    return np.c_[pooled.params, pooled.bse, pooled.conf_int()].T


def main() -> None:
    options = parser(__doc__, 500)
    options.add_argument("--only", nargs="+", choices=KINDS, default=KINDS)
    arguments, tables = options.parse_args(), {}
    for kind in arguments.only:
        truth = np.array(analysis(kind)(complete(kind, np.random.default_rng(0), 8_000_000))[0])
        results = replicate(
            functools.partial(one, kind), range(arguments.replications), arguments.jobs
        )
        found, errors, low, high = np.array(results).swapaxes(0, 1)
        figures = {
            "bias": (found.mean(axis=0) - truth) / errors.mean(axis=0),
            "coverage": 100 * ((low <= truth) & (truth <= high)).mean(axis=0),
        }
        tables[kind] = pd.DataFrame(figures, ["mean", "slope", "Poisson slope"][: len(truth)])
    show("By type", pd.concat(tables), 2)
    summarise("type", worst_terms(tables))


if __name__ == "__main__":
    main()
