"""The methods by which imputations are changed as a DataFrame is."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self

import pandas as pd

from gerbil.errors import GerbilError
from gerbil.inference.formula.design import caller_namespace
from gerbil.plan.frames import as_frame, known_columns
from gerbil.plan.labels.codebook import codebook_of
from gerbil.run.cells import ImputedCells
from gerbil.run.changing.evaluating import assigned, queried
from gerbil.run.changing.mapping import mapped
from gerbil.run.changing.merging import merged
from gerbil.run.changing.tables import Step, Tables, check_distinct
from gerbil.run.lineage import Lineage


class Changes(ABC):
    """Each method gives a new object, and leaves this one as it is."""

    _original: pd.DataFrame

    @abstractmethod
    def _changed(self, name: str, step: Step) -> Self: ...

    @abstractmethod
    def _to_merge(self, other: "Changes") -> Tables:
        """Other imputations' tables, if they can be paired with these."""

    def _check_merge(self, other: pd.Index, options: Mapping[str, Any]) -> None:  # noqa: B027
        """Refuse keys that cannot be used."""

    @property
    def columns(self) -> pd.Index:
        """The columns' names."""
        return self._original.columns.copy()

    def assign(self, /, **columns: Any) -> Self:
        """Add or replace columns, which are computed within each imputation.

        A cell counts as imputed wherever its values differ between the imputations.

        Parameters
        ----------
        **columns : callable, str or value
            As in pandas, a function of the DataFrame, which may use the columns before it. Text
            is an expression, such as ``"age >= 65"``.
        """
        step = functools.partial(assigned, values=columns, namespace=caller_namespace())
        return self._changed("assign", step)

    def query(self, condition: str | Callable[[pd.DataFrame], Any]) -> Self:
        """Keep the rows that meet a condition, which may differ between the imputations.

        Under a survey design they are a domain, as with ``subset=``.

        Parameters
        ----------
        condition : str or callable
            Such as ``"age >= 18"``. A row for which a blank leaves it unknown is dropped.
        """
        step = functools.partial(queried, condition=condition, namespace=caller_namespace())
        return self._changed("query", step)

    def map(self, function: Callable[[pd.DataFrame], pd.DataFrame]) -> Self:
        """Apply any function to each imputation: to reshape it, to summarise groups, or to match.

        Parameters
        ----------
        function : callable
            Takes a DataFrame and returns one. The rows may differ between the imputations, and
            the columns may not. Only its results are kept.
        """
        return self._changed("map", functools.partial(mapped, function=function))

    def merge(
        self,
        other: Any,
        on: Any = None,
        how: str = "left",
        *,
        left_on: Any = None,
        right_on: Any = None,
        suffixes: Sequence[str | None] = ("_x", "_y"),
        validate: str = "many_to_one",
    ) -> Self:
        """Join a table to each imputation.

        Parameters
        ----------
        other : DataFrame, or Imputations with the same m
        on, left_on, right_on : column name or list of them, optional
            By default the columns that both have.
        how : {"left", "inner", "right", "outer"}
        suffixes : pair of str
            For other columns that both have.
        validate : {"many_to_one", "one_to_one", "one_to_many", "many_to_many"}
            By default a key that repeats in `other` is refused, since it would multiply rows.
        """
        if isinstance(other, Changes):
            tables = self._to_merge(other)
        else:
            frame = as_frame(other)
            tables = Tables(ImputedCells(frame, 1, {}, {}, codebook_of(other, frame)), Lineage())
        if isinstance(suffixes, str) or len(suffixes) != 2:
            raise GerbilError(f"suffixes must be a pair such as ('', '_new'), not {suffixes!r}.")
        options = {"on": on, "left_on": left_on, "right_on": right_on, "how": how}
        options |= {"suffixes": suffixes, "validate": validate}
        self._check_merge(tables.names, options)
        return self._changed("merge", functools.partial(merged, other=tables, options=options))

    def drop(self, labels: Any = None, *, axis: int | str = 0, columns: Any = None) -> Self:
        """Leave columns out. For rows, use `query`.

        Parameters
        ----------
        labels, axis
            As in pandas, with ``axis=1``.
        columns : column name or list of them
        """
        columns = labels if columns is None and axis in (1, "columns") else columns
        if columns is None or (labels is not None and labels is not columns):
            raise GerbilError("drop takes columns=. To drop rows, use query.")
        is_many = pd.api.types.is_list_like(columns) and not isinstance(columns, tuple)
        gone = known_columns([*columns] if is_many else [columns], self.columns, "drop")
        return self._selected("drop", {name: name for name in self.columns if name not in gone})

    def rename(self, *, columns: Mapping[Hashable, Hashable] | Callable[[Any], Hashable]) -> Self:
        """Give columns other names. Their types, labels and imputed cells follow them.

        Parameters
        ----------
        columns : dict or callable
            From an old name to the new.
        """
        if callable(columns):
            names = [columns(name) for name in self.columns]
        else:
            known_columns([*columns], self.columns, "rename")
            names = [columns.get(name, name) for name in self.columns]
        check_distinct(names, "rename")
        return self._selected("rename", dict(zip(names, self.columns, strict=True)))

    def _select(self, names: Sequence[Hashable]) -> Self:
        check_distinct(names := known_columns([*names], self.columns, "The list"), "The list")
        return self._selected("a list of columns", {name: name for name in names})

    def _selected(self, name: str, sources: Mapping[Hashable, Hashable]) -> Self:
        return self._changed(name, functools.partial(Tables.selected, sources=sources))
