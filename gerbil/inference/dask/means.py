"""Means and shares, by group."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError
from gerbil.inference.dask.rows import DaskDataSets, example_of
from gerbil.inference.descriptive.estimators import outcomes
from gerbil.inference.estimates.estimate import Estimate, Estimates, align
from gerbil.inference.formula.design import is_labelled, levels_of
from gerbil.inference.survey.design import SurveyDesign, weights_of
from gerbil.inference.survey.selection import Subset

Group = tuple[Any, ...]
# For each pair of measures, over the rows that have both, with weights w and shifted values y.
_ROWS, _W, _WY, _WW, _WWY, _WWYY = range(6)


@dataclass(frozen=True)
class _Question:
    subset: Subset
    by: list[Hashable]
    wanted: dict[Hashable, list[Any] | None]  # each column, and its levels if it has them
    shifts: np.ndarray  # near the means, so that no sum of squares cancels
    design: SurveyDesign


def pooled_means(
    imputed: DaskDataSets,
    columns: list[Hashable],
    by: list[Hashable],
    subset: str | None,
    design: SurveyDesign | None,
    orders: Mapping[Hashable, Sequence[Any]],
) -> tuple[Estimates, np.ndarray]:
    """Also marks the estimates that are shares."""
    chosen, partitions = Subset(subset, imputed.example), imputed.partitions
    example = example_of(imputed, functools.partial(chosen.rows, needed=by), [*columns, *by])
    wanted = {
        name: levels_of([example[name]], orders.get(name)) if is_labelled(example[name]) else None
        for name in columns
    }
    values = pd.DataFrame(outcomes(example, wanted))
    shifts = values.mean().fillna(0).to_numpy()
    shared = partitions.share(_Question(chosen, by, wanted, shifts, design or SurveyDesign()))
    each = [_merged(partitions.gathered(imputed.tasks(_sums, shared, k))) for k in range(imputed.m)]
    groups = list(set().union(*each))
    for place, name in reversed(list(enumerate(by))):
        seen = pd.Series([group[place] for group in groups], dtype=imputed.example[name].dtype)
        order = {level: k for k, level in enumerate(levels_of([seen], orders.get(name)))}
        groups.sort(key=lambda group, order=order, place=place: order[group[place]])  # type: ignore[misc]
    if not groups:
        raise GerbilError("Every row in the subset has a weight of zero. Check the subset.")
    index = pd.Index(list(values), tupleize_cols=False)
    if by:
        pairs = [(*group, name) for group in groups for name in values]
        index = pd.MultiIndex.from_tuples(pairs, names=[*by, "term"])
    shares = (values.isin([0, 1]) | values.isna()).all().to_numpy()
    n = partitions.n if design else None
    found = align([_estimate(sums, groups, index, shifts, n) for sums in each])
    return found, np.tile(shares, len(groups))


def _sums(question: _Question, frame: pd.DataFrame) -> dict[Group, np.ndarray]:
    weights = weights_of(question.design, frame)
    rows = question.subset.rows(frame, question.by) & (weights > 0)
    frame, weights = frame[rows], weights[rows]
    values = np.array([*outcomes(frame, question.wanted).values()]).T - question.shifts
    members: dict[Group, np.ndarray] = {(): np.arange(len(frame))}
    if question.by:
        keys = [frame[name].astype(object).to_numpy() for name in question.by]
        found = pd.Series(0, range(len(frame))).groupby(keys, sort=False).indices
        members = {key if len(keys) > 1 else (key,): positions for key, positions in found.items()}
    sums = {}
    for group, positions in members.items():
        used, y = ~np.isnan(values[positions]) * 1.0, np.nan_to_num(values[positions])
        w = weights[positions, None]
        left = used, used * w, y * w, used * w**2, y * w**2, y * w**2
        right = *[used] * 5, y
        sums[group] = np.array([a.T @ b for a, b in zip(left, right, strict=True)])
    return sums if len(frame) else {}


def _merged(parts: list[dict[Group, np.ndarray]]) -> dict[Group, np.ndarray]:
    whole: dict[Group, np.ndarray] = {}
    for part in parts:
        whole |= {group: whole.get(group, 0) + sums for group, sums in part.items()}
    return whole


def _estimate(
    sums: dict[Group, np.ndarray],
    groups: list[Group],
    index: pd.Index,
    shifts: np.ndarray,
    n: int | None,
) -> Estimate:
    """With the errors of a t test; or, under a design, of a domain of the table's n rows."""
    size = len(shifts)
    params, counts, cov = [], [], np.zeros((len(index),) * 2)
    for k, group in enumerate(groups):
        total = sums.get(group, np.zeros((6, size, size)))
        if (few := (rows := total[_ROWS].diagonal()) < 2).any():
            where = f" in the group {group}" if group else ""
            name = index.get_level_values(-1)[few.argmax()]
            raise GerbilError(f"{name!r} has under two values{where}. Merge small groups.")
        means = total[_WY].diagonal() / total[_W].diagonal()
        crossed = total[_WWY] * means
        squares = total[_WWYY] - crossed - crossed.T + total[_WW] * np.outer(means, means)
        np.fill_diagonal(squares, squares.diagonal().clip(0))
        scale = np.sqrt(n / (n - 1) if n else rows / (rows - 1)) / total[_W].diagonal()
        cov[k * size : (k + 1) * size, k * size : (k + 1) * size] = squares * np.outer(scale, scale)
        params.append(means + shifts)
        counts.append(rows)
    nobs = sum(rows.max() for rows in counts)
    return Estimate(index, np.concatenate(params), cov, np.concatenate(counts) - 1, nobs)
