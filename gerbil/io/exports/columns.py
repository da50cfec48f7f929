"""A column of any dtype as its distinct values, which are of one of a few kinds."""

import datetime
import decimal
import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Self

import numpy as np
import pandas as pd


class Kind(StrEnum):
    BOOLEAN = "boolean"
    INTEGER = "integer"
    NUMBER = "number"
    TIME = "time"
    DATE = "date"
    DURATION = "duration"
    TEXT = "text"
    OTHER = "other"


NUMERIC = (Kind.BOOLEAN, Kind.INTEGER, Kind.NUMBER)
_TYPES: list[tuple[Any, Kind]] = [  # subclasses come before their bases
    (bool, Kind.BOOLEAN),
    (int, Kind.INTEGER),
    (float | decimal.Decimal, Kind.NUMBER),
    (datetime.datetime, Kind.TIME),
    (datetime.date, Kind.DATE),
    (datetime.timedelta, Kind.DURATION),
    (str, Kind.TEXT),
]


@dataclass
class OutputColumn:
    name: Hashable
    cells: pd.Series
    kind: Kind
    values: list[Any]  # as Python's own types. Declared levels keep their order, used or not
    places: np.ndarray  # each cell's among the values, or -1
    has_levels: bool = False
    ordered: bool = False
    recorded: bool = False  # whether it is the copy that keeps the named column's replaced cells

    @classmethod
    def of(cls, name: Hashable, cells: pd.Series, order: Sequence[Any] | None = None) -> Self:
        categorical = isinstance(cells.dtype, pd.CategoricalDtype)
        places, values = _distinct(cells)
        column = cls(name, cells, _kind(values), values, places, categorical)
        column.ordered = categorical and bool(cells.cat.ordered)
        if order is not None and (categorical or column.kind == Kind.TEXT):
            column._reorder([_plain(level) for level in order])
        elif order is not None:
            column.ordered = rises(order)
        if column.has_levels and all(isinstance(value, pd.Interval) for value in values):
            column.values = [str(value) for value in column.values]  # the bands of pd.cut
            column.kind = Kind.TEXT if values else column.kind
        return column

    def _reorder(self, levels: list[Any]) -> None:
        self.places = self.expand(pd.Index(levels, dtype=object).get_indexer(self.values), -1)
        self.values, self.kind = levels, _kind(levels)
        self.has_levels = self.ordered = True

    def expand(self, each: Any, blank: Any, dtype: Any = None) -> np.ndarray:
        """One item for each cell, from one for each value."""
        items = [*each, blank]
        distinct = np.fromiter(items, object) if dtype is object else np.array(items, dtype)
        return distinct[self.places]

    @property
    def used(self) -> np.ndarray:
        """A mask of the values that some cell holds."""
        return np.bincount(self.places + 1, minlength=len(self.values) + 1)[1:] > 0

    @property
    def passes_floats(self) -> bool:
        """Whether it has integers beyond those that a float holds exactly."""
        return self.kind == Kind.INTEGER and any(abs(value) > 2**53 for value in self.values)


def rises(values: Sequence[Any]) -> bool:
    try:
        return all(low < high for low, high in itertools.pairwise(values))
    except TypeError:
        return False


def _distinct(cells: pd.Series) -> tuple[np.ndarray, list[Any]]:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        places, values = cells.cat.codes.to_numpy(np.intp), cells.cat.categories.tolist()
    elif cells.dtype.kind in "iufbmM":
        places, found = pd.factorize(cells)
        values = found.tolist()
    else:
        # Given nothing but strings, pandas would compare them only up to their first NUL.
        objects = np.append(cells.astype(object).to_numpy(), np.array([None]))
        try:
            places, found = pd.factorize(objects)
        except TypeError:  # lists and the like
            places, found = np.where(pd.isna(objects), -1, np.arange(len(objects))), objects
        places, values = places[:-1], found.tolist()
    known = ~pd.isna(np.fromiter(values, object))  # Arrow has NaN as well as null
    renumbered = np.append(np.where(known, known.cumsum() - 1, -1), -1)
    return renumbered[places], [_plain(value) for value in itertools.compress(values, known)]


def _plain(value: Any) -> Any:
    if not isinstance(value, np.generic):
        return value
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    return pd.Timedelta(value) if isinstance(value, np.timedelta64) else value.item()


def _kind(values: list[Any]) -> Kind:
    kinds = {
        next((kind for base, kind in _TYPES if issubclass(held, base)), Kind.OTHER)
        for held in set(map(type, values))
    }
    if kinds in (set(), {Kind.INTEGER, Kind.NUMBER}):
        return Kind.NUMBER
    if kinds == {Kind.TIME} and len({value.tzinfo is None for value in values}) > 1:
        return Kind.OTHER
    return kinds.pop() if len(kinds) == 1 else Kind.OTHER
