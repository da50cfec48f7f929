"""Means, totals, ratios and quantiles in one data set."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gerbil.errors import GerbilError
from gerbil.inference.estimates.estimate import Estimate
from gerbil.inference.formula.design import is_labelled
from gerbil.inference.survey.replicates import ReplicatedSample
from gerbil.inference.survey.samples import PlainSample
from gerbil.inference.survey.sampling import AnySample


def numbers(column: pd.Series) -> np.ndarray:
    if is_labelled(column) or column.dtype.kind in "mM":
        remedy = (
            f"For a scale, ask for 'codes({column.name})'"
            if is_labelled(column)
            else "Convert it first"
        )
        raise GerbilError(f"Column {column.name!r} must hold numbers for this. {remedy}.")
    return column.to_numpy(float, na_value=np.nan)


def outcomes(
    frame: pd.DataFrame, columns: Mapping[Hashable, Sequence[Any] | None]
) -> dict[Hashable, np.ndarray]:
    """Each column's numbers, or an indicator for each of its given levels."""
    found = {}
    for name, levels in columns.items():
        if levels is None:
            found[name] = numbers(frame[name])
        for level in levels or ():
            chosen = frame[name].isin([level]).to_numpy(float)
            found[f"{name}[{level}]"] = np.where(frame[name].isna(), np.nan, chosen)
    return found


@dataclass
class GroupedRows:
    """The chosen rows of one data set, by group. With no `by` there is one group, `()`."""

    frame: pd.DataFrame
    rows: np.ndarray  # their places in the sample
    sample: AnySample
    by: Sequence[Hashable]
    labels: Sequence[tuple[Any, ...]]

    @property
    def weights(self) -> np.ndarray:
        return self.sample.weights[self.rows]

    def members(self) -> list[np.ndarray]:
        """Each group's rows that have any weight."""
        members = [self.weights > 0 for _ in self.labels]
        for member, group in zip(members, self.labels, strict=True):
            for name, level in zip(self.by, group, strict=True):
                member &= self.frame[name].isin([level]).to_numpy()
        return members

    def by_group(self, values: Mapping[Any, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """For each group and then each name: its rows with a value, and those values or else 0."""
        used = np.array([m & ~np.isnan(y) for m in self.members() for y in values.values()])
        if (few := used.sum(axis=1) < 2).any():
            group, name = divmod(int(few.argmax()), len(values))
            where = f" in the group {self.labels[group]}" if self.by else ""
            raise GerbilError(
                f"{[*values][name]!r} has under two values{where}. Merge small groups."
            )
        return used, np.where(used, [*values.values()] * len(self.labels), 0)

    def estimate(
        self, names: Sequence[Hashable], used: np.ndarray, values: np.ndarray, cov: np.ndarray
    ) -> Estimate:
        index = pd.Index(list(names), tupleize_cols=False)
        if self.by:
            pairs = [(*group, name) for group in self.labels for name in names]
            index = pd.MultiIndex.from_tuples(pairs, names=[*self.by, "term"])
        return Estimate(index, values, cov, self.df(used), used.any(axis=0).sum())

    def df(self, used: np.ndarray) -> np.ndarray:
        return np.array([self.sample.df(self.rows[marked]) for marked in used])

    def ratios(
        self, used: np.ndarray, top: np.ndarray, bottom: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The totals of top[estimate, row] over those of `bottom`, if any, and their covariance."""
        sample, weights = self.sample, self.weights
        sizes = np.ones(len(top)) if bottom is None else bottom @ weights
        if not sizes.all():
            raise GerbilError("A denominator's total is zero. Merge small groups.")
        values = top @ weights / sizes
        if isinstance(sample, ReplicatedSample):
            each = sample.replicates[self.rows]
            with np.errstate(all="ignore"):
                replicated = top @ each / (1 if bottom is None else bottom @ each)
            return values, sample.covariance(replicated.T, values)
        residuals = top if bottom is None else top - values[:, None] * bottom
        counted, influence = used.any(axis=0), (residuals * weights).T / sizes
        return values, sample.covariance(influence[counted], self.rows[counted], used.T[counted])


def means(groups: GroupedRows, values: Mapping[Hashable, np.ndarray]) -> Estimate:
    used, top = groups.by_group(values)
    return groups.estimate([*values], used, *groups.ratios(used, top, used))


def totals(groups: GroupedRows, values: Mapping[Hashable, np.ndarray]) -> Estimate:
    used, top = groups.by_group(values)
    return groups.estimate([*values], used, *groups.ratios(used, top, None))


def ratios(
    groups: GroupedRows, tops: Mapping[Hashable, np.ndarray], under: Hashable, bottom: np.ndarray
) -> Estimate:
    both = {f"{name}/{under}": above + 0 * bottom for name, above in tops.items()}
    used, top = groups.by_group(both)
    return groups.estimate([*both], used, *groups.ratios(used, top, np.where(used, bottom, 0)))


def quantiles_of(values: np.ndarray, weights: np.ndarray | None, shares: Any) -> np.ndarray:
    """NumPy's; or, with weights, the least values that have those shares at or below them."""
    if weights is None:
        return np.quantile(values, shares)
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return values[order[np.searchsorted(below / below[-1], np.asarray(shares) - 1e-12)]]


def quantiles(
    groups: GroupedRows, values: Mapping[Hashable, np.ndarray], shares: Sequence[float]
) -> tuple[Estimate, np.ndarray]:
    """With Woodruff's errors: the 95% interval of the share below, read back through the data.

    Also marks those at which ties hold a greater share than that interval spans.
    """
    named = {f"{name}[{100 * q:g}%]": column for name, column in values.items() for q in shares}
    used, table = groups.by_group(named)
    is_plain = isinstance(groups.sample, PlainSample)

    def read(wanted: np.ndarray) -> np.ndarray:
        weights = (None if is_plain else groups.weights[rows] for rows in used)
        parts = zip(table, used, weights, wanted, strict=True)
        return np.array([quantiles_of(x[rows], w, share) for x, rows, w, share in parts])

    found = read(np.resize(shares, len(used)))
    below, cov = groups.ratios(used, used & (table <= found[:, None]), used)
    critical, errors = special.stdtrit(groups.df(used), 0.975), np.sqrt(cov.diagonal())
    ends = below[:, None] + np.outer(critical * errors, [-1, 1])
    if (beyond := ((ends < 0) | (ends > 1 - 1e-12)).any(axis=1)).any():
        raise GerbilError(
            f"Too few rows lie beyond {[*named][beyond.argmax() % len(named)]!r} to give it a "
            "standard error. Ask for a quantile nearer the median, or merge small groups."
        )
    slopes = np.ptp(read(ends), axis=1) / (2 * critical * errors).clip(1e-300)
    ties = (used & (table == found[:, None])) @ groups.weights / (used @ groups.weights)
    estimate = groups.estimate([*named], used, found, cov * np.outer(slopes, slopes))
    return estimate, ties > 2 * critical * errors
