"""The energy distance between a complete table and its imputation, beside mice's trees.

Each table has at most 1,500 rows sampled, and 20% of every column deleted at random. Columns are
standardised, and labels become dummies. The distance is scaled by half the rows, as R's `edist`
scales it, and averaged over five imputations and the replications. Lower is better.
"""

import functools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from deletion import M, by_mice, population
from peers import installed
from replication import impute, parser, replicate, show, summarise
from scipy.spatial import distance

import gerbil

ROWS, SHARE = 1500, 0.2
TABLES = {
    "modeldata/concrete": (),
    "MASS/Boston": (),
    "ggplot2/diamonds": (),
    "ISLR/Auto": ("name",),
    "ISLR/College": (),
    "datasets/quakes": (),
    "AER/HousePrices": (),
    "modeldata/credit_data": (),
}


def energy(full: pd.DataFrame, imputations: gerbil.Imputations) -> float:
    truth = pd.get_dummies(full, dtype=float)

    def points(table: pd.DataFrame) -> np.ndarray:
        coded = pd.get_dummies(table, dtype=float).reindex(columns=truth.columns, fill_value=0)
        return ((coded - truth.mean()) / truth.std()).to_numpy(float)

    real = points(full)
    among_real, distances = distance.cdist(real, real).mean(), []
    for own in map(points, imputations):
        across, among = distance.cdist(real, own).mean(), distance.cdist(own, own).mean()
        distances.append(2 * across - among - among_real)
    return float(np.mean(distances) * len(real) / 2)


def one(cache: Path | None, case: tuple[str, int]) -> dict[str, float]:
    source, seed = case
    rng, table = np.random.default_rng(seed), population(source, TABLES[source])
    full = table.sample(min(ROWS, len(table)), random_state=rng).reset_index(drop=True)
    data = full.mask(rng.random(full.shape) < SHARE)
    figures = {"gerbil": energy(full, impute(data, None, M, "gibbs", seed))}
    return figures | ({"mice's trees": energy(full, by_mice(data, cache, "cart"))} if cache else {})


def main() -> None:
    options = parser(__doc__, 3)
    options.add_argument("--cache", type=Path, help="a folder that keeps mice's imputations")
    arguments = options.parse_args()
    cases = [(source, seed) for source in TABLES for seed in range(arguments.replications)]
    with tempfile.TemporaryDirectory() as scratch:
        cache = (arguments.cache or Path(scratch)) if installed("mice") else None
        figures = replicate(functools.partial(one, cache), cases, arguments.jobs)
    table = pd.DataFrame(figures, [source for source, _ in cases]).groupby(level=0, sort=False)
    means = table.mean()
    show("Energy distance", means.assign(ratio=means["gerbil"] / means.iloc[:, -1]), 2)
    summarise("table", means.rename(index=lambda source: source.split("/")[-1]).T)


if __name__ == "__main__":
    main()
