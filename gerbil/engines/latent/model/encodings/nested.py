"""Binary and unordered variables, as nested probits (Robbins 2023, equation 3)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gerbil.engines.latent.model.encodings.base import (
    FIRST_SEGMENT,
    NEVER_DRAWN,
    OPEN,
    Encoding,
    LatentColumn,
    Setting,
    interval_means,
    missing_codes,
)
from gerbil.plan import Variable
from gerbil.plan.columns.levels import places_in

_BOUNDS = np.array([OPEN, OPEN, NEVER_DRAWN, (-np.inf, 0), (0, np.inf)])


@dataclass
class Nested(Encoding):
    """Column k is positive for level k, negative for later levels, and unknown for earlier ones."""

    levels: np.ndarray
    counts: np.ndarray

    @property
    def width(self) -> int:
        return len(self.levels) - 1

    def encode(self, variable: Variable, knots: np.ndarray | None = None) -> list[LatentColumn]:
        known = ~np.isnan(variable.observed)
        places = np.full(len(known), -1)
        places[known] = places_in(self.levels, variable.observed[known], variable)
        unknown, columns = missing_codes(variable), []
        for k in range(self.width):
            mean = special.ndtri(self.counts[k] / self.counts[k:].sum())
            typical = mean + np.r_[0, 0, 0, interval_means(np.array([-np.inf, -mean, np.inf]))]
            codes = np.where(places >= k, FIRST_SEGMENT + (places == k), unknown)
            columns.append(LatentColumn(codes, _BOUNDS, typical[codes], probit=True))
        return columns

    def decode(self, z: np.ndarray, knots: np.ndarray | None) -> np.ndarray:
        positive = z > 0
        return self.levels[np.where(positive.any(axis=0), positive.argmax(axis=0), self.width)]

    def describe(self) -> str:
        return "probit" if self.width == 1 else f"{self.width} nested probits, rarest level first"

    def breaks(self, part: int, knots: np.ndarray | None) -> np.ndarray:
        return np.zeros(1)


def nested(variable: Variable, setting: Setting) -> Nested:
    values = variable.observed
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    order = np.argsort(counts, kind="stable")
    return Nested(levels[order], counts[order])
