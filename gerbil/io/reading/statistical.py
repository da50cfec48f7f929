"""Stata, SPSS and SAS files."""

import contextlib
import mmap
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from gerbil.errors import GerbilError, optional
from gerbil.io.reading.labelled import LabelledVariable
from gerbil.io.reading.options import Options
from gerbil.io.reading.parts import chosen
from gerbil.io.readstat import readstat_errors

READERS = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
_NO_DATE = (OverflowError, pd.errors.OutOfBoundsDatetime)
_MEMBER = re.compile(rb"HEADER RECORD\*{7}(MEMBER|MEMBV8) +HEADER RECORD!{7}")
_RECORD = 80  # bytes, in a SAS transport file


def statistical_variables(path: Path, options: Options) -> dict[str, LabelledVariable]:
    readstat, kind = optional("pyreadstat", "io"), READERS[path.suffix.lower()]
    read = getattr(readstat, f"read_{kind}")
    encoding = {} if kind == "por" else {"encoding": options.encoding}
    try:
        whole = contextlib.nullcontext(str(path))
        with _one_member(path, options.sheet) if kind == "xport" else whole as name:
            frame, meta = _with_dates(read, name, encoding)  # every missing value comes blank
        coded, full = frame, meta
        if kind in ("dta", "sav", "sas7bdat"):
            # A date column's missing code need not be a date.
            coded, full = read(
                name, user_missing=True, disable_datetime_conversion=True, **encoding
            )
        labels = meta.variable_value_labels
        if kind == "sas7bdat" and (catalog := path.with_suffix(".sas7bcat")).exists():
            formats = readstat.read_sas7bcat(str(catalog), **encoding)[1].value_labels
            labels = {k: formats[f] for k, f in meta.variable_to_label.items() if f in formats}
    except readstat_errors() as error:
        raise GerbilError(
            f"It cannot be read as a {path.suffix} file ({error}). Save it again, or give the "
            "encoding option."
        ) from None
    return {
        name: LabelledVariable(
            values=_plain(column),
            hidden=coded[name].where(column.isna()).dropna(),
            labels=labels.get(name, {}),
            missing_ranges=[(r["lo"], r["hi"]) for r in full.missing_ranges.get(name, ())],
            is_ordinal=meta.variable_measure.get(name) == "ordinal",
            title=meta.column_names_to_labels.get(name) or "",
        )
        for name, column in frame.items()
    }


def _plain(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "O":
        return column
    column = column.mask(column == "")
    is_numeric = pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float")
    return column.astype(float) if is_numeric else column


def _with_dates(read: Callable[..., Any], name: str, encoding: dict[str, Any]) -> Any:
    try:
        return read(name, dates_as_pandas_datetime=True, **encoding)
    except _NO_DATE:
        with contextlib.suppress(*_NO_DATE):  # before pandas 3, its dates end in 2262
            return read(name, **encoding)
        numbers, _ = read(name, disable_datetime_conversion=True, **encoding)
    suspects = list(numbers.columns)
    while len(suspects) > 1:
        half = suspects[: len(suspects) // 2]
        try:
            read(name, dates_as_pandas_datetime=True, usecols=half, **encoding)
            suspects = suspects[len(half) :]
        except _NO_DATE:
            suspects = half
    column = numbers[suspects[0]]
    row = (column - column.median()).abs().idxmax()
    raise GerbilError(
        f"The date column {suspects[0]!r} has {column[row]:.15g} in row {row + 1}, which is no "
        "date. Declare it a missing value, or correct it, and save the file again."
    )


@contextlib.contextmanager
def _one_member(path: Path, sheet: str | int | None) -> Iterator[str]:
    """A transport file of one table. ReadStat would read any later ones as its rows."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        found = [(m.start(), m[1]) for m in _MEMBER.finditer(content) if not m.start() % _RECORD]
        if len(found) < 2:
            yield str(path)
            return
        records = ((content[at + 2 * _RECORD : at + 3 * _RECORD], kind) for at, kind in found)
        names = [record[8 : 16 if kind == b"MEMBER" else 40] for record, kind in records]
        place = chosen([name.decode("latin-1").strip() for name in names], sheet, "member")
        edges = [*(start for start, _ in found), len(content)]
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "table.xpt")
            copy.write_bytes(content[: edges[0]] + content[edges[place] : edges[place + 1]])
            yield str(copy)
