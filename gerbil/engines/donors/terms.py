"""A variable's columns of the donors' matrix."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gerbil.plan import Variable
from gerbil.plan.columns.terms import Basis, floored, make_basis
from gerbil.plan.scales import POWERS, raised, shape
from gerbil.plan.thresholds import CHUNK_ROWS

_MOST_TABLED = 2000  # distinct values, which bounds the table of their terms
_FARTHEST_SHIFT = 0.8  # from the observed midrange, in ranges: see `shifted`


@dataclass
class Terms:
    """A variable's columns of the matrix. A numeric one's first is the scale that is predicted."""

    variable: Variable
    basis: Basis
    power: float | None  # None for dummies
    centre: float = 0.0
    scale: float = 1.0
    start: int = 0

    @property
    def _repeated(self) -> int:
        """1 where the basis starts with the predicted scale."""
        power = POWERS.get(self.basis.form, None if self.basis.form == "scores" else 1.0)
        return int(power == self.power)

    @property
    def width(self) -> int:
        return self.basis.width + (0 if self.power is None else 1 - self._repeated)

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.width)

    @property
    def places(self) -> np.ndarray:
        return np.arange(self.start, self.start + self.width)

    def for_rows(self, variable: Variable) -> "Terms":
        return replace(self, variable=_as_recorded(variable))

    def curves(self) -> np.ndarray:
        """Which of its terms are more than its own scale and its predicted one."""
        return np.arange(self.width)[::-1] < self.basis.width - self.basis.straight

    @cached_property
    def _table(self) -> np.ndarray:
        return self._computed(self.variable.support)

    def of(self, values: np.ndarray) -> np.ndarray:
        """Donors give observed values, whose terms are looked up."""
        support = self.variable.support
        if len(support) <= _MOST_TABLED and self.variable.ranges is None:
            places = np.searchsorted(support, values).clip(max=len(support) - 1)
            if (support[places] == values).all():
                return self._table.take(places, axis=0)
        if len(values) <= CHUNK_ROWS:
            return self._computed(values)
        chunks = np.array_split(values, len(values) // CHUNK_ROWS + 1)
        return np.vstack([*map(self._computed, chunks)])

    def _computed(self, values: np.ndarray) -> np.ndarray:
        terms = self.basis.terms(self.variable, values)
        if self.power is None:
            return terms
        scaled = floored((raised(values, self.power) - self.centre) / self.scale)
        return np.column_stack([scaled, terms[:, self._repeated :]])

    def shifted(self, values: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Values moved along the predicted scale. One that would leave its range stays."""
        assert self.power is not None
        moved, variable = raised(values, self.power) + shift * self.scale, self.variable
        # Columns that extrapolate from each other's imputations can diverge together.
        lowest, highest = raised(variable.support[[0, -1]], self.power)
        near = np.abs(moved - (lowest + highest) / 2) <= _FARTHEST_SHIFT * (highest - lowest)
        if self.power != 1:
            moved = moved.clip(0) ** (1 / self.power) if self.power else np.exp(moved.clip(max=340))
        moved = moved.round() if variable.whole else moved
        return np.where(near & (moved >= variable.low) & (moved <= variable.high), moved, values)

    def shifted_to_observed(
        self, values: np.ndarray, shift: np.ndarray, uniform: np.ndarray
    ) -> np.ndarray:
        """Moved likewise, and then to the observed value on either side, with the same mean."""
        assert self.power is not None
        support = self.variable.support
        support = support[(support >= self.variable.low) & (support <= self.variable.high)]
        moved = raised(values, self.power) + shift * self.scale
        places = np.interp(moved, raised(support, self.power), np.arange(len(support)))
        return support[(places + uniform).astype(np.intp)]


def _as_recorded(variable: Variable) -> Variable:
    return variable if variable.ranges is None else variable.changed(values=variable.recorded)


def make_terms(variable: Variable, as_printed: bool) -> Terms:
    basis = make_basis(variable := _as_recorded(variable))
    if basis.form == "levels":
        return Terms(variable, basis, None)
    values = variable.observed[~np.isnan(variable.observed)]
    power = POWERS.get(variable.transform, 1.0)
    chosen = variable.transform == "auto" and not variable.discrete and not as_printed
    if chosen and values.min() > 0 and shape(values)[0] > max(1, 2 * abs(shape(np.log(values))[0])):
        power = 0.0
    scaled = raised(values, power)
    scaled = scaled[np.isfinite(scaled)]
    spread = np.ptp(scaled) or 1.0
    return Terms(variable, basis, power, scaled.mean(), spread * (scaled / spread).std() or 1.0)
