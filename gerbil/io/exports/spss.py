"""SPSS's .sav, with the `Imputation_` column that it splits by."""

import itertools
import math
from pathlib import Path
from typing import Any

from gerbil.io.exports.dialect import Clock, Dialect
from gerbil.io.exports.labelled import stated, variables_of, write_variables
from gerbil.io.exports.names import cut
from gerbil.io.exports.stack import Stack
from gerbil.io.layouts import SPSS


def _free_number(code: Any, taken: set[Any]) -> float:
    """The input's own code for SPSS to declare missing, if that is a free number."""
    spare = (-k for k in itertools.count(1))
    free = (c for c in itertools.chain([code], spare) if not (isinstance(c, str) or c in taken))
    return float(next(free))


_DIALECT = Dialect(
    SPSS,
    Clock("1582-10-14", "1582-10-15", 1, 86_400, "DATETIME20", "DATE11"),
    name_bytes=64,
    label_bytes=120,
    text_bytes=32_767,
    column_label=lambda text: cut(text, 255),
    is_code=math.isfinite,
    missing_code=_free_number,
    most_missing_codes=3,
    has_measures=True,
)


def write(stack: Stack, path: Path) -> None:
    variables = variables_of(stack, _DIALECT)
    missing, measures = stated(variables, "missing"), stated(variables, "measure")
    options = {"missing_ranges": missing, "variable_measure": measures}
    write_variables("write_sav", stack, variables, path, **options)
