"""Two worked examples of changed imputations, against R on the same imputations.

It also measures the memory that `assign` and `query` keep, on a million rows with m = 20.
"""

import argparse
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from public_tables import table
from replication import show, summarise
from survey_files import read

import gerbil

ITEMS = [f"DPQ0{k}0" for k in range(1, 10)]
CONFOUNDERS = ["age", "sex", "race", "smokeintensity", "wt71", "income", "cholesterol", "sbp"]


def depression(path: Path) -> tuple[gerbil.Imputations, dict[str, gerbil.MIResults]]:
    design = gerbil.SurveyDesign(weights="WTMEC2YR", strata="SDMVSTRA", clusters="SDMVPSU")
    columns = ["RIDAGEYR", "RIAGENDR", "RIDRETH3", "INDFMPIR", "BMXBMI", *ITEMS, *design.columns]
    spec = gerbil.Spec(
        types={"RIDRETH3": "categorical"},
        missing_codes={item: [7, 9] for item in ITEMS},
        asked_if=dict.fromkeys(ITEMS, "RIDAGEYR >= 18") | {"BMXBMI": "RIDAGEYR >= 2"},
        weights="WTMEC2YR",
    )
    imputed = gerbil.impute(read(path)[columns], spec, rng=1)
    scored = imputed.assign(phq=" + ".join(ITEMS), depressed="phq >= 10")
    obese = scored.query("RIDAGEYR >= 18 and BMXBMI >= 30")
    described = ["phq", "depressed", "RIDRETH3", "INDFMPIR"]
    print(obese.describe(described, "RIAGENDR", design=design, p_values=True))
    mean, fit = (
        obese.mean("phq", design=design),
        obese.fit("phq ~ RIDRETH3 + INDFMPIR", design=design),
    )
    print(fit.summary())
    return scored, {"mean": mean, "domain": fit}


def propensity(frame: pd.DataFrame) -> np.ndarray:
    return smf.logit(f"qsmk ~ {' + '.join(CONFOUNDERS)}", frame).fit(disp=False).predict()


def nearest_pairs(frame: pd.DataFrame) -> pd.DataFrame:
    """Each treated row, from the highest score down, takes the nearest control that is left."""
    treated = frame[frame["qsmk"] == 1].sort_values("score", ascending=False)
    controls, rows = frame.loc[frame["qsmk"] == 0, "score"], []
    for row, score in treated["score"].items():
        rows += [row, (controls - score).abs().idxmin()]
        controls = controls.drop(rows[-1])
    return frame.loc[rows].assign(pair=np.arange(len(rows)) // 2)


def smoking() -> tuple[gerbil.Imputations, dict[str, gerbil.MIResults]]:
    data = table("causaldata/nhefs")[["qsmk", "wt82_71", *CONFOUNDERS]]
    scored = gerbil.impute(data, rng=1).assign(score=propensity)
    weighted = scored.assign(ipw="qsmk / score + (1 - qsmk) / (1 - score)")
    matched, by_weights = scored.map(nearest_pairs), gerbil.SurveyDesign(weights="ipw")
    tables = {
        "before": scored.describe(CONFOUNDERS, "qsmk"),
        "weighted": weighted.describe(CONFOUNDERS, "qsmk", design=by_weights),
        "matched": matched.describe(CONFOUNDERS, "qsmk"),
    }
    balance = {
        k: own.to_frame()["Overall"].xs(("", "smd"), level=[1, 2]) for k, own in tables.items()
    }
    show("Standardised differences", pd.DataFrame(balance))
    fits = {
        "weighted": weighted.fit("wt82_71 ~ qsmk", design=by_weights),
        "matched": matched.fit("wt82_71 ~ qsmk", design=gerbil.SurveyDesign(clusters="pair")),
    }
    print(gerbil.summary_col([*fits.values()], [*fits]))
    return scored.drop(columns="score"), fits


def against_r(imputed: gerbil.Imputations, fits: dict[str, gerbil.MIResults]) -> None:
    """R computes the scores, weights and matches afresh, from the exported imputations."""
    with tempfile.TemporaryDirectory() as folder:
        imputed.export(path := Path(folder, "long.csv"))
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", script, path, *fits], check=True, capture_output=True)
        theirs = pd.read_csv(path)
    ours = pd.concat({name: fit.to_frame() for name, fit in fits.items()})[list(theirs)]
    gaps = (ours / theirs.to_numpy() - 1).abs().groupby(level=0, sort=False).max()
    print(
        f"\nThe largest relative difference from R\n{gaps.to_string(float_format='{:.1e}'.format)}"
    )


def memory(rows: int = 1_000_000, m: int = 20) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((rows, 5)), columns=list("abcde"))
    imputed = gerbil.impute(data.mask(rng.random(data.shape) < [0.1, 0.1, 0, 0, 0]), m=m, rng=1)
    varying = imputed.summary()["missing"].sum() * 0.95  # less the rows that miss both
    changes = {
        "assign, from imputed columns": (
            lambda: imputed.assign(z="a + b"),
            8 * (rows + m * varying),
        ),
        "assign, from complete ones": (lambda: imputed.assign(z=lambda d: d.c * 2), 8 * rows),
        "query, at a byte a row": (lambda: imputed.query("a > 0"), m * rows),
    }
    found = {}
    for name, (change, size) in changes.items():
        began = time.perf_counter()
        tracemalloc.start()
        kept = change()
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        found[name] = {"new cells, MB": size / 1e6, "kept": held / 1e6, "peak": peak / 1e6}
        found[name] |= {"kept over new": held / size, "seconds": time.perf_counter() - began}
        del kept
    return pd.DataFrame(found).T


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("part", choices=["nhanes", "smoking", "memory"])
    options.add_argument("--nhanes", type=Path, help="as in survey_files.py")
    arguments = options.parse_args()
    warnings.simplefilter("default", gerbil.GerbilWarning)
    if arguments.part == "memory":
        summarise("change", memory()[["kept over new", "seconds"]].T)
    else:
        against_r(*(smoking() if arguments.part == "smoking" else depression(arguments.nhanes)))
