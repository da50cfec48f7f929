"""What separates a text file's fields, and its rows split accordingly."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TextIO

from gerbil.errors import GerbilError, listed, warn
from gerbil.io.reading.cells import cleaned
from gerbil.io.reading.grid import Grid
from gerbil.io.reading.likeness import CellKind, kind_of

_SEPARATORS = "\t;,|"
_SAMPLE, _SAMPLED_ROWS = 200_000, 500  # characters and rows, so that a guess needs only the top
_MARKER = re.compile(r'"?sep=(.)"?[^\r\n]*[\r\n]*')  # Excel's
_FENCE = re.compile(r"```\w*[\r\n]*")


class Unsplittable(GerbilError):
    """A line's quotes do not pair up."""


@dataclass(frozen=True)
class CsvDialect:
    separator: str
    is_aligned: bool = False  # a run of spaces is one separator

    def reader(self, lines: Iterable[str], strict: bool = False) -> Any:
        if self.is_aligned:
            lines = (re.sub(r" +(?=[\r\n]*\Z)", "", line) for line in lines)
        skips_spaces = self.is_aligned or self.separator != " "
        return csv.reader(
            lines, delimiter=self.separator, skipinitialspace=skips_spaces, strict=strict
        )

    def sample(self, lines: list[str], strict: bool = False) -> list[list[str]]:
        """The first rows that are not empty, up to any that cannot be read."""
        rows: list[list[str]] = []
        try:
            for row in self.reader(lines, strict):
                if len(row) > 1 or (row and row[0].strip()):
                    rows.append(row)
                if len(rows) == _SAMPLED_ROWS:
                    break
        except csv.Error:
            pass
        return rows


def text_grid(file: TextIO, sep: str | None, most: int | None = None) -> tuple[Grid, CsvDialect]:
    """The first `most` rows of a file that is open with its line ends untranslated."""
    lines = io.StringIO(file.read(_SAMPLE) + file.readline(), newline="").readlines()
    if lines and _FENCE.fullmatch(lines[0]):
        lines[0] = "\n"
    if lines and (marker := _MARKER.fullmatch(lines[0])):
        lines[0], sep = "\n", sep or marker[1]
    dialect = _guessed(lines) if sep is None else _spaced(lines) if sep == " " else CsvDialect(sep)
    is_quoted = [line[:1] for line in lines[:2]] == ['"', '"']
    reader = dialect.reader(itertools.chain(lines, file), strict=True)
    numbered = ((reader.line_num, r) for r in reader if len(r) != 1 or not _FENCE.fullmatch(r[0]))
    try:
        return Grid(dialect.separator, is_quoted).fill(numbered, most), dialect
    except csv.Error as error:
        raise Unsplittable(
            f"Line {reader.line_num} cannot be read: {error}. Look for an unpaired quote."
        ) from None


def _agreement(rows: list[list[str]]) -> float:
    """The share of rows that have the commonest number of fields, if that is more than one."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths.values(), default=0) / max(len(rows), 1)


def _is_regular(rows: list[list[str]]) -> bool:
    """Whether all rows are alike, under a header that may lack a name for the first column."""
    return _agreement(rows[1:]) == 1 and len(rows[1]) - len(rows[0]) in (0, 1)


def _guessed(lines: list[str]) -> CsvDialect:
    """The separator that splits the rows most evenly."""
    lines = list(itertools.dropwhile(lambda line: line.startswith("# "), lines)) or lines
    samples = {separator: CsvDialect(separator).sample(lines) for separator in _SEPARATORS}
    shares = {separator: _agreement(rows) for separator, rows in samples.items()}
    tied = [separator for separator, share in shares.items() if share == max(shares.values())]
    if len(tied) > 1 and shares[tied[0]]:
        # Under the wrong one, a closing quote is followed by something else.
        readable = {s: len(CsvDialect(s).sample(lines, strict=True)) for s in tied}
        tied = [s for s in tied if readable[s] == max(readable.values())]
    best = tied[0]
    if shares[best] == 1:
        if len(tied) > 1:
            warn(
                f"Each of {listed(tied)} splits every line evenly, and {best!r} is taken as the "
                "separator. If that is wrong, give the sep option."
            )
        return CsvDialect(best)
    filled = [cleaned(line) for line in lines[:_SAMPLED_ROWS] if line.strip()]
    if len(filled) < 2 or best in re.sub(r'"[^"]*"', "", filled[0]):
        return CsvDialect(best)
    # One column of decimal commas or of times splits too, but its header does not.
    if all(kind_of(line) != CellKind.TEXT for line in filled[1:50]):
        return CsvDialect("\t")
    return _if_spaces_fit(lines, shares[best]) or CsvDialect(best)


def _spaced(lines: list[str]) -> CsvDialect:
    """Two spaces either line up a column or enclose a blank."""
    aligned, single = CsvDialect(" ", is_aligned=True), CsvDialect(" ")
    rows = aligned.sample(lines)
    return aligned if rows != single.sample(lines) and _is_regular(rows) else single


def _if_spaces_fit(lines: list[str], rival: float) -> CsvDialect | None:
    """`rival` is the share of rows that another separator splits evenly."""
    lines = [line.replace('\\"', '""') for line in lines]
    dialect = _spaced(lines)
    rows = dialect.sample(lines)
    is_quoted = next((line for line in lines if line.strip()), "").startswith('"')
    by_column = zip(*rows[1:50], strict=False)
    numeric = [all(kind_of(cleaned(c)) <= CellKind.NUMBER for c in cells) for cells in by_column]
    splits = _is_regular(rows) and len(dialect.sample(lines, strict=True)) == len(rows)
    if splits and (is_quoted or (len(rows[0]) > 1 and any(numeric))):
        # One column of "70 kg" under "body weight" splits too.
        if not (is_quoted or all(numeric) or len(rows[0]) > 2):
            warn(
                "Spaces are taken as the separator. If each line is one value, give a comma as "
                "the sep option."
            )
        return dialect
    if not rival and len(rows) > 1 and len(rows[0]) > 1 and _agreement(rows) > 0.5:
        warn(
            "The file is read as one column. If spaces separate its fields, give a space as the "
            "sep option."
        )
    return None
