"""A Dask frame's imputed cells, which stay on the workers, by the partitions of `Partitions`."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gerbil.compute.machine import release_memory
from gerbil.compute.partitions import Partitions
from gerbil.compute.runner import Runner
from gerbil.engines.dask.filling import Filler
from gerbil.engines.running import report_unmet
from gerbil.errors import optional, quietly
from gerbil.plan import Plan, Role, Table
from gerbil.plan.frames import nullable
from gerbil.plan.rows.sampled import SampledPlan, plan_of_partition
from gerbil.run.cells import ImputedCells, numpy_dtypes


@dataclass(frozen=True)
class Assembler:
    """From a partition's rows and cells to frames, whose dtypes are the same in every partition."""

    brief: Plan
    given: dict[int, str]  # see `numpy_dtypes`
    dtypes: pd.Series | None = None

    def cells(self, rows: pd.DataFrame, tables: Sequence[Table]) -> ImputedCells:
        plan = plan_of_partition(self.brief, rows)
        return ImputedCells.from_tables(plan, self.given, [dict(table) for table in tables])

    def frame(self, rows: pd.DataFrame, table: Table) -> pd.DataFrame:
        frame = self.cells(rows, [table]).frame(0)
        if self.dtypes is None:
            return frame
        # An unmodelled column keeps the categories of the input partitions that held these rows.
        carried = {v.name for v in self.brief.variables if v.role == Role.CARRIED}
        other = {name: dtype for name, dtype in self.dtypes.items() if dtype != frame.dtypes[name]}
        kept = {name for name, dtype in other.items() if name in carried and dtype == "category"}
        return frame.astype({name: dtype for name, dtype in other.items() if name not in kept})


class DaskCells:
    def __init__(
        self,
        partitions: Partitions,
        planned: SampledPlan,
        filler: Filler,
        m: int,
        seed: np.random.SeedSequence,
        runner: Runner,
    ) -> None:
        self.partitions, self.m, self.brief = partitions, m, planned.brief
        runner.progress.stage("filling", len(partitions))
        delayed = optional("dask", "dask").delayed
        filled = partitions.tasks(_fill, partitions.share((filler, m)), seed.spawn(len(partitions)))
        # Each imputation's cells are a result of their own, which Dask can spill or make again.
        futures = partitions.started(
            [delayed(operator.getitem)(partition, k) for partition in filled for k in range(m + 1)]
        )
        self._cells = [futures[k :: m + 1] for k in range(m)]
        failed = 0
        for future in optional("distributed", "dask").as_completed(
            futures[m :: m + 1], loop=partitions.client.loop
        ):
            failed += future.result()
            runner.progress.advance(1)
        if failed:
            report_unmet([rule.text for rule in self.brief.constraints], failed)
        self.example = _typical(planned)
        given = numpy_dtypes(planned.rows)
        self._assembler = partitions.share(Assembler(self.brief, given, self.example.dtypes))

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


def _fill(
    shared: tuple[Filler, int], rows: pd.DataFrame, number: int, seed: np.random.SeedSequence
) -> list[Any]:
    tables, failed = shared[0].fill(rows, shared[1], np.random.default_rng(seed))
    release_memory(rows.size)
    return [*tables, failed]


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
        self, both: tuple[Assembler, Any], rows: pd.DataFrame, number: int, table: Table, *args: Any
    ) -> Any:
        return self.function(both[1], both[0].frame(rows, table), *args)


class _OnCells(_OnFrame):
    def __call__(
        self, both: tuple[Assembler, Any], rows: pd.DataFrame, number: int, tables: Any, *args: Any
    ) -> Any:
        return self.function(both[1], both[0].cells(rows, tables), number)
