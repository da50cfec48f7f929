"""The worksheet to read from an Excel or OpenDocument workbook."""

import datetime
import re
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from gerbil.compute import limits
from gerbil.errors import GerbilError, listed, optional, warn
from gerbil.io.reading.grid import Grid
from gerbil.io.reading.packed import BYTES_A_BYTE
from gerbil.io.reading.parts import chosen

SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
_REMEDY = "Save the sheet that you need as CSV."
_BYTES_A_CELL = 64.0  # of memory while reading, to refuse in time
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, SyntaxError, OSError)
# A formula that gave empty text has the type "str".
_NEVER_CALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def sheet_grid(path: Path, sheet: str | int | None) -> Grid:
    suffix = path.suffix.lower()
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
            limits.check_memory(BYTES_A_BYTE * unpacked, _REMEDY)
        read = _by_openpyxl if suffix in (".xlsx", ".xlsm") else _by_calamine
        grids = read(path, sheet)
    except _DAMAGE as error:
        raise GerbilError(
            f"It is not a readable workbook ({error}). Save it again as .xlsx."
        ) from None
    sizes = {name: sum(map(_filled, grid.rows)) for name, grid in grids.items()}
    if not any(sizes.values()):
        return Grid()
    large = [name for name, size in sizes.items() if size >= max(sizes.values()) / 5]
    name = large[chosen(large, None, "sheet")]
    if tables := [other for other, grid in grids.items() if other != name and _is_table(grid)]:
        warn(
            f"The sheet {name!r} is read, as the largest, and not {listed(tables)}. Choose one "
            "with the sheet option."
        )
    return grids[name]


def _filled(row: list[Any]) -> int:
    return len(row) - row.count("")


def _is_table(grid: Grid) -> bool:
    return sum(_filled(row) > 1 for row in grid.rows) > 2


def _wanted(names: list[str], sheet: str | int | None) -> list[str]:
    return names if sheet is None else [names[chosen(names, sheet, "sheet")]]


def _grid(rows: Iterable[Iterable[Any]], first_line: int = 1) -> Grid:
    return Grid().fill(enumerate((list(map(_plain, row)) for row in rows), first_line))


def _plain(cell: Any) -> Any:
    if isinstance(cell, bool):
        return str(cell)  # or it would be taken for 1 or 0
    return "" if cell is None else cell


def _by_openpyxl(path: Path, sheet: str | int | None) -> dict[str, Grid]:
    openpyxl = optional("openpyxl", "io")
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        grids = {}
        for name in _wanted([worksheet.title for worksheet in book.worksheets], sheet):
            book[name].reset_dimensions()  # some programs write a wrong size
            grids[name] = _grid(book[name].iter_rows(values_only=True))
    _warn_of_formulas(path)
    return grids


def _warn_of_formulas(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/sheet")]
        for xml in map(archive.read, sheets):
            if b"<f" in xml and (found := _NEVER_CALCULATED.search(xml)):
                warn(
                    f"The workbook has formulas with no saved result, such as in cell "
                    f"{found[1].decode()}, and they are read as missing. Open it in a spreadsheet "
                    "program, and save it again."
                )
                return


def _by_calamine(path: Path, sheet: str | int | None) -> dict[str, Grid]:
    calamine = optional("python_calamine", "io")
    grids = {}
    try:
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        for name in _wanted(book.sheet_names, sheet):
            worksheet = book.get_sheet_by_name(name)
            limits.check_memory(_BYTES_A_CELL * worksheet.height * worksheet.width, _REMEDY)
            rows = (map(_as_openpyxl_gives, row) for row in worksheet.to_python())
            grids[name] = _grid(rows, worksheet.start[0] + 1 if worksheet.start else 1)
    except BaseException as error:
        # A panic in Rust is no Exception, and its class cannot be imported.
        if isinstance(error, calamine.CalamineError) or type(error).__name__ == "PanicException":
            raise OSError(error) from None
        raise
    return grids


def _as_openpyxl_gives(cell: Any) -> Any:
    if type(cell) is datetime.date:
        return datetime.datetime.combine(cell, datetime.time())
    return int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16 else cell
