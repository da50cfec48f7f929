"""The whole-table audit, beside R's mice and an exact sampler: see gerbil/diagnostics/audit.py.

m is 8. Errors, margins and shrinkage are in standard errors of the complete table's statistics.
mice gets the columns that gerbil models, with labels as factors, and is cut off at a time limit.
"""

import functools
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from audit_tables import SET_ASIDE, WORKED_ON, normal, questionnaire, real
from peers import installed
from replication import impute, parser, replicate, show, summarise
from scipy import stats

import gerbil
from gerbil.diagnostics.audit import KINDS, Statistics, by_kind, hidden_cells
from gerbil.plan import Table, Variable
from gerbil.plan.build import plan_of
from gerbil.plan.codecs import Labels

M, LIMIT = 8, 90
METHODS = {"gerbil": "gibbs", "unmended": gerbil.Gibbs(mend=False), "hotdeck": "hotdeck"}
METHODS["spaced"] = gerbil.Gibbs(chains=M)
MICE = """
arguments <- commandArgs(TRUE)
set.seed(1)
data <- read.csv(arguments[1])
labelled <- startsWith(names(data), "f")
data[labelled] <- lapply(data[labelled], factor)
method <- if (arguments[2] == "cart") "cart"
imputed <- mice::mice(data, m = as.integer(arguments[3]), method = method, printFlag = FALSE)
write.csv(mice::complete(imputed, "long")[names(data)], arguments[1], row.names = FALSE)
"""


def by_mice(variables: list[Variable], masked: Table, method: str) -> list[Table] | None:
    """None if it fails, or passes the limit."""
    names = [f"{'f' if isinstance(v.codec, Labels) else 'x'}{v.index}" for v in variables]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        pd.DataFrame(masked).set_axis(names, axis=1).to_csv(path, index=False)
        try:
            command = ["Rscript", "-e", MICE, path, method, str(M)]
            subprocess.run(command, check=True, capture_output=True, timeout=LIMIT)
        except subprocess.SubprocessError:
            return None
        long = pd.read_csv(path).to_numpy(float)
    return [dict(zip(masked, part.T, strict=True)) for part in np.split(long, M)]


def exactly(masked: Table, rng: np.random.Generator, gap: int = 15) -> Iterator[Table]:
    """Data augmentation for a normal table, under Jeffreys' prior."""
    z = np.array(list(masked.values()))
    blank, n = np.isnan(z), z.shape[1]
    z[blank] = 0
    for iteration in range(-2 * gap, gap * M):
        squares = n * np.cov(z, bias=True)
        precision = stats.wishart.rvs(n - 1, np.linalg.inv(squares), random_state=rng)
        mean = rng.multivariate_normal(z.mean(axis=1), np.linalg.inv(precision) / n)
        for j in np.flatnonzero(blank.any(axis=1)):
            rows = np.flatnonzero(blank[j])
            z[j, rows] -= precision[j] @ (z[:, rows] - mean[:, None]) / precision[j, j]
            z[j, rows] += rng.standard_normal(len(rows)) / np.sqrt(precision[j, j])
        if iteration >= 0 and iteration % gap == gap - 1:
            yield dict(zip(masked, z.copy(), strict=True))


def audited(data: pd.DataFrame, method: str, seed: int) -> pd.DataFrame | None:
    """A row for each statistic."""
    rng = np.random.default_rng(seed)
    variables = [v for v in plan_of(data, None).variables if v.modelled and v.ranges is None]
    hidden = hidden_cells(variables, variables, rng)
    masked = {v.index: v.observed.copy() for v in variables}
    blank = np.zeros(data.shape, bool)
    for index, rows in hidden.items():
        masked[index][rows], blank[rows, index] = np.nan, True
    statistics, began = Statistics(variables, hidden, rng), time.perf_counter()
    if method in METHODS:
        modelled = [v.index for v in variables]
        given = data.mask(blank).iloc[:, modelled]
        given.attrs = data.attrs
        frames = impute(given, None, M, METHODS[method], seed)
        # An observed outlier is taken as the plan took it.
        drawn = ({v.index: v.codec.encode(frame[v.name]) for v in variables} for frame in frames)
        tables = [{k: np.where(blank[:, k], t[k], masked[k]) for k in t} for t in drawn]
    elif method == "exact":
        tables = list(exactly(masked, rng))
    elif (tables := by_mice(variables, masked, method)) is None:
        return None
    seconds = time.perf_counter() - began
    return statistics.compared(tables).assign(seconds=seconds)


def one(paths: dict[str, Path], cache: Path | None, case: tuple[str, str, int]) -> pd.DataFrame:
    name, method, seed = case
    kept = cache / f"{name.replace('/', '.')}.{method}.{seed}.csv" if cache else None
    if kept and method not in METHODS and kept.exists():
        return pd.read_csv(kept)
    data = normal(seed) if name == "normal" else real(name, paths.get(name))
    found = pd.DataFrame(columns=["table"])
    if (compared := audited(data, method, seed)) is not None:
        found = by_kind(compared).assign(seconds=compared["seconds"].max()).reset_index()
        found = found.assign(table=name, method=method, seed=seed)
    if kept:
        found.to_csv(kept, index=False)
    return found


def report(results: pd.DataFrame) -> None:
    runs = results.drop(columns="seed").groupby(["table", "method", "statistic"], sort=False)
    means = runs.mean()
    for measure in ("covered", "error"):
        show(
            measure, means[measure].unstack(["statistic", "method"]).reindex(columns=KINDS, level=0)
        )
    medians = means.groupby(["statistic", "method"]).median()
    show("Medians over the tables", medians)
    errors = means["error"].groupby(["table", "method"]).mean().unstack()
    covered = means["covered"].groupby(["table", "method"]).mean().unstack()
    rows = {}
    for method in results["method"].unique():
        own, both = medians.xs(method, level="method"), errors[["gerbil", method]].dropna()
        rows[method] = {"tables": len(both), **own["covered"].reindex(KINDS)}
        rows[method]["lowest table"] = covered[method].min()
        rows[method]["error"] = errors[method].median()
        rows[method]["shrinkage"] = own["shrinkage"]["correlations"]
        wins = (both.iloc[:, 0] < both.iloc[:, 1]).sum()
        rows[method]["tables where gerbil errs less"] = np.nan if method == "gerbil" else wins
    summarise("method", pd.DataFrame(rows).T, [0, 3, 3, 3, 3, 2, 2, 0])


def neighbours(seed: int) -> pd.DataFrame:
    compared = audited(questionnaire(seed), "gerbil", seed).query("kind == 'correlations'")
    apart = (compared["other"] - compared["column"]).abs()
    pairs = np.select([apart == 1, apart % 5 == 0], ["neighbours", "on one factor"], "others")
    return compared.groupby(pairs)[["covered", "error", "margin", "shrinkage"]].mean()


def main() -> None:
    options = parser(__doc__, 2)
    options.add_argument("part", choices=["normal", "worked-on", "set-aside", "surveys", "wide"])
    options.add_argument("--methods", nargs="+", choices=[*METHODS, "exact", "mice", "cart"])
    options.add_argument("--only", nargs="+", help="tables, as package/name")
    options.add_argument("--cache", type=Path, help="a folder that keeps the peers' results")
    for name in ("ess", "nhanes"):
        options.add_argument(f"--{name}", type=Path, help="as in survey_files.py")
    arguments = options.parse_args()
    if arguments.part == "wide":
        each = replicate(neighbours, range(arguments.replications), arguments.jobs)
        show("Correlations", means := pd.concat(each).groupby(level=0).mean())
        summarise("correlations", means[["covered"]].T, 3)
        return
    paths = {name: path for name in ("ess", "nhanes") if (path := getattr(arguments, name))}
    parts = {"normal": ["normal"], "worked-on": WORKED_ON, "set-aside": SET_ASIDE, "surveys": paths}
    peers = {"normal": ["exact"], "surveys": []}.get(arguments.part, ["mice", "cart"])
    methods, seeds = arguments.methods or ["gerbil", *peers], range(arguments.replications)
    if {"mice", "cart"} & {*methods} and not installed("mice"):
        raise SystemExit("This needs R's mice, with nnet, MASS and rpart.")
    names = arguments.only or parts[arguments.part]
    cases = [(name, method, seed) for seed in seeds for name in names for method in methods]
    found = replicate(functools.partial(one, paths, arguments.cache), cases, arguments.jobs)
    results = pd.concat([part for part in found if len(part)])
    if arguments.part != "normal":
        report(results)
        return
    covered = results.set_index(["seed", "statistic", "method"])["covered"].unstack()
    covered = covered.join(covered.sub(covered[methods[-1]], axis=0).add_suffix(" less the last"))
    show("Share covered", covered.groupby("statistic").agg(["mean", "sem"]).T, 4)
    show("Means", results.groupby(["statistic", "method"])[["error", "margin", "shrinkage"]].mean())
    shares = covered[methods].groupby("statistic").mean().T
    summarise("method", shares.reindex(columns=KINDS), 3)


if __name__ == "__main__":
    main()
