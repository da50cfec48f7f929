"""The kinds of shift. Each gives a column's imputed cells new positions, from their old ones."""

import math
import numbers
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, check_choice, listed
from gerbil.plan import Variable
from gerbil.plan.codecs import Labels, Times
from gerbil.plan.columns.levels import rising_levels
from gerbil.run.cells import ImputedCells
from gerbil.run.record import Record
from gerbil.run.shifting.odds import LatentOdds


class Move(ABC):
    """A position is a number's value, or a level's place. Both are by imputation and target."""

    neutral = 1.0

    def __init__(
        self, record: Record, cells: ImputedCells, variable: Variable, rng: np.random.Generator
    ) -> None:
        self.variable, self.values = variable, cells.encoded(variable, range(cells.m))
        # The same for every amount, so that a larger shift moves the same cells further.
        self.uniforms = rng.random(self.values.shape)
        self.whole = variable.kind != "continuous" and variable.whole

    def number(self, amount: Any) -> float:
        if (
            not isinstance(amount, numbers.Real)
            or isinstance(amount, bool)
            or not math.isfinite(amount)
        ):
            raise GerbilError(f"A shift must be a number, not {amount!r}.")
        return float(amount)

    @abstractmethod
    def moved(self, imputation: int, amounts: np.ndarray) -> np.ndarray:
        """The new positions, within the column's bounds or not."""

    @abstractmethod
    def words(self, amount: float) -> str:
        """What was done."""

    @abstractmethod
    def meaning(self) -> str:
        """What any amount does."""

    def positions(self, imputation: int) -> np.ndarray:
        return self.values[imputation]

    def values_at(self, positions: np.ndarray) -> np.ndarray:
        return positions

    def limits(self) -> tuple[np.ndarray | float, np.ndarray | float]:
        low, high = self.variable.limits
        if self.variable.ranges is None:
            return low, high
        ends = self.variable.ranges[self.variable.targets].T
        return np.fmax(low, ends[0]), np.fmin(high, ends[1])

    def _rounded(self, imputation: int, values: np.ndarray) -> np.ndarray:
        """At random, which keeps the mean."""
        return np.floor(values + self.uniforms[imputation]) if self.whole else values


class Add(Move):
    neutral = 0.0

    def __init__(
        self, record: Record, cells: ImputedCells, variable: Variable, rng: np.random.Generator
    ) -> None:
        super().__init__(record, cells, variable, rng)
        self._step, self._unit = 1.0, ""
        if isinstance(variable.codec, Times):
            self._step = float(np.diff(variable.codec.operand(np.arange(2.0)).values)[0])
            self.whole, self._unit = True, " days"

    def number(self, amount: Any) -> float:
        is_other = not isinstance(amount, numbers.Real | str)
        timed = self._unit and is_other and hasattr(amount, "__abs__")
        return super().number(pd.Timedelta(amount) / pd.Timedelta(days=1) if timed else amount)

    def moved(self, imputation: int, amounts: np.ndarray) -> np.ndarray:
        return self._rounded(imputation, self.values[imputation] + amounts / self._step)

    def words(self, amount: float) -> str:
        return f"the imputed values of {self.variable.name!r} were moved by {amount:+g}{self._unit}"

    def meaning(self) -> str:
        return f"is added to the imputed values of {self.variable.name!r}"


class Multiply(Move):
    def number(self, amount: Any) -> float:
        if (factor := super().number(amount)) <= 0:
            raise GerbilError(
                f"The shift of {self.variable.name!r} is a factor or an odds ratio, so it must be "
                f"above 0, not {amount!r}. To move numbers in their own units, pass how='add'."
            )
        return factor

    def moved(self, imputation: int, amounts: np.ndarray) -> np.ndarray:
        return self._rounded(imputation, self.values[imputation] * amounts)

    def words(self, amount: float) -> str:
        return f"the imputed values of {self.variable.name!r} were multiplied by {amount:g}"

    def meaning(self) -> str:
        return f"multiplies the imputed values of {self.variable.name!r}"


class Odds(Multiply):
    def __init__(
        self, record: Record, cells: ImputedCells, variable: Variable, rng: np.random.Generator
    ) -> None:
        super().__init__(record, cells, variable, rng)
        self._levels, self.whole = rising_levels(variable), True
        self._latent = LatentOdds(record, cells, variable, self._levels)
        self._known: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def moved(self, imputation: int, amounts: np.ndarray) -> np.ndarray:
        places = self.positions(imputation)
        if imputation not in self._known:
            self._known[imputation] = self._latent.of(imputation, self.uniforms[imputation])
        latent, cuts = self._known[imputation]
        new = (latent + np.log(amounts) > cuts).sum(axis=0)
        return np.where(np.isnan(places), np.nan, new)

    def positions(self, imputation: int) -> np.ndarray:
        return self._latent.places(self.values[imputation])

    def values_at(self, positions: np.ndarray) -> np.ndarray:
        return np.r_[self._levels, np.nan][np.nan_to_num(positions, nan=-1).astype(int)]

    def limits(self) -> tuple[float, float]:
        return 0, len(self._levels) - 1

    def _odds(self) -> str:
        assert self.variable.codec is not None
        top = listed(self.variable.codec.decode(self._levels[-1:]).tolist())
        what = top if len(self._levels) == 2 else f"a higher level (toward {top})"
        cells = f"the imputed cells of {self.variable.name!r}"
        return f"the odds of {what} in {cells}, given the other columns"

    def words(self, amount: float) -> str:
        return f"{self._odds()}, were multiplied by {amount:g}"

    def meaning(self) -> str:
        return f"multiplies {self._odds()}"


MOVES: dict[str, type[Move]] = {"add": Add, "multiply": Multiply, "odds": Odds}


def kind_of_move(variable: Variable, how: str | None) -> type[Move]:
    name = variable.name
    if variable.kind == "categorical":
        raise GerbilError(
            f"The levels of {name!r} have no order, so it cannot be shifted. If they have one, "
            "declare it with gerbil.Ordinal([...])."
        )
    check_choice(how := how or ("odds" if variable.discrete else "add"), MOVES, "way to shift")
    if how == "odds" and not variable.discrete:
        raise GerbilError(
            f"Column {name!r} is {variable.kind}, so it has no odds. Use 'add' or 'multiply'."
        )
    plain = not isinstance(variable.codec, Labels) and variable.kind != "binary"
    if (how != "odds" and not plain) or (how == "multiply" and isinstance(variable.codec, Times)):
        raise GerbilError(f"Column {name!r} cannot take how={how!r}. Leave out how.")
    return MOVES[how]
