"""Variable types."""

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gerbil.errors import GerbilError, check_choice

TYPE_NAMES = ("continuous", "binary", "ordinal", "categorical", "semicontinuous", "count")
TRANSFORMS = ("auto", "empirical", "none", "log", "sqrt")


@dataclass(frozen=True)
class Ordinal:
    """An ordinal column whose order its dtype does not give.

    Parameters
    ----------
    levels : sequence
        The labels, from lowest to highest.
    """

    levels: Sequence[Any]

    def __post_init__(self) -> None:
        if isinstance(self.levels, str) or len(set(self.levels)) != len(self.levels):
            raise GerbilError("Ordinal needs a list of distinct labels, from lowest to highest.")
        object.__setattr__(self, "levels", tuple(self.levels))


@dataclass(frozen=True)
class Censored:
    """A numeric column in which some cells are known only to lie in a range.

    Each imputation replaces a censored cell with a draw from its range. Give `event`, or `limit`,
    or `lower` and `upper`.

    Parameters
    ----------
    event : column name, optional
        A column that is 1 or True where the value is exact, and 0 or False where it is censored.
    side : {"right", "left"}
        Whether the true value lies above ("right") or below ("left") a censored cell's.
    limit : float, optional
        A top code or a detection limit. Cells at or beyond it, on `side`, are censored there.
    lower, upper : column name, optional
        Columns that hold the range of each missing cell. A blank leaves that end open.

    Notes
    -----
    Where `lower` or `upper` also holds the column's exact values in, as age does an age at onset,
    it is taken as a bound, and goes on predicting. A Cox model whose `status` is the `event` column
    uses the recorded times. The hot deck refuses censored columns.
    """

    event: Hashable | None = None
    side: str = "right"
    limit: float | None = None
    lower: Hashable | None = None
    upper: Hashable | None = None

    def __post_init__(self) -> None:
        check_choice(self.side, ("right", "left"), "side of censoring")
        interval = self.lower is not None or self.upper is not None
        if (self.event is not None) + (self.limit is not None) + interval != 1:
            raise GerbilError("Censored needs just one of: event=, limit=, or lower= and upper=.")
        if self.limit is not None and not isinstance(self.limit, numbers.Real):
            raise GerbilError(f"Censored's limit must be a number, not {self.limit!r}.")

    @property
    def columns(self) -> list[Hashable]:
        """The other columns that describe the censoring."""
        return [name for name in (self.event, self.lower, self.upper) if name is not None]


def as_list(value: Any) -> list[Any]:
    """From one item, several, or None."""
    if value is None:
        return []
    return list(value) if pd.api.types.is_list_like(value) else [value]
