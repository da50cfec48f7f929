"""A Dask frame's imputed cells, which stay on the workers, by the partitions of `Partitions`."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from gerbil.compute.partitions import Partitions
from gerbil.errors import quietly
from gerbil.plan import Plan, Role, Table
from gerbil.plan.frames import nullable
from gerbil.plan.rows.sampled import SampledPlan, plan_of_partition
from gerbil.run.cells import ImputedCells, numpy_dtypes


@dataclass(frozen=True)
class Assembler(ABC):
    """From a partition's rows and cells to frames, whose dtypes are the same in every partition."""

    dtypes: pd.Series
    carried: set[Hashable]  # the unmodelled columns

    @abstractmethod
    def cells(self, rows: pd.DataFrame, imputations: Sequence[Any]) -> ImputedCells: ...

    def frame(self, rows: pd.DataFrame, imputation: Any) -> pd.DataFrame:
        frame = self.cells(rows, [imputation]).frame(0)
        # An unmodelled column keeps the categories of the input partitions that held these rows.
        other = {name: dtype for name, dtype in self.dtypes.items() if dtype != frame.dtypes[name]}
        kept = {
            name for name, dtype in other.items() if name in self.carried and dtype == "category"
        }
        return frame.astype({name: dtype for name, dtype in other.items() if name not in kept})


@dataclass(frozen=True)
class FromTables(Assembler):
    """Of a run, in which each imputation is a `Table`."""

    brief: Plan
    given: dict[int, str]  # see `numpy_dtypes`

    def cells(self, rows: pd.DataFrame, imputations: Sequence[Table]) -> ImputedCells:
        plan = plan_of_partition(self.brief, rows)
        return ImputedCells.from_tables(plan, self.given, [dict(table) for table in imputations])


class FromCells(Assembler):
    """Of a saved run, in which each imputation is an `ImputedCells` of its own."""

    def cells(self, rows: pd.DataFrame, imputations: Sequence[ImputedCells]) -> ImputedCells:
        return functools.reduce(ImputedCells.joined, imputations)


def carried_by(plan: Plan) -> set[Hashable]:
    return {v.name for v in plan.variables if v.role == Role.CARRIED}


class DaskCells:
    def __init__(
        self,
        partitions: Partitions,
        cells: list[list[Any]],
        assembler: Assembler,
        example: pd.DataFrame,
    ) -> None:
        """`cells` are the futures that the assembler takes, by imputation and partition."""
        self.partitions, self.m, self.example = partitions, len(cells), example
        self._cells, self._assembler = cells, partitions.share(assembler)

    @classmethod
    def of_run(cls, partitions: Partitions, planned: SampledPlan, cells: list[list[Any]]) -> Self:
        example, brief = _typical(planned), planned.brief
        assembler = FromTables(example.dtypes, carried_by(brief), brief, numpy_dtypes(planned.rows))
        return cls(partitions, cells, assembler, example)

    def tasks(self, function: Callable[..., Any], shared: Any, k: int, *each: Any) -> list[Any]:
        """Lazily, `function(shared, frame, *args)` for each partition of imputation k."""
        both = self._assembler, shared
        return self.partitions.tasks(_OnFrame(function), both, self._cells[k], *each)

    def on_every(self, function: Callable[..., Any], shared: Any) -> list[Any]:
        """Lazily, `function(shared, cells, number)` for the `ImputedCells` of each partition."""
        tables = [list(partition) for partition in zip(*self._cells, strict=True)]
        return self.partitions.tasks(_OnCells(function), (self._assembler, shared), tables)

    def frame(self, k: int) -> Any:
        return self.partitions.frame(self.tasks(_completed, None, k), self.example.iloc[:0])

    def of_sample(self, plan: Plan, dtypes: dict[int, str]) -> ImputedCells:
        """Of a plan whose rows are indexed by their positions in the table."""
        starts, wanted = self.partitions.starts, plan.frame.index.to_numpy()
        places = {v.index: wanted[v.blank] for v in plan.fillable}
        codecs = {v.index: v.codec for v in plan.fillable}
        values = {k: np.empty((self.m, len(rows))) for k, rows in places.items()}
        tasks = self.on_every(_encoded, self.partitions.share((places, codecs, starts)))
        for found in self.partitions.in_turn(tasks):
            for k, (inside, cells) in found.items():
                values[k][:, inside] = cells
        tables = [{k: cells[i] for k, cells in values.items()} for i in range(self.m)]
        return ImputedCells.from_tables(plan, dtypes, tables)


def _encoded(
    shared: tuple[Table, dict[int, Any], list[int]], cells: ImputedCells, number: int
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    places, codecs, starts = shared
    found = {}
    for k, rows in places.items():
        inside = np.flatnonzero((rows >= starts[number]) & (rows < starts[number + 1]))
        column = cells.column(k, range(cells.m), rows[inside] - starts[number])
        found[k] = inside, codecs[k].encode(pd.Series(column)).reshape(cells.m, len(inside))
    return found


def _typical(planned: SampledPlan) -> pd.DataFrame:
    """A few rows with every level, in dtypes that can hold whatever any partition's cells do."""
    with quietly():
        plan = plan_of_partition(planned.brief, planned.examples)
    frame = plan.frame.copy()
    for v in plan.variables:
        if v.role != Role.CARRIED and not v.formula:
            was_plain = v.index in numpy_dtypes(planned.rows) and v not in plan.rules
            dtype = planned.rows.dtypes.iloc[v.index] if was_plain else frame.dtypes.iloc[v.index]
            filled = frame.iloc[:, v.index].ffill().bfill()
            gated = v in plan.rules and v.name in plan.spec.missing_codes
            frame.isetitem(v.index, nullable(filled) if gated else filled.astype(dtype))
        elif v.formula and frame.dtypes.iloc[v.index].kind in "iub":
            frame.isetitem(v.index, frame.iloc[:, v.index].astype("Float64"))
        elif v.name in plan.spec.missing_codes:
            frame.isetitem(v.index, nullable(frame.iloc[:, v.index]))
    return frame


def _completed(shared: None, frame: pd.DataFrame) -> pd.DataFrame:
    return frame


class _OnFrame:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.__name__ = function, function.__name__

    def __call__(
        self, both: tuple[Assembler, Any], rows: pd.DataFrame, number: int, table: Any, *args: Any
    ) -> Any:
        return self.function(both[1], both[0].frame(rows, table), *args)


class _OnCells(_OnFrame):
    def __call__(
        self, both: tuple[Assembler, Any], rows: pd.DataFrame, number: int, tables: Any, *args: Any
    ) -> Any:
        return self.function(both[1], both[0].cells(rows, tables), number)
