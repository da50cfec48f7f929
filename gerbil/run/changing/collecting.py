"""A column's values in every imputation, stored once wherever they agree."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError
from gerbil.plan.frames import nullable, series_of
from gerbil.run.cells import Filled
from gerbil.run.changing.tables import Column


def same_cells(a: pd.Series, b: pd.Series) -> np.ndarray:
    """By position. Two blanks are the same."""
    blank, other_blank = a.isna().to_numpy(), b.isna().to_numpy()
    if a.dtype == b.dtype and a.dtype != object:
        equal = pd.array(a.array == b.array).to_numpy(bool, na_value=False)
    else:
        equal = np.equal(a.to_numpy(object, na_value=None), b.to_numpy(object, na_value=None))
    return np.where(blank | other_blank, blank & other_blank, equal)


class Collector:
    """Takes one imputation at a time. A row's first value stands for it, until another differs."""

    def __init__(self, name: Hashable) -> None:
        self._name = name
        self._firsts: list[pd.Series] = []
        self._places = np.zeros(0, np.intp)  # of each stored row among the firsts, or -1
        self._differences: list[tuple[np.ndarray, pd.Series]] = []
        self._marked = np.zeros(0, bool)
        self._dtype: Any = None

    def add(self, rows: np.ndarray, values: pd.Series, imputed: np.ndarray | None = None) -> None:
        """`imputed` marks the cells that count as imputed even if they never differ."""
        values = series_of(values.array)
        self._dtype = values.dtype if self._dtype is None else self._common(values.dtype)
        self._grow(rows.max(initial=-1) + 1)
        is_new = self._places[rows] < 0
        old, differing = np.flatnonzero(~is_new), np.zeros(0, np.intp)
        if len(old):
            first = self._first().iloc[self._places[rows[old]]]
            try:
                differing = old[~same_cells(first, values.iloc[old])]
            except (TypeError, ValueError):
                raise GerbilError(
                    f"The cells of {self._name!r} are not single values. Give each its own column."
                ) from None
        self._differences.append((rows[differing], series_of(values.array.take(differing))))
        self._marked[rows[differing]] = True
        if imputed is not None:
            self._marked[rows[imputed]] = True
        if is_new.any() or not self._firsts:
            self._places[rows[is_new]] = sum(map(len, self._firsts)) + np.arange(is_new.sum())
            self._firsts.append(values[is_new])

    def column(self, n: int) -> Column:
        """For a table of n stored rows."""
        self._grow(n)
        first, rows = self._first(), np.flatnonzero(self._marked)
        is_plain = isinstance(first.dtype, np.dtype) and first.dtype.kind in "iub"
        places, dtype = np.where(self._marked, -1, self._places), None
        if is_plain and (places < 0).any():
            first, dtype = nullable(first), first.dtype.name
        known = series_of(first.array.take(places, allow_fill=True))
        if not len(rows):
            return Column(known, None, dtype)
        drawn = []
        while self._differences:
            where, values = self._differences.pop(0)
            sources = np.arange(len(rows))
            sources[np.searchsorted(rows, where)] = len(rows) + np.arange(len(where))
            drawn.append(
                self._joined([first.iloc[self._places[rows]], values], first).iloc[sources]
            )
        return Column(known, Filled(rows, known, self._joined(drawn, first)), dtype)

    def _grow(self, n: int) -> None:
        if (more := n - len(self._places)) > 0:
            self._places = np.pad(self._places, (0, more), constant_values=-1)
            self._marked = np.pad(self._marked, (0, more))

    def _first(self) -> pd.Series:
        if len(self._firsts) > 1 or self._firsts[0].dtype != self._dtype:
            self._firsts = [self._joined(self._firsts, pd.Series(dtype=self._dtype))]
        return self._firsts[0]

    @staticmethod
    def _joined(parts: list[pd.Series], like: pd.Series) -> pd.Series:
        arrays = [part.astype(like.dtype).array for part in parts]
        return series_of(type(arrays[0])._concat_same_type(arrays))

    def _common(self, dtype: Any) -> Any:
        old, number = self._dtype, len(self._differences) + 1
        if dtype == old:
            return old
        if isinstance(old, pd.CategoricalDtype) and isinstance(dtype, pd.CategoricalDtype):
            if not (old.ordered or dtype.ordered):
                return pd.CategoricalDtype(old.categories.union(dtype.categories))
            raise GerbilError(
                f"Column {self._name!r} has other categories in imputation {number} than in "
                "imputation 1, as pd.qcut makes. Give it labels=, so that they share their names."
            )
        if old.kind in "iuf" and dtype.kind in "iuf":
            return pd.concat([pd.Series([0], dtype=own) for own in (old, dtype)]).dtype
        if {old.kind, dtype.kind} == {"b"}:
            return pd.BooleanDtype()
        if {old.kind, dtype.kind} <= set("ObU"):
            return np.dtype(object)
        raise GerbilError(
            f"Column {self._name!r} holds {old} in imputation 1, and {dtype} in imputation "
            f"{number}. Convert it with astype."
        )
