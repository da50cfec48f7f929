"""How far a row near the top of a table is like the rows under it."""

import enum
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gerbil.io.reading.cells import cleaned, is_missing, is_placeholder
from gerbil.io.reading.dates import is_date
from gerbil.io.reading.numerals import numeral

_FEWEST_LABELS = 3  # cells, before a column is known to repeat its labels


class CellKind(enum.IntEnum):
    BLANK = 0
    MISSING = 1
    NUMBER = 2
    DATE = 3
    TEXT = 4


def kind_of(cell: Any) -> CellKind:
    if is_missing(cell):
        return CellKind.MISSING if cell else CellKind.BLANK
    return CellKind.NUMBER if numeral(cell) else CellKind.DATE if is_date(cell) else CellKind.TEXT


@dataclass
class Likeness:
    """Each field marks some of a row's cells."""

    measures: np.ndarray  # a number over numbers, or a date over dates
    labels: np.ndarray  # text that recurs, in a column that has other text too
    words: np.ndarray  # text that does not recur, over numbers or dates
    dashes: np.ndarray  # the same, where the text may mean "missing"
    novelties: np.ndarray  # text that does not recur, over labels that do
    holes: np.ndarray  # a blank over a column that has no other

    @property
    def fits(self) -> int:
        return int(self.measures.sum() + self.labels.sum())


class Top:
    """The first rows of a grid, cleaned and of one width."""

    def __init__(self, rows: Sequence[Sequence[Any]]) -> None:
        self.cells = np.full((len(rows), max(map(len, rows))), "", object)
        for place, row in enumerate(rows):
            self.cells[place, : len(row)] = list(map(cleaned, row))
        remembered = functools.lru_cache(None, typed=True)(kind_of)
        self.kinds = np.frompyfunc(remembered, 1, 1)(self.cells).astype(np.int8)
        self.filled = self.kinds != CellKind.BLANK
        # The columns that the data use, to judge by the later rows.
        self.spanned = np.flatnonzero(self.filled[len(rows) // 2 :].any(axis=0))
        self._known: dict[int, Likeness] = {}

    def __len__(self) -> int:
        return len(self.cells)

    def texts(self, row: int) -> list[Any]:
        return self.cells[row, self.filled[row]].tolist()

    def usual_kinds(self, first: int) -> np.ndarray:
        """For each column from row `first`: NUMBER or DATE if half its values are, else TEXT."""
        below = self.kinds[first:]
        half = np.maximum((below > CellKind.MISSING).sum(axis=0) / 2, 1)
        most = [(below == kind).sum(axis=0) >= half for kind in (CellKind.NUMBER, CellKind.DATE)]
        return np.select(most, [CellKind.NUMBER, CellKind.DATE], CellKind.TEXT)

    def likeness(self, row: int) -> Likeness:
        if row not in self._known:
            self._known[row] = self._compare(row)
        return self._known[row]

    def _compare(self, row: int) -> Likeness:
        found, usual = self.kinds[row], self.usual_kinds(row + 1)
        below, has_value = self.cells[row + 1 :], self.kinds[row + 1 :] > CellKind.MISSING
        is_text, is_measured = found == CellKind.TEXT, usual != CellKind.TEXT
        levels = np.array([len(set(c[k])) for c, k in zip(below.T, has_value.T, strict=True)])
        counts, recurs = has_value.sum(axis=0), (below == self.cells[row]).any(axis=0)
        is_new = is_text & ~recurs
        is_dash = np.array([is_placeholder(cell) for cell in self.cells[row]])
        repeats = (counts >= _FEWEST_LABELS) & (levels <= counts * 2 / 3)
        # A tick box holds its own name, so a column of one value proves nothing.
        is_varied = (levels > 1) | has_value.all(axis=0)
        return Likeness(
            measures=is_measured & (found == usual) & is_varied,
            labels=is_text & recurs & is_varied,
            words=is_new & is_measured & ~is_dash,
            dashes=is_new & is_measured & is_dash,
            novelties=is_new & ~is_measured & repeats,
            holes=(found == CellKind.BLANK) & has_value.all(axis=0) & (counts > 0),
        )
