"""Each column of a text file or a worksheet as numbers, booleans, dates or text."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gerbil.io.reading.cells import Column
from gerbil.io.reading.dates import read_dates
from gerbil.io.reading.labels import read_labels
from gerbil.io.reading.numbers import Parsed, find_numbers, read_numbers
from gerbil.io.reading.options import Options
from gerbil.plan.frames import known_columns


@dataclass
class Finished:
    """Times or text that need no closer look."""

    name: str
    values: pd.Series


AnyColumn = Column | Parsed | Finished


@dataclass
class Table:
    """A column that the header does not name has the name ""."""

    columns: list[AnyColumn]
    separator: str  # none in a worksheet
    has_row_names: bool


def typed(table: Table, options: Options) -> pd.DataFrame:
    columns = _named(table.columns)
    names = [column.name for column in columns]
    known_columns(options.text, names, "The text option")
    unread = (c for c in columns if c.name not in options.text and not isinstance(c, Finished))
    found = [c if isinstance(c, Parsed) else find_numbers(c) for c in unread]
    series = read_numbers([c for c in found if c is not None], table.separator, options)
    for column in columns:
        if isinstance(column, Finished):
            series[column.name] = column.values
        elif isinstance(column, Column) and column.name not in series:
            series[column.name] = _not_numbers(column, options)
    first = series[names[0]]
    if table.has_row_names and first.dtype.kind == "i" and (first == first.index + 1).all():
        del names[0]  # R's row numbers say nothing
    return pd.DataFrame({name: series[name] for name in names}, copy=False)


def _named(columns: list[AnyColumn]) -> list[AnyColumn]:
    """Without those that have neither a name nor a cell."""
    used = [
        place
        for place, column in enumerate(columns)
        if column.name or not isinstance(column, Column) or any(cell != "" for cell in column.cells)
    ]
    taken = {column.name for column in columns}
    for place in used:
        if not columns[place].name:
            name = f"Unnamed: {place - used[0]}"
            while name in taken:
                name += ".1"
            columns[place].name = name
    return [columns[place] for place in used]


def _not_numbers(column: Column, options: Options) -> pd.Series:
    if column.name in options.text or column.absent.all():
        return read_labels(column, options)
    places = column.present()
    if all(str(column.cells[place]).lower() in ("true", "false") for place in places):
        truths = [str(column.cells[place]).lower() == "true" for place in places]
        flags = column.expand(places, pd.array(truths, "boolean"))
        return flags if column.absent.any() else flags.astype(np.bool_)
    dates = read_dates(column, options.dayfirst)
    return read_labels(column, options) if dates is None else dates
