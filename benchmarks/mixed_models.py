"""A pooled logistic mixed model: its time beside R's glmer on each imputation.

y has log odds -0.5 + x + 0.5 z + 0.5 w + u, where w and u are of the clusters and u has a variance
of 1. A fifth of x is missing at random given z, and the model is declared.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from replication import impute, show, summarise
from scipy import special
from threadpoolctl import threadpool_limits

import gerbil

FORMULA = "y ~ x + z + w + (1 | id)"
GLMER = """
arguments <- commandArgs(TRUE)
suppressMessages(library(lme4))
sets <- split(long <- read.csv(arguments[1]), long$.imp)
fit <- function(data) glmer(as.formula(arguments[2]), data, binomial)
seconds <- sum(system.time(fits <- lapply(sets, fit))[1:2])
cat(seconds, rowMeans(sapply(fits, fixef)))
"""


def imputed(seed: int, rows: int, m: int) -> gerbil.Imputations:
    rng, group = np.random.default_rng(seed), np.arange(rows) // 10
    (x, z), (w, u) = rng.standard_normal((2, rows)), rng.standard_normal((2, rows // 10))[:, group]
    y = 1 * (-0.5 + x + 0.5 * z + 0.5 * w + u + rng.logistic(size=rows) > 0)
    x[rng.random(rows) < special.expit(0.7 * z - 1.5)] = np.nan
    table = pd.DataFrame({"y": y, "x": x, "z": z, "w": w, "id": group})
    return impute(table, gerbil.Spec(analysis=gerbil.Analysis(FORMULA, "logit")), m, "gibbs", seed)


def times() -> pd.DataFrame:
    """CPU seconds on one core. glmer has its default, which is Laplace's method."""
    imputations, rows = imputed(0, 5000, 20), {}
    for name, options in {"quadrature": {}, "Laplace": {"laplace": True}}.items():
        with threadpool_limits(1):
            began = time.process_time()
            fit = imputations.fit(n_jobs=1, **options)
        rows[name] = [time.process_time() - began, *fit.params]
    with tempfile.TemporaryDirectory() as folder:
        imputations.long(False).to_csv(path := Path(folder, "long.csv"), index=False)
        done = subprocess.run(
            ["Rscript", "-e", GLMER, path, FORMULA], check=True, capture_output=True
        )
    rows["glmer"] = list(map(float, done.stdout.split()))
    return pd.DataFrame(rows, ["seconds", *fit.params.index]).T


if __name__ == "__main__":
    show("5,000 rows in 500 clusters, with m = 20", found := times(), 4)
    summarise("method", found[["seconds"]].T)
