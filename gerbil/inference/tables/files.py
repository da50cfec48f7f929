"""A printed table as a file."""

import io
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gerbil.errors import GerbilError, optional, suggestion

INDENT = "  "  # before a level's name
_SUFFIXES = (".xlsx", ".html", ".tex", ".txt")
_NOT_XML = re.compile("[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


class Sheet(NamedTuple):
    name: str
    above: Sequence[Sequence[str]]
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str]


def table_suffix(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES:
        raise GerbilError(f"Cannot write a table as {suffix!r}. {suggestion(suffix, _SUFFIXES)}")
    if suffix == ".xlsx":
        optional("openpyxl", "io")
    return suffix


def workbook(sheets: Sequence[Sheet]) -> bytes:
    openpyxl = optional("openpyxl", "io")
    styles, book = openpyxl.styles, openpyxl.Workbook()
    book.remove(book.active)
    for given in sheets:
        sheet, table = book.create_sheet(given.name), [given.header, *given.rows]
        lines = [*given.above, *table, [], *([note] for note in given.notes)]
        for row, line in enumerate(lines):
            for column, value in enumerate(line):
                cell = sheet.cell(row + 1, column + 1)
                if not isinstance(value, str):
                    cell.value = value if math.isfinite(value) else None
                elif value.strip():
                    cell.value = _NOT_XML.sub(" ", value).strip()
                    cell.data_type, cell.number_format = "s", "@"  # never a formula or a date
                    indent = int(not column and value.startswith(INDENT))
                    cell.alignment = styles.Alignment("right" if column else "left", indent=indent)
                if row == len(given.above):
                    cell.font = styles.Font(bold=True)
                    cell.border = styles.Border(bottom=styles.Side("thin"))
        for column, values in enumerate(zip(*table, strict=True), 1):
            width = min(max(len(str(value)) for value in values) + 3, 50)
            sheet.column_dimensions[openpyxl.utils.get_column_letter(column)].width = width
    book.save(content := io.BytesIO())
    return content.getvalue()
