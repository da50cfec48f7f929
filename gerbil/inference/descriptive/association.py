"""Correlations, and tests of two-way tables."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from gerbil.errors import GerbilError
from gerbil.inference.descriptive.estimators import GroupedRows, numbers
from gerbil.inference.estimates.estimate import Estimate, Estimates
from gerbil.inference.pooling.joint import JointTest
from gerbil.inference.pooling.rules import Rule
from gerbil.inference.survey.samples import PlainSample

_MOST_R = 1 - 1e-15  # so that Fisher's z is finite
MOST_CELLS = 400  # the test holds the covariance of every pair of cells


def fisher_z(groups: GroupedRows, columns: Sequence[Hashable]) -> np.ndarray:
    """Each pair's transformed correlation, its variance and its df, in the rows that have both."""
    table = pd.DataFrame({k: numbers(groups.frame[name]) for k, name in enumerate(columns)})
    table = table.where(np.broadcast_to(groups.weights[:, None] > 0, table.shape))
    known, pairs = table.notna().to_numpy(float), np.triu_indices(len(columns), 1)
    r, counts = table.corr().to_numpy()[pairs], (known.T @ known)[pairs]
    if (bad := np.isnan(r) | (counts < 4)).any():
        a, b = (columns[side[bad.argmax()]] for side in pairs)
        raise GerbilError(f"{a!r} and {b!r} do not both vary in four shared rows. Drop one.")
    if isinstance(groups.sample, PlainSample):
        return np.array([np.arctanh(r.clip(-_MOST_R, _MOST_R)), 1 / (counts - 3), counts * np.inf])
    return np.array(
        [_weighted_z(groups, table[[a, b]].to_numpy().T) for a, b in np.transpose(pairs)]
    ).T


def _weighted_z(groups: GroupedRows, pair: np.ndarray) -> tuple[float, float, float]:
    """r = E(xy) of the standardised columns, whose influence is xy - r (x^2 + y^2) / 2."""
    used = ~np.isnan(pair).any(axis=0)
    weights = groups.weights * used / (groups.weights @ used)
    centred = (pair := np.where(used, pair, 0)) - (pair @ weights)[:, None]
    x, y = centred / np.sqrt(centred**2 @ weights)[:, None]
    r = np.clip(x * y @ weights, -_MOST_R, _MOST_R)
    influence = used * (x * y - r * (x**2 + y**2) / 2)
    variance = groups.ratios(used[None], influence[None], used[None])[1].item()
    return np.arctanh(r), variance / (1 - r**2) ** 2, groups.df(used[None])[0]


def pearson(frame: pd.DataFrame, a: Hashable, b: Hashable) -> tuple[float, int]:
    """The chi-square statistic of independence, and its degrees of freedom."""
    (rows, first), (columns, second) = (pd.factorize(frame[name]) for name in (a, b))
    if min(len(first), len(second)) < 2 or len(first) * len(second) > len(frame):
        raise GerbilError(
            f"A test of {a!r} by {b!r} needs at least two levels of each, and more rows than cells."
        )
    counts = np.zeros((len(first), len(second)))
    np.add.at(counts, (rows, columns), 1)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(frame)
    return float(((counts - expected) ** 2 / expected).sum()), (len(first) - 1) * (len(second) - 1)


def cell_shares(groups: GroupedRows, levels: dict[Hashable, list[Any]]) -> Estimate:
    """The share of each cell of a two-way table, row by row."""
    first, second = (pd.Index(labels).get_indexer(groups.frame[k]) for k, labels in levels.items())
    rows, columns = map(len, levels.values())
    inside = (first >= 0) & (second >= 0) & (groups.weights > 0)
    cells = inside & (first * columns + second == np.arange(rows * columns)[:, None])
    used = np.broadcast_to(inside, cells.shape)
    shares, cov = groups.ratios(used, cells, used)
    return Estimate(pd.RangeIndex(len(shares)), shares, cov, groups.df(used[:1])[0], inside.sum())


def rao_scott(cells: Estimates, shape: tuple[int, int], rule: Rule) -> JointTest:
    """Rao and Scott's (1984) second-order test of the pooled shares, with their pooled covariance.

    Missing data then count as one more design effect, under any rule.
    """
    m, shares = len(cells.params), cells.params.mean(axis=0)
    table = shares.reshape(shape)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0))
    pearson = ((table - expected) ** 2 / expected).sum()
    # Contrasts of the log shares that vanish under independence, and have unit variance in one row.
    contrasts = np.kron(*(linalg.helmert(size) for size in shape))
    roots = np.divide(1, np.sqrt(shares), out=np.zeros(len(shares)), where=shares > 0)
    contrasts = linalg.orth((contrasts * roots).T).T * roots
    v = rule.separately().combine(cells.params @ contrasts.T, contrasts @ cells.covs @ contrasts.T)
    effects, each = np.trace(v.total), v.along(np.eye(len(contrasts)))
    df = effects**2 / (v.total**2).sum()
    riv = max(effects / np.trace(v.within) - 1, 0)
    with np.errstate(divide="ignore"):
        noise = np.mean(1 / rule.df(each, m, np.full(len(contrasts), np.inf)))
    df_each = 1 / (noise + (1 + riv) / cells.df_complete.min())
    return JointTest(
        float(pearson / effects), float(df), float(df * df_each), float(riv), "Rao-Scott"
    )
