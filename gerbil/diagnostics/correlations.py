"""Correlations among observed cells, against those that involve an imputed cell."""

import numpy as np
import pandas as pd

from gerbil.diagnostics.view import View, is_nominal
from gerbil.plan import Variable
from gerbil.plan.thresholds import FEWEST_ROWS

_MOST_IMPUTATIONS, _CHUNK = 5, 8192  # these bound the time, and the memory


def ordered(variables: list[Variable]) -> list[Variable]:
    """Those that have a correlation. Two labels are ordered as they first appear."""
    return [v for v in variables if not is_nominal(v) or v.kind == "binary"]


def moments(table: np.ndarray) -> np.ndarray:
    """For each pair, in the rows that have both: counts, sums, squares and products."""
    totals = np.zeros((4, table.shape[1], table.shape[1]))
    for first in range(0, len(table), _CHUNK):
        part = table[first : first + _CHUNK]
        known, x = np.isfinite(part).astype(float), np.where(np.isfinite(part), part, 0)
        totals += [known.T @ known, x.T @ known, (x * x).T @ known, x.T @ x]
    return totals


def pearson(totals: np.ndarray) -> np.ndarray:
    counts, sums, squares, products = totals
    counts = counts.clip(1)
    spread = squares - sums**2 / counts
    spread = np.where(spread > 1e-8 * counts, spread, np.nan)
    return ((products - sums * sums.T / counts) / np.sqrt(spread * spread.T)).clip(-1, 1)


def standardised(variables: list[Variable], n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The observed table, and the centres and scales that keep its moments from cancelling."""
    known = [v.recorded[np.isfinite(v.recorded)] for v in variables]
    pairs = [(values.mean(), np.ptp(values) or 1) if len(values) else (0, 1) for values in known]
    centres, scales = np.array(pairs, float).reshape(-1, 2).T
    table = np.array([v.observed for v in variables]).reshape(-1, n).T
    return (table - centres) / scales, centres, scales


def correlation_table(view: View) -> pd.DataFrame:
    """Its "column" and "other" are positions."""
    variables = ordered([v for v in view.partners if v.kind != "censored"])
    table, centres, scales = standardised(variables, view.plan.n)
    observed, count = moments(table), min(view.cells.m, _MOST_IMPUTATIONS)
    rows = np.flatnonzero(np.isnan(table).any(axis=1))
    imputed = -count * moments(table[rows])
    draws = [view.draws(v, range(count)) for v in variables]
    for k in range(count):
        for j, v in enumerate(variables):
            table[v.targets, j] = (draws[j][k] - centres[j]) / scales[j]
        imputed += moments(table[rows])
    a, b = np.nonzero(np.triu(imputed[0] >= count * FEWEST_ROWS, 1))
    positions = np.array([v.index for v in variables], int)
    return pd.DataFrame(
        {
            "column": positions[a],
            "other": positions[b],
            "observed": pearson(observed)[a, b],
            "imputed": pearson(imputed)[a, b],
            "observed_rows": observed[0, a, b].astype(int),
            "imputed_rows": imputed[0, a, b] / count,
        }
    ).dropna(ignore_index=True)
