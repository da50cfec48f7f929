"""What every writer starts from: the stacked columns, and an account of what it changes."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed
from gerbil.io import fields, long
from gerbil.io.exports.columns import Kind, OutputColumn
from gerbil.io.layouts import MICE, LongLayout
from gerbil.plan.frames import blanked, series_of
from gerbil.run.cells import ImputedCells

KEEP = "Imputations.save keeps them as they are."
SURROGATES = "\ud800-\udfff"  # no encoding holds half a character


class Stack:
    """The original and then each imputation, end to end.

    mice and Stata take only the original's blanks for imputed. So a cell that imputations replace
    is blank there, and a further column keeps it as it was recorded.
    """

    def __init__(
        self, cells: ImputedCells, rule: str, orders: Mapping[Hashable, Sequence[Any]]
    ) -> None:
        self.cells, self.rule, self.book = cells, rule, cells.codebook
        self.n, self.m, self._orders = len(cells.original), cells.m, orders
        self._copies = range(-1, cells.m)
        self._changed: dict[str, dict[Hashable, None]] = defaultdict(dict)
        self._messages: list[str] = []
        names = cells.original.columns
        self._replaced = {k: mask for k in cells.filled if (mask := cells.replaced(k)).any()}
        self.sources = [*names, *names[sorted(self._replaced)]]  # of each column, and each copy
        if repeated := [text for text, count in Counter(map(str, names)).items() if count > 1]:
            raise GerbilError(
                f"Two columns' names are both written {listed(repeated)}. Rename one."
            )
        long.check_size(cells, len(self._copies))

    def keys(self, layout: LongLayout) -> dict[str, Any]:
        return long.key_columns(layout, self.n, self._copies, self.rule, self.cells.assumption)

    def columns(self) -> Iterator[OutputColumn]:
        """The table's columns, and then the recorded copies."""
        for position, name in enumerate(self.cells.original.columns):
            cells, order = self._series(position, self._copies), self._orders.get(name)
            if position in self._replaced:
                cells = blanked(cells, np.pad(self._replaced[position], (0, self.n * self.m)))
            column = OutputColumn.of(name, cells, order)
            if order is not None and not column.ordered:
                self.note(name, "its declared order is lost, since its values sort another way.")
            yield column
        for position in sorted(self._replaced):
            cells = self._series(position, [-1] * len(self._copies))
            column = OutputColumn.of(self.cells.original.columns[position], cells)
            column.recorded = True
            yield column

    def _series(self, position: int, copies: Sequence[int]) -> pd.Series:
        return series_of(self.cells.column(position, copies))

    def plain_names(self, forbidden: str) -> list[str]:
        """For a format that takes any name without these characters."""
        texts = [str(name) for name in self.sources]
        width = self.cells.original.shape[1]
        texts[width:] = map(MICE.recorded.format, texts[width:])
        pairs = zip(self.sources, texts, strict=True)
        names = [self.cleaned(source, [name], forbidden)[0] for source, name in pairs]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise GerbilError(f"The export needs the name {listed(repeated)}. Rename that column.")
        self.advise_on_survival(names)
        return names

    def texts(self, column: OutputColumn, forbidden: str) -> list[str]:
        """The column's values as text."""
        if column.kind == Kind.OTHER:
            self.note(column.name, f"cells of a type that it lacks are written as text. {KEEP}")
        return self.cleaned(column.name, fields.spelled(column.values), forbidden)

    def cleaned(self, name: Hashable, texts: list[str], forbidden: str) -> list[str]:
        """`forbidden` is the inside of a regular expression's brackets."""
        pattern = re.compile(f"[{forbidden}]")
        if not pattern.search("".join(texts)):
            return texts
        self.note(name, f"characters that it cannot hold are replaced by U+FFFD. {KEEP}")
        return [pattern.sub("\ufffd", text) for text in texts]

    def note(self, name: Hashable, change: str) -> None:
        """Record that a column does not arrive as it is."""
        self._changed[change][name] = None

    def say(self, message: str) -> None:
        self._messages.append(message)

    def advise_on_survival(self, written: Sequence[str]) -> None:
        """`written` has the file's name for each column, and then for each copy."""
        original = self.cells.original
        for copy, time in enumerate(sorted(self._replaced), original.shape[1]):
            exact = original.iloc[:, time].notna().to_numpy() & ~self._replaced[time]
            for status in range(original.shape[1]):
                if self.cells.censors(status, time) and (original.iloc[exact, status] == 1).all():
                    self.say(
                        f"{written[time]!r} holds draws in the rows that {written[status]!r} calls "
                        f"censored. In another program, fit a survival model to {written[copy]!r}, "
                        "which has the times as recorded."
                    )
                    break

    def warnings(self) -> list[str]:
        return self._messages + [
            f"In {listed(names, len(names))}, {change}" for change, names in self._changed.items()
        ]
