"""What is missing, before anything is imputed."""

import html
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gerbil.diagnostics.bins import binned
from gerbil.diagnostics.view import column_index, is_nominal
from gerbil.plan import Plan, Role, plan_of
from gerbil.spec.declarations import Spec

_LEVEL, _MOST_PREDICTORS, _SHOWN = 0.05, 5, 10  # the usual level; lists short enough to read


@dataclass(frozen=True, repr=False, eq=False)
class Missingness:
    """Tables of what is missing. A cell that skip logic rules out is skipped, not missing.

    Attributes
    ----------
    rates : DataFrame
        For each column: the cells that are "missing" and "skipped", and the missing "share" of
        those that were not skipped.
    patterns : DataFrame
        Each set of columns that are missing together, commonest first, with its "rows".
    predictors : DataFrame
        For each column, up to five others whose values predict where it is missing, at the 5%
        level over all pairs. "strength" is the share of the uncertainty that one removes.
    """

    rates: pd.DataFrame
    patterns: pd.DataFrame
    predictors: pd.DataFrame

    def _parts(self) -> dict[str, pd.DataFrame]:
        rates = self.rates.sort_values("share", ascending=False, kind="stable")
        strongest = self.predictors.sort_values("strength", ascending=False)
        parts = {"rates": rates, "patterns": self.patterns, "predictors": strongest}
        return {
            f"{name} ({min(len(table), _SHOWN)} of {len(table):,})": table.head(_SHOWN)
            for name, table in parts.items()
        }

    def __repr__(self) -> str:
        return "\n\n".join(
            f"{title}\n{table.to_string(float_format='{:.3g}'.format, max_colwidth=60)}"
            if len(table)
            else title
            for title, table in self._parts().items()
        )

    def _repr_html_(self) -> str:
        return "\n".join(
            f"<p>{html.escape(title)}</p>\n{table.to_html(float_format='{:.3g}'.format)}"
            for title, table in self._parts().items()
        )


def missingness(data: Any, spec: Spec | dict[Any, Any] | None = None) -> Missingness:
    """Missing rates and patterns, and which columns predict where another is missing.

    Parameters
    ----------
    data, spec
        As in `impute`. The spec's missing codes and skip logic are applied.

    Returns
    -------
    Missingness
    """
    return describe(plan_of(data, spec))


def masks(plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Which cells are missing, and which are skipped, as [row, column]."""
    missing, skipped = np.zeros((2, plan.n, len(plan.variables)), bool)
    for v in plan.variables:
        blank = np.isnan(v.values) if v.formula else plan.frame.iloc[:, v.index].isna().to_numpy()
        skipped[:, v.index] = blank & v.skipped
        missing[:, v.index] = blank & ~skipped[:, v.index]
    return missing, skipped


def describe(plan: Plan) -> Missingness:
    missing, skipped = masks(plan)
    totals = {"missing": missing.sum(axis=0), "skipped": skipped.sum(axis=0)}
    rates = pd.DataFrame(totals, column_index(plan.variables))
    rates["share"] = rates["missing"] / (plan.n - rates["skipped"]).clip(lower=1)
    return Missingness(rates, _patterns(plan, missing), _predictors(plan, missing, ~skipped))


def _patterns(plan: Plan, missing: np.ndarray) -> pd.DataFrame:
    packed = np.packbits(missing, axis=1)
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    order, names = np.argsort(-counts, kind="stable"), plan.frame.columns
    rows, blanks = counts[order], [tuple(names[missing[row]]) for row in first[order]]
    return pd.DataFrame({"rows": rows, "share": rows / plan.n, "missing": blanks})


def _predictors(plan: Plan, missing: np.ndarray, asked: np.ndarray) -> pd.DataFrame:
    """A likelihood ratio test of each column's missingness across each other column's groups."""
    targets = [v for v in plan.variables if missing[:, v.index].any() and v.role != Role.DERIVED]
    places, others = [v.index for v in targets], [v for v in plan.variables if v.modelled]
    both = np.hstack([missing[:, places], asked[:, places]]).T.astype(np.float32)
    ratio, strength, df = np.zeros((3, len(targets), len(others)))
    for k, other in enumerate(others):
        groups = binned(other.recorded, is_nominal(other)).astype(np.float32)
        gone, rows = np.split((both @ groups).astype(float), 2)
        whole = _deviance(gone.sum(axis=1), rows.sum(axis=1))
        ratio[:, k] = (whole - _deviance(gone, rows).sum(axis=1)).clip(0)
        strength[:, k], df[:, k] = ratio[:, k] / whole.clip(1e-9), (rows > 0).sum(axis=1) - 1
    p_values = special.chdtrc(df.clip(1), ratio)
    found = [
        (target.name, others[k].name, strength[j, k], p_values[j, k])
        for j, target in enumerate(targets)
        for k in np.argsort(-ratio[j], kind="stable")[:_MOST_PREDICTORS]
        if p_values[j, k] * p_values.size < _LEVEL and others[k] is not target
    ]
    return pd.DataFrame(found, columns=["column", "predictor", "strength", "p_value"])


def _deviance(events: np.ndarray, rows: np.ndarray) -> np.ndarray:
    parts = np.array([events, rows - events])
    return -2 * special.xlogy(parts, parts / rows.clip(1)).sum(axis=0)
