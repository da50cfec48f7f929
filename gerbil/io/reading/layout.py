"""The table that lies in a grid: under its header, and above any totals and notes."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gerbil.compute import limits
from gerbil.errors import GerbilError, listed, warn
from gerbil.io.reading.cells import Coded, cleaned, is_blank
from gerbil.io.reading.columns import Table
from gerbil.io.reading.grid import Grid
from gerbil.io.reading.header import Header, find_header
from gerbil.io.reading.likeness import CellKind, kind_of
from gerbil.io.reading.options import Options

_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me|ma)?:?|gesamt:?", re.IGNORECASE)


def find_table(grid: Grid, options: Options) -> Table:
    header = find_header(grid, options.header)
    end = _end_of_data(grid, header)
    rows, lines = grid.rows[header.first : end], np.array(grid.lines[header.first : end])
    if not rows:
        raise GerbilError("The file has a header but no rows of data. Export it again.")
    lengths = np.array([len(row) for row in rows])
    if grid.separator:
        _check_widths(rows, lengths, lines, len(header.names), grid.separator)
    width = max(len(header.names), 0 if grid.separator else lengths.max())
    limits.check_memory(24.0 * len(rows) * width, "Remove what lies beside the table.")
    cells = np.full((len(rows), width), "", object)
    for place, row in enumerate(rows):
        cells[place, : len(row)] = row[:width]
    names = header.names + [""] * (width - len(header.names))
    columns = (Coded(name, cells[:, k], lines, options.missing) for k, name in enumerate(names))
    return Table(list(columns), grid.separator, header.has_row_names)


def may_be_note(row: Sequence[Any]) -> bool:
    return bool(_texts(row[:1])) and is_blank(row[1:])


def is_total(row: Sequence[Any], earlier: Sequence[Sequence[Any]]) -> bool:
    words = [text for text in _texts(row) if _TOTAL.fullmatch(text)]
    return any(not any(word in other for other in earlier) for word in words)


def _texts(row: Sequence[Any]) -> list[str]:
    return [str(cell) for cell in map(cleaned, row) if kind_of(cell) == CellKind.TEXT]


def _end_of_data(grid: Grid, header: Header) -> int:
    def leave_out(row: int, what: str) -> None:
        warn(
            f"Line {grid.lines[row]} is left out as {what}: {listed(_texts(grid.rows[row]), 3)}. "
            "If it is data, move it up among the other rows."
        )

    notes = end = len(grid.rows)
    while notes > header.first and len(header.names) > 2 and may_be_note(grid.rows[notes - 1]):
        notes -= 1
        if grid.after_gap[notes] or header.starts_with_numbers:
            end = notes
    for row in range(end, len(grid.rows)):
        leave_out(row, "a note under the table")
    if end > header.first + 1 and is_total(grid.rows[end - 1], grid.rows[header.first : end - 1]):
        end -= 1
        leave_out(end, "a row of totals")
    return end


def _check_widths(
    rows: list[list[str]], lengths: np.ndarray, lines: np.ndarray, width: int, separator: str
) -> None:
    for row in np.flatnonzero(lengths > width):
        if not is_blank(rows[row][width:]):
            raise GerbilError(
                f"Line {lines[row]} has {lengths[row]} fields, and the header has {width}. Quote "
                f"any value that holds {separator!r}, give every column a name, or give the sep "
                "option."
            )
    needed = np.median(lengths) if np.median(lengths) >= width - 1 else width
    if (short := lengths < min(width, needed)).any():
        warn(
            f"{short.sum():,} rows, from line {lines[short][0]}, have fewer fields than the "
            "header. Their last columns are read as missing."
        )
