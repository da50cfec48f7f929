"""Values as the text that exports hold, and back again with no guess at local customs."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

BLANK = "NA"
_FORMULA = re.compile(r"'*\s*[=+@-]")
_SIGNS = re.compile(r"[+-]+")  # alone, they are text to a spreadsheet too
_INTEGER = re.compile(r"-?(0|[1-9]\d*)", re.ASCII)
_NUMBER = re.compile(r"-?((0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?|[iI]nf)", re.ASCII)
_OTHER_BLANKS = {".", "NaN", "nan", "NULL", "<NA>"}  # as other programs write them among numbers
_TIME = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d:\d\d(\.\d+)?(?P<zone>Z|[+-]\d\d(:\d\d)+)?)?")
_DURATION = re.compile(r"-?\d+ days( \+?\d\d:\d\d:\d\d(\.\d+)?)?")


def guarded(text: str) -> str:
    """With an apostrophe before what a spreadsheet would take for a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _SIGNS.fullmatch(text) else text


def unguarded(cell: Any) -> str:
    """Text without the apostrophe that keeps a spreadsheet from running it."""
    text = str(cell)
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def spelled(values: Sequence[Any]) -> list[str]:
    """Times that are all at midnight are written as dates."""
    times = all(isinstance(value, datetime.datetime) and not value.tzinfo for value in values)
    texts = [str(pd.Timedelta(v) if isinstance(v, datetime.timedelta) else v) for v in values]
    if times and all(text.endswith(" 00:00:00") for text in texts):
        return [text.removesuffix(" 00:00:00") for text in texts]
    return texts


def parsed(texts: Sequence[str], places: np.ndarray) -> pd.Series:
    """A column from its distinct fields, and each cell's place among them."""
    for blanks, parse in [({BLANK, "", *_OTHER_BLANKS}, _numbers), ({BLANK, ""}, _others)]:
        known = np.array([text not in blanks for text in texts], bool)
        values = parse([unguarded(text) for text in texts if text not in blanks])
        if values is not None:
            break
    return taken(values, np.where(known, known.cumsum() - 1, -1)[places])


def taken(values: Any, places: np.ndarray) -> pd.Series:
    """The values at those places, and blanks at -1, in the plainest dtype that rounds nothing."""
    column = pd.Series(values.take(places, allow_fill=True))
    if not isinstance(values, pd.arrays.IntegerArray | pd.arrays.BooleanArray):
        return column
    if not column.hasnans:
        return column.astype(values.dtype.numpy_dtype)
    small = values.dtype.kind != "b" and (np.abs(values.to_numpy(float)) < 2**53).all()
    return column.astype(float) if small else column


def integers(values: Sequence[int]) -> Any:
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= min(values) and max(values) <= np.iinfo(dtype).max:
            return pd.array(np.array(values, dtype))
    return pd.Series(values, dtype=object).array


def _numbers(texts: list[str]) -> Any:
    if not all(map(_NUMBER.fullmatch, texts)):
        return None
    if texts and all(len(text) < 300 and _INTEGER.fullmatch(text) for text in texts):
        return integers([int(text) for text in texts])
    return pd.Series([float(text) for text in texts], dtype=float).array


def _others(texts: list[str]) -> Any:
    if set(texts) <= {"True", "False"} or set(texts) <= {"TRUE", "FALSE"}:
        return pd.array([text.startswith("T") for text in texts], "boolean")
    found = times(texts)
    return pd.Series(texts).array if found is None else found


def times(texts: list[str]) -> Any:
    """An array of dates or of durations, if that is what they all spell. Zones become UTC."""
    try:
        if all(map(_DURATION.fullmatch, texts)):
            return pd.to_timedelta(texts).array
        zoned = {(found := _TIME.fullmatch(text)) and bool(found["zone"]) for text in texts}
        if zoned == {True}:
            # Unlike pandas, Python reads the seconds that offsets had before standard time.
            offsets = [datetime.datetime.fromisoformat(text).utcoffset() for text in texts]
            clocks = [re.sub(r"(Z|[+-]\d\d(:\d\d)+)$", "", text) for text in texts]
            shifts = pd.to_timedelta(offsets).as_unit("s")
            return (pd.to_datetime(clocks, format="ISO8601") - shifts).tz_localize("UTC").array
        return pd.to_datetime(texts, format="ISO8601").array if zoned == {False} else None
    except (ValueError, OverflowError):
        return None
