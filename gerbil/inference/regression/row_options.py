"""Options of a fit that have a value for each row: weights, groups, offsets and the like."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError
from gerbil.inference.survey.selection import ROW, PerRow, per_row
from gerbil.plan.frames import known_columns

WEIGHTS = ("weights", "freq_weights", "var_weights")
CLUSTERS = ("groups", "cov_groups")
_LABELS = (*CLUSTERS, "strata", "dep_data")  # these may have more than one column
_NUMBERS = (*WEIGHTS, "offset", "exposure", "time", "cov_time", "status", "entry")


class RowOptions:
    """Each is given as the name of a column, or a list of names, or an array."""

    def __init__(
        self, options: Mapping[str, Any], original: pd.DataFrame, per_row: PerRow = per_row
    ) -> None:
        self._original = original
        self.columns: dict[str, list[Hashable]] = {}  # none for an array
        self._arrays: dict[str, np.ndarray] = {}
        for option in (name for name in (*_LABELS, *_NUMBERS) if name in options):
            value = options[option]
            single = not pd.api.types.is_list_like(value) or _is_column(value, original)
            if single or (
                option in _LABELS and all(_is_column(v, original) for v in _listed(value))
            ):
                names = [value] if single else list(value)
                self.columns[option] = known_columns(names, original.columns, _spelled(option))
                continue
            array = per_row(value, original, _spelled(option))
            if array.ndim > 1 and option not in _LABELS:
                array = array.reshape(len(array), -1)
                if array.shape[1] > 1:
                    raise GerbilError(f"{_spelled(option)} must have one value for each row.")
                array = array[:, 0]
            if pd.isna(array).any():
                raise GerbilError(
                    f"{_spelled(option)} has blank values. Fill them, or drop those rows."
                )
            self.columns[option], self._arrays[option] = [], array

    @property
    def needed(self) -> list[Hashable]:
        return [name for names in self.columns.values() for name in names]

    def width(self, option: str) -> int:
        """How many columns it has, named or not."""
        array = self._arrays.get(option)
        return len(self.columns.get(option, ())) if array is None else array[0].size

    def same_as(self, other: "RowOptions") -> bool:
        return self.columns == other.columns and all(
            np.array_equal(array, other._arrays[k]) for k, array in self._arrays.items()
        )

    def recorded(self, option: str) -> np.ndarray:
        """A numeric option's values in the whole table, before it was imputed."""
        needed = self._original[self.columns[option]]
        return self._numbers(option, needed.assign(**{ROW: np.arange(len(needed))}))

    def weighted(self, frame: pd.DataFrame) -> np.ndarray:
        """The rows whose weight is not zero. The others would still count as information."""
        weights = [self._numbers(option, frame) for option in WEIGHTS if option in self.columns]
        return np.all([np.ones(len(frame)), *weights], axis=0)

    def values(self, option: str, frame: pd.DataFrame) -> np.ndarray:
        if option in _LABELS:
            given = self._given(option, frame)
            codes = np.column_stack([pd.factorize(column)[0] for _, column in given.items()])
            return codes if codes.shape[1] > 1 else codes[:, 0]
        values = self._numbers(option, frame)
        wrong, need = ~np.isfinite(values), "finite"
        if option in WEIGHTS:
            wrong, need = wrong | (values < 0), "finite, and not negative"
        elif option == "exposure":
            wrong, need = wrong | (values <= 0), "positive"
        if wrong.any():
            raise GerbilError(
                f"{self._describe(option)} must be {need}, and holds {values[wrong][0]:g}. Correct "
                "those rows, or leave them out with subset=."
            )
        return values

    def _given(self, option: str, frame: pd.DataFrame) -> pd.DataFrame:
        if option in self._arrays:
            return pd.DataFrame(self._arrays[option][frame[ROW].to_numpy()])
        return frame[self.columns[option]]

    def _numbers(self, option: str, frame: pd.DataFrame) -> np.ndarray:
        column = self._given(option, frame).iloc[:, 0]
        if option in ("time", "cov_time") and getattr(column.dtype, "ordered", False):
            column = column.cat.codes
        elif option in ("time", "cov_time") and column.dtype.kind in "mM":
            column = (column - column.min()).dt.total_seconds() / 86400
        try:
            if column.dtype.kind not in "mM":
                return column.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            pass
        raise GerbilError(f"{self._describe(option)} must hold numbers or booleans. Recode it.")

    def _describe(self, option: str) -> str:
        return _spelled(option) + "".join(f" ({name!r})" for name in self.columns[option])


def _spelled(option: str) -> str:
    return f"cov_kwds' {option[4:]}" if option.startswith("cov_") else option


def _listed(value: Any) -> list[Any]:
    """A list that could be one of names, or else one that is not."""
    return list(value) if isinstance(value, list | tuple) and 0 < len(value) <= 5 else [None]


def _is_column(name: Any, original: pd.DataFrame) -> bool:
    return name is not None and pd.api.types.is_hashable(name) and name in original.columns
