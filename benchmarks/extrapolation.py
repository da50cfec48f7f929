"""Bias where the missing rows lie beyond the donors' range, for each kind of column.

There are 2,000 rows, and m = 5. y is made from 0.8 x + 0.6 e, where e has a step in two other
columns, so that donors finish it. Its log odds of being missing are 3 x - 1, or it is missing
wherever x > 0.5. Bias is against the complete sample, in standard errors and as a share.
"""

import functools

import numpy as np
import pandas as pd
from deletion import as_imputed
from replication import impute, parser, replicate, show, summarise
from scipy import special

ROWS, M = 2000, 5
KINDS = {
    "unbounded": lambda y, rng: y,
    "skewed": lambda y, rng: np.exp(0.5 * y),
    "heaped": lambda y, rng: np.where(rng.random(ROWS) < 0.5, y.round(), y.round(1)),
    "score": lambda y, rng: (50 + 22 * y).round().clip(0, 100),
    "ordinal": lambda y, rng: np.digitize(y, [-1.2, -0.4, 0.4, 1.2]) * 1.0,
    "binary": lambda y, rng: (y > 0.5) * 1.0,
    "count": lambda y, rng: rng.poisson(np.exp(0.5 + 0.6 * y)) * 1.0,
    "semicontinuous": lambda y, rng: (y + 0.5).clip(0),
}
BLANKS = {"steep": lambda x: special.expit(3 * x - 1), "cut off": lambda x: x > 0.5}


def tables(kind: str, blanks: str, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    rng = np.random.default_rng(seed)
    x, a, b, e = rng.standard_normal((4, ROWS))
    y = 0.8 * x + 0.3 * np.sign(a * b) + 0.52 * e
    whole = pd.DataFrame({"y": KINDS[kind](y, rng), "x": x, "a": a, "b": b})
    return whole, whole.assign(y=whole["y"].mask(rng.random(ROWS) < BLANKS[blanks](x)))


def one(method: str, case: tuple[str, str, int]) -> dict[str, object]:
    whole, table = tables(*case)
    imputed = impute(table, None, M, method, case[2])
    fit, truth = imputed.fit("y ~ x"), as_imputed(whole).fit("y ~ x").params["x"]
    found = {"error": fit.params["x"] - truth, "std_error": fit.bse["x"], "truth": truth}
    donors = "donor" in imputed.plan.loc["y", "model"]
    return found | {"kind": case[0], "blanks": case[1], "by donors": donors}


if __name__ == "__main__":
    options = parser(__doc__, 20)
    options.add_argument("--methods", nargs="+", default=["gibbs", "hotdeck"])
    arguments = options.parse_args()
    cases = [(k, b, seed) for k in KINDS for b in BLANKS for seed in range(arguments.replications)]
    biases = {}
    for method in arguments.methods:
        runs = pd.DataFrame(replicate(functools.partial(one, method), cases, arguments.jobs))
        means = runs.groupby(["kind", "blanks"], sort=False).mean()
        bias = {
            "bias": means["error"] / means["std_error"],
            "share": means["error"] / means["truth"],
        }
        table = pd.DataFrame(bias).join(means["by donors"]).unstack(sort=False)
        show(f"{method}: the slope of y on x", table, 2)
        biases[method] = table["bias"].T
    summarise("method and blanks", pd.concat(biases))
