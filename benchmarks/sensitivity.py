"""Reference-based imputation on the antidepressant trial, and coverage under a known shift.

`trial PATH` takes the DIA working group's table, as R's rbmi ships it, saved as a CSV file. The
published figures are the PHUSE CAMIS project's, from rbmi at m = 5,000.

`coverage` draws 600 rows, and hides about 35% of y, more often where x is high. The hidden values
are 1 lower, or have three times the odds, than others with the same x.
"""

import functools
import sys
import time

import numpy as np
import pandas as pd
from replication import impute, least_squares, parser, replicate, show, summarise
from scipy import special

import gerbil

PUBLISHED = {
    "mar": (-2.830, 1.123),
    "cr": (-2.394, 1.112),
    "j2r": (-2.148, 1.135),
    "cir": (-2.479, 1.112),
}
FORMULA, TERM = "v7 ~ drug + BASVAL + GENDER", "drug"
SHIFTS = {"number": -1.0, "binary": 3.0, "ordinal": 3.0}


def trial(path: str) -> None:
    long = pd.read_csv(path).assign(drug=lambda rows: 1 * (rows["THERAPY"] == "DRUG"))
    wide = long.pivot(
        index=["PATIENT", "drug", "GENDER", "BASVAL"], columns="VISIT", values="CHANGE"
    )
    wide, rows = wide.add_prefix("v").reset_index().drop(columns="PATIENT"), {}
    for strategy, published in PUBLISHED.items():
        spec = gerbil.Spec(trial=gerbil.Trial("drug", 0, ["v4", "v5", "v6", "v7"], strategy))
        began = time.perf_counter()
        few = impute(wide, spec, 500, "gibbs", 1)
        imputed = time.perf_counter()
        few.fit(FORMULA)
        seconds = imputed - began, time.perf_counter() - imputed
        figures = impute(wide, spec, 5000, "gibbs", 2).fit(FORMULA).to_frame().loc[TERM]
        noise = figures["std_error"] * np.sqrt(figures["lambda"] / 5000)
        rows[strategy] = [figures["estimate"], figures["std_error"], *published, noise, *seconds]
        if strategy == "mar":
            print(few.tipping_point(FORMULA, TERM, "v7", range(5), where="drug == 1"))
    columns = ["estimate", "error", "rbmi", "its error", "noise", "s for 500", "s to fit them"]
    show("Drug less placebo at visit 7", found := pd.DataFrame(rows, columns).T)
    summarise("strategy", found.iloc[:, :4].T, 3)


def tables(kind: str, rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, np.ndarray]:
    x = rng.standard_normal(n)
    hidden = rng.random(n) < special.expit(-0.7 + 0.7 * x)
    if kind == "number":
        y = x + SHIFTS[kind] * hidden + rng.standard_normal(n)
    else:
        latent = x + np.log(SHIFTS[kind]) * hidden + rng.logistic(size=n)
        y = np.digitize(latent, [0.5] if kind == "binary" else [-1, 0.5, 2])
    return pd.DataFrame({"x": x, "y": 1.0 * y}), hidden


def statistics(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the slope on x with its robust variance."""
    x, y = table["x"].to_numpy() - table["x"].mean(), table["y"].to_numpy()
    beta, _ = least_squares(y, np.c_[np.ones(len(x)), x])
    influence = x * (y - beta[0] - beta[1] * x) / (x @ x)
    return beta, np.array([y.var(ddof=1) / len(y), influence @ influence])


def one(kind: str, seed: int) -> np.ndarray:
    table, hidden = tables(kind, np.random.default_rng(seed), 600)
    imputed = impute(table.assign(y=table["y"].mask(hidden)), None, 20, "gibbs", seed)
    fits = (own.analyze(statistics) for own in (imputed.shift("y", SHIFTS[kind]), imputed))
    return np.array([np.c_[fit.params, fit.bse, fit.conf_int()] for fit in fits])


def coverage() -> None:
    arguments, rows = parser(__doc__, 1000).parse_args(sys.argv[2:]), {}
    for kind in SHIFTS:
        truth = statistics(tables(kind, np.random.default_rng(0), 4_000_000)[0])[0]
        results = replicate(
            functools.partial(one, kind), range(arguments.replications), arguments.jobs
        )
        found, errors, low, high = np.moveaxis(results, -1, 0)
        covered = 100 * ((low <= truth) & (truth <= high)).mean(axis=0)
        bias = (found.mean(axis=0) - truth) / errors.mean(axis=0)
        rows[kind] = [*covered[0], *bias[0], covered[1, 0]]
    columns = ["mean", "slope", "mean's bias", "slope's bias", "mean, unshifted"]
    summarise("column", pd.DataFrame(rows, columns).T, [1, 1, 2, 2, 1])


if __name__ == "__main__":
    trial(sys.argv[2]) if sys.argv[1] == "trial" else coverage()
