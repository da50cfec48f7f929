"""A finished run, as the checks read it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, suggestion
from gerbil.plan import Plan, Variable
from gerbil.plan.codecs import Labels
from gerbil.run.cells import ImputedCells
from gerbil.run.record import Record


@dataclass
class View:
    plan: Plan
    cells: ImputedCells
    run: Record | None  # None once the imputations have been changed
    why_no_run: str = ""
    sampled_from: int | None = None  # the rows of the Dask frame, if these are a sample of them

    @classmethod
    def of_run(cls, record: Record, cells: ImputedCells) -> "View":
        return cls(record.plan, cells, record)

    @property
    def record(self) -> Record:
        if self.run is None:
            raise GerbilError(self.why_no_run)
        return self.run

    def level_names(self, variable: Variable, values: np.ndarray) -> list[str]:
        return level_names(variable, values, self.cells.codebook.value_labels.get(variable.name))

    @cached_property
    def imputed(self) -> list[Variable]:
        """Censored columns are left out: their imputed cells should differ from the others."""
        return [v for v in self.plan.imputed if v.kind != "censored"]

    @cached_property
    def partners(self) -> list[Variable]:
        """The columns that an imputed one is compared across. Ignored ones may belong in it."""
        ignored = {self.plan[name] for name in self.plan.spec.ignore}
        return [v for v in self.plan.variables if v.modelled or (v in ignored and v.codec)]

    def variable(self, name: Hashable, imputed: bool = True) -> Variable:
        if not isinstance(name, Hashable) or name not in self.plan.frame.columns:
            raise GerbilError(
                f"There is no column {name!r}. {suggestion(name, self.plan.frame.columns)}"
            )
        variable = self.plan[name]
        if variable.codec is None or (imputed and variable.index not in self.cells.filled):
            raise GerbilError(f"Column {name!r} has no imputed cells. Choose one from summary().")
        return variable

    def related(self, variable: Variable) -> set[Variable]:
        """Itself, and the columns that skip logic or a formula ties it to."""
        below = (v for v in self.plan.rules if variable in self.plan.ancestors(v))
        return {variable, *self.plan.ancestors(variable), *below}

    def draws(self, variable: Variable, imputations: Sequence[int] | None = None) -> np.ndarray:
        """[imputation, target row], with NaN where a row was not asked. By default, of all."""
        imputations = range(self.cells.m) if imputations is None else imputations
        return self.cells.encoded(variable, imputations)

    def completed(self, variable: Variable, imputation: int) -> np.ndarray:
        values = variable.observed.copy()
        values[variable.targets] = self.draws(variable, [imputation])[0]
        return values

    def slowest(self) -> tuple[Variable, ...]:
        """The columns that have a trace, from the slowest to converge or else the most missing."""
        return self.plan.at(self.record.account.traces.measures)


def is_nominal(variable: Variable) -> bool:
    """Whether its values are only names."""
    unordered = isinstance(variable.codec, Labels) and not variable.codec.ordered
    return unordered or variable.kind == "categorical"


def level_names(
    variable: Variable, values: np.ndarray, labels: Mapping[Any, str] | None = None
) -> list[str]:
    assert variable.codec is not None
    cells = [(labels or {}).get(cell, cell) for cell in variable.codec.decode(values)]
    return [f"{cell:g}" if isinstance(cell, float) else str(cell) for cell in cells]


def column_index(variables: Sequence[Variable]) -> pd.Index:
    return pd.Index([v.name for v in variables], name="column", tupleize_cols=False)
