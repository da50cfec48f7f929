"""`read_table`, and the reader for each format."""

import dataclasses
import numbers
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from gerbil.errors import GerbilError, check_choice, listed, optional, warn
from gerbil.io.reading import packed, r_frames, statistical, workbooks
from gerbil.io.reading.columns import typed
from gerbil.io.reading.delimited import text_table
from gerbil.io.reading.labelled import labelled_frame
from gerbil.io.reading.layout import find_table
from gerbil.io.reading.options import Options
from gerbil.spec.types import as_list

_PARQUET = (".parquet", ".pq")
_TYPED = (*statistical.READERS, *r_frames.SUFFIXES, *_PARQUET)
_READABLE = (".csv", ".tsv", ".tab", ".txt", ".dat", *workbooks.SUFFIXES, *_TYPED)
_UNREAD = {
    **dict.fromkeys([".xlsb", ".numbers"], "Save it as .xlsx or CSV"),
    **dict.fromkeys([".tar", ".tgz", ".7z", ".rar", ".zst"], "Unpack it first"),
    **dict.fromkeys([".json", ".pkl"], "Save it as CSV or Parquet"),
    ".gerbil": "Open saved imputations with gerbil.load",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    header: int | Sequence[int] | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: Sequence[str] = (),
    text: Sequence[str] = (),
    not_applicable: Sequence[str | float] | None = None,
) -> pd.DataFrame:
    """Read a text, Excel, OpenDocument, Parquet, Stata, SPSS, SAS or R file.

    The options are needed only where a file is ambiguous. A warning or an error then names the one
    to give.

    Parameters
    ----------
    path : path
        Its extension gives the format. An unknown one is read as delimited text. The file may be
        compressed, as .gz, .bz2, .xz or .zip.
    sheet : str or int, optional
        A worksheet's name, or its place from 0. It also chooses among the tables of a .zip, .rda
        or .xpt file.
    header : int or list of int, optional
        The line or worksheet row of the column names, from 1. A list gives the header's first and
        last lines, and the data then start right under it: ``[1]``, or ``[1, 3]``.
    sep : str, optional
        The character between fields.
    encoding : str, optional
    decimal : {".", ","}, optional
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    missing : list of str
        More spellings of a missing value.
    text : list of str
        Columns to keep as text.
    not_applicable : list, optional
        In a Stata, SPSS or SAS file, the labels or codes of the missing values that mean "not
        asked", such as ``["No partner", 66, ".i"]``. By default they are known by their labels.

    Returns
    -------
    DataFrame
        From Stata, SPSS, SAS and R, labelled columns are categories and missing codes are blank.
        The ``attrs`` "value_labels", "missing_codes" and "column_labels" keep the originals.
        "not_applicable" tells `impute` which blanks to leave.

    Notes
    -----
    From R, factors keep the order of their levels, and dates, times and haven's labels and missing
    codes are kept. Names of rows that are not numbers become the column "Unnamed: 0". List columns
    and matrix columns are refused.

    pandas parses any text file whose rows all have the header's width. A file with ragged rows,
    stray quotes, aligned columns, a closing row of totals or only one column is read cell by cell.
    That gives the same result, but takes many times the time and memory.
    """
    path = Path(path)
    if decimal is not None:
        check_choice(decimal, ".,", "decimal mark")
    options = Options(
        sheet=sheet,
        header=_header_lines(header),
        sep=sep,
        encoding=encoding,
        decimal=decimal,
        dayfirst=dayfirst,
        missing=list(map(str, as_list(missing))),
        text=list(map(str, as_list(text))),
        not_applicable=None if not_applicable is None else as_list(not_applicable),
    )
    try:
        if sep is not None and (len(sep) != 1 or sep in '"\r\n'):
            raise GerbilError(f"sep must be one character that is no quote, not {sep!r}.")
        if not path.is_file():
            raise GerbilError("There is no such file. Check its name and its folder.")
        if path.suffix.lower() not in packed.SUFFIXES:
            return _read(path, options, path.name)
        with packed.unpacked(path, sheet, _READABLE) as (inner, inner_sheet):
            return _read(inner, dataclasses.replace(options, sheet=inner_sheet), path.name)
    except GerbilError as error:
        raise GerbilError(f"{path.name}: {error}") from None


def _header_lines(header: Any) -> int | list[int] | None:
    if header is None:
        return None
    lines = as_list(header)
    if not lines or not all(isinstance(line, numbers.Integral) and int(line) > 0 for line in lines):
        raise GerbilError(
            f"header must be a line counted from 1, or a list of such, not {header!r}."
        )
    return list(map(int, lines)) if pd.api.types.is_list_like(header) else int(header)


def _read(path: Path, options: Options, source: str) -> pd.DataFrame:
    suffix = path.suffix.lower()
    if not path.stat().st_size:
        raise GerbilError("The file is empty. Export it again.")
    if suffix in packed.SUFFIXES:
        raise GerbilError("It holds another compressed file. Unpack it first.")
    if suffix in _UNREAD:
        raise GerbilError(f"{suffix} files cannot be read. {_UNREAD[suffix]}.")
    if suffix in workbooks.SUFFIXES:
        return typed(find_table(workbooks.sheet_grid(path, options.sheet), options), options)
    if suffix not in _TYPED:
        return typed(text_table(path, options), options)
    if unused := [name for name in ("missing", "text") if getattr(options, name)]:
        warn(
            f"A {suffix} file states its own types and missing values, so these options do "
            f"nothing: {listed(unused)}. Use the spec's missing_codes and types."
        )
    if suffix in _PARQUET:
        return _read_parquet(path)
    is_r = suffix in r_frames.SUFFIXES
    read = r_frames.r_variables if is_r else statistical.statistical_variables
    return labelled_frame(read(path, options), options.not_applicable, source)


def _read_parquet(path: Path) -> pd.DataFrame:
    arrow = optional("pyarrow", "io")
    try:
        return pd.read_parquet(path, engine="pyarrow")
    except (arrow.ArrowException, OSError) as error:
        raise GerbilError(f"It is not a readable Parquet file ({error}). Save it again.") from None
