"""The original table once, and each imputation's cells."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from gerbil.compute.machine import release_memory
from gerbil.plan import Plan, Table, Variable
from gerbil.plan.codecs import Numbers
from gerbil.plan.frames import assemble, nullable
from gerbil.plan.labels.codebook import Codebook
from gerbil.plan.trial.visits import assumption_of
from gerbil.run.selection import Selection


def numpy_dtypes(given: pd.DataFrame) -> dict[int, str]:
    """Of the caller's columns that are NumPy integers or booleans, which cannot hold a blank."""
    dtypes = enumerate(given.dtypes)
    return {k: d.name for k, d in dtypes if isinstance(d, np.dtype) and d.kind in "iub"}


@dataclass
class Filled:
    """One column's original cells, and in `drawn` each imputation's for `rows`, in one dtype."""

    rows: np.ndarray
    known: pd.Series
    drawn: pd.Series

    @classmethod
    def of(cls, column: pd.Series, rows: np.ndarray, cells: pd.Series) -> "Filled":
        column = nullable(column) if cells.dtype != column.dtype else column
        return cls(rows, column.astype(cells.dtype), cells)

    @property
    def pool(self) -> pd.Series:
        """The original cells, and then the drawn ones."""
        return pd.Series(_joined([self.known, self.drawn]), dtype=self.drawn.dtype)

    def take(self, imputations: Sequence[int], rows: np.ndarray | slice) -> ExtensionArray:
        """Those rows of each imputation, end to end. Number -1 is the original."""
        n, size, places, parts = len(self.known), len(self.rows), [], [self.known]
        for k in imputations:
            sources = np.arange(n)
            if k >= 0:
                sources[self.rows] = n + (len(parts) - 1) * size + np.arange(size)
                parts.append(self.drawn.iloc[k * size : (k + 1) * size])
            places.append(sources[rows])
        return _joined(parts).take(np.concatenate(places))

    def at_rows(self, sources: np.ndarray, m: int) -> "Filled":
        """Of a table whose rows are these, which may repeat."""
        places = pd.Index(self.rows).get_indexer(sources)
        rows = np.flatnonzero(places >= 0)
        drawn = self.drawn.iloc[(len(self.rows) * np.arange(m)[:, None] + places[rows]).ravel()]
        return Filled(rows, self.known.iloc[sources].reset_index(drop=True), drawn)


def _joined(parts: list[pd.Series]) -> ExtensionArray:
    return type(parts[-1].array)._concat_same_type([part.array for part in parts])


@dataclass
class ImputedCells:
    original: pd.DataFrame
    m: int
    filled: dict[int, Filled]  # by the column's position
    dtypes: dict[int, str]  # columns to give back as NumPy integers or booleans
    codebook: Codebook = field(default_factory=Codebook)
    assumption: str = ""  # in words, what was assumed in place of "missing at random"
    # Each imputation's rows, if not all. The others stay, since a survey design still counts them.
    selections: list[Selection] | None = None

    @classmethod
    def from_tables(
        cls, plan: Plan, given: Mapping[int, str], tables: Sequence[Table]
    ) -> "ImputedCells":
        """`given` names the dtypes of the caller's NumPy integer and boolean columns.

        To bound memory, this empties the tables.
        """
        filled, dtypes = {}, {}
        for index in list(tables[0]):
            variable, column = plan.variables[index], plan.frame.iloc[:, index]
            values, codec = np.concatenate([table[index] for table in tables]), variable.codec
            assert codec is not None
            for table in tables:
                table.pop(index, None)  # they may all be one table
            known = values[~np.isnan(values)]
            fractional = codec.whole and (known != known.round()).any()
            outside = variable.formula and (known.clip(codec.low, codec.high) != known).any()
            if isinstance(codec, Numbers) and (fractional or outside):
                cells = pd.Series(values).astype("Float64")  # its own dtype cannot hold them
            else:
                cells = codec.decode(values.clip(codec.low, codec.high))
            filled[index] = Filled.of(column, variable.blank, cells)
            unfilled = np.delete(column.isna().to_numpy(), variable.blank).any()
            whole = len(known) == len(values) and not fractional and not unfilled
            release_memory(len(values))
            if whole and index in given and cells.dtype.kind == np.dtype(given[index]).kind:
                dtypes[index] = given[index]
        assumption = assumption_of(plan.spec.trial)
        return cls(plan.frame, len(tables), filled, dtypes, plan.codebook, assumption)

    def encoded(self, variable: Variable, imputations: Sequence[int]) -> np.ndarray:
        """A variable's numbers as [imputation, target row], with NaN where a row was not asked."""
        shape = len(imputations), len(variable.targets)
        if (filled := self.filled.get(variable.index)) is None or variable.codec is None:
            return np.full(shape, np.nan)
        cells = pd.Series(filled.take(imputations, variable.targets), dtype=filled.drawn.dtype)
        values = variable.codec.encode(cells).reshape(shape)
        if self.selections is None:
            return values
        return np.where([self.present(k)[variable.targets] for k in imputations], values, np.nan)

    def positions(self, imputation: int) -> np.ndarray:
        """Of an imputation's rows, in its order."""
        if self.selections is None:
            return np.arange(len(self.original))
        return self.selections[imputation].positions()

    def present(self, imputation: int) -> np.ndarray:
        mask = np.zeros(len(self.original), bool)
        mask[self.positions(imputation)] = True
        return mask

    def index(self, imputation: int) -> pd.Index:
        stored = self.original.index
        return stored if self.selections is None else self.selections[imputation].labels(stored)

    @property
    def rows_differ(self) -> bool:
        if self.selections is None:
            return False
        first, *others = (each.positions() for each in dict.fromkeys(self.selections))
        return any(not np.array_equal(other, first) for other in others)

    def at_rows(self, sources: np.ndarray, index: pd.Index) -> "ImputedCells":
        """A table of these stored rows, which may repeat. Every imputation has them all."""
        filled = {k: column.at_rows(sources, self.m) for k, column in self.filled.items()}
        original, book = self.original.iloc[sources].set_axis(index), self.codebook.at_rows(sources)
        return replace(self, original=original, filled=filled, codebook=book, selections=None)

    def compacted(self) -> "ImputedCells":
        """Without the rows that no imputation has."""
        if self.selections is None:
            return self
        if not self.rows_differ:
            return self.at_rows(self.positions(0), self.index(0))
        rows = np.flatnonzero(np.any([self.present(k) for k in range(self.m)], axis=0))
        each = (np.searchsorted(rows, self.positions(k)) for k in range(self.m))
        selections = [
            Selection.of(own, old.index) for own, old in zip(each, self.selections, strict=True)
        ]
        return replace(self.at_rows(rows, self.original.index[rows]), selections=selections)

    def column(
        self, position: int, imputations: Iterable[int], rows: np.ndarray | None = None
    ) -> ExtensionArray:
        """A fresh array of the given imputations, end to end. Number -1 is the original."""
        n, imputations = len(self.original), list(imputations)
        if (filled := self.filled.get(position)) is None:
            rows = np.tile(np.arange(n) if rows is None else rows, len(imputations))
            array = self.original.iloc[:, position].array.take(rows)
        else:
            array = filled.take(imputations, slice(None) if rows is None else rows)
        if position in self.dtypes and min(imputations) >= 0 and not array.isna().any():
            return pd.Series(array.to_numpy(self.dtypes[position])).array
        return array

    def replaced(self, position: int) -> np.ndarray:
        """A mask of the recorded cells for which imputations hold draws, as censored ones are."""
        mask = np.zeros(len(self.original), bool)
        if (filled := self.filled.get(position)) is not None:
            mask[filled.rows] = self.original.iloc[filled.rows, position].notna()
        return mask

    def censors(self, status: int, time: int) -> bool:
        """Whether one column is 0 in every row where another's recorded cell is replaced."""
        replaced, flags = self.replaced(time), self.original.iloc[:, status]
        return bool(replaced.any() and flags.dtype.kind in "iufb" and (flags[replaced] == 0).all())

    def frame(self, imputation: int, positions: Sequence[int] | None = None) -> pd.DataFrame:
        every = self.original.columns
        names = every if positions is None else every[list(positions)]
        chosen = range(len(names)) if positions is None else positions
        rows = None if self.selections is None else self.positions(imputation)
        arrays = [self.column(k, [imputation], rows) for k in chosen]
        return assemble(arrays, self.index(imputation), names)

    def only(self, imputation: int) -> "ImputedCells":
        def one(column: Filled) -> Filled:
            size = len(column.rows)
            drawn = column.drawn.iloc[imputation * size : (imputation + 1) * size]
            return replace(column, drawn=drawn)

        return replace(self, m=1, filled={k: one(column) for k, column in self.filled.items()})

    def joined(self, other: "ImputedCells") -> "ImputedCells":
        filled = {}
        for k, first in self.filled.items():
            both = Filled.of(first.drawn, first.rows, other.filled[k].drawn)
            filled[k] = Filled.of(first.known, first.rows, both.pool)
        dtypes = {k: dtype for k, dtype in self.dtypes.items() if k in other.dtypes}
        m = self.m + other.m
        return ImputedCells(self.original, m, filled, dtypes, self.codebook, self.assumption)
