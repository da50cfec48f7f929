"""Robbins' simulation: coverage and rMSE of 66 parameters, beside the paper's.

The parameters are 8 means, and the 58 coefficients of each variable's regression on the others.
The paper's figures are from the 2020 preprint.
"""

import functools

import numpy as np
import pandas as pd
from designs import SIX_TYPES, delete_six, six_variables
from replication import (
    impute,
    least_squares,
    parser,
    published,
    replicate,
    show,
    stacked,
    summarise,
)

import gerbil

M = 40
METHODS = {"defaults": gerbil.Gibbs(), "as printed": gerbil.Gibbs(as_printed=True)}
GROUPS = {"means": 8, "X1": 18, "X2": 8, "X3": 8, "X4": 8, "X5": 8, "X6": 8}
PAPER = published("robbins")


def logistic(
    y: np.ndarray, x: np.ndarray, start: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Multinomial, with a column of y for each level but the first. Faster than statsmodels'."""
    k, d = y.shape[1], x.shape[1]
    beta = np.zeros(k * d) if start is None else start
    while True:
        odds = np.exp(x @ beta.reshape(k, d).T)
        chances = odds / (1 + odds.sum(axis=1, keepdims=True))
        scaled = np.hstack([x * chances[:, [j]] for j in range(k)])
        information = (
            np.kron(np.eye(k), np.ones((d, d))) * np.tile(x.T @ scaled, (k, 1)) - scaled.T @ scaled
        )
        step = np.linalg.solve(information, ((y - chances).T @ x).ravel())
        beta = beta + step
        if np.abs(step).max() < 0.01:
            return beta, np.linalg.inv(information).diagonal()


def estimates(table: np.ndarray, starts: dict[int, np.ndarray]) -> np.ndarray:
    """The 66 estimates, and their variances."""
    levels = table[:, :1] == np.arange(1, 5)
    averaged = np.c_[levels, table[:, 2:]]
    parts = [(averaged.mean(axis=0), averaged.var(axis=0, ddof=1) / len(table))]
    x = np.c_[np.ones(len(table)), levels[:, 1:], table[:, 1:]]
    for own in ([1, 2, 3], [4], [5], [6], [7], [8]):
        y, others = x[:, own], np.delete(x, own, axis=1)
        if own[0] in (4, 5, 7):
            beta, covariance = least_squares(y[:, 0], others)
            parts.append((beta, covariance.diagonal()))
        else:
            parts.append(logistic(y, others, starts.get(own[0])))
            starts[own[0]] = parts[-1][0]
    return np.hstack(parts)


def truth() -> np.ndarray:
    tables = (six_variables(np.random.default_rng([1, k]), 500_000) for k in range(8))
    return np.mean([estimates(table.to_numpy(), {})[0] for table in tables], axis=0)


def one(mechanism: str, method: str, seed: int) -> np.ndarray:
    rng, starts = np.random.default_rng(seed), {}
    data = delete_six(six_variables(rng), mechanism, rng)
    tables = stacked(impute(data, SIX_TYPES, M, METHODS[method], seed))
    both = np.array([estimates(table, starts) for table in tables])
    pooled = gerbil.pool(both[:, 0], both[:, 1], df_complete=len(data) - 8)
    return np.c_[pooled.params, pooled.conf_int()]


def main() -> None:
    options = parser(__doc__, 500)
    options.add_argument("--mechanisms", nargs="+", default=["MCAR", "MAR", "NMAR"])
    options.add_argument("--methods", nargs="+", default=list(METHODS))
    arguments, true, overall = options.parse_args(), truth(), {}
    groups = pd.Series(np.repeat(list(GROUPS), list(GROUPS.values())), name="parameters")
    for mechanism in arguments.mechanisms:
        paper = PAPER[PAPER["mechanism"] == mechanism].reset_index()[["coverage", "rmse"]]
        figures = {"paper": paper}
        for method in arguments.methods:
            run = functools.partial(one, mechanism, method)
            found, low, high = np.array(
                replicate(run, range(arguments.replications), arguments.jobs)
            ).T
            covered = (true >= low.T) & (true <= high.T)
            figures[method] = pd.DataFrame(
                {
                    "coverage": covered.mean(axis=0),
                    "rmse": np.sqrt(np.mean((found.T - true) ** 2, axis=0)),
                }
            )
        show(mechanism, pd.concat(figures, axis=1).groupby(groups, sort=False).mean(), 4)
        for name, own in figures.items():
            overall[mechanism, name] = {
                "mean coverage": own["coverage"].mean(),
                "lowest coverage": own["coverage"].min(),
                "mean rMSE": own["rmse"].mean(),
                "rMSE over the paper's": (own["rmse"] / paper["rmse"]).mean(),
            }
    summarise("missing, and sampler", pd.DataFrame(overall), 3)


if __name__ == "__main__":
    main()
