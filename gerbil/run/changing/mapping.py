"""`map`: any function of a data set, whose results are stored as imputations again."""

import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed
from gerbil.run.changing.collecting import Collector, same_cells
from gerbil.run.changing.describing import has_no_new_value, with_computed
from gerbil.run.changing.tables import Tables, attempt, check_distinct
from gerbil.run.changing.tracing import occurrences, traced
from gerbil.run.selection import Selection, shared


@dataclass
class Result:
    """Of one imputation."""

    frame: pd.DataFrame
    sources: np.ndarray | None  # each row's position in the given data set, or -1 for a new row
    imputed: Mapping[Hashable, np.ndarray] = field(default_factory=dict)  # cells of new columns


def mapped(tables: Tables, function: Callable[[pd.DataFrame], pd.DataFrame]) -> Tables:
    if not callable(function):
        raise GerbilError("map needs a function that takes a DataFrame and returns one.")

    def result(given: pd.DataFrame, k: int) -> Result:
        frame = attempt(functools.partial(function, given.copy()), "The function", k)
        if not isinstance(frame, pd.DataFrame):
            raise GerbilError(
                f"The function must return a DataFrame, and gave {type(frame).__name__} for "
                f"imputation {k + 1}. For one new column use assign, and for estimates analyze."
            )
        check_distinct([*frame.columns], f"In imputation {k + 1} the function")
        return Result(frame, traced(given, frame) if frame.size else None)

    new, computed = rebuilt(tables, result)
    return with_computed(new, tables, computed)


class _Rows:
    """Numbers the rows of all the results. A row is a stored row or a label, and a repeat of it."""

    def __init__(self, n: int) -> None:
        """It starts with n stored rows."""
        self.n, self._keys = n, pd.Index(np.arange(n))
        self._labels: pd.Index | None = None

    def numbered(self, stored: np.ndarray, index: pd.Index) -> np.ndarray:
        codes = np.where(stored < 0, self.n, stored)
        if (stored < 0).all():
            known = index[:0] if self._labels is None else self._labels
            self._labels = known.append(index).unique()
            codes = self.n + self._labels.get_indexer(index)
        keys = codes + (occurrences(codes) << 32)
        self._keys = self._keys.append(pd.Index(keys[self._keys.get_indexer(keys) < 0]))
        return self._keys.get_indexer(keys)

    @property
    def sources(self) -> np.ndarray:
        """The stored row of each, or -1."""
        codes = self._keys.to_numpy() % 2**32
        return np.where(codes < self.n, codes, -1)


def rebuilt(
    tables: Tables, make: Callable[[pd.DataFrame, int], Result]
) -> tuple[Tables, list[Hashable]]:
    """And the names of the columns that are new, or have other values."""
    cells, selections = tables.cells, list[tuple[np.ndarray, pd.Index]]()
    for k in range(cells.m):
        result = make(given := cells.frame(k), k)
        frame, within = result.frame, result.sources
        if frame.empty:
            raise GerbilError(f"Imputation {k + 1} is left with no row or no column. Keep some.")
        if not k:
            names, rows = frame.columns, _Rows(0 if within is None else len(cells.original))
            collectors = {name: Collector(name) for name in names}
            kept = _likely_sources(given, result)
        _check_columns(names, frame.columns, k)
        within = np.full(len(frame), -1) if within is None or not rows.n else within
        stored = np.where(within < 0, -1, cells.positions(k)[within])
        kept = {new: old for new, old in kept.items() if _is_kept(given[old], frame[new], within)}
        numbers = rows.numbered(stored, frame.index)
        selections.append((numbers, frame.index))
        for name, collector in collectors.items():
            imputed = (
                tables.imputed(kept[name], stored) if name in kept else result.imputed.get(name)
            )
            collector.add(numbers, frame[name], imputed)
    sources = rows.sources
    is_same = len(sources) == rows.n
    columns = {name: collectors.pop(name).column(len(sources)) for name in names}
    for name, old in kept.items():
        if frame[name].dtype == given[old].dtype and (sources >= 0).all():
            column = tables.column(old)
            columns[name] = column if is_same else column.at_rows(sources, cells.m)
    index, chosen = _selections(selections, cells.original.index if is_same else None, len(sources))
    book = cells.codebook if is_same else cells.codebook.at_rows(sources)
    before = Tables(replace(cells, codebook=book, selections=chosen), tables.lineage)
    new = before.with_columns(columns, kept, index)
    if not rows.n:  # a key of the new rows, as in a reshape, is still the column that it was
        same = [
            name for name in names if name in tables.names and has_no_new_value(new, tables, name)
        ]
        new = before.with_columns(columns, kept := {name: name for name in same}, index)
    new.cells.original.columns = names
    return new, [
        name for name in names if name not in kept or _lost_records(tables, new, name, kept[name])
    ]


def _lost_records(old: Tables, new: Tables, name: Hashable, source: Hashable) -> bool:
    """Whether a censored column now holds only its draws."""
    had = old.cells.replaced(old.names.get_loc(source)).any()
    return bool(had and not new.cells.replaced(new.names.get_loc(name)).any())


def _check_columns(first: pd.Index, names: pd.Index, k: int) -> None:
    if odd := [*first.difference(names, False), *names.difference(first, False)]:
        raise GerbilError(
            f"The column {listed(odd)} is in only one of imputations 1 and {k + 1}. All need the "
            "same columns: where a rare level makes one, use a Categorical, or reindex the result."
        )


def _is_kept(old: pd.Series, new: pd.Series, sources: np.ndarray) -> bool:
    found = sources >= 0
    try:
        return bool(found.any() and same_cells(old.iloc[sources[found]], new[found]).all())
    except (TypeError, ValueError):
        return False


def _likely_sources(given: pd.DataFrame, result: Result) -> dict[Hashable, Hashable]:
    """Each column's name in the given data set. A new name may be that of one that is gone."""
    frame, sources = result.frame, result.sources
    if sources is None:
        return {}
    found = {name: name for name in frame.columns if name in given.columns}
    gone, head = [name for name in given.columns if name not in found], slice(50)
    for name in (name for name in frame.columns if name not in found):
        alike = (old for old in gone if given[old].dtype == frame[name].dtype)
        likely = (
            old for old in alike if _is_kept(given[old], frame[name].iloc[head], sources[head])
        )
        for old in (old for old in likely if _is_kept(given[old], frame[name], sources)):
            found[name] = old
            gone.remove(old)
            break
    return found


def _selections(
    each: list[tuple[np.ndarray, pd.Index]], stored: pd.Index | None, n: int
) -> tuple[pd.Index, list[Selection] | None]:
    """The stored rows' index, and each imputation's rows if they are not all of those."""
    first = each[0][1]
    if all(np.array_equal(rows, np.arange(n)) and index.identical(first) for rows, index in each):
        return first, None
    stored = pd.RangeIndex(n) if stored is None else stored

    def own(rows: np.ndarray, index: pd.Index) -> pd.Index | None:
        return None if index.equals(stored[rows]) and index.names == stored.names else index

    return stored, shared([Selection.of(rows, own(rows, index)) for rows, index in each])
