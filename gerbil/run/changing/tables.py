"""Imputations' tables, with what is known of their columns."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed
from gerbil.plan.frames import series_of
from gerbil.run.cells import Filled, ImputedCells
from gerbil.run.lineage import Lineage


@dataclass(frozen=True)
class Column:
    """One column as it is stored. Its arrays are shared between tables, and never changed."""

    original: pd.Series
    filled: Filled | None = None
    dtype: str | None = None  # of NumPy integers or booleans, if `original` has become nullable

    def at_rows(self, sources: np.ndarray, m: int) -> "Column":
        filled = self.filled and self.filled.at_rows(sources, m)
        return Column(self.original.iloc[sources], filled, self.dtype)


@dataclass(frozen=True)
class Tables:
    cells: ImputedCells
    lineage: Lineage

    @property
    def names(self) -> pd.Index:
        return self.cells.original.columns

    def column(self, name: Hashable) -> Column:
        cells, k = self.cells, self.names.get_loc(name)
        return Column(cells.original.iloc[:, k], cells.filled.get(k), cells.dtypes.get(k))

    def imputed(self, name: Hashable, rows: np.ndarray) -> np.ndarray:
        """Which of those stored rows have an imputed cell in the column."""
        filled = self.column(name).filled
        return np.isin(rows, filled.rows) if filled else np.zeros(len(rows), bool)

    def with_columns(
        self,
        columns: Mapping[Hashable, Column],
        sources: Mapping[Hashable, Hashable],
        index: pd.Index | None = None,
    ) -> "Tables":
        """`sources` has the present name of each that keeps its values, and so its description."""
        arrays = {k: series_of(own.original.array) for k, own in enumerate(columns.values())}
        original = pd.DataFrame(arrays, copy=False)
        original.index = self.cells.original.index if index is None else index
        original.columns = column_index([*columns], self.names)
        each = dict(enumerate(columns.values()))
        cells = replace(
            self.cells,
            original=original,
            filled={k: own.filled for k, own in each.items() if own.filled},
            dtypes={k: own.dtype for k, own in each.items() if own.dtype},
            codebook=self.cells.codebook.renamed(sources),
        )
        return Tables(cells, self.lineage.renamed(sources))

    def selected(self, sources: Mapping[Hashable, Hashable]) -> "Tables":
        """These columns, by their new names."""
        if not sources:
            raise GerbilError("That leaves no column. Keep at least one.")
        return self.with_columns({new: self.column(old) for new, old in sources.items()}, sources)


Step = Callable[[Tables], Tables]


def column_index(names: list[Hashable], like: pd.Index) -> pd.Index:
    if (places := like.get_indexer(pd.Index(names, tupleize_cols=like.nlevels > 1))).min() >= 0:
        return like.take(places)
    return pd.Index(names, name=like.name, tupleize_cols=False)


def check_distinct(names: list[Hashable], what: str) -> None:
    index = pd.Index(names, tupleize_cols=False)
    if index.has_duplicates:
        repeated = listed(index[index.duplicated()].unique())
        raise GerbilError(f"{what} gives two columns the name {repeated}. Rename or drop one.")


def attempt(function: Callable[[], Any], what: str, imputation: int) -> Any:
    """Run a user's code. `what` names it."""
    try:
        return function()
    except Exception as error:
        cause = error if isinstance(error, GerbilError) else f"{type(error).__name__}: {error}"
        raise GerbilError(
            f"{what} failed on imputation {imputation + 1}: {str(cause).rstrip('.')}. Try it on "
            f"imp[{imputation}] to see why."
        ) from error
