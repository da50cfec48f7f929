"""Sets of binary columns that stand for the levels of one answer."""

import re
from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np

from gerbil.plan import spelling
from gerbil.plan.constraints.outputs import is_dummy
from gerbil.plan.detect.constraints.found import Found
from gerbil.plan.model import Variable

_STEM = re.compile(r"(.+)[_.:\[](?!\d+$)[^_.:\[]+")  # as in region_north
_LEAST_EXPECTED = 15.0  # rows with two of them on, were they independent: none has odds of e^-15


def find(variables: list[Variable]) -> list[Found]:
    """Among those that are blank together, are side by side, or are named as dummies are."""
    flags = list(filter(is_dummy, variables))
    by_values = _among([*_grouped(flags, lambda v: v.blank.tobytes()), *_side_by_side(flags)])
    by_stem = _among(_grouped(flags, lambda v: (stem := _STEM.fullmatch(str(v.name))) and stem[1]))
    guessed = [replace(rule, by_name=True) for rule in by_stem if rule not in by_values]
    taken = {v for rule in guessed for v in rule.members}
    return [rule for rule in by_values if taken.isdisjoint(rule.members)] + guessed


def _grouped(flags: list[Variable], key: Callable[[Variable], Hashable]) -> list[list[Variable]]:
    groups: dict[Hashable, list[Variable]] = {}
    for variable in filter(key, flags):
        groups.setdefault(key(variable), []).append(variable)
    return list(groups.values())


def _side_by_side(flags: list[Variable]) -> list[list[Variable]]:
    """Runs of columns that are never on together."""
    runs, any_on = list[list[Variable]](), np.False_
    for variable in flags:
        on = spelling.as_number(variable)[1] == 1
        if not runs or runs[-1][-1].index != variable.index - 1 or (on & any_on).any():
            runs, any_on = [*runs, []], np.False_
        runs[-1].append(variable)
        any_on = any_on | on
    return runs


def _among(groups: list[list[Variable]]) -> list[Found]:
    found: list[Found] = []
    for group in (group for group in groups if any(len(v.blank) for v in group)):
        taken = {v for rule in found for v in rule.members}
        found += _exclusive([v for v in group if v not in taken])
    return found


def _exclusive(group: list[Variable]) -> list[Found]:
    if len(group) < 2:
        return []
    flags = np.array([spelling.as_number(v)[1] for v in group])
    on, known = (flags == 1).astype(np.float32), (~np.isnan(flags)).astype(np.float32)
    together, shares = on @ on.T, on.sum(axis=1) / known.sum(axis=1)
    expected = np.triu(np.outer(shares, shares) * (known @ known.T), 1)
    found, left = [], list(range(len(group)))
    while left:
        members = [left[0]]
        for k in left[1:]:
            members += [k] * (not together[k, members].any())
        left = [k for k in left if k not in members]
        # A rare item meets no other by chance, so each must be expected to meet one.
        pairs = expected[np.ix_(members, members)]
        counts = flags[members].sum(axis=0)
        always = (counts[~np.isnan(counts)] == 1).all() and (~np.isnan(counts)).sum() >= 20
        each = (pairs + pairs.T).sum(axis=0).min() >= 3 or len(members) == len(group)
        if len(members) > 1 and (always or (pairs.sum() >= _LEAST_EXPECTED and each)):
            names = " + ".join(spelling.name(group[k]) for k in members)
            text = f"{names} {'==' if always else '<='} 1"
            found.append(Found(text, tuple(group[k] for k in members)))
    return found
