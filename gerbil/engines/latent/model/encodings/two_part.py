"""Semicontinuous variables: whether the value is zero, and its amount if not."""

from dataclasses import dataclass

import numpy as np

from gerbil.engines.latent.model.encodings.base import Encoding, LatentColumn, Setting
from gerbil.engines.latent.model.encodings.nested import Nested, nested
from gerbil.engines.latent.model.encodings.numeric import continuous, count
from gerbil.plan import Variable


@dataclass
class TwoPart(Encoding):
    any_amount: Nested
    amount: Encoding

    @property
    def width(self) -> int:
        return 2

    @property
    def transform(self) -> str:
        return self.amount.transform

    def encode(self, variable: Variable, knots: np.ndarray | None = None) -> list[LatentColumn]:
        flag, amount = split(variable)
        return [*self.any_amount.encode(flag), *self.amount.encode(amount, knots)]

    def decode(self, z: np.ndarray, knots: np.ndarray | None) -> np.ndarray:
        present = self.any_amount.decode(z[:1], None)
        return np.where(present == 1, self.amount.decode(z[1:], knots), 0.0)

    def describe(self) -> str:
        return f"probit for zero; amount with {self.amount.describe()}"

    def breaks(self, part: int, knots: np.ndarray | None) -> np.ndarray:
        return (self.amount if part else self.any_amount).breaks(0, knots)


def split(variable: Variable) -> tuple[Variable, Variable]:
    values = variable.values
    flag = variable.changed(values=np.where(np.isnan(values), np.nan, values != 0))
    skipped = (values == 0) | variable.skipped
    low = max(variable.low, 1) if variable.whole and variable.low >= 0 else variable.low
    return flag, variable.changed(ineligible=skipped, low=low)


def two_part(variable: Variable, setting: Setting) -> Encoding:
    flag, amount = split(variable)
    amounts = np.unique(amount.observed[~np.isnan(amount.observed)])
    zero_allowed = variable.low <= 0 <= variable.high
    if not zero_allowed or not (flag.observed == 0).any() or len(amounts) < 3:
        return count(variable, setting)
    return TwoPart(nested(flag, setting), continuous(amount, setting))
