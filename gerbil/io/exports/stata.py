"""Stata's .dta, for `mi import flong`."""

import mmap
import string
import struct
from pathlib import Path
from typing import Any

from gerbil.io.exports.dialect import Clock, Dialect, OutputVariable
from gerbil.io.exports.labelled import stated, variables_of, write_variables
from gerbil.io.exports.names import cut
from gerbil.io.exports.stack import Stack
from gerbil.io.layouts import STATA

_MOST_VARIABLES = 32_767  # in format 118. Only Stata/MP opens format 119
_MAP, _NAME_FIELD = b"</timestamp></header><map>", 129  # bytes of a name, in format 118


def _tag(code: Any, taken: set[Any]) -> str:
    """One of .a to .z, which `mi` leaves alone, for a code that means not applicable."""
    letters = list(string.ascii_lowercase)
    return next(c for c in [str(code).lower(), *letters] if c in letters and c not in taken)


_DIALECT = Dialect(
    STATA,
    Clock("1960-01-01", "0100-01-01", 1000, 1, "%tc", "%td"),
    name_bytes=32,
    label_bytes=32_000,
    text_bytes=2_000_000_000,
    column_label=lambda text: cut(text[:80], 320),
    is_code=lambda code: -2_147_483_647 <= code <= 2_147_483_620 and code % 1 == 0,
    missing_code=_tag,
    most_missing_codes=len(string.ascii_lowercase),
    has_measures=False,
)


def write(stack: Stack, path: Path) -> None:
    """The variables get their names last.

    pyreadstat names a set of labels by adding a count to its variable's name. That can be too long,
    and the sets of q11 and q1 can both be q111, which gives one of them the other's labels.
    """
    variables = variables_of(stack, _DIALECT)
    unnamed = {f"v{position}_": variable for position, variable in enumerate(variables.values())}
    release = 14 if len(variables) <= _MOST_VARIABLES else 15
    missing = stated(unnamed, "missing")
    write_variables("write_dta", stack, unnamed, path, version=release, missing_user_values=missing)
    _put_names(path, variables)


def _put_names(path: Path, variables: dict[str, OutputVariable]) -> None:
    """For each variable and its set of labels. The file's map says where each section starts."""
    with path.open("rb+") as file, mmap.mmap(file.fileno(), 0) as raw:
        order = "<" if raw.find(b"<byteorder>LSF", 0, 100) > 0 else ">"
        sections = struct.unpack_from(f"{order}14Q", raw, raw.find(_MAP) + len(_MAP))
        names, uses = sections[3] + len("<varnames>"), sections[6] + len("<value_label_names>")
        labels = sections[11] + len("<value_labels>")
        for position, (name, variable) in enumerate(variables.items()):
            places = [names + position * _NAME_FIELD]
            if variable.labels:
                (size,) = struct.unpack_from(f"{order}i", raw, labels + len("<lbl>"))
                places += [uses + position * _NAME_FIELD, labels + len("<lbl>") + 4]
                labels = places[-1] + _NAME_FIELD + 3 + size + len("</lbl>")  # 3 of padding
            for place in places:
                raw[place : place + _NAME_FIELD] = name.encode().ljust(_NAME_FIELD, b"\0")
