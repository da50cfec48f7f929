"""The range of each censored cell."""

from collections.abc import Collection

import numpy as np

from gerbil.errors import GerbilError
from gerbil.plan.model import Plan, Variable
from gerbil.spec import Censored


def with_ranges(plan: Plan, left_alone: Collection[int]) -> Plan:
    """With censored cells moved from their variables' values to their ranges."""
    for name, declared in plan.spec.types.items():
        if isinstance(declared, Censored) and plan[name].index not in left_alone:
            plan = plan.changed([_ranged(plan, plan[name], declared)])
    for name, ranges in plan.codebook.limits.items():
        stated = plan[name].ranges
        ranges = ranges.copy() if stated is None else np.where(np.isnan(ranges), stated, ranges)
        plan = plan.changed([plan[name].changed(ranges=ranges)])
    return plan


def _ranged(plan: Plan, variable: Variable, censored: Censored) -> Variable:
    name, values = variable.name, variable.values
    ranges = np.full((plan.n, 2), np.nan)
    if censored.event is None and censored.limit is None:
        for end, column in enumerate((censored.lower, censored.upper)):
            if column is not None:
                ranges[:, end] = _numbers(plan[column], name)
        ranges[~np.isnan(values)] = np.nan
        if (wrong := ranges[:, 0] > ranges[:, 1]).any():
            raise GerbilError(
                f"In {wrong.sum()} rows the lower end of {name!r} is above its upper end, first at "
                f"index {plan.frame.index[wrong.argmax()]!r}. Correct or blank them."
            )
        values = np.where(ranges[:, 0] == ranges[:, 1], ranges[:, 0], values)
        ranged = np.isnan(values) & np.isfinite(ranges).any(axis=1)
    else:
        right = censored.side == "right"
        if censored.limit is not None:
            ranged = values >= censored.limit if right else values <= censored.limit
        else:
            event = _numbers(plan[censored.event], name)
            if not np.isin(event[~np.isnan(values)], (0, 1)).all():
                raise GerbilError(
                    f"The event column {censored.event!r} must be 1 or 0 wherever {name!r} is "
                    f"recorded. Recode it, and blank {name!r} where the event is unknown."
                )
            ranged = ~np.isnan(values) & (event == 0)
        ranges[:, 0 if right else 1] = values if censored.limit is None else censored.limit
    ranges = np.where(np.isnan(ranges), [-np.inf, np.inf], ranges)
    ranges, values = np.where(ranged[:, None], ranges, np.nan), np.where(ranged, np.nan, values)
    blank = np.union1d(variable.blank, np.flatnonzero(ranged))
    return variable.changed(ranges=ranges, values=values, blank=blank)


def _numbers(variable: Variable, owner: object) -> np.ndarray:
    operand = variable.codec.operand(variable.values) if variable.codec else None
    if operand is None or operand.labels is not None:
        raise GerbilError(
            f"Column {variable.name!r} describes the censoring of {owner!r}, so it must hold "
            "numbers or booleans. Recode it."
        )
    return operand.values
