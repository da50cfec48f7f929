"""Between a pandas column of any dtype and floats in which NaN is missing."""

import decimal
import numbers
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed, suggestion
from gerbil.plan.frames import nullable
from gerbil.spec.expression import Operand

_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal"}
_TIME_OBJECTS = {"date", "datetime", "datetime64", "timedelta", "timedelta64"}
_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class Codec(ABC):
    name: Hashable
    dtype: Any
    whole = True
    low, high = -np.inf, np.inf

    @abstractmethod
    def encode(self, column: pd.Series) -> np.ndarray:
        """Floats for this column, or for new rows of it."""

    @abstractmethod
    def decode(self, values: np.ndarray) -> pd.Series:
        """Cells of the column's own dtype."""

    @abstractmethod
    def operand(self, values: np.ndarray) -> Operand:
        """The values as an expression sees them."""

    def restored(self, column: pd.Series, values: np.ndarray) -> pd.api.extensions.ExtensionArray:
        """New rows' cells in this codec's dtype, given their encoded values."""
        if column.dtype == self.dtype or (self.whole and column.dtype.kind in "iu"):
            return column.astype(self.dtype).array
        return self.decode(values).array

    def scalar(self, value: Any) -> float:
        return float(self.encode(pd.Series([value]))[0])


class Numbers(Codec):
    def __init__(self, column: pd.Series) -> None:
        self.name, self.dtype = column.name, nullable(column).dtype
        storage = getattr(self.dtype, "numpy_dtype", getattr(self.dtype, "subtype", self.dtype))
        self.whole = storage.kind in "iub"
        if storage.kind in "iu":
            # Above 2^53 the nearest float to a limit can lie outside it.
            ends = np.iinfo(storage).min, np.iinfo(storage).max
            self.low, self.high = (end * (1 - 1e-15) if abs(end) > 2**53 else end for end in ends)
        elif storage.kind == "f" and storage.itemsize < 8:
            self.low, self.high = float(np.finfo(storage).min), float(np.finfo(storage).max)
        self._cell: Any = None
        if storage.kind == "O":
            inferred = pd.api.types.infer_dtype(column.dropna().astype(object))
            self._cell = {"integer": int, "decimal": _as_decimal}.get(inferred, float)
            self.whole = inferred == "integer"

    def encode(self, column: pd.Series) -> np.ndarray:
        if column.dtype == np.float64:  # shared with the frame, which halves a plan's memory
            values = np.ascontiguousarray(column.to_numpy()).view()
            values.flags.writeable = False
            return values
        try:
            if column.dtype.kind in "iufb":
                return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
            return column.astype(object).where(column.notna(), np.nan).to_numpy(dtype=float)
        except (TypeError, ValueError, OverflowError) as error:
            raise GerbilError(
                f"Column {self.name!r} must hold numbers ({error}). Convert it with pd.to_numeric."
            ) from None

    def decode(self, values: np.ndarray) -> pd.Series:
        if self._cell is None:
            return pd.Series(values).astype(self.dtype)
        cells = pd.Series([None if np.isnan(x) else self._cell(x) for x in values], dtype=object)
        if scale := getattr(getattr(self.dtype, "pyarrow_dtype", None), "scale", None):
            cells = cells.map(lambda x: round(x, scale), na_action="ignore")
        return cells.astype(self.dtype)

    def operand(self, values: np.ndarray) -> Operand:
        return Operand(values)


class Labels(Codec):
    """Codes follow the declared order, or else first appearance, so renaming changes no draw."""

    def __init__(self, column: pd.Series, order: Sequence[Any] | None = None) -> None:
        self.name, self.dtype, self.ordered = column.name, column.dtype, order is not None
        codes, _ = _factorized(column)
        seen, first = np.unique(codes, return_index=True)
        self._cells = nullable(column).iloc[first[seen >= 0]].reset_index(drop=True)
        self.labels = self._cells.tolist()
        declared = getattr(self.dtype, "categories", np.zeros(0)).tolist()
        if order is not None:
            if unknown := [label for label in self.labels if label not in order]:
                raise GerbilError(
                    f"Column {self.name!r} holds {listed(unknown)}, which its Ordinal does not "
                    "list. Add them to its levels or to missing_codes."
                )
            declared = order
        present = set(self.labels)
        unseen = [label for label in declared if label not in present]
        self._cell_of = np.arange(len(self.labels) + len(unseen))
        self._cell_of[len(self.labels) :] = -1
        self.labels += unseen
        if order is not None:
            self._cell_of = self._cell_of[[self.labels.index(label) for label in order]]
            self.labels = list(order)
        self.numeric = all(isinstance(label, numbers.Real | np.bool_) for label in self.labels)

    def encode(self, column: pd.Series) -> np.ndarray:
        found, labels = _factorized(column)
        place = {label: code for code, label in enumerate(self.labels)}
        if unknown := [label for label in labels if label not in place]:
            raise GerbilError(
                f"Column {self.name!r} has no level {listed(unknown[:1])}. "
                + suggestion(unknown[0], self.labels)
            )
        return np.array([*(place[label] for label in labels), np.nan], dtype=float)[found]

    def scalar(self, value: Any) -> float:
        is_label = isinstance(value, str) and value in self.labels
        return float(self.labels.index(value)) if is_label else super().scalar(value)

    def decode(self, values: np.ndarray) -> pd.Series:
        places = np.append(self._cell_of, -1)[np.nan_to_num(values, nan=-1).astype(np.intp)]
        return pd.Series(self._cells.array.take(places, allow_fill=True), dtype=self._cells.dtype)

    def operand(self, values: np.ndarray) -> Operand:
        places = values if self.ordered else None
        if self.numeric:
            by_code = np.array([*self.labels, np.nan], dtype=float)
            return Operand(by_code[np.nan_to_num(values, nan=-1).astype(np.intp)], places=places)
        return Operand(values, self.scalar, self.labels, self.ordered, places)


class Times(Codec):
    """Dates and durations, counted in the coarsest step that the column uses."""

    def __init__(self, column: pd.Series) -> None:
        self.name, self.dtype = column.name, column.dtype
        inferred = pd.api.types.infer_dtype(column.dropna().astype(object).iloc[:100])
        self.duration = column.dtype.kind == "m" or inferred.startswith("timedelta")
        self._dates = inferred == "date"
        times = self._native(column)
        self._zone = getattr(times.dtype, "tz", None)
        self._unit = times.dt.unit
        ticks = self._ticks(times.dropna())
        second = _TICKS_A_SECOND[self._unit]
        self._origin = 0 if self.duration or not len(ticks) else int(ticks.min())
        steps = [86400 * second, 3600 * second, 60 * second, second, second // 1000, 1]
        self._step = next(s for s in steps if s and not ((ticks - self._origin) % s).any())
        self._day = 86400 * second
        reach = min(9e18, 6e10 * second)  # keeps dates within the years that Python can hold
        ends = (-reach, reach if self.duration else min(9e18, 2.5e11 * second))
        self.low, self.high = (float(np.trunc((end - self._origin) / self._step)) for end in ends)

    def _native(self, column: pd.Series) -> pd.Series:
        if not isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "mM":
            return column
        cells = column.astype(object).where(column.notna(), None)
        return pd.to_timedelta(cells) if self.duration else pd.to_datetime(cells)

    def _ticks(self, times: pd.Series) -> np.ndarray:
        if self._zone is not None:
            aware = times if times.dt.tz is not None else times.dt.tz_localize(self._zone)
            times = aware.dt.tz_convert(None)
        return times.dt.as_unit(self._unit).to_numpy().view(np.int64)

    def encode(self, column: pd.Series) -> np.ndarray:
        try:
            times = self._native(column)
            ticks = np.where(times.isna(), self._origin, self._ticks(times))
        except (TypeError, ValueError, OverflowError) as error:
            raise GerbilError(f"Column {self.name!r} holds times, and {error}.") from None
        # Halving first keeps the difference of two far-apart times within int64.
        apart = 2.0 * (ticks // 2 - self._origin // 2) + (ticks % 2 - self._origin % 2)
        return np.where(times.isna(), np.nan, apart / self._step)

    def decode(self, values: np.ndarray) -> pd.Series:
        # The steps from the origin can pass int64 where the time itself does not.
        half, odd = np.array(np.divmod(np.nan_to_num(values).round(), 2), np.int64) * self._step
        ticks = self._origin + half + half + odd
        times = pd.Series(ticks.view(f"{'m' if self.duration else 'M'}8[{self._unit}]"))
        if self._zone is not None:
            times = times.dt.tz_localize("UTC").dt.tz_convert(self._zone)
        times = times.mask(np.isnan(values))
        return (times.dt.date if self._dates else times).astype(self.dtype)

    def operand(self, values: np.ndarray) -> Operand:
        def days(steps: Any) -> Any:
            return (steps * self._step + self._origin) / self._day

        return Operand(days(values), lambda text: days(self.scalar(text)))


def label_orders(codecs: Iterable[Codec | None]) -> dict[Hashable, list[Any]]:
    return {c.name: c.labels for c in codecs if isinstance(c, Labels) and c.ordered}


def _factorized(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    codes, labels = pd.factorize(column if categorical else column.astype(object))
    return codes, labels.tolist()


def _as_decimal(value: float) -> decimal.Decimal:
    return decimal.Decimal(repr(float(value)))


def codec_for(column: pd.Series, order: Sequence[Any] | None = None) -> Codec | None:
    """The codec of a column, or None where its cells are lists or the like."""
    dtype = column.dtype
    if order is None and isinstance(dtype, pd.CategoricalDtype):
        return Labels(column, list(dtype.categories) if dtype.ordered else None)
    if order is None and dtype.kind in "iufb":
        return Numbers(column)
    cells = column.dropna()
    inferred = pd.api.types.infer_dtype(cells.iloc[:100].astype(object))
    try:
        if order is None and len(cells) and (dtype.kind in "mM" or inferred in _TIME_OBJECTS):
            return Times(column)
    except (TypeError, ValueError, OverflowError):
        pass  # mixed zones, or times beside other things: their cells are only labels
    numeric = order is None and inferred in _NUMERIC_OBJECTS
    if numeric and pd.api.types.infer_dtype(cells.astype(object)) in _NUMERIC_OBJECTS:
        return Numbers(column)
    if order is None and isinstance(dtype, pd.PeriodDtype):
        order = sorted(cells.unique())
    try:
        return Labels(column, order)
    except TypeError:
        return None
