"""The plan that every engine reads.

Nothing in it changes, its arrays included. A pass of planning takes a plan and returns another, so
whatever a plan or a variable has cached stays true.
"""

import dataclasses
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gerbil.plan.codecs import Codec
from gerbil.plan.labels.codebook import Codebook
from gerbil.spec import Spec
from gerbil.spec.declarations import time_of
from gerbil.spec.expression import Expression, Operand

# Each variable's values by its index, for all rows or for some.
Table = dict[int, np.ndarray]
# Under these keys a clustered table's draws also hold [unit, effect] and [unit, column] arrays:
# each latent column's whole effect, and the model's own columns of means and random effects.
EFFECTS, CLUSTER_COLUMNS = -1, -2


class Role(StrEnum):
    IMPUTED = "imputed"
    PREDICTOR = "predictor"
    CONSTANT = "constant"
    COPY = "copy"
    DERIVED = "derived"
    CARRIED = "carried through"


def reachable(
    starts: Iterable["Variable"], parents: Callable[["Variable"], Iterable["Variable"]]
) -> Iterator["Variable"]:
    """Each parent of the starts, each parent of those, and so on, once."""
    seen, waiting = set(), list(starts)
    while waiting:
        for parent in parents(waiting.pop()):
            if parent not in seen:
                seen.add(parent)
                waiting.append(parent)
                yield parent


def _locked(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


class _Immutable:
    """For frozen dataclasses, whose arrays could otherwise still be written to."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                _locked(value)


@dataclass(frozen=True, eq=False)
class Survival(_Immutable):
    """What makes a column a survival time."""

    event: int
    censored: float  # the event's value in a row that had none
    hazard: np.ndarray  # [time or cumulative hazard, point]


@dataclass(frozen=True, eq=False)
class Variable(_Immutable):
    """One column. Its values are numbers, or the codes of its labels."""

    name: Hashable
    index: int
    codec: Codec | None
    values: np.ndarray  # NaN where nothing is known; includes cells that a relation settles
    blank: np.ndarray  # the rows that the output may fill
    kind: str = ""
    role: Role = Role.CARRIED
    reasons: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # each is also a warning
    transform: str = "auto"
    support: np.ndarray = field(default_factory=lambda: np.zeros(0))  # its different values
    whole: bool = False
    low: float = -np.inf
    high: float = np.inf
    condition: Expression | None = None
    formula: Expression | None = None
    ineligible: np.ndarray | None = None  # rows where the column surely does not apply
    ranges: np.ndarray | None = None  # (low, high) of each censored cell, and NaN elsewhere
    unlinked: frozenset[int] = frozenset()  # variables that its model may not use
    outliers: tuple[int, ...] = ()  # rows whose `values` were drawn in to the range of the rest
    codes: tuple[float, ...] = ()  # observed values that may be codes for missing
    depth: int = 0  # 0 if it varies by row, and k if only among the plan's k-th `clusters`
    dependent: bool = False  # it has equations in the sampler, even if it is complete
    survival: Survival | None = None

    def changed(self, **fields: Any) -> "Variable":
        return dataclasses.replace(self, **fields)

    def at_rows(self, rows: np.ndarray, is_blank: np.ndarray) -> "Variable":
        given = {name: getattr(self, name) for name in ("values", "ineligible", "ranges")}
        taken = {name: cells[rows] for name, cells in given.items() if cells is not None}
        return self.changed(blank=np.flatnonzero(is_blank[rows]), **taken)

    def because(self, reason: str) -> "Variable":
        return self.changed(reasons=(*self.reasons, reason))

    def noted(self, *notes: str) -> "Variable":
        return self.changed(notes=(*self.notes, *notes)) if notes else self

    @cached_property
    def observed(self) -> np.ndarray:
        """The values that a model learns from."""
        if self.ineligible is None:
            return self.values
        return _locked(np.where(self.ineligible, np.nan, self.values))

    @cached_property
    def targets(self) -> np.ndarray:
        """The rows that an engine must fill."""
        rows = np.flatnonzero(np.isnan(self.values) & ~self.skipped)
        return self.blank if np.array_equal(rows, self.blank) else _locked(rows)

    @property
    def skipped(self) -> np.ndarray:
        """`ineligible`, as a mask even where there is none."""
        return np.zeros(len(self.values), bool) if self.ineligible is None else self.ineligible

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
    def observed_count(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.observed)))

    @property
    def missing_share(self) -> float:
        """Of the rows where it may apply, the share that an engine must fill."""
        skipped = 0 if self.ineligible is None else int(self.ineligible.sum())
        return len(self.targets) / max(len(self.values) - skipped, 1)

    @property
    def limits(self) -> tuple[float, float]:
        """Of what may be drawn. A level that nobody chose never is."""
        return (self.support[0], self.support[-1]) if self.discrete else (self.low, self.high)

    @property
    def modelled(self) -> bool:
        return self.role in (Role.IMPUTED, Role.PREDICTOR)

    @cached_property
    def complete(self) -> bool:
        return not np.isnan(self.observed).any()

    @property
    def given(self) -> bool:
        """Whether a model conditions on it, and has no law for it."""
        return self.complete and not self.dependent

    @property
    def discrete(self) -> bool:
        return self.kind in ("binary", "ordinal", "categorical")


@dataclass(frozen=True, eq=False)
class Copy(_Immutable):
    """Variable `copy` is a one-to-one function of `source`: a line, or (source, copy) pairs."""

    source: int
    copy: int
    line: tuple[float, float] | None = None
    pairs: np.ndarray | None = None


@dataclass(frozen=True)
class Constraint:
    """A rule that every imputed row obeys. Its *members* are the columns that it names."""

    text: str
    found: bool = False
    scale: float = 1.0  # of the distance between its sides
    tolerance: float = 0.0  # of that distance, for floating point
    tight: bool = False  # an equation, exactly or up to rounding
    outputs: tuple[int, ...] = ()  # members that leave the model, and are computed
    proxy: str = ""  # what is modelled in their place: "difference", "ratio" or "category"
    skips_blanks: bool = False  # `total` is of the answered members only
    total: int | None = None  # the member that stands alone on one side of an equation

    @cached_property
    def expression(self) -> Expression:
        return Expression(self.text, "constraints")


@dataclass(frozen=True, eq=False)
class Clusters(_Immutable):
    """The rows, as one column groups them."""

    column: int
    codes: np.ndarray  # each row's cluster, numbered from 0 with no gap
    keys: pd.Index | None = None  # each one's labels, if other rows can belong to it
    crossed: bool = False  # whether they cut across the plan's other clusters

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes)

    def __len__(self) -> int:
        return len(self.sizes)

    def rows(self, preference: np.ndarray | None = None) -> np.ndarray:
        """One row of each cluster: the first of those that are most preferred."""
        n = len(self.codes)
        best_first = np.arange(n) if preference is None else np.argsort(-preference, kind="stable")
        rows = np.full(len(self), n)
        np.minimum.at(rows, self.codes[best_first], np.arange(n))
        return best_first[rows]

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.codes, values) / self.sizes


@dataclass(frozen=True, eq=False)
class Plan:
    frame: pd.DataFrame  # with missing codes blank, and derived columns added
    spec: Spec
    codebook: Codebook
    variables: tuple[Variable, ...]
    model_order: tuple[int, ...] = ()  # see `sequence`
    rule_order: tuple[int, ...] = ()  # see `rules`
    copies: tuple[Copy, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    skips: Mapping[Hashable, str] = field(default_factory=dict)  # found conditions, obeyed or not
    clusters: tuple[Clusters, ...] = ()  # the innermost first, and crossed ones last
    by: tuple[int, ...] = ()  # the variables whose groups are imputed apart

    def changed(self, variables: Iterable[Variable] = (), **fields: Any) -> "Plan":
        """With the given variables in place of those of the same index, and other fields set."""
        merged = list(self.variables)
        for variable in variables:
            merged[variable.index] = variable
        return dataclasses.replace(self, variables=tuple(merged), **fields)

    @property
    def n(self) -> int:
        return len(self.frame)

    @cached_property
    def sequence(self) -> tuple[Variable, ...]:
        """The modelled and incomplete columns, in the order of their models."""
        return self.at(self.model_order)

    @cached_property
    def rules(self) -> tuple[Variable, ...]:
        """The gated and derived columns, each after those that it reads."""
        return self.at(self.rule_order)

    @cached_property
    def covariates(self) -> tuple[Variable, ...]:
        """The modelled columns that are known in every row."""
        complete = (v for v in self.variables if v.modelled and v.given)
        return tuple(sorted(complete, key=Variable.fingerprint))

    @property
    def imputed(self) -> list[Variable]:
        """The columns that an engine must fill, in the table's order."""
        return [v for v in self.variables if v.role == Role.IMPUTED]

    @cached_property
    def has_blanks(self) -> bool:
        return any(len(v.blank) for v in self.variables)

    @property
    def fillable(self) -> list[Variable]:
        """The columns that have cells in an imputation."""
        return [v for v in self.variables if v.role != Role.CARRIED and len(v.blank)]

    @property
    def time(self) -> Variable | None:
        """Along which a cluster's rows are serially correlated. A trial's visits need none."""
        name = time_of(self.spec)
        return (
            None if name is None or self.spec.trial or not self.clusters else self.named(str(name))
        )

    def contains(self, outer: int, inner: int) -> bool:
        """Whether each unit of the `inner` depth lies within one unit of the `outer` depth."""
        return inner in (0, outer) or (inner < outer and not self.clusters[outer - 1].crossed)

    def shared_depth(self, depths: Iterable[int]) -> int:
        """The greatest depth at which columns of all these depths are constant."""
        given, every = set(depths), range(len(self.clusters) + 1)
        return max(k for k in every if all(self.contains(depth, k) for depth in given))

    def at(self, indices: Iterable[int]) -> tuple[Variable, ...]:
        return tuple(self.variables[index] for index in indices)

    @cached_property
    def _by_text(self) -> dict[str, Variable]:
        return {str(v.name): v for v in self.variables}

    def __getitem__(self, name: Hashable) -> Variable:
        return self.variables[self.frame.columns.get_loc(name)]

    def inputs(self, expression: Expression | None) -> list[Variable]:
        return [self._by_text[name] for name in expression.names] if expression else []

    def members(self, constraint: Constraint) -> list[Variable]:
        return self.inputs(constraint.expression)

    def has(self, name: str) -> bool:
        """Whether an expression can name it."""
        return name in self._by_text

    def named(self, name: str) -> Variable:
        return self._by_text[name]

    def parents(self, variable: Variable) -> list[Variable]:
        """The columns that its own condition and formula name."""
        return self.inputs(variable.condition) + self.inputs(variable.formula)

    def ancestors(self, variable: Variable) -> Iterator[Variable]:
        """The columns that decide whether a variable is asked, or that it is computed from."""
        return reachable([variable], self.parents)

    def gates(self, formulas: bool = False) -> set[Variable]:
        """The columns that decide who is asked, and with `formulas` those that derive others."""
        ruled = (v for v in self.rules if formulas or v.condition)
        return {parent for v in ruled for parent in self.ancestors(v)}

    def source_of(self, variable: Variable) -> Variable:
        """The column that a copy is filled from, and any other column itself."""
        sources = (pair.source for pair in self.copies if pair.copy == variable.index)
        return self.variables[next(sources, variable.index)]

    def evaluate(self, expression: Expression, table: Table) -> np.ndarray:
        def lookup(name: str) -> Operand:
            variable = self._by_text[name]
            assert variable.codec is not None
            return variable.codec.operand(table[variable.index])

        return expression.evaluate(lookup)

    def table(self) -> Table:
        """The known values. Replace a column to change it: the arrays are shared."""
        return {v.index: v.values for v in self.variables}
