"""A regular file's columns, as pandas parses them."""

import io
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gerbil.io.reading.cells import MISSING, Coded, Column, is_placeholder
from gerbil.io.reading.columns import AnyColumn, Finished
from gerbil.io.reading.dates import iso_times
from gerbil.io.reading.likeness import CellKind, kind_of
from gerbil.io.reading.numbers import LARGEST_EXACT, PLAINLY_TEXT, Parsed
from gerbil.io.reading.scanning import Irregular, Scan

# Before 3.1, pandas' default can miss the nearest float.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_PRECISION: dict[str, Any] = {} if _IS_EXACT else {"float_precision": "round_trip"}
_TIDY = "[!-&(-~](?:[ -~]*[!-~])?"  # ASCII, with no outer space and no guarding apostrophe


@dataclass(frozen=True)
class Forecast:
    """What the first rows suggest of each column, by its place. The others are coded as text."""

    separator: str
    names: list[str]
    rows_above: int
    mark: str
    numeric: dict[int, list[str]]  # with the spellings of a missing number
    labelled: dict[int, str]  # with the one spelling that pandas is to make missing
    verbatim: set[int]  # text that pandas would take for something else
    proven: set[int]  # numeric columns whose first rows prove the decimal mark
    is_watched: bool  # whether a decimal mark outside those columns needs a closer look


class _Labels(Column):
    """Labels seldom need a change, so their codes are found only if they do."""

    def __init__(
        self, name: str, values: pd.Series, blank: str, lines: np.ndarray, missing: Collection[str]
    ) -> None:
        self._values, self._distinct = values, pd.Index(values.unique())
        super().__init__(name, self._distinct.fillna(blank).tolist(), lines, missing)

    def codes(self) -> np.ndarray:
        return pd.factorize(self._values, use_na_sentinel=False)[0]

    def expand(self, places: list[int], values: Any) -> pd.Series:
        unchanged = np.flatnonzero(self._distinct.notna()).tolist()
        if isinstance(values, list) and (places, values) == (
            unchanged,
            self._distinct[places].tolist(),
        ):
            return self._values
        return super().expand(places, values)


def parse(source: Path | bytes, forecast: Forecast, only: list[int] | None = None) -> pd.DataFrame:
    """All the columns as forecast, or `only` some as text."""
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        return pd.read_csv(
            source.resolve() if isinstance(source, Path) else io.BytesIO(source),
            sep=forecast.separator,
            decimal=forecast.mark,
            compression=None,
            header=None,
            names=range(len(forecast.names)),
            skiprows=forecast.rows_above,
            skip_blank_lines=False,
            usecols=only,
            dtype=dict.fromkeys(only or forecast.verbatim, object) or None,
            na_filter=not only,
            keep_default_na=False,
            na_values=forecast.numeric | {k: [blank] for k, blank in forecast.labelled.items()},
            **_PRECISION,
        )


def filled_rows(frame: pd.DataFrame, scan: Scan) -> dict[int, pd.Series]:
    if len(frame) != scan.row_count or not isinstance(frame.index, pd.RangeIndex):
        raise Irregular
    if not scan.blank_rows:
        return dict(frame.items())
    kept = np.delete(np.arange(len(frame)), scan.blank_rows)
    rows = slice(len(kept)) if kept[-1] < len(kept) else kept
    return {k: frame.pop(k).iloc[rows].reset_index(drop=True) for k in list(frame.columns)}


def as_forecast(
    values: pd.Series,
    place: int,
    forecast: Forecast,
    scan: Scan,
    lines: np.ndarray,
    missing: Collection[str],
) -> AnyColumn | None:
    """None where the forecast was wrong."""
    name = forecast.names[place]
    if place in forecast.numeric:
        is_proven = place in forecast.proven
        is_suspect = place in scan.zero_padded or (place in scan.marked and not is_proven)
        if is_suspect or values.dtype.kind not in "if":
            return None
        numbers = values.to_numpy()
        if np.fmax.reduce(numbers) >= LARGEST_EXACT or np.fmin.reduce(numbers) <= -LARGEST_EXACT:
            return None
        return Parsed(name, numbers, {forecast.mark} if is_proven else {".", ","})
    if values.dtype == bool and not missing:
        return Coded(name, values, lines, missing)
    if pd.api.types.infer_dtype(values) != "string":
        return None
    if place not in forecast.labelled:
        return Coded(name, values, lines, missing)
    text = values.astype(pd.Series([""]).dtype)
    if not (missing and text.isin(missing).any()):
        if (times := iso_times(text)) is not None:
            return Finished(name, times)
        if _is_plain_text(text):
            return Finished(name, text)
    return _Labels(name, text, forecast.labelled[place], lines, missing)


def _is_plain_text(text: pd.Series) -> bool:
    """As IDs are. They have too many distinct cells to look at each in Python."""
    first = text[: 4 * PLAINLY_TEXT].dropna().unique()[: PLAINLY_TEXT + 1]
    if len(first) <= PLAINLY_TEXT or any(
        kind_of(c) != CellKind.TEXT or is_placeholder(c) for c in first
    ):
        return False
    short = text[text.str.len() <= max(map(len, MISSING))]
    return text.str.fullmatch(_TIDY, na=True).all() and not short.str.lower().isin(MISSING).any()
