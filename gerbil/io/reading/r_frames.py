"""A data frame from an .rds, .rda or .RData file."""

import contextlib
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed
from gerbil.io.reading.labelled import LabelledVariable
from gerbil.io.reading.options import Options
from gerbil.io.reading.parts import chosen
from gerbil.io.reading.r_objects import Node, saved_objects

SUFFIXES = (".rds", ".rda", ".rdata")
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_LATEST = 2.5e11  # seconds from 1970, near the year 9999


def r_variables(path: Path, options: Options) -> dict[str, LabelledVariable]:
    objects = saved_objects(path, options.encoding)
    frames = [name for name, node in objects.items() if "data.frame" in node.classes]
    if not frames:
        raise GerbilError("It holds no data frame. In R, apply as.data.frame, and save that.")
    frame = objects[frames[chosen(frames, options.sheet if frames[0] else None, "object")]]
    names = [name or f"Unnamed: {k}" for k, name in enumerate(frame.texts("names"))]
    columns = frame.items()
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise GerbilError(f"Its names repeat {listed(repeated)}. In R, apply make.unique to them.")
    if not columns or len(names) != len(columns):
        raise GerbilError("Its data frame has no named columns. In R, name them, and save it.")
    are_numbers = all(str(name).isdigit() for name in frame.texts("row.names"))
    if not are_numbers and "Unnamed: 0" not in names:  # as when R writes a CSV
        names, columns = ["Unnamed: 0", *names], [frame.attributes["row.names"], *columns]
    return {name: _variable(name, node) for name, node in zip(names, columns, strict=True)}


def _variable(name: str, node: Node) -> LabelledVariable:
    """With the labels and missing codes that R's haven keeps."""
    attributes = node.attributes
    is_matrix = "dim" in attributes and np.prod(attributes["dim"].value[1:]) > 1
    if node.type not in ("LGL", "INT", "REAL", "STR") or is_matrix:
        raise GerbilError(
            f"Column {name!r} is a list, a matrix or the like, and not one value for each row. In "
            "R, convert it or leave it out."
        )
    values, hidden = _values(name, node), pd.Series([], dtype=object)
    labels, ranges = {}, []
    if "labels" in attributes and "factor" not in node.classes:
        codes = attributes["labels"]
        labels = dict(zip(_codes(codes), codes.texts("names"), strict=False))
    if "na_values" in attributes:
        ranges += [(code, code) for code in _codes(attributes["na_values"])]
    if "na_range" in attributes:
        low, high = _codes(attributes["na_range"])
        ranges.append((low, high))
    if ranges:
        is_coded = np.any([values.between(low, high) for low, high in ranges], axis=0)
        values, hidden = values.mask(is_coded), values[is_coded]
    elif node.type == "REAL" and "integer64" not in node.classes:
        hidden = _tags(node.value)
    title = "".join(filter(None, node.texts("label")))
    return LabelledVariable(values, hidden, labels, ranges, False, title)


def _tags(numbers: np.ndarray) -> pd.Series:
    """By row, the letters of missing values such as Stata's .a, which haven hides in a NaN."""
    letters = (numbers.view(np.int64) >> 32) & 0xFF
    rows = np.flatnonzero(np.isnan(numbers) & (letters > 0))
    return pd.Series([chr(letter) for letter in letters[rows]], rows, object)


def _codes(node: Node) -> list[Any]:
    if node.type == "STR":
        return node.strings()
    tags = _tags(node.value) if node.type == "REAL" else {}
    return [tags.get(place, code) for place, code in enumerate(node.value.tolist())]


def _values(name: str, node: Node) -> pd.Series:
    classes = node.classes
    if node.type == "STR":
        return pd.Series([text or np.nan for text in node.strings()])
    if "integer64" in classes:
        integers = node.value.view(np.int64)
        is_missing = integers == np.iinfo(np.int64).min
        return pd.Series(pd.arrays.IntegerArray(integers, is_missing))
    is_missing, stored = np.ma.getmaskarray(node.value), np.ma.getdata(node.value)
    if "factor" in classes:
        return _factor(np.where(is_missing, 0, stored), node.texts("levels"), "ordered" in classes)
    if node.type == "LGL" and not is_missing.all():
        return pd.Series(pd.arrays.BooleanArray(stored, is_missing) if is_missing.any() else stored)
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
        numbers = np.where(is_missing | np.isnan(stored), np.nan, stored)
    if "Date" in classes:
        return pd.Series(_ticks(name, numbers * _SECONDS["days"]).view("datetime64[us]"))
    if "POSIXct" in classes:
        times = pd.Series(_ticks(name, numbers).view("datetime64[us]")).dt.tz_localize("UTC")
        with contextlib.suppress(LookupError, ValueError):  # the instants are right in any zone
            return times.dt.tz_convert(node.texts("tzone")[0] or "UTC")
        return times
    if "difftime" in classes:
        return pd.Series(_ticks(name, numbers * _SECONDS[node.texts("units")[0]]))
    is_whole = node.type == "INT" and not is_missing.any()
    return pd.Series(stored.astype(np.int64) if is_whole else numbers)


def _factor(codes: np.ndarray, levels: list[Any], ordered: bool) -> pd.Series:
    """R counts levels from 1, and one of them may be NA."""
    places, categories = pd.factorize(np.array([None, *levels], object))
    return pd.Series(pd.Categorical.from_codes(places[codes], categories.tolist(), ordered))


def _ticks(name: str, seconds: np.ndarray) -> np.ndarray:
    if (beyond := np.abs(seconds) > _LATEST).any():
        raise GerbilError(
            f"Column {name!r} has a time that is infinite or out of range in row "
            f"{beyond.argmax() + 1}. In R, correct it or make it NA."
        )
    return (seconds * 1e6).round().astype("timedelta64[us]")
