"""Features together: bias and coverage against known truth, and their cost in a wide table.

A term's bias is its mean error against the whole sample's fit, over its mean standard error. Its
coverage is of the fit to a sample 200 times as large, and is also given for the whole sample's own
intervals. m is 10.
"""

import functools
import itertools
import multiprocessing
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from combined_tables import FEATURES, broken_rows, formula, spec_of, tables
from deletion import as_imputed
from multilevel_designs import DESIGNS
from peers import installed, peak_memory
from replication import impute, parser, replicate, show, summarise, worst_terms

import gerbil

M, LARGER, WHOLE = 10, 200, " if whole"
ALL_BUT_TRIAL = tuple(feature for feature in FEATURES if feature != "trial")
CASES = {"+".join(case): case for case in (*itertools.combinations(FEATURES, 2), ALL_BUT_TRIAL)}
JOMO_CASES = ["clusters+analysis", "clusters+constraints"]
Features = tuple[str, ...]


def estimates(imputed: gerbil.Imputations, features: Features) -> pd.DataFrame:
    if "clusters" in features:
        fit = imputed.fit(formula(features), "mixed", groups="site")
        return pd.concat([fit.to_frame(), fit.variance_components()])

    def log_variance(frame: pd.DataFrame) -> tuple[pd.Series, list[float]]:
        squares = np.square(smf.ols(formula(features), frame).fit().resid)
        return pd.Series({"log residual": np.log(squares.mean())}), [2 / len(frame)]

    return pd.concat(
        [imputed.fit(formula(features)).to_frame(), imputed.analyze(log_variance).to_frame()]
    )


def by_jomo(table: pd.DataFrame, features: Features) -> gerbil.Imputations:
    """Told the analysis. It knows no rule, so it gets the analysed columns, and totals follow."""
    with tempfile.TemporaryDirectory() as folder:
        table[["y", "x", "w", "z", "site"]].to_csv(path := Path(folder, "table.csv"), index=False)
        script, model = Path(__file__).with_name("jomo_lmer.R"), f"{formula(features)} + (1 | site)"
        subprocess.run(["Rscript", script, path, model, str(M)], capture_output=True, check=True)
        long = pd.read_csv(path)
    rules = table.drop(columns=long.columns, errors="ignore").iloc[long[".id"] - 1]
    long = long.join(rules.reset_index(drop=True))
    return gerbil.Imputations.from_long(long.fillna({"total": long["x"] + long["w"]}))


def one_pair(features: Features, peer: bool, seed: int) -> pd.DataFrame:
    whole, table = tables(features, seed)
    imputed = (
        by_jomo(table, features) if peer else impute(table, spec_of(features), M, "gibbs", seed)
    )
    found = estimates(imputed, features).join(
        estimates(as_imputed(whole), features).add_suffix(WHOLE)
    )
    return found.assign(broken=sum(map(broken_rows, imputed)))


def truth_of_pair(features: Features) -> pd.Series:
    narrow = tuple(feature for feature in features if feature != "width")
    return estimates(as_imputed(tables(narrow, 10**6, 1000 * LARGER)[0]), narrow)["estimate"]


def one_design(name: str, seed: int) -> pd.DataFrame:
    design = DESIGNS[name]
    whole, table = design.tables(np.random.default_rng(seed), 1)
    found = design.estimates(impute(table, design.spec, M, "gibbs", seed))
    return found.join(design.estimates(as_imputed(whole)).add_suffix(WHOLE)).assign(broken=0)


def summary(results: Iterable[pd.DataFrame], truth: pd.Series) -> pd.DataFrame:
    fits = pd.concat(results)
    target = truth.reindex(fits.index).to_numpy()
    fits["error"] = fits["estimate"] - fits[f"estimate{WHOLE}"]
    for of in ("", WHOLE):
        fits[f"coverage{of}"] = 100.0 * (
            (fits[f"lower{of}"] <= target) & (target <= fits[f"upper{of}"])
        )
    terms = fits.groupby(level=0, sort=False)
    scale, shares = terms["std_error"].mean(), terms[["coverage", f"coverage{WHOLE}"]].mean()
    bias = {"bias": terms["error"].mean() / scale, "its error": terms["error"].sem() / scale}
    return pd.DataFrame(bias).join(shares).assign(broken=terms["broken"].sum())


def report(
    name: str, one: Callable[[int], pd.DataFrame], truth: pd.Series, count: int, jobs: int
) -> pd.DataFrame:
    table = summary(replicate(one, range(count), jobs), truth)
    show(f"{name}: {count} samples, mean coverage {table['coverage'].mean():.1f}", table, 2)
    return table


def timed(features: Features, seed: int) -> dict[str, float]:
    """The same table is imputed with its clusters and its product, or with neither."""
    table = tables(("width", "clusters", "analysis"), 0, 3000, size=30)[1]
    table = table if "clusters" in features else table.drop(columns="site")
    began = time.perf_counter()
    gerbil.impute(table, spec_of(features), rng=seed, progress=False)
    return {"seconds": time.perf_counter() - began, "GB": peak_memory() / 1e9}


def times() -> pd.DataFrame:
    cases, rows = {"neither": ("width",), "both": ("width", "clusters", "analysis")}, {}
    context = multiprocessing.get_context("spawn")
    for seed, (name, features) in itertools.product((1, 2, 3), cases.items()):
        with ProcessPoolExecutor(1, context) as pool:
            rows[name, seed] = pool.submit(timed, features, seed).result()
    return pd.DataFrame(rows).T.sort_index()


def main() -> None:
    options = parser(__doc__, 200)
    options.add_argument("part", choices=["pairs", "wide", "jomo", "designs", "time"])
    options.add_argument("--only", nargs="+", choices=[*CASES, *DESIGNS])
    arguments = options.parse_args()
    size, found = (arguments.replications, arguments.jobs), {}
    if arguments.part == "time":
        show("3,000 rows by 300 columns in 100 clusters, with m = 20", runs := times(), 2)
        summarise("declared", runs.groupby(level=0).max(), [0, 2])
        return
    if arguments.part == "designs":
        for name in arguments.only or DESIGNS:
            design = DESIGNS[name]
            whole = design.tables(np.random.default_rng(10**6), LARGER // 4)[0]
            truth = design.estimates(as_imputed(whole))["estimate"]
            found[name] = report(name, functools.partial(one_design, name), truth, *size)
    else:
        peer = arguments.part == "jomo"
        if peer and not installed("jomo"):
            raise SystemExit("This needs R's jomo.")
        wide = arguments.part == "wide"
        usual = [name for name, case in CASES.items() if ("width" in case) == wide]
        for name in arguments.only or (JOMO_CASES if peer else usual):
            one = functools.partial(one_pair, CASES[name], peer)
            found[name] = report(name, one, truth_of_pair(CASES[name]), *size)
    figures = worst_terms(found)
    if arguments.part in ("pairs", "wide"):
        figures.loc["broken rows"] = [own["broken"].max() for own in found.values()]
    summarise("features", figures.rename(columns=lambda name: name.replace("+", ", ")), 0)


if __name__ == "__main__":
    main()
