"""The hot deck on the three populations of Judkins, Piesse and Krenzke, beside their tables.

Each sample has 1,000 rows, with cells missing completely at random, and is imputed five times.
"""

import functools

import numpy as np
import pandas as pd
from designs import bivariate_normal, checkerboard, strange_pop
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

ANY = 0
CELLS = {  # (X, Y, Z)
    "1-way": [(1, ANY, ANY), (ANY, ANY, 1), (ANY, 1, ANY), (ANY, 2, ANY)],
    "2-way": [(1, ANY, 1), (1, 1, ANY), (2, ANY, 1), (2, 1, ANY)],
    "3-way": [(1, 1, 1), (1, 2, 1), (2, 1, 1), (2, 2, 1)],
}
POPULATIONS = {
    "strange pop": strange_pop,
    "checkerboard": checkerboard,
    "bivariate normal": bivariate_normal,
}
NAMES = {
    "strange pop": ["E(X)", "E(Y)", "E(Y | middle X)", "E(Y | high X)", "E(Y | X > 0.75)"],
    "checkerboard": [name for name, cells in CELLS.items() for _ in cells],
    "bivariate normal": ["E(X)", "E(Y)", "slope"],
}


def mean(values: np.ndarray) -> tuple[float, float]:
    return values.mean(), values.var(ddof=1) / len(values)


def statistics(population: str, table: np.ndarray) -> np.ndarray:
    """Each statistic's estimate and variance."""
    x, y = table.T[:2]
    if population == "checkerboard":
        cells = np.array([cell for cells in CELLS.values() for cell in cells])[:, None]
        return np.array(
            [mean(inside) for inside in ((table == cells) | (cells == ANY)).all(axis=2)]
        )
    if population == "strange pop":
        ranges = [np.abs(x) <= 0.5, (x > 0.5) & (x <= 0.75), x > 0.75]
        return np.array([mean(x), mean(y), *(mean(y[rows]) for rows in ranges)])
    beta, covariance = least_squares(y, np.c_[np.ones(len(x)), x])
    return np.array([mean(x), mean(y), (beta[1], covariance[1, 1])])


def one(population: str, missing: float, method: int | str, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    full = POPULATIONS[population](rng)
    types = dict.fromkeys("YZ", "categorical") if population == "checkerboard" else {}
    spec, engine = gerbil.Spec(types=types), method
    if isinstance(method, int):
        engine = gerbil.HotDeck(groups=method, max_sweeps=10, bootstrap=False, as_printed=True)
        if population == "strange pop":  # the paper declared these ordered, but not unbounded
            spec = gerbil.Spec(bounds={"X": (-1, 1), "Y": (-8, 8)})
    if method == "complete":
        missing, engine = 0, "hotdeck"
    imputed = impute(full.mask(rng.random(full.shape) < missing), spec, 5, engine, seed)
    both = np.array([statistics(population, table) for table in stacked(imputed)])
    pooled = gerbil.pool(both[..., 0], both[..., 1], rule=imputed.rule)
    return np.c_[pooled.params, pooled.conf_int()].T


def study(
    population: str, missing: float, method: int | str, replications: int, jobs: int
) -> pd.DataFrame:
    large = POPULATIONS[population](np.random.default_rng(0), 4_000_000).to_numpy()
    truth = np.mean([statistics(population, part)[:, 0] for part in np.split(large, 8)], axis=0)
    run = functools.partial(one, population, missing, method)
    found, low, high = np.array(replicate(run, range(replications), jobs)).swapaxes(0, 1)
    table = {
        "bias": found.mean(axis=0) - truth,
        "half_width": (high - low).mean(axis=0) / 2,
        "coverage": 100 * ((low <= truth) & (truth <= high)).mean(axis=0),
    }
    return pd.DataFrame(table, pd.Index(NAMES[population], name="statistic"))


def _headline(table: pd.DataFrame) -> dict[str, float]:
    tail, slope = ("strange pop", "E(Y | X > 0.75)"), ("bivariate normal", "slope")
    return {
        "coverage": table["coverage"].mean(),
        "lowest": table["coverage"].min(),
        "bias past a cliff": table["bias"][tail],
        "bias of a slope": table["bias"][slope],
        "its half-width": table["half_width"][slope],
    }


def main() -> None:
    options = parser(__doc__, 500)
    options.add_argument(
        "--methods",
        nargs="+",
        default=["5", "10", "200", "hotdeck", "gibbs", "ml", "complete"],
        help="the paper's numbers of groups, engines with their defaults, or the complete data",
    )
    options.add_argument("--missing", nargs="+", type=float, default=[0.3, 0.9])
    arguments, overall = options.parse_args(), {}
    paper = (
        published("judkins")
        .set_index(["groups", "missing", "population", "statistic"])
        .sort_index()
    )
    for missing in arguments.missing:
        for method in (int(name) if name.isdigit() else name for name in arguments.methods):
            if method in ("gibbs", "ml", "complete") and missing > 0.5:
                continue
            every = pd.concat(
                {
                    p: study(p, missing, method, arguments.replications, arguments.jobs)
                    for p in POPULATIONS
                }
            )
            table = every.groupby(level=[0, 1], sort=False).mean()
            label = f"{missing:.0%}", f"{method} groups" if isinstance(method, int) else method
            overall[label] = _headline(table)
            if isinstance(method, int):
                overall[label[0], f"{label[1]} in the paper"] = _headline(
                    paper.loc[method, missing]
                )
                table = pd.concat(
                    {"gerbil": table, "paper": paper.loc[method, missing].reindex(table.index)},
                    axis=1,
                )
            show(
                f"{missing:.0%} missing, {method}{' groups, as printed' * isinstance(method, int)}",
                table,
            )
    summarise("missing, and method", pd.DataFrame(overall).T, [1, 1, 3, 3, 3])


if __name__ == "__main__":
    main()
