"""Bias, coverage and time under each kind of constraint, and rules found where there are none.

Each sample has 600 rows and m = 10. The designs are in ruled_tables.py.
"""

import functools
import warnings

import numpy as np
import pandas as pd
from replication import impute, parser, replicate, show, summarise, worst_terms
from ruled_tables import DESIGNS, Design, lawless
from speed import seconds
from variable_types import statistics

import gerbil
from gerbil.plan import make_plan


def analysis(design: Design, table: pd.DataFrame) -> tuple[list[float], list[float]]:
    """The measure's mean, its slope on x, and an incomplete column's slope on it."""
    measure = design.measure(table).astype(float)
    estimates, variances = statistics(pd.DataFrame({"x": table["x"], "y": measure}))
    outer = statistics(pd.DataFrame({"x": measure, "y": table["other0"]}))
    return [*estimates, outer[0][1]], [*variances, outer[1][1]]


def with_others(
    design: Design, table: pd.DataFrame, count: int, rng: np.random.Generator
) -> pd.DataFrame:
    """With incomplete columns that are in no rule, and are linked to the measure."""
    usual = design.measure(design.complete(np.random.default_rng(0), 2000)).astype(float)
    scores = (design.measure(table).astype(float) - usual.mean()) / usual.std()
    links = np.outer(scores, 0.6 / np.arange(1, count + 1))
    others = pd.DataFrame(links + rng.standard_normal(links.shape)).add_prefix("other")
    return table.join(others)


def one(kind: str, method: str, seed: int) -> np.ndarray:
    design, rng = DESIGNS[kind], np.random.default_rng([seed, len(kind)])
    whole = with_others(design, design.complete(rng, 600), 1, rng)
    spec = gerbil.Spec(constraints=design.declared)
    imputed = impute(design.deleted(whole, rng), spec, 10, method, seed)
    pooled = imputed.analyze(functools.partial(analysis, design))
    broken = np.full(3, not all(design.obeys(table).all() for table in imputed))
    return np.c_[
        pooled.params - analysis(design, whole)[0], pooled.bse, pooled.conf_int(), broken
    ].T


def accuracy(kind: str, method: str, replications: int, jobs: int) -> pd.DataFrame:
    design, rng = DESIGNS[kind], np.random.default_rng(0)
    population = with_others(design, design.complete(rng, 3_000_000), 1, rng)
    truth = np.array(analysis(design, population)[0])
    results = replicate(functools.partial(one, kind, method), range(replications), jobs)
    errors, spreads, low, high, broken = np.array(results).swapaxes(0, 1)
    figures = {
        "bias": errors.mean(axis=0) / spreads.mean(axis=0),
        "its Monte Carlo error": errors.std(axis=0) / spreads.mean(axis=0) / np.sqrt(len(errors)),
        "coverage": 100 * ((low <= truth) & (truth <= high)).mean(axis=0),
        "samples with a broken row": broken.sum(axis=0),
    }
    return pd.DataFrame(figures, ["mean", "slope on x", "as a predictor"])


def false_rules(seed: int) -> list[str]:
    plan = make_plan(lawless(np.random.default_rng(seed)), gerbil.Spec())
    return [f"{plan.n} rows: {rule.text}" for rule in plan.constraints]


def slowdown(kind: str, added: str, n: int, others: int, telling: bool) -> float:
    """Against the same table without the column that the others fix.

    It is blank wherever an input is, unless it is `telling`, and then has blanks of its own.
    """
    design, rng = DESIGNS[kind], np.random.default_rng(1)
    whole = with_others(design, design.complete(rng, n), others, rng)
    table = design.deleted(whole, rng)
    if not telling:
        inputs = [name for (name,) in design.holes if name != added]
        table[added] = whole[added].where(table[inputs].notna().all(axis=1))
    tables = table, table.drop(columns=added)
    return np.divide(
        *(seconds(functools.partial(impute, t, None, 20, "gibbs", 1), 3) for t in tables)
    )


def main() -> None:
    options = parser(__doc__, 500)
    options.add_argument("--only", nargs="*", choices=DESIGNS, default=list(DESIGNS))
    options.add_argument("--method", default="gibbs")
    arguments = options.parse_args()
    warnings.simplefilter("ignore")
    terms = {}
    for kind in arguments.only:
        terms[kind] = accuracy(kind, arguments.method, arguments.replications, arguments.jobs)
        show(kind, terms[kind], 2)
    figures = worst_terms(terms)
    figures.loc["samples with a broken row"] = [own.iloc[0, -1] for own in terms.values()]
    summarise("rule", figures, 0)
    found = [rules for rules in replicate(false_rules, range(200), arguments.jobs) if rules]
    print(f"\n{len(found)} of 200 tables with no rule got one", *found, sep="\n")
    times = {
        kind + ", telling" * telling: {
            f"{n:,} rows, {others} other columns": slowdown(kind, added, n, others, telling)
            for n in (600, 10_000)
            for others in (0, 12)
        }
        for kind, added in [("total", "total"), ("binned copy", "band")]
        for telling in (False, True)
    }
    show("Time, over that without the added column", pd.DataFrame(times), 2)
    others = {"false rules in 200 tables": len(found)} | pd.DataFrame(times).max().to_dict()
    summarise("", pd.DataFrame(others, ["count, or largest ratio of times"]), [0, 1, 1, 1, 1])


if __name__ == "__main__":
    main()
