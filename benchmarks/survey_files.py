"""Real survey files as their users download them: bias and convergence.

Give the European Social Survey's round 9 for Germany (ESS9DE.sav), and a folder of NHANES 2015-16
files (DEMO_I, ALQ_I, BMX_I, BPQ_I and DPQ_I). Each is optional. slow_tables.py times them.

It deletes a further 20% of four analysis columns at random given age, and imputes the file.
A term's bias is its mean error against the fit with nothing deleted, over its mean standard error.
--longer compares a default run with one ten times as long, in Monte Carlo errors of the difference.
"""

import functools
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from replication import parser, replicate, show, summarise
from scipy import special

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


def read(path: Path) -> pd.DataFrame:
    if not path.is_dir():
        return gerbil.read_table(path)
    first, *rest = sorted(path.glob("*.xpt"), key=lambda file: not file.name.startswith("DEMO"))
    data = gerbil.read_table(first)
    for file in rest:
        data = data.merge(gerbil.read_table(file), "left", "SEQN")
    return data


def fit(imputed: gerbil.Imputations, name: str) -> gerbil.MIResults:
    return imputed.fit(ANALYSES[name].formula, subset=ANALYSES[name].subset)


def with_deletions(name: str, path: Path, seed: int) -> pd.DataFrame:
    data, rng, analysis = read(path), np.random.default_rng(seed), ANALYSES[name]
    age = data[analysis.age]
    z = ((age - age.mean()) / age.std()).fillna(0)
    for k, column in enumerate(analysis.deleted):
        gone = rng.random(len(data)) < special.expit(-1.5 + (-1) ** k * 0.7 * z)
        data[column] = data[column].mask(gone)
    return data


def one(name: str, path: Path, seed: int) -> pd.DataFrame:
    """Seed 0 deletes nothing, and has more imputations."""
    data = with_deletions(name, path, seed) if seed else read(path)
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
    for name in ANALYSES:
        options.add_argument(f"--{name}", type=Path)
    options.add_argument("--longer", action="store_true")
    arguments, rows = options.parse_args(), {}
    warnings.simplefilter("ignore")
    for name, path in ((k, v) for k in ANALYSES if (v := getattr(arguments, k))):
        study = bias(name, path, arguments.replications, arguments.jobs)
        show(f"{name}: bias in standard errors", study, 2)
        worst = study.loc[study["bias"].abs().idxmax()]
        rows[name] = {"worst bias": abs(worst["bias"]), "its Monte Carlo error": worst["noise"]}
        if arguments.longer:
            show(f"{name}: a run ten times as long", gaps := longer(name, path), 2)
            rows[name]["largest difference from a longer run"] = gaps["z"].abs().max()
    summarise("file", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
