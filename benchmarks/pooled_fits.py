"""The time of pooled fits, against a loop over statsmodels.

The loop is slow, so it is timed on the first few imputations and scaled up to all of them.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from replication import show, summarise
from threadpoolctl import threadpool_limits

import gerbil

M, TERMS = 20, "x1 + x2 + x3 + x4 + smoker + region"
LOOP_SECONDS = 5  # after which the loop's time is scaled up
MODELS: dict[str, tuple[str, dict[str, Any], Callable[[str, pd.DataFrame], Any]]] = {
    "logit": ("ill", {}, lambda f, d: smf.logit(f, d).fit(disp=False)),
    "cox": ("days", {"status": "died"}, lambda f, d: smf.phreg(f, d, status=d["died"]).fit()),
    "mixed": ("score", {"groups": "site"}, lambda f, d: smf.mixedlm(f, d, groups=d["site"]).fit()),
}


def imputations(n: int) -> gerbil.Imputations:
    """Sites of about 30 rows, follow-up in whole days, and a fifth of each predictor missing."""
    rng = np.random.default_rng(n)
    x = rng.standard_normal((n, 4)) + 0.5 * rng.standard_normal((n, 1))
    table = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4"])
    table["smoker"] = np.where(x[:, 0] + rng.logistic(size=n) > 0.5, "yes", "no")
    table["region"] = rng.choice(["north", "south", "east", "west"], n)
    index = x @ [0.4, -0.3, 0.2, 0] + 0.5 * (table["smoker"] == "yes").to_numpy()
    site, event = rng.integers(n // 30, size=n), rng.exponential(1000 / np.exp(index))
    end = rng.uniform(200, 2000, n)
    table = table.mask(rng.random(table.shape) < 0.2).assign(
        ill=(index + rng.logistic(size=n) > 1).astype(int),
        days=np.ceil(np.minimum(event, end)),
        died=(event < end).astype(int),
        score=index + rng.normal(0, 0.5, n // 30)[site] + rng.standard_normal(n),
        site=site,
    )
    spec = gerbil.Spec(ignore=["site"], clusters=[])
    return gerbil.impute(table, spec, M, method="hotdeck", rng=1, progress=False)


def compare(imputed: gerbil.Imputations, model: str) -> dict[str, float]:
    outcome, options, by_hand = MODELS[model]
    formula = f"{outcome} ~ {TERMS}"

    def pooled(clock: Callable[[], float], n_jobs: int) -> float:
        start = clock()
        imputed.fit(formula, model, n_jobs=n_jobs, **options)
        return clock() - start

    by_hand(formula, imputed[0].head(1000))  # so that its imports are not timed
    alone = min(pooled(time.process_time, 1) for _ in range(2))
    threaded, times = pooled(time.perf_counter, -1), []
    for frame in imputed:
        start = time.process_time()
        by_hand(formula, frame)
        times.append(time.process_time() - start)
        if sum(times) > LOOP_SECONDS:
            break
    loop = M * float(np.median(times))
    return {
        "loop, CPU s": loop,
        "fits timed": len(times),
        "gerbil, CPU s": alone,
        "ratio": loop / alone,
        "every core, wall s": threaded,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[3000, 100_000])
    warnings.simplefilter("ignore")
    ratios = {}
    for n in parser.parse_args().rows:
        imputed = imputations(n)
        with threadpool_limits(1):
            table = pd.DataFrame({model: compare(imputed, model) for model in MODELS}).T
        show(f"{n:,} rows, m = {M}", table)
        ratios[f"{n:,}"] = table["ratio"]
    summarise("rows", pd.DataFrame(ratios).T, 0)


if __name__ == "__main__":
    main()
