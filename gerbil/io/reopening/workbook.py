"""An exported workbook. The original is its first sheet without the shaded cells."""

import contextlib
import itertools
import os
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed, optional
from gerbil.inference.pooling.rules import RULES
from gerbil.io import fields, hints, long
from gerbil.io.exports import excel
from gerbil.io.exports.columns import Kind
from gerbil.io.layouts import MICE
from gerbil.plan.labels.codebook import Codebook
from gerbil.run.cells import ImputedCells

_SHEET = re.compile(excel.SHEET.format(r"\d+"))
_AGAIN = "Export the workbook again."


@contextlib.contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    openpyxl = optional("openpyxl", "io")
    with open(path, "rb") as file:
        try:
            yield openpyxl.load_workbook(file, read_only=True, data_only=True)
        except (zipfile.BadZipFile, KeyError, SyntaxError, OSError) as error:
            raise GerbilError(f"It is not a readable Excel workbook ({error}). {_AGAIN}") from None


def is_export(path: str | os.PathLike[str]) -> bool:
    if Path(path).suffix.lower() != ".xlsx" or not Path(path).is_file():
        return False
    try:
        with _opened(path) as book:
            titles = book.sheetnames
            return excel.ABOUT in titles and any(map(_SHEET.fullmatch, titles))
    except GerbilError:
        return False  # read_table says what is wrong


def read(path: Path) -> tuple[ImputedCells, str]:
    with _opened(path) as book:
        about = [[cell.value for cell in row] for row in _rows(book[excel.ABOUT])]
        sheets = {name: _sheet(book[name]) for name in book.sheetnames if _SHEET.fullmatch(name)}
    names, first, _ = next(iter(sheets.values()))
    for title, (sheet_names, cells, _) in sheets.items():
        if sheet_names != names or cells.shape != first.shape or not cells.size:
            raise GerbilError(f"Sheet {title!r} lacks the rows or columns of the others. {_AGAIN}")
    if len(set(names)) < len(names):
        raise GerbilError(f"Its header repeats a name. {_AGAIN}")
    imputed = np.any([shaded for _, _, shaded in sheets.values()], axis=0)
    for title, (_, cells, _) in sheets.items():
        if (differs := ((cells != first) & ~imputed).any(axis=0)).any():
            raise GerbilError(
                f"Sheet {title!r} differs from the first in observed cells of "
                f"{listed(itertools.compress(names, differs))}, as if it had been sorted or "
                f"edited. {_AGAIN}"
            )
    copies = [np.where(imputed, np.array(None), first), *(cells for _, cells, _ in sheets.values())]
    table, book = _table(names, np.concatenate(copies), about)
    grid, ids = np.arange(len(table)).reshape(len(copies), -1), pd.Index(np.arange(len(first)) + 1)
    lines = (str(cell) for row in about for cell in row[:1])
    assumed = (line.removeprefix(excel.ASSUMED) for line in lines if line.startswith(excel.ASSUMED))
    found = long.unstacked(table, grid, True, ids, book, MICE)
    return replace(found, assumption=next(assumed, "")), _rule(about)


def _rows(sheet: Any) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs write a wrong size
    return list(sheet.iter_rows())


def _sheet(sheet: Any) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Its names, its cells, and a mask of the shaded ones."""
    header, *rows = _rows(sheet) or [()]
    names = ["" if cell.value is None else str(cell.value) for cell in header]
    cells = np.full((len(rows), len(names)), None, object)
    shaded = np.zeros(cells.shape, bool)
    for i, row in enumerate(rows):
        for j, cell in enumerate(row[: len(names)]):
            if cell.value is not None:
                cells[i, j] = cell.value
                shaded[i, j] = cell.has_style and cell.fill.fill_type is not None
    return names, cells, shaded


def _rule(about: list[list[Any]]) -> str:
    for rule, pooling in RULES.items():
        if any(excel.POOLING.format(pooling.title) in row for row in about):
            return rule
    raise GerbilError(f"Sheet {excel.ABOUT!r} no longer says how to pool the sheets. {_AGAIN}")


def _table(
    names: list[str], cells: np.ndarray, about: list[list[Any]]
) -> tuple[pd.DataFrame, Codebook]:
    """The first release's workbooks describe no columns."""
    described = defaultdict(list)
    for row in itertools.dropwhile(lambda row: tuple(row) != excel.HEADINGS, about):
        name, *line = (*row, *[None] * len(excel.HEADINGS))[: len(excel.HEADINGS)]
        described[name or ""].append(line)
    described[excel.HEADINGS[0]] = described[excel.HEADINGS[0]][1:]
    columns, levelled, book = {}, {}, Codebook()
    for name, column_cells in zip(names, cells.T, strict=True):
        kinds, levels, codes = zip(*described[name] or [["", None, None]], strict=True)
        before, _, kind = str(kinds[0]).rpartition(" ")
        columns[name] = _column(column_cells, kind)
        if before:
            levels = _column(np.array(levels, object), kind).dropna().unique().tolist()
            numbered = None not in codes and len(codes) == len(levels)
            levelled[name] = levels, f"{before} " == excel.ORDERED, codes if numbered else ()
    table = pd.DataFrame(columns)
    for name, noted in levelled.items():
        hints.restore_levels(table, book, name, *noted)
    return table, book


def _column(cells: np.ndarray, kind: str) -> pd.Series:
    places, found = pd.factorize(cells)
    values = found.tolist()
    if kind in (Kind.TIME, Kind.DATE, Kind.DURATION) and _all(values, str):
        array = fields.times(values)
    elif kind == Kind.INTEGER and values and all(re.fullmatch(r"-?\d+", str(v)) for v in values):
        array = fields.integers([int(value) for value in values])
    elif values and _all(values, bool):
        array = pd.array(values, "boolean")
    elif _all([v for v in values if kind != Kind.NUMBER or v not in ("inf", "-inf")], int | float):
        array = pd.Series([float(value) for value in values], dtype=float).array
    else:
        array = None
    return fields.taken(pd.Series(values).array if array is None else array, places)


def _all(values: list[Any], kind: Any) -> bool:
    return all(isinstance(value, kind) for value in values)
