"""Groups of rows that are imputed apart."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed
from gerbil.plan.clusters.grouping import is_within
from gerbil.plan.frames import known_columns
from gerbil.plan.model import Plan, Role
from gerbil.plan.rows.other_rows import refittable, taken
from gerbil.plan.thresholds import FEWEST_ROWS


def with_groups(plan: Plan, by: Any) -> Plan:
    several = pd.api.types.is_list_like(by) and not (isinstance(by, Hashable) and by in plan.frame)
    names = list(by) if several else [] if by is None else [by]
    for name in known_columns(names, plan.frame.columns, "by"):
        if (blank := int(np.isnan(plan[name].values).sum())) or plan[name].codec is None:
            raise GerbilError(
                f"Column {name!r} has {blank:,} blanks, so it cannot say which group a row is in. "
                "Fill it, or declare its interactions with Spec's analysis."
            )
    if not names:
        return plan
    if plan.spec.trial is not None and plan.spec.trial.arm in names:
        raise GerbilError(
            "A Trial compares its arms, so they cannot be imputed apart. Leave out by."
        )
    grouping = [plan[name].because("its groups are imputed apart") for name in dict.fromkeys(names)]
    plan = plan.changed(grouping, by=tuple(v.index for v in grouping))
    keys, codes, sizes = np.unique(keys_of(plan), axis=0, return_inverse=True, return_counts=True)
    if sizes.min() < FEWEST_ROWS:
        raise GerbilError(
            f"The group {label(plan, keys[sizes.argmin()])} has {sizes.min()} rows, which is too "
            "few to impute apart. Merge small groups, or name the column in Spec's clusters."
        )
    for v in (v for v in plan.imputed if v.depth):
        if not is_within(plan.clusters[v.depth - 1].codes, codes.ravel()):
            raise GerbilError(
                f"Column {v.name!r} has one value for each cluster, and {listed(names)} splits "
                "some clusters. Declare the interactions with Spec's analysis, in place of by."
            )
    return plan


def keys_of(plan: Plan) -> np.ndarray:
    """As [row, variable of `by`]."""
    return np.column_stack([v.values for v in plan.at(plan.by)])


def label(plan: Plan, key: np.ndarray) -> str:
    cells = (
        f"{v.name} = {listed(v.codec.decode(np.array([value])).tolist())}"
        for v, value in zip(plan.at(plan.by), key, strict=True)
        if v.codec
    )
    return ", ".join(cells)


def rows_of(plan: Plan, key: np.ndarray) -> np.ndarray:
    return np.flatnonzero((keys_of(plan) == key).all(axis=1))


def group_plan(plan: Plan, key: np.ndarray) -> Plan:
    group = taken(plan, rows_of(plan, key))
    empty = [v for v in group.variables if v.modelled and np.isnan(v.recorded).all()]
    if lacking := [v.name for v in empty if len(v.targets)]:
        raise GerbilError(
            f"In the group {label(plan, key)}, {listed(lacking)} is never observed. Say with "
            "asked_if that it does not apply there, or impute the groups together."
        )
    return refittable(group.changed((v.changed(role=Role.CARRIED) for v in empty), by=()))
