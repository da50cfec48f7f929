"""The short table behind `Imputations.summary`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gerbil.inference.formula.design import is_labelled
from gerbil.run.cells import ImputedCells

_HEAVY_USE, _HEAVY_SHARE = 10, 0.05  # both, so that neither a few cells nor many flag a donor


def summary_table(cells: ImputedCells, donor_use: Mapping[int, int]) -> pd.DataFrame:
    rows, n = [], len(cells.original)
    every = range(cells.original.shape[1])
    positions = [k for k in every if k in cells.filled or cells.original.iloc[:, k].hasnans]
    for k in positions:
        column = cells.original.iloc[:, k]
        drawn = cells.filled[k].drawn.dropna() if k in cells.filled else column.iloc[:0]
        observed = column.dropna()
        row: dict[str, Any] = {"missing": n - len(observed)}
        row |= {"missing_share": row["missing"] / n, "imputed": len(drawn) / cells.m}
        statistic, values = "", [np.nan, np.nan]
        if len(drawn) and len(observed) and is_labelled(observed):
            top = observed.value_counts().index[0]
            statistic = f"share of {top}"
            values = [part.isin([top]).mean() for part in (observed, drawn)]
        elif len(drawn) and column.dtype.kind not in "mM":
            statistic, values = "mean", [part.astype(float).mean() for part in (observed, drawn)]
        row |= {"statistic": statistic, "in_observed": values[0], "in_imputed": values[1]}
        if donor_use:
            most = donor_use.get(k, 0)
            heavy = most >= max(_HEAVY_USE, _HEAVY_SHARE * row["imputed"])
            row |= {"most_from_one_donor": most, "heavy_donor_reuse": heavy}
        rows.append(row)
    return pd.DataFrame(rows, index=cells.original.columns[positions])
