"""The plan that every engine reads."""

import zlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gerbil.plan.codebook import Codebook
from gerbil.plan.codecs import Codec
from gerbil.spec import Spec
from gerbil.spec.expression import Expression, Operand

if TYPE_CHECKING:
    from gerbil.plan.relations import Sum, Twin

# Each variable's values by its index, for all rows or for some.
Table = dict[int, np.ndarray]


class Role(StrEnum):
    IMPUTED = "imputed"
    PREDICTOR = "predictor"
    CONSTANT = "constant"
    COPY = "copy"
    DERIVED = "derived"
    CARRIED = "carried through"


@dataclass(eq=False)
class Variable:
    """One column. Its values are numbers, or the codes of its labels."""

    name: Hashable
    index: int
    codec: Codec | None
    values: np.ndarray  # NaN where nothing is known; includes cells that a relation settles
    blank: np.ndarray  # the rows that the output may fill
    kind: str = ""
    role: Role = Role.CARRIED
    reasons: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # each is also a warning
    transform: str = "auto"
    support: np.ndarray = field(default_factory=lambda: np.zeros(0))  # its different values
    whole: bool = False
    low: float = -np.inf
    high: float = np.inf
    condition: Expression | None = None
    formula: Expression | None = None
    ineligible: np.ndarray | None = None  # rows where the column surely does not apply
    ranges: np.ndarray | None = None  # (low, high) of each censored cell, and NaN elsewhere
    unlinked: set[int] = field(default_factory=set)  # variables that its model may not use

    @cached_property
    def observed(self) -> np.ndarray:
        """The values that a model learns from. Read it only once the plan is made."""
        if self.ineligible is None:
            return self.values
        return np.where(self.ineligible, np.nan, self.values)

    @cached_property
    def targets(self) -> np.ndarray:
        """The rows that an engine must fill. Read it only once the plan is made."""
        unknown = np.isnan(self.values)
        return np.flatnonzero(unknown if self.ineligible is None else unknown & ~self.ineligible)

    def fingerprint(self) -> int:
        """Breaks ties by the values' ranks, so that moving or renaming columns changes no draw."""
        return zlib.crc32(np.argsort(self.values[:256], kind="stable").astype("<i4").tobytes())

    @property
    def recorded(self) -> np.ndarray:
        """The observed values, with each censored cell at an end of its range."""
        if self.ranges is None:
            return self.observed
        end = np.where(np.isfinite(self.ranges[:, 0]), *self.ranges.T)
        return np.where(np.isnan(self.observed), end, self.observed)

    @property
    def missing_share(self) -> float:
        """Of the rows where it may apply, the share that an engine must fill."""
        skipped = 0 if self.ineligible is None else int(self.ineligible.sum())
        return len(self.targets) / max(len(self.values) - skipped, 1)

    @property
    def modelled(self) -> bool:
        return self.role in (Role.IMPUTED, Role.PREDICTOR)

    @property
    def complete(self) -> bool:
        return not np.isnan(self.observed).any()

    @property
    def discrete(self) -> bool:
        return self.kind in ("binary", "ordinal", "categorical")


@dataclass(eq=False)
class Plan:
    frame: pd.DataFrame  # with missing codes blank, and derived columns added
    spec: Spec
    variables: list[Variable]
    sequence: list[Variable] = field(default_factory=list)  # modelled and incomplete, in order
    rules: list[Variable] = field(default_factory=list)  # gated or derived, inputs first
    twins: "list[Twin]" = field(default_factory=list)
    sums: "list[Sum]" = field(default_factory=list)
    codebook: Codebook = field(default_factory=Codebook)
    skips: dict[Hashable, str] = field(default_factory=dict)  # found conditions, obeyed or not

    @property
    def n(self) -> int:
        return len(self.frame)

    @property
    def covariates(self) -> list[Variable]:
        """The modelled columns that are known in every row."""
        return sorted(
            (v for v in self.variables if v.modelled and v.complete), key=Variable.fingerprint
        )

    @cached_property
    def _by_text(self) -> dict[str, Variable]:
        return {str(v.name): v for v in self.variables}

    def __getitem__(self, name: Hashable) -> Variable:
        return self.variables[self.frame.columns.get_loc(name)]

    def inputs(self, expression: Expression | None) -> list[Variable]:
        return [self._by_text[name] for name in expression.names] if expression else []

    def ancestors(self, variable: Variable) -> Iterator[Variable]:
        """The columns that decide whether a variable is asked, or that it is computed from."""
        seen, waiting = set(), [variable]
        while waiting:
            current = waiting.pop()
            for parent in self.inputs(current.condition) + self.inputs(current.formula):
                if parent not in seen:
                    seen.add(parent)
                    waiting.append(parent)
                    yield parent

    def gates(self, formulas: bool = False) -> set[Variable]:
        """The columns that decide who is asked, and with `formulas` those that derive others."""
        ruled = (v for v in self.rules if formulas or v.condition)
        return {parent for v in ruled for parent in self.ancestors(v)}

    def evaluate(self, expression: Expression, table: Table) -> np.ndarray:
        def lookup(name: str) -> Operand:
            variable = self._by_text[name]
            assert variable.codec is not None
            return variable.codec.operand(table[variable.index])

        return expression.evaluate(lookup)

    def table(self) -> Table:
        """The known values. Replace a column to change it: the arrays are shared."""
        return {v.index: v.values for v in self.variables}
