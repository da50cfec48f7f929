"""Parquet, which holds nearly every dtype as it is."""

from pathlib import Path

import pandas as pd

from gerbil.errors import optional
from gerbil.io import fields, hints, long
from gerbil.io.exports.codes import file_codes
from gerbil.io.exports.columns import NUMERIC, Kind, OutputColumn
from gerbil.io.exports.stack import KEEP, SURROGATES, Stack
from gerbil.io.layouts import MICE


def write(stack: Stack, path: Path) -> None:
    long.check_names(stack.cells.original.columns)
    columns, noted = stack.keys(MICE), {}
    for name, column in zip(stack.plain_names(SURROGATES), stack.columns(), strict=True):
        cells = columns[name] = _cells(stack, column)
        levels = getattr(cells.dtype, "categories", pd.Index([])).tolist()
        codes = file_codes(stack.book, column)
        # Arrow gives back as categories only those that are text.
        if levels and (codes or all(type(level) in (bool, int, float) for level in levels)):
            noted[name] = {"levels": levels, "ordered": column.ordered, "codes": codes}
    table = pd.DataFrame(columns)
    table.attrs = {hints.ATTRIBUTE: noted} if noted else {}
    table.to_parquet(path, engine="pyarrow", index=False)


def _cells(stack: Stack, column: OutputColumn) -> pd.Series:
    cells = column.cells
    if column.has_levels and column.kind in NUMERIC:
        cells = pd.Series(pd.Categorical.from_codes(column.places, column.values, column.ordered))
        if cells.hasnans and column.passes_floats:
            stack.note(column.name, f"categories past 2**53 will be read back rounded. {KEEP}")
    elif column.has_levels:
        if column.kind not in (Kind.TEXT, Kind.OTHER):
            stack.note(column.name, f"categories are written as text. {KEEP}")
        return _as_text(stack, column)
    elif isinstance(cells.dtype, pd.SparseDtype):
        cells = cells.sparse.to_dense()
    elif isinstance(cells.dtype, pd.ArrowDtype) and "<" in str(cells.dtype):
        # pandas cannot open a file that names a nested Arrow dtype, such as list<item: int64>.
        cells = pd.Series(column.expand(column.values, None, object), dtype=object)
    elif cells.dtype == object and column.kind == Kind.INTEGER:
        cells = fields.taken(fields.integers(column.values), column.places)
    if _fits(cells):
        return cells
    if column.kind not in (Kind.TEXT, Kind.OTHER):
        stack.note(column.name, f"values that it cannot hold are written as text. {KEEP}")
    return _as_text(stack, column)


def _as_text(stack: Stack, column: OutputColumn) -> pd.Series:
    texts = stack.texts(column, SURROGATES)
    cells = pd.Series(column.expand(texts, None, object), dtype=object)
    if column.has_levels:
        return cells.astype(pd.CategoricalDtype(list(dict.fromkeys(texts)), column.ordered))
    return cells


def _fits(cells: pd.Series) -> bool:
    arrow = optional("pyarrow", "io")
    try:
        arrow.array(cells, from_pandas=True)
    except (arrow.ArrowException, OverflowError, TypeError, ValueError):
        return False
    return True
