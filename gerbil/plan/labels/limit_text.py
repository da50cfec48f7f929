"""Text among numbers that gives a limit, such as "<0.5" or "89 or older"."""

import re
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError
from gerbil.spec import Censored, Spec

_NUMBER = r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)"
_UNIT = r"(?: ?(?:years?|yrs?)(?: old)?)?"
# Each wording's side, and whether the limit itself is left out.
_WORDINGS = {
    rf"(?:<|less than|under|below|younger than) ?{_NUMBER}{_UNIT}": (-1, True),
    rf"(?:>|more than|greater than|over|above|older than) ?{_NUMBER}{_UNIT}": (1, True),
    rf"(?:<=|=<|≤|at most|up to) ?{_NUMBER}{_UNIT}": (-1, False),
    rf"(?:>=|=>|≥|at least) ?{_NUMBER}{_UNIT}": (1, False),
    rf"{_NUMBER}{_UNIT} (?:or|and|&) (?:less|fewer|under|below|lower|younger)": (-1, False),
    rf"{_NUMBER}{_UNIT}(?: ?\+| plus| (?:or|and|&) (?:more|over|above|up|higher|greater|older))": (
        1,
        False,
    ),
}
_FEWEST_NUMBERS = 8  # different ones; fewer, as in "0", "1", "2" and "3+", are a scale's labels
_LIKE_A_COLUMN = ("continuous", "count", "semicontinuous")


def limit_of(cell: object) -> tuple[float, int, bool] | None:
    """The limit, the side on which the value lies, and whether the limit itself is left out."""
    if not isinstance(cell, str):
        return None
    text = " ".join(cell.casefold().split())
    for pattern, (side, strict) in _WORDINGS.items():
        if found := re.fullmatch(pattern, text):
            return float(found[1]), side, strict
    return None


def with_limits_read(
    frame: pd.DataFrame, spec: Spec
) -> tuple[pd.DataFrame, dict[Hashable, np.ndarray]]:
    """The frame with such columns as numbers, blank at each limit, and those cells' ranges."""
    names = []
    for name, column in frame.items():
        declared = spec.types.get(name)
        numeric = declared in _LIKE_A_COLUMN or isinstance(declared, Censored)
        if (declared is None or numeric) and name not in spec.ignore:
            names += [name] * _has_limits(column, 1 if numeric else _FEWEST_NUMBERS)
    return read_limits(frame, names)


def _has_limits(column: pd.Series, fewest: int) -> bool:
    if column.dtype.kind not in "OU" or getattr(column.dtype, "ordered", False):
        return False
    try:
        cells = pd.Series(column.dropna().unique().tolist(), dtype=object)
        numbers = pd.to_numeric(cells[:200], errors="coerce")
        words = cells[numbers.reindex(cells.index, fill_value=0).isna()]
        if not all(map(limit_of, words)):
            return False
        words = cells[pd.to_numeric(cells, errors="coerce").isna()]
    except TypeError:
        return False
    return 0 < len(words) <= len(cells) - fewest and all(map(limit_of, words))


def read_limits(
    frame: pd.DataFrame, names: Collection[Hashable]
) -> tuple[pd.DataFrame, dict[Hashable, np.ndarray]]:
    frame, limits = frame.copy(deep=False), {}
    for name in names:
        places, cells = pd.factorize(frame[name].astype(object))
        numbers = np.array(pd.to_numeric(cells, errors="coerce"), float)
        whole = bool((numbers[~np.isnan(numbers)] % 1 == 0).all())
        ranges = np.full((len(cells) + 1, 2), np.nan)
        for k in np.flatnonzero(np.isnan(numbers)):
            if (found := limit_of(cells[k])) is None:
                raise GerbilError(
                    f"Column {name!r} holds {cells[k]!r}, which is no number or limit. Correct it."
                )
            limit, side, strict = found
            if strict and whole and limit % 1 == 0 and limit + side != 0:
                limit += side
            ranges[k] = (limit, np.inf) if side > 0 else (-np.inf, limit)
        frame[name], limits[name] = np.append(numbers, np.nan)[places], ranges[places]
    return frame, limits
