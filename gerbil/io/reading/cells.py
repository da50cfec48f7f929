"""Cells without their invisible differences, and a column as its distinct cells."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

MISSING = {"", "na", "n/a", "nan", "nat", "null", "<na>", ".", "#n/a", "#na"}
MISSING |= {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
_PLACEHOLDER = re.compile(r"[-–—?*]+|\.+[a-z]?|none|missing|n\.a\.?|nil", re.IGNORECASE)
_LOOK_ALIKES = re.compile("[０-９Ａ-Ｚａ-ｚ\u00a0\u202f\u2009\u3000]")


def cleaned(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    if cell.isascii():
        return cell.strip()
    plain = _LOOK_ALIKES.sub(lambda found: unicodedata.normalize("NFKC", found[0]), cell)
    return unicodedata.normalize("NFC", plain).strip()


def is_blank(row: Iterable[Any]) -> bool:
    return all(cleaned(cell) == "" for cell in row)


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def is_placeholder(cell: Any) -> bool:
    """Whether it is missing among numbers or dates. Among labels it may be an answer."""
    return isinstance(cell, str) and bool(_PLACEHOLDER.fullmatch(cell))


class Column(ABC):
    """Row `k` holds `cells[codes()[k]]`, and ends on line `lines[k]`.

    The cells are in the order of their first rows. `absent` marks those that spell "missing".
    """

    def __init__(
        self, name: str, distinct: list[Any], lines: np.ndarray, missing: Collection[str]
    ) -> None:
        self.name, self.cells, self.lines = name, list(map(cleaned, distinct)), lines
        texts = map(str, self.cells)
        self.absent = np.array([text.lower() in MISSING or text in missing for text in texts], bool)

    @abstractmethod
    def codes(self) -> np.ndarray:
        """For each row, the place of its cell."""

    def present(self) -> list[int]:
        """The places of the cells that are not missing."""
        return np.flatnonzero(~self.absent).tolist()

    def where(self, place: int) -> str:
        line = self.lines[(self.codes() == place).argmax()]
        return f"Column {self.name!r} has {self.cells[place]!r} on line {line}"

    def expand(self, places: list[int], values: Any) -> pd.Series:
        """The column, given the values of the cells at `places`. All others are missing."""
        picks = np.full(len(self.cells), -1, np.intp)
        picks[places] = np.arange(len(places))
        by_cell = pd.Series(values).array.take(picks, allow_fill=True)
        return pd.Series(by_cell.take(self.codes()), copy=False)


class Coded(Column):
    def __init__(
        self, name: str, raw: np.ndarray | pd.Series, lines: np.ndarray, missing: Collection[str]
    ) -> None:
        self._codes, distinct = pd.factorize(raw)
        super().__init__(name, distinct.tolist(), lines, missing)

    def codes(self) -> np.ndarray:
        return self._codes
