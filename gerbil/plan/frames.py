"""The caller's table, checked and copied."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed, optional, suggestion

_SHARED_CELLS = 5_000_000  # 40 MB of floats, below which a copy costs too little to avoid


def as_frame(data: Any) -> pd.DataFrame:
    """A private pandas copy of a pandas, Polars, Arrow or NumPy table."""
    if isinstance(data, pd.DataFrame):
        # From pandas 3 a write to either frame copies first, so a large one need not be doubled.
        shares = data.size >= _SHARED_CELLS and int(pd.__version__.split(".")[0]) >= 3
        frame = data.copy(deep=not shares)
        frame.attrs = {}  # pandas would copy them at every step; see plan.codebook
    elif isinstance(data, np.ndarray) and (data.ndim == 2 or data.dtype.names):
        frame = pd.DataFrame(data, copy=True)
    elif hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        frame = optional("pyarrow", "io").table(data).to_pandas()
    elif hasattr(data, "__dask_graph__"):
        raise GerbilError("Only gerbil.impute takes a Dask frame. Here, pass its compute().")
    else:
        raise GerbilError(
            "The data must be a pandas or Polars DataFrame, an Arrow table or a 2-D NumPy array, "
            f"not {type(data).__name__}. To read a file, use gerbil.read_table(path)."
        )
    if frame.shape[0] == 0 or frame.shape[1] == 0:
        what = "rows" if frame.shape[0] == 0 else "columns"
        raise GerbilError(f"The table has no {what}. Check the code that read or filtered it.")
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise GerbilError(f"Duplicate column names: {listed(repeated)}. Rename or drop the copies.")
    return frame


def known_columns(names: Sequence[Hashable], columns: Collection[Any], what: str) -> list[Hashable]:
    for name in names:
        if not isinstance(name, Hashable) or name not in columns:
            raise GerbilError(
                f"{what} names {name!r}, which is not a column. {suggestion(name, columns)}"
            )
    return list(names)


def blank_codes(frame: pd.DataFrame, codes: Mapping[Any, Sequence[Any]]) -> pd.DataFrame:
    """The frame with missing codes made blank. Integer columns become nullable to hold them."""
    frame = frame.copy(deep=False)
    for name, values in codes.items():
        if name in frame.columns and (coded := _holds(frame[name], values)).any():
            frame[name] = blanked(frame[name], coded)
    return frame


def blanked(column: pd.Series, where: np.ndarray) -> pd.Series:
    column = nullable(column)
    places = np.where(where, -1, np.arange(len(column)))
    taken = column.array.take(places, allow_fill=True)
    return pd.Series(taken, index=column.index, dtype=column.dtype, name=column.name)


def nullable(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        return column.convert_dtypes()
    return column


def _holds(column: pd.Series, values: Sequence[Any]) -> np.ndarray:
    if column.dtype.kind == "M":
        dates = [pd.to_datetime(value, errors="coerce") for value in values]
        return np.any([(column == date).fillna(False).to_numpy(bool) for date in dates], axis=0)
    if column.dtype == np.float32:
        values = [float(np.float32(v)) if isinstance(v, float) else v for v in values]
    return column.astype(object).isin(values).to_numpy(bool)


def series_of(array: Any) -> pd.Series:
    """With no dtype inferred."""
    is_plain = type(array) is pd.arrays.NumpyExtensionArray  # an array of strings is a subclass
    return pd.Series(array, dtype=array.dtype.numpy_dtype if is_plain else array.dtype, copy=False)


def assemble(columns: Sequence[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    """A frame from arrays, with no dtype inferred and no index aligned."""
    series = dict(enumerate(map(series_of, columns)))
    frame = pd.DataFrame(series, index=pd.RangeIndex(len(index)))
    frame.index, frame.columns = index.copy(), names.copy()
    return frame
