"""`merge`: join a table, or other imputations, to each data set."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, check_choice, listed
from gerbil.plan.frames import known_columns
from gerbil.run.changing.describing import with_computed
from gerbil.run.changing.mapping import Result, rebuilt
from gerbil.run.changing.tables import Tables, attempt, check_distinct
from gerbil.run.lineage import MERGED

_LEFT, _RIGHT = "__gerbil_left__", "__gerbil_right__"


def keys_of(left: pd.Index, right: pd.Index, options: Mapping[str, Any]) -> list[list[Hashable]]:
    """On each side."""
    on, *sides = (options[name] for name in ("on", "left_on", "right_on"))
    if (sides[0] is None) != (sides[1] is None) or (on is not None and sides[0] is not None):
        raise GerbilError("merge takes on=, or else both left_on= and right_on=.")
    if sides[0] is None:
        sides = [[name for name in left if name in right] if on is None else on] * 2
    keys = [names if isinstance(names, list) else [names] for names in sides]
    if not keys[0] or len(keys[0]) != len(keys[1]):
        raise GerbilError("merge needs the same number of key columns on each side. Give on=.")
    known_columns(keys[0], left, "merge's key")
    known_columns(keys[1], right, "merge's key for the other table")
    return keys


def merged(tables: Tables, other: Tables, options: Mapping[str, Any]) -> Tables:
    """The `other` has as many imputations, or else is one table."""
    check_choice(options["how"], ("left", "inner", "right", "outer"), "way to merge")
    keys = keys_of(tables.names, other.names, options)
    joint = [a for a, b in zip(*keys, strict=True) if a == b]
    both = [name for name in tables.names if name in other.names and name not in joint]
    sides = []
    for own, names, suffix in zip((tables, other), keys, options["suffixes"], strict=True):
        called = [f"{name}{suffix}" if name in both and suffix else name for name in own.names]
        sources = dict(zip(called, own.names, strict=True))
        sides.append((own.selected(sources), [called[own.names.get_loc(key)] for key in names]))
    (tables, left_on), (other, right_on) = sides
    brought = [name for name in other.names if name not in joint]
    check_distinct([*tables.names, *brought], "merge")
    arguments = {"how": options["how"], "left_on": left_on, "right_on": right_on}

    def result(given: pd.DataFrame, k: int) -> Result:
        right = other.cells.frame(j := min(k, other.cells.m - 1))
        _check_repeats(given[left_on], right[right_on], options["validate"], k)
        left = given.assign(**{_LEFT: np.arange(len(given))})
        right[_RIGHT] = other.cells.positions(j)
        frame = attempt(functools.partial(left.merge, right, **arguments), "The merge", k)
        sources, rows = (frame.pop(name).fillna(-1).to_numpy(np.intp) for name in (_LEFT, _RIGHT))
        if not ((sources >= 0) & (rows >= 0)).any():
            raise GerbilError(
                f"In imputation {k + 1} no value of {listed(left_on)} is in the other table. Check "
                "that both hold the keys in the same form."
            )
        return Result(frame, sources, {name: other.imputed(name, rows) for name in brought})

    new, changed = rebuilt(tables, result)
    new = with_computed(new, tables, [name for name in changed if name not in brought])
    return _with_other_described(with_computed(new, tables, brought, MERGED), other, brought)


def _check_repeats(left: pd.DataFrame, right: pd.DataFrame, validate: str, k: int) -> None:
    allowed = {
        "one_to_one": "1:1",
        "one_to_many": "1:m",
        "many_to_one": "m:1",
        "many_to_many": "m:m",
    }
    check_choice(validate, [*allowed, *allowed.values()], "validate")
    sizes = allowed.get(validate, validate).split(":")
    for keys, size, where in zip((left, right), sizes, ("this", "the other"), strict=True):
        if size == "1" and (repeated := keys.duplicated()).any():
            raise GerbilError(
                f"In imputation {k + 1} the key {listed(keys.columns)} repeats in {where} table, "
                f"first as {listed(keys[repeated].iloc[0])}, so rows would be multiplied. Drop the "
                "repeats, or if that is meant say validate='one_to_many' or 'many_to_many'."
            )


def _with_other_described(new: Tables, other: Tables, brought: list[Hashable]) -> Tables:
    names = {name: name for name in brought}
    own, theirs = new.lineage, other.lineage.renamed(names)
    book = replace(other.cells.codebook.renamed(names), not_applicable={}, untraced={}, limits={})
    lineage = replace(own, types=own.types | theirs.types, orders=own.orders | theirs.orders)
    if own.run and own.run == theirs.run:  # one imputation model saw both sides
        added = {name: role for name, role in own.added.items() if name not in names}
        tables = [table for table in (own.plan, theirs.plan) if table is not None]
        plan, products = pd.concat(tables), own.products | theirs.products
        lineage = replace(lineage, added=added | theirs.added, products=products, plan=plan)
    assumptions = dict.fromkeys(filter(None, [new.cells.assumption, other.cells.assumption]))
    book = new.cells.codebook.joined(book)
    return Tables(replace(new.cells, codebook=book, assumption=" ".join(assumptions)), lineage)
