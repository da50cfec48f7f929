"""Regular UTF-8 files, parsed by pandas. The result is what reading cell by cell would give."""

import csv
import io
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from gerbil.compute import machine
from gerbil.errors import GerbilError
from gerbil.io.reading.attempts import attempt
from gerbil.io.reading.cells import Coded, Column, cleaned, is_missing
from gerbil.io.reading.choices import could_be_list
from gerbil.io.reading.columns import AnyColumn, Table
from gerbil.io.reading.dates import is_date
from gerbil.io.reading.dialect import text_grid
from gerbil.io.reading.grid import Grid
from gerbil.io.reading.header import TOP_ROWS, Header, find_header
from gerbil.io.reading.layout import is_total, may_be_note
from gerbil.io.reading.numbers import Parsed
from gerbil.io.reading.numerals import numeral
from gerbil.io.reading.options import Options
from gerbil.io.reading.parsing import Forecast, as_forecast, filled_rows, parse
from gerbil.io.reading.scanning import BYTES_A_CELL, Irregular, Scan

_THREADS = 4  # one scans the bytes while pandas parses; then they share the columns


def fast_table(source: Path | bytes, options: Options) -> Table | None:
    """None, and no warning, if the file is not regular."""
    with (
        source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file,
        attempt(Irregular, GerbilError, UnicodeError, csv.Error, pd.errors.ParserError),
    ):
        grid, header = _top(file, options)
        forecast = _forecast(grid, header, options)
        columns = _columns(source, file, grid, header, forecast, options)
        if not (forecast.is_watched or _only_points(columns)):
            watched = replace(forecast, is_watched=True)
            columns = _columns(source, file, grid, header, watched, options)
        return Table(columns, grid.separator, header.has_row_names)
    return None


def _top(file: BinaryIO, options: Options) -> tuple[Grid, Header]:
    stated = np.max(0 if options.header is None else options.header)
    text = io.TextIOWrapper(file, "utf-8-sig", newline="")
    try:
        grid, dialect = text_grid(text, options.sep, TOP_ROWS + int(stated))
    finally:
        text.detach()
    header = find_header(grid, options.header)
    is_even = {len(row) for row in grid.rows[header.first :]} == {len(header.names)}
    is_usual = not dialect.is_aligned and dialect.separator in "\t;,| "
    if not (is_even and is_usual) or len(header.names) < 2:
        raise Irregular
    return grid, header


def _forecast(grid: Grid, header: Header, options: Options) -> Forecast:
    names, rows, separator = header.names, grid.rows[header.first :], grid.separator
    proofs: dict[int, set[str]] = {}
    labelled, verbatim, spellings = {}, set(), {"", "NA"}
    for place, raw in enumerate(map(set, zip(*rows, strict=True))):
        blanks = {c for c in raw if is_missing(text := cleaned(c)) or text in options.missing}
        cells = set(map(cleaned, raw - blanks))
        numerals = [found for found in map(numeral, cells) if found and not found.unit]
        spellings |= blanks
        if names[place] in options.text or not (cells or names[place]):
            verbatim.add(place)
        elif len(numerals) < len(cells):
            if not all(_has_few_values(cell) for cell in cells):
                labelled[place] = "NA" if "NA" in blanks else ""
        elif any(cell[0] == "0" and cell[1:].isdigit() for cell in cells):
            verbatim.add(place)
        else:
            proofs[place] = {found.marks for found in numerals if not could_be_list(found.digits)}
    shown = set().union(*proofs.values()) - {".,"}
    mark = options.decimal or ("," if shown == {","} else ".")
    if mark == separator:
        raise Irregular
    # pandas would match a number's other spellings too.
    words = [word for word in spellings if not numeral(cleaned(word))]
    proven = {place for place, marks in proofs.items() if mark in marks}
    breaks_in_cells = sum(cell.count("\n") for row in grid.rows[: header.first] for cell in row)
    return Forecast(
        separator=separator,
        names=names,
        rows_above=grid.lines[header.first - 1] - breaks_in_cells,
        mark=mark,
        numeric=dict.fromkeys(proofs, words),
        labelled=labelled,
        verbatim=verbatim,
        proven=proven,
        is_watched=mark == "," or not proven,
    )


def _has_few_values(cell: str) -> bool:
    """Days and booleans are quickest to convert by their distinct cells."""
    return (is_date(cell) and ":" not in cell) or cell.lower() in ("true", "false")


def _columns(
    source: Path | bytes,
    file: BinaryIO,
    grid: Grid,
    header: Header,
    forecast: Forecast,
    options: Options,
) -> list[AnyColumn]:
    names, lines_above = forecast.names, grid.lines[header.first - 1]
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    above = b"".join(file.readline() for _ in range(lines_above))
    if b"\0" in above or above.count(b"\r") != above.count(b"\r\n"):
        raise Irregular
    scan = Scan(grid.separator, len(names), forecast.mark * forecast.is_watched, lines_above)
    with ThreadPoolExecutor(_THREADS) as pool:
        scanning = pool.submit(scan.run, file)
        if BYTES_A_CELL * size > machine.memory():
            scanning.result()  # which counts the cells, before pandas makes room for them
        frame = parse(source, forecast)
        scanning.result()
        if may_be_note(scan.last_row) or is_total(scan.last_row, grid.rows[header.first : -1]):
            raise Irregular
        lines = np.concatenate(scan.lines)
        jobs = [
            pool.submit(as_forecast, values, place, forecast, scan, lines, options.missing)
            for place, values in filled_rows(frame, scan).items()
        ]
    columns = [job.result() for job in jobs]
    failed = [place for place, column in enumerate(columns) if column is None]
    texts = filled_rows(parse(source, forecast, failed), scan) if failed else {}
    numbered = enumerate(columns)
    return [c or Coded(names[k], texts.pop(k), lines, options.missing) for k, c in numbered]


def _only_points(columns: list[AnyColumn]) -> bool:
    """Whether the file has decimal points and no decimal commas, so that 1.234 is in no doubt."""
    cells = (cell for c in columns if isinstance(c, Column) for cell in c.cells if "," in str(cell))
    return any(isinstance(c, Parsed) and c.marks == {"."} for c in columns) and not any(
        (found := numeral(cell)) and found.marks == "," for cell in cells
    )
