"""From a file's extension to its writer."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from gerbil.compute.atomic import replacing
from gerbil.errors import GerbilError, optional, suggestion, warn
from gerbil.inference.pooling.rules import RULES
from gerbil.io.exports import excel, parquet, spss, stata, text
from gerbil.io.exports.stack import Stack
from gerbil.io.inclusion import INCLUDED, with_same_rows
from gerbil.run.cells import ImputedCells

Writer = Callable[[Stack, Path], None]
WRITERS: dict[str, tuple[Writer, str | None]] = {  # each with the package that it needs
    ".csv": (partial(text.write, separator=","), None),
    ".tsv": (partial(text.write, separator="\t"), None),
    ".parquet": (parquet.write, "pyarrow"),
    ".dta": (stata.write, "pyreadstat"),
    ".sav": (spss.write, "pyreadstat"),
    ".xlsx": (excel.write, "openpyxl"),
}


def export(
    cells: ImputedCells,
    rule: str,
    orders: Mapping[Hashable, Sequence[Any]],
    path: str | os.PathLike[str],
) -> None:
    write, stack = writer_for(path), Stack(with_same_rows(cells), rule, orders)
    if stack.cells.original.shape[1] > cells.original.shape[1]:
        stack.say(
            f"The imputations have different rows, which other programs do not allow. So each is "
            f"written with all of them: analyse only the rows where {INCLUDED} is 1."
        )
    if write not in (stata.write, spss.write):
        for name in stack.book.not_applicable:
            stack.note(name, "not-applicable cells become plain blanks. A .sav or .dta marks them.")
    with replacing(path) as temporary:
        write(stack, temporary)
    for message in stack.warnings():
        warn(f"{Path(path).name}: {message}")
    if rule != "rubin":
        warn(
            f"Other programs pool by Rubin's rules, which are wrong for these imputations: they "
            f"need {RULES[rule].title}. Analyse them in gerbil, or impute with method='gibbs'."
        )


def writer_for(path: str | os.PathLike[str]) -> Writer:
    suffix = Path(path).suffix.lower()
    if suffix not in WRITERS:
        raise GerbilError(f"Cannot export to a {suffix!r} file. {suggestion(suffix, WRITERS)}")
    write, package = WRITERS[suffix]
    if package is not None:
        optional(package, "io")
    return write
