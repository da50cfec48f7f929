"""Values as JSON and plain arrays. Unpacking builds only the types that are listed here.

A value that JSON lacks becomes {"tag": content}. The tags are part of the saved format.
"""

import base64
import dataclasses
import datetime
import decimal
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, optional
from gerbil.plan.frames import assemble, series_of

# tag: (type, its parts, from its parts). Subclasses come before their bases.
_SIMPLE: dict[str, tuple[type, Callable[[Any], Any], Callable[..., Any]]] = {
    "NA": (type(pd.NA), lambda _: [], lambda: pd.NA),
    "NaT": (type(pd.NaT), lambda _: [], lambda: pd.NaT),
    "scalar": (np.generic, lambda v: [np.array([v])], lambda a: a[0]),
    "float": (float, lambda v: [repr(v)], float),
    "complex": (complex, lambda v: [v.real, v.imag], complex),
    "tuple": (tuple, list, lambda *items: items),
    "set": (set, lambda v: sorted(v, key=repr), lambda *items: set(items)),
    "frozenset": (frozenset, lambda v: sorted(v, key=repr), lambda *items: frozenset(items)),
    "dict": (dict, lambda v: [list(pair) for pair in v.items()], lambda *pairs: dict(pairs)),
    "bytes": (bytes, lambda v: [base64.b64encode(v).decode()], base64.b64decode),
    "decimal": (decimal.Decimal, lambda v: [str(v)], decimal.Decimal),
    "timestamp": (pd.Timestamp, lambda v: [pd.array([v])], lambda a: a[0]),
    "duration": (pd.Timedelta, lambda v: [v.to_timedelta64()], pd.Timedelta),
    "period": (pd.Period, lambda v: [pd.array([v])], lambda a: a[0]),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "datetime": (datetime.datetime, lambda v: [v.isoformat()], datetime.datetime.fromisoformat),
    "date": (datetime.date, lambda v: [v.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda v: [v.isoformat()], datetime.time.fromisoformat),
    "timedelta": (
        datetime.timedelta,
        lambda v: [v.days, v.seconds, v.microseconds],
        datetime.timedelta,
    ),
    "seed": (
        np.random.SeedSequence,
        lambda v: [v.entropy, v.spawn_key],
        lambda entropy, key: np.random.SeedSequence(entropy, spawn_key=key),
    ),
    "range index": (
        pd.RangeIndex,
        lambda v: [v.start, v.stop, v.step, v.name],
        lambda a, b, c, name: pd.RangeIndex(a, b, c, name=name),
    ),
    "multi-index": (
        pd.MultiIndex,
        lambda v: [list(v.levels), [np.asarray(codes) for codes in v.codes], list(v.names)],
        lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    ),
    "index": (
        pd.Index,
        lambda v: [v.array, v.name, getattr(v, "freqstr", None)],
        lambda *parts: _index(*parts),
    ),
    "series": (
        pd.Series,
        lambda v: [v.array, v.index, v.name],
        lambda a, index, name: series_of(a).set_axis(index).rename(name),
    ),
    "frame": (
        pd.DataFrame,
        lambda v: [[v.iloc[:, k].array for k in range(v.shape[1])], v.index, v.columns],
        assemble,
    ),
    "category": (
        pd.Categorical,
        lambda v: [np.asarray(v.codes), v.categories, v.ordered],
        pd.Categorical.from_codes,
    ),
    "periods": (
        pd.arrays.PeriodArray,
        lambda v: [v.asi8, str(v.dtype)],
        lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(dtype)),
    ),
    "intervals": (
        pd.arrays.IntervalArray,
        lambda v: [v.left, v.right, v.closed],
        pd.arrays.IntervalArray.from_arrays,
    ),
    "sparse": (
        pd.arrays.SparseArray,
        lambda v: [v.to_dense(), v.fill_value],
        lambda a, fill: pd.arrays.SparseArray(a, fill_value=fill),
    ),
}


@dataclasses.dataclass
class Part:
    """Named fields under a tag. What they mean is for `saved_format` to say."""

    tag: str
    fields: dict[str, Any]


def within(value: Any, convert: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: convert(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(convert, value))
    return value


class Packer:
    def __init__(self, arrays: list[np.ndarray]) -> None:
        self.arrays = arrays

    def pack(self, value: Any) -> Any:
        is_finite = type(value) is float and math.isfinite(value)
        if value is None or type(value) in (str, int, bool) or is_finite:
            return value
        if isinstance(value, str):
            return str(value)
        if isinstance(value, list):
            return [self.pack(item) for item in value]
        if isinstance(value, Part):
            return {value.tag: {name: self.pack(field) for name, field in value.fields.items()}}
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        for tag, (kind, parts, _) in _SIMPLE.items():
            if isinstance(value, kind):
                return {tag: self.pack(parts(value))}
        tag, content = _column_parts(value)
        return {tag: self.pack(content)}

    def unpack(self, packed: Any) -> Any:
        if isinstance(packed, list):
            return [self.unpack(item) for item in packed]
        if not isinstance(packed, dict):
            return packed
        ((tag, content),) = packed.items()
        if tag == "array":
            return self.arrays[content]
        if isinstance(content, dict):
            return Part(tag, {name: self.unpack(field) for name, field in content.items()})
        return (_SIMPLE[tag][2] if tag in _SIMPLE else _COLUMNS[tag])(*self.unpack(content))


def _column_parts(array: Any) -> tuple[str, list[Any]]:
    is_array = isinstance(array, pd.api.extensions.ExtensionArray | np.ndarray)
    if not is_array or array.ndim != 1:
        raise GerbilError(
            f"A {type(array).__name__} cannot be saved. Turn such cells or labels into text or "
            "numbers."
        )
    dtype = array.dtype
    if isinstance(dtype, pd.StringDtype):
        items = array.to_numpy(object, na_value=None).tolist()
        return "strings", [items, dtype.storage, dtype.na_value is pd.NA]
    if isinstance(dtype, pd.ArrowDtype):
        arrow = optional("pyarrow", "io")
        table = arrow.table([array.__arrow_array__()], ["values"])
        sink = arrow.BufferOutputStream()
        with arrow.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return "arrow", [np.frombuffer(sink.getvalue(), np.uint8)]
    if isinstance(dtype, pd.DatetimeTZDtype):
        zone = dtype.tz.utcoffset(None)
        name = getattr(dtype.tz, "key", None) or getattr(dtype.tz, "zone", None)
        if name is None and zone is None:
            raise GerbilError(f"The time zone {dtype.tz} cannot be saved. Convert to a named one.")
        return "zoned", [array.tz_convert(None).to_numpy(), name or zone]
    if isinstance(array, pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray):
        return "masked", [array.to_numpy(dtype.numpy_dtype, na_value=0), array.isna()]
    plain = np.asarray(array)
    return ("objects", [plain.tolist()]) if plain.dtype == object else ("plain", [plain])


def _index(array: Any, name: Any, frequency: str | None) -> pd.Index:
    index = pd.Index(array, dtype=series_of(array).dtype, name=name, tupleize_cols=False)
    timed = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    return type(index)(index, freq=frequency) if timed else index


def _objects(items: list[Any]) -> Any:
    return pd.arrays.NumpyExtensionArray(np.fromiter(items, object, len(items)))


def _strings(items: list[str | None], storage: str, nullable: bool) -> Any:
    """A dtype that this pandas lacks gives way to the nearest that it has."""
    for backend in (storage, "python"):
        try:
            dtype = pd.StringDtype(backend) if nullable else pd.StringDtype(backend, np.nan)
            return pd.array(items, dtype)
        except (ImportError, TypeError, ValueError):
            continue
    return _objects([np.nan if item is None else item for item in items])


def _arrow(raw: np.ndarray) -> Any:
    table = optional("pyarrow", "io").ipc.open_stream(raw.tobytes()).read_all()
    table.validate(full=True)
    return pd.arrays.ArrowExtensionArray(table.column(0))


def _zoned(times: np.ndarray, zone: str | datetime.timedelta) -> Any:
    tzinfo = zone if isinstance(zone, str) else datetime.timezone(zone)
    return pd.DatetimeIndex(times).tz_localize("UTC").tz_convert(tzinfo).array


def _masked(values: np.ndarray, mask: np.ndarray) -> Any:
    kinds = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    return kinds.get(values.dtype.kind, pd.arrays.IntegerArray)(values, mask)


_COLUMNS: dict[str, Callable[..., Any]] = {
    "strings": _strings,
    "arrow": _arrow,
    "zoned": _zoned,
    "masked": _masked,
    "objects": _objects,
    "plain": lambda values: pd.Series(values).array,
}
