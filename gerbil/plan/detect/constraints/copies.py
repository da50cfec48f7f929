"""Columns that hold the same answers under other labels."""

import itertools
from collections.abc import Iterator

import numpy as np

from gerbil.plan.detect.constraints.found import FIRST_ROWS
from gerbil.plan.model import Copy, Variable


def relabelled(variables: list[Variable]) -> Iterator[Copy]:
    sizes = {v: len(v.support) for v in variables if v.kind != "binary"}
    copies: set[Variable] = set()
    for a, b in itertools.combinations(sizes, 2):
        if sizes[a] != sizes[b] or "categorical" not in (a.kind, b.kind) or {a, b} & copies:
            continue
        for rows in (slice(FIRST_ROWS), slice(None)):
            both = a.values[rows] + 1j * b.values[rows]
            pairs, counts = np.unique(both[~np.isnan(both)], return_counts=True)
            if not len(pairs) == len(set(pairs.real)) == len(set(pairs.imag)):
                break
        else:
            incomplete = counts.sum() < len(a.values)
            if incomplete and len(pairs) == sizes[a] and counts.sum() >= len(pairs) + 10:
                copies.add(b)
                yield Copy(a.index, b.index, pairs=np.column_stack([pairs.real, pairs.imag]))
