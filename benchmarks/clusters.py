"""Clustered rows: bias on real tables, coverage in simulations, and time beside R's jomo.

Real tables give samples of whole clusters, with about 30% of some columns deleted and m = 5. A
term's bias is its mean error against the complete sample's fit, over its mean standard error.
"""

import functools
import itertools
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from clustered_tables import FORMULA, SLOPES, STUDIES, Study, deleted, simulated, speed_table
from peers import installed
from replication import impute, parser, replicate, show, summarise
from speed import floor_seconds, seconds
from threadpoolctl import threadpool_limits

import gerbil

METHODS = ["gerbil", "flat", "complete cases", "jomo"]


def by_jomo(
    table: pd.DataFrame, cluster: str, m: int, cycles: int = 1000
) -> tuple[list[pd.DataFrame], float]:
    """Its imputations, and their seconds. `cycles` are its burn-in and its spacing."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "table.csv"), index=False)
        script = Path(__file__).with_name("jomo.R")
        command = ["Rscript", script, path, cluster, str(m), str(cycles)]
        done = subprocess.run(command, capture_output=True, check=True)
        frames = [own for _, own in pd.read_csv(path).groupby("Imputation")]
    return frames, float(done.stdout.split()[-1])


def pooled(frames: list[pd.DataFrame], formula: str, groups: list[str]) -> pd.DataFrame:
    keyed = [
        frame.assign(**{".imp": k, ".id": np.arange(len(frame))})
        for k, frame in enumerate(frames * (1 + (len(frames) == 1)), 1)
    ]
    fit = gerbil.Imputations.from_long(pd.concat(keyed)).fit(formula, "mixed", groups=groups)
    return pd.concat([fit.to_frame(), fit.variance_components()])


def analysed(study: Study, frames: list[pd.DataFrame]) -> pd.DataFrame:
    means = (frame.groupby(study.clusters)[study.averaged].transform("mean") for frame in frames)
    frames = [frame.assign(cluster_mean=own) for frame, own in zip(frames, means, strict=True)]
    formula = f"{study.outcome} ~ {' + '.join(study.terms)} + cluster_mean"
    return pooled(frames, formula, study.clusters)


def one_real(name: str, method: str, seed: int) -> pd.DataFrame:
    study, rng = STUDIES[name], np.random.default_rng(seed)
    whole, outer, inner = study.table(), study.clusters[0], study.clusters[-1]
    whole = whole[whole[outer].isin(rng.choice(whole[outer].unique(), study.sampled, False))]
    table = deleted(whole, study.deleted, study.driver, inner, rng)
    if method == "complete cases":
        frames = [table.dropna()]
    elif method == "jomo":  # which has two levels
        frames = by_jomo(table.drop(columns=study.clusters[:-1]), inner, 5, 200)[0]
        frames = [frame.assign(**{outer: table[outer].to_numpy()}) for frame in frames]
    else:
        flat = gerbil.Spec(clusters=[], ignore=study.clusters)
        spec = flat if method == "flat" else gerbil.Spec(clusters=study.clusters)
        frames = list(impute(table, spec, 5, "gibbs", seed))
    found = analysed(study, frames)
    return found.assign(error=found["estimate"] - analysed(study, [whole])["estimate"])


def real(name: str, methods: list[str], replications: int, jobs: int) -> pd.DataFrame:
    biases = {}
    for method in methods:
        count = max(replications // 5, 2) if method == "jomo" else replications
        results = replicate(functools.partial(one_real, name, method), range(count), jobs)
        terms = pd.concat(results).groupby(level=0, sort=False)
        biases[method] = terms["error"].mean() / terms["std_error"].mean()
        if method == "gerbil":
            biases["its Monte Carlo error"] = terms["error"].sem() / terms["std_error"].mean()
    return pd.DataFrame(biases)


def one_simulated(count: int, size: int, icc: float, seed: int) -> pd.Series:
    rng = np.random.default_rng([seed, count, size])
    table = deleted(simulated(rng, count, size, icc), ["y", "x", "b", "w"], "z", "id", rng, -1.5)
    imputed = impute(table, gerbil.Spec(clusters="id"), 10, "gibbs", seed)
    fit = imputed.fit(FORMULA, "mixed", groups="id")
    found = pd.concat([fit.to_frame(), fit.variance_components()])
    truth = pd.Series(SLOPES | {"id": icc, "residual": 1 - icc, "ICC of id": icc})
    return (found["lower"] <= truth) & (truth <= found["upper"])


def coverage(replications: int, jobs: int) -> pd.DataFrame:
    rows = {}
    for case in itertools.product((30, 200), (2, 5, 30), (0.05, 0.5)):
        covered = replicate(functools.partial(one_simulated, *case), range(replications), jobs)
        rows[case] = 100 * pd.DataFrame(covered).mean()
        print(case, rows[case].round(1).tolist(), flush=True)
    table = pd.DataFrame(rows).T.rename_axis(["clusters", "rows", "ICC"])
    return table.assign(mean=table.mean(axis=1))


def times(with_jomo: bool) -> pd.DataFrame:
    rng, rows = np.random.default_rng(1), {}
    with threadpool_limits(1):
        floor = floor_seconds()
    tables = {"30,000 by 10": (speed_table(rng), ["id"])}
    tables["20,000 pairs"] = speed_table(rng, 40_000, 20_000), ["id"]
    for name, own in STUDIES.items():
        tables[name] = (
            deleted(own.table(), own.deleted, own.driver, own.clusters[-1], rng),
            own.clusters,
        )
    for name, (table, clusters) in tables.items():
        specs = gerbil.Spec(clusters=clusters), gerbil.Spec(clusters=[], ignore=clusters)
        ours, flat = (
            seconds(functools.partial(impute, table, own, 20, "gibbs", 1)) for own in specs
        )
        rows[name] = {"seconds": ours, "floors": ours / floor, "over flat": ours / flat}
        if with_jomo and name in STUDIES:
            # Its defaults are 1,000 cycles of burn-in and 1,000 between imputations.
            theirs = by_jomo(table.drop(columns=clusters[:-1]), clusters[-1], 2, 100)[1] * 10 * 10
            rows[name]["times faster than jomo"] = theirs / ours
    return pd.DataFrame(rows).T


def main() -> None:
    options = parser(__doc__, 40)
    options.add_argument("part", choices=["real", "coverage", "time"])
    options.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    options.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    arguments = options.parse_args()
    warnings.simplefilter("ignore")
    methods = [own for own in arguments.methods if own != "jomo" or installed("jomo")]
    if arguments.part == "real":
        worst = {}
        for name in arguments.only:
            show(name, found := real(name, methods, arguments.replications, arguments.jobs), 2)
            worst[name] = found[methods].abs().max()
        summarise("worst bias", pd.DataFrame(worst))
    elif arguments.part == "coverage":
        show("Coverage", found := coverage(arguments.replications, arguments.jobs), 1)
        by_size = found.drop(columns="mean").stack().groupby(["clusters", "rows"])
        summarise("clusters, and rows in each", by_size.agg(coverage="mean", lowest="min").T, 1)
    else:
        show("One core, and m = 20", found := times("jomo" in methods), 2)
        summarise(
            "over the tables", found.drop(columns="floors").agg(["min", "median", "max"]).T, 1
        )


if __name__ == "__main__":
    main()
