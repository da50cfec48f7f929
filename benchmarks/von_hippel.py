"""ML imputation in von Hippel's 16 conditions beside his table 3, and the bootstrap in the worst.

Y is regressed on X, which is complete. "warned" is the share of samples in which gerbil says that
the ML rule is unreliable, and "unwarned" the coverage in the others.
"""

import functools
import itertools
import warnings

import numpy as np
import pandas as pd
from replication import (
    impute,
    least_squares,
    parser,
    published,
    replicate,
    show,
    stacked,
    summarise,
)
from scipy import special

import gerbil

KEYS = ["p", "pattern", "n", "rho"]
CONDITIONS = list(itertools.product([0.33, 0.67], ["MAR", "MCAR"], [30, 100], [0.33, 0.67]))
SPEC = gerbil.Spec(types={"Y": "continuous"}, transforms={"Y": "none"}, bounds={"Y": (-1e6, None)})
Condition = tuple[float, str, int, float]


def sample(condition: Condition, seed: int) -> pd.DataFrame:
    (p, pattern, n, rho), rng = condition, np.random.default_rng(seed)
    while True:
        z = rng.standard_normal(n)
        y = 1 + rho * z + np.sqrt(1 - rho**2) * rng.standard_normal(n)
        gone = rng.random(n) < (2 * p * special.ndtr(z) if pattern == "MAR" else p)
        if n - gone.sum() > 3:
            return pd.DataFrame({"X": 1 + z, "Y": np.where(gone, np.nan, y)})


def regress(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    return *least_squares(table[:, 1], np.c_[np.ones(len(table)), table[:, 0]]), len(table) - 2


def covers(result: gerbil.MIResults, rho: float) -> np.ndarray:
    low, high = result.conf_int().to_numpy().T
    return 100.0 * ((low <= [1 - rho, rho]) & (high >= [1 - rho, rho]))


def by_ml(condition: Condition, seed: int) -> list[list[float]]:
    fits = [
        regress(table) for table in stacked(impute(sample(condition, seed), SPEC, 30, "ml", seed))
    ]
    rows = []
    for m in (5, 10, 30):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = gerbil.pool(fits[:m], rule="ml")
        rows.append([*covers(result, condition[3]), 100.0 * bool(caught)])
    return rows


def by_bootstrap(condition: Condition, b: int, seed: int) -> np.ndarray:
    resamples = gerbil.bootstrap(
        sample(condition, seed), SPEC, b, rng=seed, n_jobs=1, progress=False
    )
    return covers(resamples.analyze(lambda frame: regress(frame.to_numpy())), condition[3])


def main() -> None:
    options = parser(__doc__, 500)
    options.add_argument("-b", type=int, default=200, help="resamples; 0 skips the bootstrap")
    arguments, rows = options.parse_args(), {}
    seeds = range(arguments.replications)
    for condition in CONDITIONS:
        found = np.array(replicate(functools.partial(by_ml, condition), seeds, arguments.jobs))
        for m, own in zip((5, 10, 30), found.swapaxes(0, 1), strict=True):
            quiet = own[own[:, 2] == 0, :2]
            rows[*condition, m] = [*own.mean(axis=0), quiet.mean() if len(quiet) >= 50 else np.nan]
    table = pd.DataFrame(rows, ["intercept", "slope", "warned", "unwarned"]).T.rename_axis(
        [*KEYS, "m"]
    )
    paper = published("von_hippel").pivot(index=[*KEYS, "m"], columns="term", values="ml")
    table = pd.concat({"gerbil": table, "paper": paper}, axis=1)
    show("Coverage of ML imputation", table, 1)
    worst = {}
    for condition in [(0.67, "MAR", 100, rho) for rho in (0.33, 0.67) if arguments.b]:
        run = functools.partial(by_bootstrap, condition, arguments.b)
        worst[condition] = np.mean(replicate(run, seeds, arguments.jobs), axis=0)
    resampled = pd.DataFrame(worst, ["intercept", "slope"]).T
    show(f"Coverage of {arguments.b} resamples", resampled, 1)
    parts = {"ML": table["gerbil"], "the paper": table["paper"], "bootstrap": resampled}
    both = {k: v[["intercept", "slope"]].agg(["mean", "min"]) for k, v in parts.items()}
    summarise("coverage", pd.concat(both, axis=1), 1)


if __name__ == "__main__":
    main()
