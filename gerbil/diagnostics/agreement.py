"""How far imputed cells agree with observed ones: means, and one-way and two-way fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from gerbil.diagnostics.bins import binned, whitened
from gerbil.diagnostics.propensity import Comparison, comparisons
from gerbil.diagnostics.view import View, is_nominal, level_names
from gerbil.plan import Variable
from gerbil.plan.codecs import Labels, Times

_TEST = ["chi_square", "df", "p_value", "size"]


@dataclass
class Agreement:
    """Tables whose "column" and "other" are positions."""

    distributions: pd.DataFrame
    one_way: pd.DataFrame
    two_way: pd.DataFrame
    separated_by: dict[int, int]  # columns whose imputed rows have no observed counterparts


def agreement(view: View) -> Agreement:
    one_way, two_way, separated, expected = [], [], {}, {}
    for comparison in comparisons(view):
        variable, weights = comparison.variable, comparison.weights
        if comparison.overlap < 0.05 and comparison.strongest is not None:
            separated[variable.index] = comparison.strongest
            continue
        expected[variable] = _expected(comparison)
        groups = binned(comparison.values, is_nominal(variable)).astype(float)
        residuals = whitened(groups - comparison.fitted(groups, weights), weights)
        if not residuals.shape[1]:
            continue
        squares = _squared_scores(comparison, residuals, np.ones((len(weights), 1)))
        one_way.append(np.c_[variable.index, _test(squares, residuals.shape[1], weights.sum())])
        partners = comparison.groups - (weights / weights.sum()).astype("f4") @ comparison.groups
        varied = np.ptp(partners, axis=0) > 1e-3
        squares = _squared_scores(comparison, residuals, partners)[varied]
        others, places = np.unique(comparison.owners[varied], return_inverse=True)
        df = residuals.shape[1] * np.bincount(places)
        tests = _test(np.bincount(places, squares), df, weights.sum())
        two_way.append(np.c_[np.full(len(others), variable.index), others, tests])
    tables = _table(one_way, ["column"]), _table(two_way, ["column", "other"])
    return Agreement(_distributions(view, expected), *tables, separated)


def _squared_scores(
    comparison: Comparison, residuals: np.ndarray, partners: np.ndarray
) -> np.ndarray:
    """For each partner, the squared z of its product with each residual, summed."""
    surprise = (comparison.imputed - comparison.chances)[:, None] * residuals
    # The model's variance fails where a rare event happens, and the sample's where it does not.
    spreads = np.hstack([surprise**2, comparison.weights[:, None] * residuals**2])
    variances = np.maximum(*np.split(spreads.T.astype(partners.dtype) @ partners**2, 2))
    scores = surprise.T.astype(partners.dtype) @ partners
    return (scores.astype(float) ** 2 / variances.clip(1e-9)).sum(axis=0)


def _test(chi_square: np.ndarray, df: np.ndarray | int, information: float) -> np.ndarray:
    size = np.sqrt((chi_square - df).clip(0) / information)
    p_value = special.chdtrc(df, chi_square)
    return np.column_stack(np.broadcast_arrays(chi_square, df, p_value, size))


def _table(rows: list[np.ndarray], keys: list[str]) -> pd.DataFrame:
    names = [*keys, *_TEST]
    table = pd.DataFrame(np.vstack([np.zeros((0, len(names))), *rows]), columns=names)
    table = table.astype(dict.fromkeys([*keys, "df"], int))
    return table.sort_values(["p_value", "size"], ascending=[True, False], ignore_index=True)


def averaged(variable: Variable, values: np.ndarray) -> dict[str, np.ndarray]:
    """What to average to describe a column, by the name of the average."""
    assert variable.codec is not None
    if isinstance(variable.codec, Times):
        return {"mean, in days": variable.codec.operand(values).values}
    if not (is_nominal(variable) or isinstance(variable.codec, Labels)):
        return {"mean": values}
    levels = variable.support
    if len(levels) == 2:
        levels = levels[[np.argmin([(variable.observed == level).sum() for level in levels])]]
    names = level_names(variable, levels)
    return {f"share of {n}": (values == k) * 1.0 for n, k in zip(names, levels, strict=True)}


def _expected(comparison: Comparison) -> np.ndarray:
    """The imputed rows' averages, as the observed rows that resemble them predict."""
    outcomes = np.column_stack(list(averaged(comparison.variable, comparison.values).values()))
    odds = comparison.chances / (1 - comparison.chances).clip(0.02) * ~comparison.imputed
    return comparison.fitted(outcomes, odds)[comparison.imputed].mean(axis=0)


def _distributions(view: View, expected: dict[Variable, np.ndarray]) -> pd.DataFrame:
    rows = []
    for v in view.imputed:
        kinds = [averaged(v, part[~np.isnan(part)]) for part in (v.observed, view.draws(v))]
        for k, name in enumerate(kinds[0]):
            if len(kinds[1][name]):
                observed, imputed = (kind[name] for kind in kinds)
                spread = imputed.std() / observed.std() if observed.std() else np.nan
                prediction = expected[v][k] if v in expected else np.nan
                rows.append((v.index, name, observed.mean(), imputed.mean(), prediction, spread))
    names = ["column", "statistic", "observed", "imputed", "expected", "sd_ratio"]
    table = pd.DataFrame(rows, columns=names)
    # Robbins (2023), equation 8
    return table.assign(delta=((table["imputed"] - table["observed"]) / table["observed"]).abs())
