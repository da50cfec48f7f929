"""Which of the stored rows one imputation has, after a filter, a match or a sort."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Selection:
    """Rows that keep their order take a bit each. Any others are listed."""

    bits: np.ndarray | None
    order: np.ndarray | None
    index: pd.Index | None  # None where the rows keep their labels

    @classmethod
    def of(cls, positions: np.ndarray, index: pd.Index | None = None) -> "Selection":
        """The positions do not repeat."""
        if (np.diff(positions) < 0).any():
            return cls(None, positions.astype(np.min_scalar_type(positions.max())), index)
        mask = np.zeros(positions.max(initial=-1) + 1, bool)
        mask[positions] = True
        return cls(np.packbits(mask), None, index)

    def positions(self) -> np.ndarray:
        if self.order is not None:
            return self.order.astype(np.intp)
        assert self.bits is not None
        return np.flatnonzero(np.unpackbits(self.bits))

    def labels(self, stored: pd.Index) -> pd.Index:
        return stored.take(self.positions()) if self.index is None else self.index

    def equals(self, other: "Selection") -> bool:
        if (self.index is None) != (other.index is None):
            return False
        same_labels = self.index is None or self.index.identical(other.index)
        return same_labels and np.array_equal(self.positions(), other.positions())


def shared(selections: list[Selection]) -> list[Selection]:
    """With one object for those that equal the first."""
    return [selections[0] if each.equals(selections[0]) else each for each in selections]
