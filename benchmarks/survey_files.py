"""Real survey files as their users download them: time, memory, bias and convergence.

Give the European Social Survey's round 9 for Germany (ESS9DE.sav), a folder of NHANES 2015-16 files
(DEMO_I, ALQ_I, BMX_I, BPQ_I and DPQ_I), and FiveThirtyEight's nonvoters_data.csv. Each is optional.

"time" makes default runs, reading included, each in a fresh process.
"bias" deletes a further 20% of four analysis columns at random given age, and imputes the file.
A term's bias is its mean error against the fit with nothing deleted, over its mean standard error.
"longer" compares a default run with one ten times as long, in Monte Carlo errors of the difference.
"""

import functools
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import peers
from public_tables import table
from replication import parser, replicate, show
from scipy import special
from speed import apart, floor_seconds
from threadpoolctl import threadpool_limits

import gerbil

M = 5


@dataclass
class Analysis:
    age: str
    deleted: list[str]
    formula: str
    subset: str | None = None


ANALYSES = {
    "ess": Analysis(
        "agea",
        ["stflife", "health", "hinctnta", "polintr"],
        "codes(stflife) ~ codes(health) + codes(hinctnta) + codes(polintr) + agea + gndr",
    ),
    "nhanes": Analysis(
        "RIDAGEYR",
        ["BMXBMI", "INDFMPIR", "DMDEDUC2", "DPQ020"],
        "BMXBMI ~ INDFMPIR + DMDEDUC2 + DPQ020 + RIDAGEYR + C(RIAGENDR)",
        "RIDAGEYR >= 20 and DMDEDUC2 < 7 and DPQ020 < 7",
    ),
}


def read(name: str, path: Path | None) -> pd.DataFrame:
    if name == "opt":
        return table("medicaldata/opt")
    if name == "concrete":
        data = table("modeldata/concrete")
        return data.mask(np.random.default_rng(0).random(data.shape) < 0.2)
    if not path.is_dir():
        return gerbil.read_table(path)
    first, *rest = sorted(path.glob("*.xpt"), key=lambda file: not file.name.startswith("DEMO"))
    data = gerbil.read_table(first)
    for file in rest:
        data = data.merge(gerbil.read_table(file), "left", "SEQN")
    return data


def timed(name: str, path: Path | None, infer_skips: bool) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    impute, spec, began = gerbil.impute, gerbil.Spec(infer_skips=infer_skips), time.perf_counter()
    imputed = impute(read(name, path), spec, rng=1, progress=False)
    return {
        "seconds": time.perf_counter() - began,
        "GB": peers.peak_memory() / 1e9,
        "iterations": imputed._record.log.facts["iterations"],
        "converged": imputed.convergence()["converged"].all(),
        "by donors alone": imputed.plan["model"].str.contains("so imputed with").sum(),
    }


def fit(imputed: gerbil.Imputations, name: str) -> gerbil.MIResults:
    return imputed.fit(ANALYSES[name].formula, subset=ANALYSES[name].subset)


def with_deletions(name: str, path: Path, seed: int) -> pd.DataFrame:
    data, rng, analysis = read(name, path), np.random.default_rng(seed), ANALYSES[name]
    age = data[analysis.age]
    z = ((age - age.mean()) / age.std()).fillna(0)
    for k, column in enumerate(analysis.deleted):
        gone = rng.random(len(data)) < special.expit(-1.5 + (-1) ** k * 0.7 * z)
        data[column] = data[column].mask(gone)
    return data


def one(name: str, path: Path, seed: int) -> pd.DataFrame:
    """Seed 0 deletes nothing, and has more imputations."""
    data = with_deletions(name, path, seed) if seed else read(name, path)
    imputed = gerbil.impute(data, m=M if seed else 20, rng=seed, n_jobs=1, progress=False)
    converged = imputed.convergence()["converged"].all()
    return fit(imputed, name).to_frame().assign(converged=converged)


def bias(name: str, path: Path, replications: int, jobs: int) -> pd.DataFrame:
    truth, *fits = replicate(functools.partial(one, name, path), range(replications + 1), jobs)
    every = pd.concat([f.assign(error=f["estimate"] - truth["estimate"]) for f in fits])
    terms = every.groupby(level=0, sort=False)
    errors = terms["std_error"].mean()
    figures = {"bias": terms["error"].mean() / errors, "noise": terms["error"].sem() / errors}
    return pd.DataFrame(figures | {"converged": terms["converged"].mean()})


def longer(name: str, path: Path) -> pd.DataFrame:
    data = with_deletions(name, path, 1)
    usual = gerbil.impute(data, rng=1, progress=False)
    facts = usual._record.log.facts
    spacing = 10 * facts["spacing"]
    burn_in = 10 * facts["iterations"] - spacing * (len(usual) // facts["chains"] - 1)
    method = gerbil.Gibbs(burn_in=burn_in, spacing=spacing)
    long = gerbil.impute(data, method=method, rng=2, progress=False)
    first, second = (fit(run, name).to_frame() for run in (usual, long))
    noise = sum(f["std_error"] ** 2 * f["fmi"] for f in (first, second)) / len(usual)
    return pd.DataFrame(
        {
            "z": (second["estimate"] - first["estimate"]) / np.sqrt(noise),
            "ratio of errors": second["std_error"] / first["std_error"],
            "converged": long.convergence()["converged"].all(),
        }
    )


def main() -> None:
    options = parser(__doc__, 10)
    for name in ("ess", "nhanes", "nonvoters"):
        options.add_argument(f"--{name}", type=Path)
    options.add_argument("--only", nargs="+", choices=["time", "bias", "longer"])
    arguments = options.parse_args()
    paths = {k: v for k in ("ess", "nhanes", "nonvoters") if (v := getattr(arguments, k))}
    parts = arguments.only or ["time", "bias", "longer"]
    warnings.simplefilter("ignore")
    if "time" in parts:
        runs = [
            (name, path, False) for name, path in (paths | {"opt": None, "concrete": None}).items()
        ]
        runs += [("nhanes", paths["nhanes"], True)] if "nhanes" in paths else []
        rows = {}
        for name, path, skips in runs:
            with threadpool_limits(1):
                floor = floor_seconds()
            row = rows[name + ", infer_skips" * skips] = apart(timed, name, path, skips)
            row |= {"floor": floor, "floors": row["seconds"] / floor}
        show("Whole runs", pd.DataFrame.from_dict(rows, orient="index"), 2)
    for name in paths.keys() & ANALYSES.keys():
        if "bias" in parts:
            study = bias(name, paths[name], arguments.replications, arguments.jobs)
            show(f"{name}: bias in standard errors", study, 2)
        if "longer" in parts:
            show(f"{name}: a run ten times as long", longer(name, paths[name]), 2)


if __name__ == "__main__":
    main()
