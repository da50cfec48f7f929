"""What every encoding provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from gerbil.plan import Variable

# The first rows of every column's table of bounds, as in _ext/rows.pxd.
TARGET, UNREPORTED, FROZEN, FIRST_SEGMENT = range(4)
OPEN, NEVER_DRAWN = (-np.inf, np.inf), (1.0, -1.0)


@dataclass
class LatentColumn:
    codes: np.ndarray  # each cell's row of `bounds`
    bounds: np.ndarray
    values: np.ndarray  # a frozen cell's latent value, a typical one for the other known cells
    probit: bool = False
    knots: np.ndarray | None = None  # given where the sampler may move them


@dataclass
class Setting:
    """What an encoder may consult."""

    as_printed: bool
    # A variable's sampled rows, and its best predictors in them.
    predictors: Callable[[Variable, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Encoding(ABC):
    """Subclasses are dataclasses of numbers and arrays, which is what lets a run be saved."""

    @property
    def width(self) -> int:
        """The number of latent columns."""
        return 1

    @property
    def transform(self) -> str:
        """The name in a `Spec` that gives this encoding again."""
        return "auto"

    @abstractmethod
    def encode(self, variable: Variable, knots: np.ndarray | None = None) -> list[LatentColumn]:
        """The latent columns of a variable's rows, under the given or the starting knots."""

    @abstractmethod
    def decode(self, z: np.ndarray, knots: np.ndarray | None) -> np.ndarray:
        """The values of cells whose latent values are the columns of z."""

    @abstractmethod
    def describe(self) -> str:
        """A phrase for the plan."""

    def breaks(self, part: int, knots: np.ndarray | None) -> np.ndarray:
        """Latent values that split a column into ranges likely to satisfy different conditions."""
        return np.linspace(-3, 3, 17)


def missing_codes(variable: Variable) -> np.ndarray:
    codes = np.full(len(variable.values), UNREPORTED, np.int32)
    codes[variable.targets] = TARGET
    return codes


def density(z: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


def interval_means(edges: np.ndarray) -> np.ndarray:
    """The mean of a standard normal between each pair of neighbouring edges."""
    mass = np.where(edges[:-1] > 0, -np.diff(special.ndtr(-edges)), np.diff(special.ndtr(edges)))
    return -np.diff(density(edges)) / np.maximum(mass, 1e-300)
