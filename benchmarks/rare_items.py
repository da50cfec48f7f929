"""Rare items and correlations among the imputed cells of the simulated survey.

The rare ratio is the imputed "yes" count of the binaries under 2%, over the true count in the same
cells. The correlation ratio is the slope, through zero, of the imputed cells' correlations on those
that the same cells have when they are complete.
"""

import argparse
import time

import numpy as np
import pandas as pd
from designs import survey
from replication import show, summarise

import gerbil


def correlations(table: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Of each pair of columns, in the rows that miss both."""
    weights = missing.astype(float)
    values = np.where(missing, table, 0)
    counts = np.maximum(weights.T @ weights, 1)
    means, squares = values.T @ weights / counts, (values**2).T @ weights / counts
    sd = np.sqrt((squares - means**2).clip(1e-12))
    return (values.T @ values / counts - means * means.T) / (sd * sd.T)


def scores(
    full: pd.DataFrame, data: pd.DataFrame, types: dict[str, str], frames: list[pd.DataFrame]
) -> dict[str, float]:
    rare = [name for name, kind in types.items() if kind == "binary" and full[name].mean() < 0.02]
    gone = data[rare].isna()
    truth = full[rare][gone].sum().sum()
    ordered = [name for name, kind in types.items() if kind != "categorical"]
    rows = data.isna().sum(axis=1) > 1
    missing = data.loc[rows, ordered].isna().to_numpy()
    pairs = np.triu(missing.T.astype(float) @ missing >= 300, 1)
    real = correlations(full.loc[rows, ordered].to_numpy(), missing)[pairs]
    # Their size comes from all the rows, since a few rows' noise would flatten the slope.
    size = np.corrcoef(full[ordered].to_numpy().T)[pairs]
    drawn = np.mean(
        [correlations(f.loc[rows, ordered].to_numpy(), missing)[pairs] for f in frames], axis=0
    )
    return {
        "rare ratio": np.mean([frame[rare][gone].sum().sum() for frame in frames]) / truth,
        "its noise": truth**-0.5,
        "correlation ratio": drawn @ size / (real @ size),
    }


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    options.add_argument("--no-drift", action="store_true", help="skip the 1,000 iterations")
    arguments, rows = options.parse_args(), {}
    for seed in arguments.seeds:
        full, data, types = survey(np.random.default_rng(seed))
        began = time.perf_counter()
        imputed = gerbil.impute(data, types, rng=seed)
        rows[f"survey {seed}, defaults"] = {"seconds": time.perf_counter() - began} | scores(
            full, data, types, imputed[::2]
        )
    if not arguments.no_drift:
        long = gerbil.impute(
            data, types, m=40, method=gerbil.Gibbs(burn_in=25, spacing=25, chains=1), rng=1
        )
        for k in range(4):
            rows[f"iterations {250 * k + 25} to {250 * k + 250}"] = scores(
                full, data, types, long[10 * k : 10 * k + 10]
            )
        printed = gerbil.impute(data, types, m=1, method=gerbil.Gibbs(as_printed=True), rng=1)
        rows["as printed, 60 iterations"] = scores(full, data, types, printed[:])
    show("The survey", pd.DataFrame(rows).T)
    summarise("run", pd.DataFrame(rows).loc[["rare ratio", "correlation ratio"]])


if __name__ == "__main__":
    main()
