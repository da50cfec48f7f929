"""The model's terms, had every row held some other value."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed, suggestion
from gerbil.inference.formula.design import levels_of
from gerbil.inference.regression.fitting import Regression

_STEP = 1e-5  # relative to the column's spread: near where a central difference is most exact


@dataclass(frozen=True)
class Scenario:
    """The mean expected outcome with some columns `held`; or its slope `along` a column."""

    held: Mapping[Hashable, Any]
    along: Hashable | None = None


class Predictors:
    """A fitted model's columns, and what may be asked about each."""

    def __init__(self, regression: Regression, inputs: Mapping[Hashable, list[Hashable]]) -> None:
        """The `inputs` are those of each computed column."""
        self._regression, self._design, self._inputs = regression, regression.design, inputs
        self.names, self.example = regression.design.predictors, regression.example
        self._check_rowwise()

    def _check_rowwise(self) -> None:
        """A term such as x - x.mean() would follow the other rows as they were moved."""
        whole = self._terms(self.example)
        try:
            alone = np.vstack([self._terms(self.example.iloc[[k]]) for k in (0, -1)])
        except (GerbilError, ValueError):
            alone = np.full((2, 1), np.nan)
        if not np.allclose(alone, whole[[0, -1]], 1e-9, 1e-12):
            raise GerbilError(
                f"A term of {self._regression.formula.text!r} depends on other rows, as "
                "x - x.mean() and qcut do, so no row can be changed alone. Write center(x) or "
                "standardize(x), or make the term a column."
            )

    def known(self, name: Hashable) -> Hashable:
        if not isinstance(name, Hashable) or name not in self.names:
            raise GerbilError(
                f"The model has no predictor {name!r}. {suggestion(name, self.names)}"
            )
        if (reason := self.why_fixed(name)) is not None:
            raise GerbilError(f"Column {name!r} cannot be changed alone: {reason}.")
        return name

    def why_fixed(self, name: Hashable) -> str | None:
        if self.example[name].dtype.kind in "mM":
            return "it holds times. Convert it to numbers first"
        if tied := [k for k in self.names if k != name and self._makers(k) & self._makers(name)]:
            return (
                f"a derived column ties it to {listed(tied)}. Write the derived term in the "
                "formula instead, as in I(x ** 2) or a:b"
            )
        return None

    def _makers(self, name: Hashable) -> set[Hashable]:
        """The column, and those that it is computed from."""
        found = {name}
        while more := {k for own in found for k in self._inputs.get(own, ())} - found:
            found |= more
        return found

    def levels(self, name: Hashable) -> list[Any] | None:
        """None for an amount."""
        if name in self._design.levels:
            return self._design.levels[name].categories.tolist()
        factors = (f for term in self._regression.formula.terms.values() for f in term)
        as_levels = any(f.is_levels and f.columns == [name] for f in factors)
        column = self.example[name]
        return levels_of([column]) if as_levels or column.isin([0, 1]).all() else None

    def is_coded(self, name: Hashable) -> bool:
        """Whether it enters as levels, and not as a number that is 0 or 1."""
        return name in self._design.levels or self.example[name].dtype.kind == "b"

    def reference(self, name: Hashable, levels: list[Any]) -> Any:
        """The level that the formula leaves out, or else the first."""
        for term, place, level in self._design.right.references():
            factor = self._regression.formula.terms[term][place]
            if factor.is_levels and factor.columns == [name]:
                return level
        return levels[0]

    def checked(self, name: Hashable, value: Any) -> Any:
        if self.is_coded(name):
            levels = self.levels(name) or []
            if not isinstance(value, Hashable) or value not in levels:
                raise GerbilError(f"{name!r} has no level {value!r}. {suggestion(value, levels)}")
            return levels[levels.index(value)]
        if not isinstance(value, int | float | np.number) or not np.isfinite(value):
            raise GerbilError(f"at must give {name!r} a number, not {value!r}.")
        return value

    def is_smooth(self, name: Hashable) -> bool:
        """Whether every term of the column has a slope, which a shorter step would not change."""
        coarse, fine = (self._slopes(name, step) for step in (_STEP, _STEP / 10))
        if (np.abs(coarse - fine).sum(axis=0) > 0.01 * np.abs(fine).sum(axis=0)).any():
            return False
        coding, terms = self._design.right, self._regression.formula.terms
        moved = np.zeros(len(coding.names), bool)
        moved[self._regression.kept] = fine.any(axis=0)
        using = (t for t in coding.slices if any(name in factor.columns for factor in terms[t]))
        return all(moved[coding.slices[term]].any() for term in using)

    def _slopes(self, name: Hashable, step: float) -> np.ndarray:
        (above, inverse), (below, _) = self.parts(Scenario({}, name), self.example, step)
        return (above - below) * inverse[:, None]

    def parts(
        self, scenario: Scenario, frame: pd.DataFrame, step: float = _STEP
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Matrices of terms, and what multiplies each row's expected outcome under each."""
        changed, name = frame.copy(deep=False), scenario.along
        for column, value in scenario.held.items():
            dtype = self._design.levels.get(column)
            changed[column] = pd.Series([value], dtype=dtype).array.repeat(len(frame))
        if name is None:
            return [(self._terms(changed), np.ones(len(frame)))]
        seen, values = (table[name].to_numpy(float) for table in (frame, changed))
        # Shorter steps near zero suit a log, and none leaves the range that a spline covers.
        steps = step * np.abs(values).clip(1e-3 * seen.std(), seen.std())
        low, high = min(seen.min(), values.min()), max(seen.max(), values.max())
        ends, parts = [(values + side * steps).clip(low, high) for side in (1, -1)], []
        for side, end in zip((1, -1), ends, strict=True):
            changed[name] = end
            parts.append((self._terms(changed), side / (ends[0] - ends[1])))
        return parts

    def _terms(self, frame: pd.DataFrame) -> np.ndarray:
        terms, kept = self._design.matrices(frame, outcome=False)[0], self._regression.kept
        return terms if len(kept) == terms.shape[1] else terms[:, kept]
