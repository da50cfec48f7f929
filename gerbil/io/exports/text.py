"""CSV and TSV, as R's `read.csv` and `read.delim` take them."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, quietly
from gerbil.io import fields, long
from gerbil.io.exports.columns import NUMERIC, Kind, OutputColumn
from gerbil.io.exports.stack import SURROGATES, Stack
from gerbil.io.layouts import MICE
from gerbil.io.reading import read_table
from gerbil.plan.thresholds import CHUNK_ROWS

_FORBIDDEN = f"\0{SURROGATES}"


def write(stack: Stack, path: Path, separator: str) -> None:
    long.check_names(stack.cells.original.columns)
    keys = [OutputColumn.of(name, pd.Series(cells)) for name, cells in stack.keys(MICE).items()]
    header = [str(key.name) for key in keys]
    columns = [k.expand(_quoted(map(str, k.values), separator), fields.BLANK, object) for k in keys]
    for name, column in zip(stack.plain_names(_FORBIDDEN), stack.columns(), strict=True):
        header.append(_quoted([fields.guarded(name)], separator)[0])
        if name != name.strip() or not name:
            stack.note(column.name, "most readers will trim or replace the name. Rename it.")
        if column.kind in NUMERIC:
            texts = _numerals(stack, column)
        else:
            plain = stack.texts(column, _FORBIDDEN)
            texts = _quoted(map(fields.guarded, plain), separator)
            _check_reading(stack, column, plain, path, separator)
        columns.append(column.expand(texts, fields.BLANK, object))
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(separator.join(header) + os.linesep)
        for start in range(0, len(columns[0]), CHUNK_ROWS):
            rows = zip(*(cells[start : start + CHUNK_ROWS] for cells in columns), strict=True)
            file.writelines(separator.join(row) + os.linesep for row in rows)


def _quoted(texts: Iterable[str], separator: str) -> list[str]:
    special = re.compile(f'["\r\n{separator}]')
    return ['"{}"'.format(t.replace('"', '""')) if special.search(t) else t for t in texts]


def _numerals(stack: Stack, column: OutputColumn) -> list[str]:
    if column.has_levels and column.kind != Kind.BOOLEAN and column.used.sum() > 2:
        stack.note(
            column.name,
            "categories will be read back as plain numbers. Make them a factor again, as C() does "
            "in a formula, or export .dta, .sav or .parquet.",
        )
    if column.passes_floats:
        stack.note(
            column.name,
            "integers past 2**53 are exact, but R and spreadsheets will round them unless they are "
            "read as text.",
        )
    elif column.kind == Kind.NUMBER and any(float(v) != v for v in column.values):
        stack.note(column.name, "numbers will be rounded to about 16 digits when they are read.")
    return [str(value) for value in column.values]


def _check_reading(
    stack: Stack, column: OutputColumn, texts: list[str], scratch: Path, separator: str
) -> None:
    """Text has no types, so only reading it shows whether "NA" or "007" stays what it is."""
    used = np.flatnonzero(column.used)
    if not len(used):
        return
    texts, values = [texts[k] for k in used], [column.values[k] for k in used]
    guarded = [fields.guarded(text) for text in texts]
    if not _same(fields.parsed(guarded, np.arange(len(texts))), values, texts):
        stack.note(
            column.name,
            "some text will be read back as a number or as missing, even by gerbil.load. Recode "
            "it, or export another format.",
        )
        return
    lines = (f"{k}{separator}{field}\n" for k, field in enumerate(_quoted(guarded, separator)))
    scratch.write_text(f"row{separator}cell\n{''.join(lines)}", "utf-8", newline="")
    try:
        with quietly():
            same = _same(read_table(scratch, sep=separator, header=1)["cell"], values, texts)
    except GerbilError:
        same = False
    if not same:
        stack.note(
            column.name,
            "read_table and other programs may read some cells otherwise than they are meant. "
            "Open the file with gerbil.load, or export another format.",
        )


def _same(back: pd.Series, values: list[object], texts: list[str]) -> bool:
    """A date, a truth or a long ID that was text may come back as what it spells."""
    if len(back) != len(values) or back.hasnans:
        return False
    cells = back.tolist()
    if back.dtype.kind in "iuf":
        return [str(cell) for cell in cells] == texts and all(abs(c) > 2**53 for c in cells)
    return cells == values or (
        fields.spelled(cells) == texts
        and not (isinstance(values[0], pd.Timedelta) and back.dtype.kind != "m")
    )
