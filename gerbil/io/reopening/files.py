"""From a file to the reader that knows its layout."""

import os
import re
import string
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from gerbil.errors import GerbilError, optional
from gerbil.io import long
from gerbil.io.exports.dialect import FILE_LABEL
from gerbil.io.exports.formats import WRITERS
from gerbil.io.layouts import holds_imputations
from gerbil.io.reading import read_table
from gerbil.io.readstat import readstat_errors
from gerbil.io.reopening import text, workbook
from gerbil.run.cells import ImputedCells

_OUR_LABEL = re.compile(FILE_LABEL.format(m=r"\d+", rule=""))


def is_table(path: str | os.PathLike[str]) -> bool:
    """A saved run may have any extension, and it is a zip with a manifest."""
    if Path(path).suffix.lower() not in WRITERS:
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "gerbil.json" not in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return True


def reopen(path: str | os.PathLike[str]) -> tuple[ImputedCells, str]:
    """The imputations and their rule."""
    table = None if workbook.is_export(path) else read_stacked(path)
    try:
        if table is None:
            return workbook.read(Path(path))
        if not holds_imputations(table):
            raise GerbilError(
                "It holds a table, and no imputations. Read it with gerbil.read_table."
            )
        return long.from_long(table, None)
    except GerbilError as error:
        raise GerbilError(f"{Path(path).name}: {error}") from None


def read_stacked(path: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    """As `read_table`, but what is known of our own exports is not left to its guesses."""
    path = Path(path)
    if path.is_file() and not options:
        suffix = path.suffix.lower()
        if suffix in (".csv", ".tsv") and (table := text.read(path)) is not None:
            return table
        if suffix in (".dta", ".sav") and (codes := _missing_codes(path)) is not None:
            options = {"not_applicable": codes}
    return read_table(path, **options)


def _missing_codes(path: Path) -> list[Any] | None:
    """Those of an export, where they all mean not applicable. None for any other file."""
    read = getattr(optional("pyreadstat", "io"), f"read_{path.suffix.lower()[1:]}")
    try:
        meta = read(str(path), metadataonly=True, user_missing=True)[1]
    except readstat_errors():
        return None  # read_table says what is wrong
    if not _OUR_LABEL.match(meta.file_label or ""):
        return None
    numbers = (span["lo"] for spans in meta.missing_ranges.values() for span in spans)
    return [*(f".{letter}" for letter in string.ascii_lowercase), *numbers]
