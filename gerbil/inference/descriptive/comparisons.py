"""A Table 1's p-values: whether each column differs among the groups, pooled over the data sets."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError
from gerbil.inference.descriptive import association, estimators
from gerbil.inference.descriptive.data_sets import SummaryRequest
from gerbil.inference.descriptive.estimators import GroupedRows
from gerbil.inference.estimates.estimate import Estimate, align
from gerbil.inference.pooling import joint
from gerbil.inference.pooling.pooled import PooledEstimates
from gerbil.inference.pooling.rules import Rule
from gerbil.inference.survey.samples import PlainSample

_GROUP = "__gerbil_group__"
Levels = Mapping[Hashable, list[Any] | None]  # of each column, and None for an amount


def p_values(
    request: SummaryRequest, levels: Levels, ranked: Collection[Hashable], rule: Rule
) -> dict[Hashable, float]:
    """NaN for a column that too few groups have, or whose levels are too rare to test."""
    by_pearson = request.design is None and rule.name == "rubin"
    each: dict[Hashable, list[Any]] = {name: [] for name in levels}
    for groups in map(request.groups, request.frames):
        members = np.array(groups.members())
        frame = groups.frame.assign(
            **{_GROUP: np.where(members.any(axis=0), members.argmax(axis=0), -1)}
        )
        groups = replace(groups, frame=frame, by=[_GROUP])
        for name in list(each):
            having = np.unique(frame[_GROUP][frame[name].notna() & (frame[_GROUP] >= 0)]).tolist()
            try:
                if levels[name] is None:
                    each[name].append(_means(groups, name, having, name in ranked))
                elif by_pearson:
                    each[name].append(association.pearson(frame[frame[name].notna()], name, _GROUP))
                else:
                    shares = association.cell_shares(
                        groups, {name: levels[name] or [], _GROUP: having}
                    )
                    each[name].append(shares)
            except GerbilError:
                del each[name]
    found = {name: _pooled(own, levels[name], rule) for name, own in each.items()}
    return {name: found.get(name, np.nan) for name in levels}


def methods(request: SummaryRequest, any_ranked: bool, rule: Rule) -> str:
    of_levels = (
        "Pearson's test"
        if request.design is None and rule.name == "rubin"
        else "Rao and Scott's test"
    )
    ranks = ", of ranks where only the median is shown" * any_ranked
    return f"P is from a pooled F test for amounts{ranks}, and from {of_levels} for levels."


def _means(groups: GroupedRows, name: Hashable, having: list[int], by_rank: bool) -> Estimate:
    """With no design the groups share a variance, as in an analysis of variance."""
    values = estimators.numbers(groups.frame[name])
    if by_rank:  # the weighted mid-rank of Lumley and Scott (2013)
        weights = pd.Series(groups.weights).groupby(values).sum()
        values = ((weights.cumsum() - weights / 2) / weights.sum()).reindex(values).to_numpy()
    groups = replace(groups, labels=[(group,) for group in having])
    if len(having) < 2:
        raise GerbilError("There is nothing to compare.")
    means = estimators.means(groups, {name: values})
    if not isinstance(groups.sample, PlainSample):
        return replace(means, df=groups.df(~np.isnan(values)[None])[0])
    sizes = means.df + 1
    variance = means.cov.diagonal() * sizes @ means.df / means.df.sum()
    return replace(means, cov=np.diag(variance / sizes), df=means.df.sum())


def _pooled(each: list[Any], levels: list[Any] | None, rule: Rule) -> float:
    if isinstance(each[0], tuple):
        statistics, dfs = np.array(each).T
        return joint.d2(statistics, int(dfs.max())).pvalue
    try:
        estimates = align(each)
        if levels is not None:
            shape = len(levels), len(estimates.names) // len(levels)
            seen = estimates.params.sum(axis=0).reshape(shape).any(axis=1)
            return (
                association.rao_scott(estimates, shape, rule).pvalue
                if seen.all() and min(shape) > 1
                else np.nan
            )
        differences = np.diff(np.eye(len(estimates.names)), axis=0)
        return PooledEstimates(estimates, rule).wald_test(differences).pvalue
    except GerbilError:
        return np.nan
