"""Unordered variables whose rare levels share one latent column."""

from dataclasses import dataclass

import numpy as np

from gerbil.engines.latent.model.encodings.base import Encoding, LatentColumn
from gerbil.engines.latent.model.encodings.nested import Nested
from gerbil.plan import Variable

_FEWEST_ROWS, _ENOUGH_ROWS, _LEAST_SHARE = 10, 30, 0.01  # a rarer level shows no predictors


@dataclass
class Pooled(Encoding):
    """The first of the `rare` levels stands for them all in `common`."""

    common: Nested
    rare: np.ndarray
    counts: np.ndarray

    @property
    def width(self) -> int:
        return self.common.width

    def encode(self, variable: Variable, knots: np.ndarray | None = None) -> list[LatentColumn]:
        values = np.where(np.isin(variable.values, self.rare), self.rare[0], variable.values)
        return self.common.encode(variable.changed(values=values))

    def decode(self, z: np.ndarray, knots: np.ndarray | None) -> np.ndarray:
        values = self.common.decode(z, knots)
        uniform = z[0].astype(float) * 512 % 1  # a draw's low digits tell nothing of its row
        places = np.searchsorted(np.cumsum(self.counts)[:-1], uniform * self.counts.sum(), "right")
        return np.where(values == self.rare[0], self.rare[places], values)

    def describe(self) -> str:
        return f"{self.common.describe()}; {len(self.rare)} rare levels share one, by their counts"


def pooled(encoding: Encoding) -> Encoding:
    """Pool the levels that have too few rows to show what predicts them."""
    if not isinstance(encoding, Nested):
        return encoding
    levels, counts = encoding.levels, encoding.counts
    least = np.clip(_LEAST_SHARE * counts.sum(), _FEWEST_ROWS, _ENOUGH_ROWS)
    if (rare := int((counts[:-1] < least).sum())) < 2:
        return encoding
    merged, tally = np.r_[levels[0], levels[rare:]], np.r_[counts[:rare].sum(), counts[rare:]]
    order = np.argsort(tally, kind="stable")
    return Pooled(Nested(merged[order], tally[order]), levels[:rare], counts[:rare])
