"""Sets of binary columns that stand for the levels of one answer."""

import re
from collections.abc import Hashable

import numpy as np

from gerbil.plan import spelling
from gerbil.plan.constraints.outputs import has_zero_and_one
from gerbil.plan.detect.constraints.found import Found
from gerbil.plan.model import Variable

_STEM = re.compile(r"(.+)[_.:\[](?!\d+$)[^_.:\[]+")
_LEAST_EXPECTED = 15.0  # rows with two of them on, were they independent


def find(variables: list[Variable]) -> list[Found]:
    """Among those that are blank together, or that are named as pandas and R name dummies."""
    kin: dict[Hashable, list[Variable]] = {}
    for v in (v for v in variables if v.kind == "binary" and has_zero_and_one(v)):
        if stem := _STEM.fullmatch(str(v.name)):
            kin.setdefault(stem[1], []).append(v)
        if len(v.blank):
            kin.setdefault(v.blank.tobytes(), []).append(v)
    found: list[Found] = []
    for group in (group for group in kin.values() if len(group) > 1):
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
            found.append(
                Found(f"{names} {'==' if always else '<='} 1", tuple(group[k] for k in members))
            )
    return found
