"""The bias of a gate whose child is often answered where the gate itself is missing.

There are 6,000 rows, and m = 10. The gate is a probit in a complete x, and a quarter of it is
missing at random given x. So is its child, whose log odds of a blank have a slope of 0 or 0.7 on x.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from replication import impute, parser, replicate, summarise

import gerbil

SPEC = gerbil.Spec(asked_if={"hours": "works == 1"})


def one(case: tuple[float, int]) -> pd.Series:
    (slope, seed), n = case, 6000
    rng = np.random.default_rng(seed)
    x, u, v = rng.standard_normal((3, n))
    works = pd.Series((x + u > -0.5) * 1.0)
    hours = pd.Series(x + v).where(works == 1).mask(rng.logistic(size=n) < slope * x - 1.2)
    data = pd.DataFrame(
        {"x": x, "works": works.mask(rng.logistic(size=n) < 0.7 * x - 1.2), "hours": hours}
    )
    fit = impute(data, SPEC, 10, "gibbs", seed).fit("works ~ x", "probit")
    complete = sm.Probit(works.to_numpy(), sm.add_constant(x)).fit(disp=False)
    return (fit.params - complete.params) / fit.bse


if __name__ == "__main__":
    arguments = parser(__doc__, 40).parse_args()
    rows = {}
    for slope in (0, 0.7):
        cases = [(slope, seed) for seed in range(arguments.replications)]
        biases = pd.DataFrame(replicate(one, cases, arguments.jobs))
        rows[slope] = {**biases.mean(), "Monte Carlo error": biases.sem().max()}
    summarise("log odds of a blank child, for each unit of x", pd.DataFrame(rows).T)
