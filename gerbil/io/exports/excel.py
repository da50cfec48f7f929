"""A workbook with a sheet for each imputation, and one that describes the columns."""

import datetime
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from gerbil.errors import GerbilError, optional
from gerbil.inference.pooling.rules import RULES
from gerbil.io import fields
from gerbil.io.exports.codes import file_codes
from gerbil.io.exports.columns import NUMERIC, Kind, OutputColumn
from gerbil.io.exports.stack import KEEP, SURROGATES, Stack
from gerbil.io.layouts import MICE

SHEET, ABOUT = "Imputation {}", "About"
INTRODUCTION = "Each sheet is one completed copy of the data. Imputed cells are shaded."
POOLING = "Analyse every sheet, and pool the results by {}."
ASSUMED = "Not missing at random: "
HEADINGS = ("Column", "Type", "Level", "Code")
ORDERED, UNORDERED, SHADE = "ordered ", "unordered ", "F9D5DF"
_MOST_ROWS, _MOST_COLUMNS, _LONGEST_TEXT = 1_048_575, 16_384, 32_767  # Excel's limits
_FORBIDDEN = f"\0-\x08\x0b-\x1f{SURROGATES}\ufffe\uffff"  # by XML, which also drops returns
_ESCAPE = re.compile("_x[0-9A-Fa-f]{4}_")
_FIRST_DAY = datetime.date(1900, 3, 1)  # before it, Excel's calendar is a day out


def write(stack: Stack, path: Path) -> None:
    if stack.n > _MOST_ROWS or len(stack.sources) > _MOST_COLUMNS:
        raise GerbilError("The table is too large for an Excel sheet. Export CSV or Parquet.")
    names, columns = stack.plain_names(_FORBIDDEN), list(stack.columns())
    values = [_values(stack, column) for column in columns]
    shape = stack.m + 1, stack.n
    pairs = zip(columns, values, strict=True)
    cells = [c.expand(written, None, object).reshape(shape) for c, written in pairs]
    blank = np.stack([column.places.reshape(shape) < 0 for column in columns], axis=-1)
    book = _Book()
    for k in range(1, stack.m + 1):
        sheet = book.sheet(SHEET.format(k), names, columns)
        rows = zip(*(stacked[k] for stacked in cells), strict=True)
        for row, imputed in zip(rows, (blank[0] & ~blank[k]).tolist(), strict=True):
            sheet.append([book.cell(sheet, *pair) for pair in zip(row, imputed, strict=True)])
    about = book.workbook.create_sheet(ABOUT)
    assumed = stack.cleaned(MICE.assumption, [ASSUMED + stack.cells.assumption], _FORBIDDEN)
    pooling = POOLING.format(RULES[stack.rule].title)
    for text in (INTRODUCTION, pooling, *assumed[: bool(stack.cells.assumption)], None):
        about.append([text])
    book.heading(about, HEADINGS)
    for name, column, written in zip(names, columns, values, strict=True):
        for line in _description(stack, column, written):
            about.append([book.cell(about, value) for value in (name, *line)])
    book.workbook.save(path)


class _Book:
    def __init__(self) -> None:
        self._openpyxl = optional("openpyxl", "io")
        self.workbook = self._openpyxl.Workbook(write_only=True)
        self._shade = self._openpyxl.styles.PatternFill("solid", fgColor=SHADE)

    def sheet(self, title: str, names: list[str], columns: list[OutputColumn]) -> Any:
        sheet = self.workbook.create_sheet(title)
        sheet.freeze_panes = "A2"
        for number, (name, column) in enumerate(zip(names, columns, strict=True), 1):
            width = min(max(19 if column.kind == Kind.TIME else 11, len(name) + 2), 40)
            sheet.column_dimensions[self._openpyxl.utils.get_column_letter(number)].width = width
        self.heading(sheet, names)
        return sheet

    def heading(self, sheet: Any, names: Any) -> None:
        cells = [self.cell(sheet, name) for name in names]
        for cell in cells:
            cell.font = self._openpyxl.styles.Font(bold=True)
        sheet.append(cells)

    def cell(self, sheet: Any, value: Any, shaded: bool = False) -> Any:
        # openpyxl writes 16 digits of a number, and some need 17.
        inexact = isinstance(value, float) and float(f"{value:.16g}") != value
        if not (shaded or inexact or isinstance(value, str)):
            return value
        cell = self._openpyxl.cell.WriteOnlyCell(sheet, repr(value) if inexact else value)
        if inexact or isinstance(value, str):
            cell.data_type = "n" if inexact else "s"  # never a formula
        if shaded:
            cell.fill = self._shade
        return cell


def _values(stack: Stack, column: OutputColumn) -> list[Any]:
    """What Excel has no type for is text, and the last sheet says what it spells."""
    values, kind = column.values, column.kind
    if kind == Kind.INTEGER:
        return [value if abs(value) < 10**15 else str(value) for value in values]
    if kind == Kind.NUMBER:
        numbers = [float(value) for value in values]
        if numbers != values:
            stack.note(column.name, f"numbers are rounded to about 16 digits. {KEEP}")
        return [number if math.isfinite(number) else str(number) for number in numbers]
    if kind in NUMERIC or (kind in (Kind.TIME, Kind.DATE) and all(map(_is_native, values))):
        return values
    texts = stack.texts(column, _FORBIDDEN)
    if kind in (Kind.TIME, Kind.DATE, Kind.DURATION) and fields.times(texts) is None:
        stack.note(column.name, f"times this distant will be read back as text. {KEEP}")
    if any(not 0 < len(text) <= _LONGEST_TEXT for text in texts):
        stack.note(
            column.name,
            f"text is cut at {_LONGEST_TEXT:,} characters, and empty text is blank. {KEEP}",
        )
    if any(map(_ESCAPE.search, texts)):
        stack.note(column.name, "Excel will show text such as _x0041_ as one character.")
    return [text[:_LONGEST_TEXT] or None for text in texts]


def _is_native(time: Any) -> bool:
    if not isinstance(time, datetime.datetime):
        return time >= _FIRST_DAY
    fine = time.microsecond % 1000 or getattr(time, "nanosecond", 0)
    return not (fine or time.tzinfo) and time.year <= 9999 and time.timetuple()[:2] >= (1900, 3)


def _description(stack: Stack, column: OutputColumn, values: list[Any]) -> list[tuple[Any, ...]]:
    """The column's type, on a line for each of its levels."""
    if not (column.has_levels and values):
        return [(str(column.kind),)]
    kind = (ORDERED if column.ordered else UNORDERED) + column.kind
    codes = file_codes(stack.book, column) or [None] * len(values)
    return [(kind, *pair) for pair in zip(values, codes, strict=True)]
