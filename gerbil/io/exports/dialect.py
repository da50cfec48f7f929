"""How Stata's and SPSS's files differ, and a column as either of them holds it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gerbil.io.layouts import LongLayout

FILE_LABEL = "{m} imputations: pool by {rule}"


@dataclass(frozen=True)
class Clock:
    """Times are numbers from an origin, which a display format marks as times."""

    origin: str
    first: str  # the earliest time that the program knows
    per_second: int
    per_day: int  # for dates without a time
    time_format: str
    date_format: str


@dataclass(frozen=True)
class Dialect:
    layout: LongLayout
    clock: Clock
    name_bytes: int
    label_bytes: int  # of a value's label
    text_bytes: int
    column_label: Callable[[str], str]  # cuts it to size
    is_code: Callable[[float], bool]  # whether a number can have a label
    missing_code: Callable[[Any, set[Any]], Any]  # from the input's code, and those in use
    most_missing_codes: int
    has_measures: bool  # whether it can call a variable ordinal


@dataclass
class OutputVariable:
    cells: np.ndarray  # floats, or text in which "" is missing
    labels: dict[Any, str] = field(default_factory=dict)
    missing: list[Any] = field(default_factory=list)  # the codes that mean not applicable
    hints: list[str] = field(default_factory=list)
    format: str | None = None
    measure: str | None = None
    title: str = ""
