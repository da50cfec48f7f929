"""How often each diagnostic fires on a right model.

Each sample has 1,000 rows from a latent normal model. A quarter of each of four columns is missing,
at random given a fifth.
"""

import numpy as np
import pandas as pd
from replication import impute, parser, replicate, summarise
from scipy import special

import gerbil


def right_model(seed: int, m: int = 20) -> gerbil.Imputations:
    rng, n = np.random.default_rng(seed), 1000
    x, *z = np.sqrt(0.4) * rng.standard_normal(n) + np.sqrt(0.6) * rng.standard_normal((5, n))
    full = pd.DataFrame(
        {
            "normal": z[0],
            "skewed": np.exp(z[1]),
            "binary": (z[2] > 0.5) * 1.0,
            "ordinal": np.digitize(z[3], [-1, 0, 0.8]) * 1.0,
        }
    )
    chances = special.expit(-1.3 + np.outer(x, [1, -1, 0.5, -0.5]))
    return impute(full.mask(rng.random((n, 4)) < chances).assign(x=x), None, m, "gibbs", seed)


def one(seed: int) -> dict[str, float]:
    imputed, quiet = right_model(seed), {"n_jobs": 1, "progress": False}
    tables = {
        "one-way fit": imputed.goodness_of_fit(),
        "two-way fit": imputed.goodness_of_fit(2),
        "correlations": imputed.correlations(),
        "posterior predictive": imputed.posterior_predictive(replicates=40, **quiet),
        "over-imputation": imputed.overimpute(**quiet),
    }
    return {name: (table["p_value"] < 0.05).mean() for name, table in tables.items()} | {
        "any convergence check": not imputed.convergence()["converged"].all(),
        "any concern": imputed.concerns()["flagged"].any(),
    }


if __name__ == "__main__":
    arguments = parser(__doc__, 200).parse_args()
    rates = pd.DataFrame(replicate(one, range(arguments.replications), arguments.jobs))
    summarise("check", (100 * rates.mean()).to_frame("percent").T, 1)
