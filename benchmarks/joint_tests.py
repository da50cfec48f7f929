"""How often D1, D2 and D3 reject a true null at the 5% level.

Three idle predictors are tested in 300 rows, with 20% of every column missing and m = 20.
"""

import numpy as np
import pandas as pd
from replication import impute, parser, replicate, summarise

METHODS = ["D1", "D2", "D3"]


def one(seed: int) -> list[float]:
    rng, n = np.random.default_rng(seed), 300
    full = pd.DataFrame(
        rng.standard_normal((n, 4)) + 0.5 * rng.standard_normal((n, 1)), columns=list("xabc")
    )
    full["y"] = 0.5 * full["x"] + rng.standard_normal(n)
    imputed = impute(full.mask(rng.random(full.shape) < 0.2), None, 20, "gibbs", seed)
    larger, smaller = imputed.fit("y ~ x + a + b + c"), imputed.fit("y ~ x")
    return [larger.compare(smaller, method).pvalue for method in METHODS]


if __name__ == "__main__":
    arguments = parser(__doc__, 1000).parse_args()
    p_values = pd.DataFrame(
        replicate(one, range(arguments.replications), arguments.jobs), columns=METHODS
    )
    summarise("test", (100 * (p_values < 0.05).mean()).to_frame("percent").T, 1)
