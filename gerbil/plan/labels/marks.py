"""Which cells a file calls not applicable, in a form that can follow its rows through pandas.

pandas has one kind of blank. So the marks travel in a frame's `attrs`, beside a small hash of every
cell, by which rows and columns are known again after they are filtered, sorted or renamed.
"""

from collections import deque
from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

UNTRACED = -1  # apart from the marks, which count from 0
_BLANK = 0  # apart from the hashes of values, which count from 1
# The marked columns' values in the last few files. They only prompt a warning, and change no model.
_RECENT: deque[dict[Hashable, np.ndarray]] = deque(maxlen=8)


class Marks(dict[Hashable, list[Any]]):
    """As a dict, each column's not-applicable codes. It stays one so that `attrs` stay JSON."""

    def __init__(
        self, frame: pd.DataFrame, rows: Mapping[Hashable, Mapping[Any, np.ndarray]]
    ) -> None:
        super().__init__({name: list(codes) for name, codes in rows.items()})
        self._names = {name: k for k, name in enumerate(frame.columns)}
        self._hashes = np.array([hashed(column) for _, column in frame.items()])
        self._codes = {name: np.zeros(len(frame), np.int8) for name in rows}
        for name, codes in rows.items():
            for place, marked in enumerate(codes.values(), 1):
                self._codes[name][marked] = min(place, 127)
        _RECENT.append({name: np.unique(self._hashes[self._names[name]]) for name in rows})

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # pandas copies `attrs` at every step

    def trace(self, frame: pd.DataFrame) -> dict[Hashable, tuple[Hashable, np.ndarray]]:
        """For each of the frame's marked columns, its name in the file and its cells' marks.

        A mark is 0, or a place from 1 among that column's codes, or UNTRACED.
        """
        hashes = {name: hashed(column) for name, column in frame.items()}
        shared = {name: cells for name, cells in hashes.items() if name in self._names}
        rows = self._by_index(frame.index, shared)
        groups = None
        if rows is None:
            rows, groups = self._by_content(shared, len(frame))
        traced = {}
        for name, cells in hashes.items():
            source = name if name in self._names else self._renamed(cells, rows)
            if source in self._codes:
                codes = self._codes[source]
                if groups is not None:  # rows that look alike must agree
                    spread = pd.Series(codes).groupby(groups).transform("nunique").to_numpy()
                    codes = np.where(spread > 1, UNTRACED, codes)
                marks = np.where(rows < 0, UNTRACED, codes[rows])
                traced[name] = source, np.where(cells == _BLANK, marks, 0)
        return traced

    def _by_index(self, index: pd.Index, hashes: dict[Hashable, np.ndarray]) -> np.ndarray | None:
        """The file's row for each of the frame's, if the cells bear the index out."""
        numbers = pd.RangeIndex(self._hashes.shape[1])
        rows = numbers.get_indexer(index) if index.nlevels == 1 else None
        if rows is None or (rows < 0).any():
            return None
        votes = 0
        for name, new in hashes.items():
            old, known = self._hashes[self._names[name]], new != _BLANK
            if (old != old[0]).any() and known.any() and np.isin(new[known], old).all():
                votes += 1 if (new == old[rows])[known].all() else -1
        return rows if votes > 0 or not hashes else None

    def _by_content(
        self, hashes: dict[Hashable, np.ndarray], n: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """A like row of the file for each of the frame's, or -1; and the file's groups of such."""
        size = self._hashes.shape[1]
        keys = np.zeros(size + n, np.int64)
        for name, new in hashes.items():
            joined = pd.factorize(keys << 16 | np.r_[self._hashes[self._names[name]], new])[0]
            before = np.isin(keys[size:], keys[:size]).sum()
            # A column that was recoded or blanked since would leave its rows without a match.
            if np.isin(joined[size:], joined[:size]).sum() == before:
                keys = joined.astype(np.int64)
        rows = np.full(keys.max() + 1, -1)
        rows[keys[:size]] = np.arange(size)
        return rows[keys[size:]], keys[:size]

    def _renamed(self, hashes: np.ndarray, rows: np.ndarray) -> Hashable | None:
        """The file's column that has all of a new column's values, and the fewest others."""
        known = hashes != _BLANK
        if len(np.unique(hashes[known])) < 2:
            return None
        alike = np.flatnonzero((self._hashes[:, rows[known]] == hashes[known]).all(axis=1))
        if not len(alike):
            return None
        counts = np.count_nonzero(self._hashes[alike][:, rows], axis=1)
        return list(self._names)[alike[counts.argmin()]]


def once_marked(frame: pd.DataFrame) -> list[Hashable]:
    """The columns with blanks that have the name and values of a marked one in a recent file."""
    found = []
    for values in list(_RECENT):
        for name in (name for name in values if name in frame.columns):
            own = np.unique(hashed(frame[name]))
            if len(own) > 1 and own[0] == _BLANK and np.isin(own, values[name]).all():
                found.append(name)
    return list(dict.fromkeys(found))


def hashed(column: pd.Series) -> np.ndarray:
    """Sixteen bits for each cell, which do not depend on the dtype that holds it."""
    try:
        places, values = pd.factorize(column)
    except TypeError:
        places, values = pd.factorize(column.astype(str))
    if column.dtype.kind in "iufb":
        plain = np.asarray(values, float)
    else:
        plain = np.array([str(value) for value in values.tolist()], object)
    hashes = np.append(pd.util.hash_array(plain) % 65535 + 1, np.uint64(_BLANK))
    return hashes.astype(np.uint16)[places]
