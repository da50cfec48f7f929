"""A column as numbers with labels, or else as text, for Stata and SPSS."""

import datetime

import numpy as np
import pandas as pd

from gerbil.compute import limits
from gerbil.io import hints
from gerbil.io.exports.codes import file_codes
from gerbil.io.exports.columns import NUMERIC, Kind, OutputColumn, rises
from gerbil.io.exports.dialect import Clock, Dialect, OutputVariable
from gerbil.io.exports.names import cut
from gerbil.io.exports.stack import KEEP, SURROGATES, Stack

_FORBIDDEN = f"\0{SURROGATES}"
_LARGEST = 8.98e307  # above it lie Stata's missing values
_LAST_DAY = np.datetime64("9999-12-31T23:59:59", "us")


def variable_of(stack: Stack, column: OutputColumn, dialect: Dialect) -> OutputVariable:
    if column.kind in NUMERIC:
        return _numeric(stack, column, dialect)
    if column.kind in (Kind.TEXT, Kind.OTHER):
        return _labelled(stack, column, stack.texts(column, _FORBIDDEN), dialect)
    if column.has_levels:
        stack.note(column.name, f"categories are written as text. {KEEP}")
        return _labelled(stack, column, stack.texts(column, _FORBIDDEN), dialect)
    if column.kind == Kind.DURATION:
        stack.note(column.name, "durations are written as numbers of seconds.")
        seconds = (value / datetime.timedelta(seconds=1) for value in column.values)
        return OutputVariable(column.expand(seconds, np.nan, float))
    return _times(stack, column, dialect.clock)


def _numeric(stack: Stack, column: OutputColumn, dialect: Dialect) -> OutputVariable:
    if column.passes_floats:
        stack.note(column.name, "integers are written as text, since those past 2**53 would round.")
        return OutputVariable(column.expand(map(str, column.values), "", object))
    numbers = np.array(column.values, float)
    if numbers.tolist() != column.values:
        stack.note(column.name, f"numbers are rounded to about 16 digits. {KEEP}")
    if (beyond := np.abs(numbers) > _LARGEST).any():
        stack.note(column.name, f"infinite or nearly infinite numbers are written as blank. {KEEP}")
        numbers[beyond] = np.nan
    variable = OutputVariable(column.expand(numbers, np.nan, float))
    variable.measure = "ordinal" if column.ordered else None
    if column.kind == Kind.BOOLEAN:
        variable.hints.append(hints.BOOLEANS)
    elif column.has_levels and len(numbers):
        return _numeric_levels(stack, column, dialect, variable)
    elif labels := _known_labels(stack, column, dialect):
        variable.labels, variable.hints = labels, [hints.NUMBERS]
    return variable


def _numeric_levels(
    stack: Stack, column: OutputColumn, dialect: Dialect, variable: OutputVariable
) -> OutputVariable:
    """Each is its own code where it can be. Its label marks it as a category."""
    texts = [str(value) for value in column.values]
    if not all(dialect.is_code(float(value)) for value in column.values):
        stack.note(column.name, "categories are written as plain numbers, which take no labels.")
        return variable
    if column.ordered and not rises(column.values):
        stack.note(column.name, "categories are numbered from 1 in their order, and labelled.")
        variable = _coded(column, list(range(1, len(texts) + 1)), texts)
    else:
        variable = _coded(column, [float(value) for value in column.values], texts)
    variable.hints.append(hints.NUMBERED)
    return variable


def _known_labels(stack: Stack, column: OutputColumn, dialect: Dialect) -> dict[float, str]:
    labels = stack.book.value_labels.get(column.name, {})
    numbers = {float(code): text for code, text in labels.items() if not isinstance(code, str)}
    return {k: cut(text, dialect.label_bytes) for k, text in numbers.items() if dialect.is_code(k)}


def _labelled(
    stack: Stack, column: OutputColumn, texts: list[str], dialect: Dialect
) -> OutputVariable:
    codes, used = file_codes(stack.book, column), column.used
    labels = [cut(text, dialect.label_bytes) for text in texts]
    free_text = used.sum() > limits.LEVELS or (labels != texts and not column.has_levels)
    if free_text and not (codes or column.ordered):
        return _text(stack, column, texts, dialect)
    _note_trimming(stack, column, texts, labels, dialect.label_bytes)
    labels = [label or " " for label in labels]
    if codes and not (all(map(dialect.is_code, codes)) and (rises(codes) or not column.ordered)):
        stack.note(
            column.name,
            "the labels are numbered from 1 in their order, since the input's codes are out of "
            "that order or can take no labels here.",
        )
    elif codes:
        variable = _coded(column, codes, labels)
        variable.labels = _known_labels(stack, column, dialect) | variable.labels
        return variable
    listed = np.flatnonzero(used | column.ordered).tolist()
    if not column.has_levels:
        listed.sort(key=texts.__getitem__)
    numbers = np.full(len(texts), np.nan)
    numbers[listed] = np.arange(1, len(listed) + 1)
    return _coded(column, numbers.tolist(), labels)


def _coded(column: OutputColumn, codes: list[float], labels: list[str]) -> OutputVariable:
    """A level whose code is NaN is left out."""
    pairs = zip(map(float, codes), labels, strict=True)
    by_code = {code: label for code, label in pairs if not np.isnan(code)}
    measure = "ordinal" if column.ordered else "nominal"
    return OutputVariable(column.expand(codes, np.nan, float), by_code, measure=measure)


def _text(stack: Stack, column: OutputColumn, texts: list[str], dialect: Dialect) -> OutputVariable:
    kept = [cut(text, dialect.text_bytes) for text in texts]
    _note_trimming(stack, column, texts, kept, dialect.text_bytes)
    return OutputVariable(column.expand(kept, "", object))


def _note_trimming(
    stack: Stack, column: OutputColumn, texts: list[str], kept: list[str], size: int
) -> None:
    if kept != texts:
        stack.note(column.name, f"text is cut at {size:,} bytes. {KEEP}")
    if any(not text or text.endswith(" ") for text in kept):
        stack.note(column.name, f"trailing spaces and empty text will be lost on reading. {KEEP}")


def _times(stack: Stack, column: OutputColumn, clock: Clock) -> OutputVariable:
    values, dated = column.values, column.kind == Kind.DATE
    if not dated and values[0].tzinfo is not None:
        stack.note(column.name, "times are written as the local clock shows them, with no zone.")
        values = [value.replace(tzinfo=None) for value in values]
    times = np.array([pd.Timestamp(value).to_datetime64().astype("M8[us]") for value in values])
    if times.min() < np.datetime64(clock.first, "us") or times.max() > _LAST_DAY:
        stack.note(
            column.name,
            f"dates are written as text, since it knows none before {clock.first} or after 9999.",
        )
        return OutputVariable(column.expand(stack.texts(column, _FORBIDDEN), "", object))
    elapsed = (times - np.datetime64(clock.origin, "us")).astype(np.int64)
    if dated:
        days = elapsed // (86_400 * 10**6)
        cells = column.expand(days * clock.per_day, np.nan, float)
        return OutputVariable(cells, format=clock.date_format)
    ticks, rest = np.divmod(elapsed, 10**6 // clock.per_second)
    if rest.any() or any(getattr(value, "nanosecond", 0) for value in values):
        stack.note(column.name, f"times may be off by a few microseconds. {KEEP}")
    numbers = ticks + rest * clock.per_second / 10**6
    return OutputVariable(column.expand(numbers, np.nan, float), format=clock.time_format)
