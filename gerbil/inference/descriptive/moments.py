"""The figures of a Table 1, averaged over the data sets."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gerbil.inference.descriptive.estimators import GroupedRows, numbers, quantiles_of
from gerbil.inference.survey.samples import PlainSample
from gerbil.inference.survey.selection import ROW

AMOUNT = ("mean", "sd", "median", "q1", "q3")


@dataclass(frozen=True)
class Figures:
    """One column's. Groups run along the first axis, with all of them together first."""

    known: np.ndarray  # how many rows have a value
    values: np.ndarray  # AMOUNT; or, for each level, its count and share
    imputed: float

    def difference(self) -> float:
        """The largest standardised difference between two groups.

        It comes from the pooled figures, since a mean of distances would grow with their noise.
        """
        pairs = itertools.combinations(self.values[1:][self.known[1:] > 0], 2)
        with np.errstate(all="ignore"):
            found = [(_of_amounts if a.ndim == 1 else _of_shares)(a, b) for a, b in pairs]
        return max((size for size in found if not np.isnan(size)), default=np.nan)


def _of_amounts(a: np.ndarray, b: np.ndarray) -> float:
    return float(abs(a[0] - b[0]) / np.sqrt((a[1] ** 2 + b[1] ** 2) / 2))


def _of_shares(a: np.ndarray, b: np.ndarray) -> float:
    """The distance between two sets of shares, in the mean of their multinomial covariances."""
    p, q = a[:, 1], b[:, 1]
    if not (p * q).any():
        return np.inf
    cov = (np.diag(p + q) - np.outer(p, p) - np.outer(q, q)) / 2
    return float(np.sqrt(max((p - q) @ np.linalg.pinv(cov, 1e-12, hermitian=True) @ (p - q), 0)))


def members_of(groups: GroupedRows) -> list[np.ndarray]:
    """All the rows, and then each group's if there are groups."""
    return [groups.weights > 0, *(groups.members() if groups.by else [])]


def figures(
    groups: GroupedRows,
    members: list[np.ndarray],
    name: Hashable,
    levels: Sequence[Any] | None,
    imputed: np.ndarray,
) -> Figures:
    """In one data set. An amount's spread is still its variance."""
    column, weights = groups.frame[name], groups.weights
    used = [member & column.notna().to_numpy() for member in members]
    if levels is None:
        amounts, is_plain = numbers(column), isinstance(groups.sample, PlainSample)
        values = [_amount(amounts[rows], weights[rows], is_plain) for rows in used]
    else:
        places = pd.Index(levels, dtype=object).get_indexer(column.astype(object))
        values = [_counts(places[rows], weights[rows], len(levels)) for rows in used]
    share = imputed[used[0]].mean() if used[0].any() else np.nan
    return Figures(np.sum(used, axis=1), np.array(values), share)


def _amount(values: np.ndarray, weights: np.ndarray, is_plain: bool) -> np.ndarray:
    if not (n := len(values)):
        return np.full(len(AMOUNT), np.nan)
    mean = np.average(values, weights=weights)
    spread = np.average((values - mean) ** 2, weights=weights) * (n / (n - 1) if n > 1 else np.nan)
    quartiles = quantiles_of(values, None if is_plain else weights, [0.5, 0.25, 0.75])
    return np.r_[mean, spread, quartiles]


def _counts(places: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    shares = np.bincount(places, weights, size) / (weights.sum() or np.nan)
    return np.c_[np.bincount(places, minlength=size), shares]


def imputed_cells(frame: pd.DataFrame, name: Hashable, recorded: pd.Series) -> np.ndarray:
    """Those that were blank, and the censored ones that a draw has replaced."""
    before, now = recorded.iloc[frame[ROW].to_numpy()], frame[name]
    if before.dtype.kind in "iuf" and now.dtype.kind in "iuf":
        return ~np.isclose(numbers(before), numbers(now), 1e-6, 0)
    return before.isna().to_numpy()


def pooled(each: Sequence[Figures]) -> Figures:
    """A group that is empty in some imputations has the figures of the others."""
    stacked = np.ma.masked_invalid([one.values for one in each])
    values = stacked.mean(axis=0).filled(np.nan)
    if values.ndim == 2:
        values[:, 1] **= 0.5
    imputed = float(pd.Series([one.imputed for one in each]).mean())
    return Figures(np.mean([one.known for one in each], axis=0), values, imputed)
