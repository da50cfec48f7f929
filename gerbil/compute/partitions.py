"""A Dask frame, repartitioned into runs of consecutive rows, each of which one task takes.

The user's partitions are the *input* partitions; "partition" alone means one of the new ones. These
follow from the inputs' lengths alone, so no result depends on the workers.
"""

import bisect
import contextlib
import itertools
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gerbil.compute.runner import Sealed, large_graphs_allowed, one_blas_thread, until_cancelled
from gerbil.errors import GerbilError, optional, quietly

# Donors come from a row's partition. Their noise flattens slopes by about one over its rows, and
# standard errors shrink as one over the root of all the rows. The cap bounds a task's memory.
_ROWS_BY_ROOT, MOST_CELLS = 40, 10_000_000
Piece = tuple[int, int, int]  # an input partition, and the span of its rows


def is_dask_frame(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and hasattr(data, "columns")


def client_for(executor: Any) -> Any:
    if executor is None:
        try:
            return optional("distributed", "dask").default_client()
        except ValueError:
            pass
    if not hasattr(executor, "who_has"):
        raise GerbilError(
            "A Dask frame needs executor=, a dask.distributed Client. If the table fits in memory, "
            "pass its compute() instead."
        )
    return executor


class Partitions:
    """A task is `function(shared, rows, number, *args)`, and `rows` is a private pandas frame."""

    def __init__(self, frame: Any, client: Any) -> None:
        self.client, self._delayed = client, optional("dask", "dask").delayed
        self._inputs, self._divisions = frame.to_delayed(), frame.divisions
        self.meta = frame._meta
        self._started: weakref.WeakSet[Any] = weakref.WeakSet()
        self._lengths = self.gathered([self._delayed(len)(part) for part in self._inputs])
        self.n = sum(self._lengths)
        if not self.n or not len(frame.columns):
            what = "columns" if self.n else "rows"
            raise GerbilError(f"The table has no {what}. Check the code that read or filtered it.")
        rows = min(_ROWS_BY_ROOT * math.sqrt(self.n), MOST_CELLS / len(frame.columns))
        self.least_rows = math.ceil(rows)
        self._arrange(_cut(self._lengths, self.least_rows))

    def cut_at(self, starts: Sequence[int]) -> None:
        """Have the partitions start at these rows, of which the first is 0."""
        partitions: list[list[Piece]] = [[] for _ in starts]
        edges = np.cumsum([0, *self._lengths]).tolist()
        for k, (first, end) in enumerate(itertools.pairwise(edges)):
            inner = starts[bisect.bisect_right(starts, first) : bisect.bisect_left(starts, end)]
            for start, stop in itertools.pairwise([first, *inner, end]):
                number = bisect.bisect_right(starts, start) - 1
                partitions[number].append((k, start - first, stop - first))
        self._arrange(partitions)

    def _arrange(self, partitions: list[list[Piece]]) -> None:
        self._pieces = partitions
        self.sizes = [sum(stop - start for _, start, stop in pieces) for pieces in self._pieces]
        self.starts = np.cumsum([0, *self.sizes]).tolist()

    def __len__(self) -> int:
        return len(self._pieces)

    def share(self, value: Any) -> Any:
        """As a task's result, it reaches each worker once, and is made again if it is lost.

        Before 2025, Dask would call a tuple's first item if it could.
        """
        with large_graphs_allowed(self.client):
            return self.client.submit(Sealed(value), pure=False)

    def tasks(self, function: Callable[..., Any], shared: Any, *each: Sequence[Any]) -> list[Any]:
        """Lazily. `shared` is from `share`, and `each` have an entry for each partition."""
        return [
            self._delayed(_Task(function, number, self._spans(pieces)))(
                shared, [self._inputs[k] for k, _, _ in pieces], *args
            )
            for number, (pieces, *args) in enumerate(zip(self._pieces, *each, strict=True))
        ]

    def _spans(self, pieces: list[Piece]) -> list[Piece]:
        return [(self._lengths[k], start, stop) for k, start, stop in pieces]

    def started(self, tasks: list[Any]) -> list[Any]:
        with large_graphs_allowed(self.client):
            futures = list(self.client.compute(tasks))
        self._started.update(futures)
        return futures

    @contextlib.contextmanager
    def cancelled_on_error(self) -> Iterator[None]:
        """A traceback would keep the futures alive, and so the workers at work."""
        try:
            yield
        except BaseException:
            self.client.cancel(list(self._started))
            raise

    def gathered(self, tasks: list[Any]) -> list[Any]:
        return list(self.client.gather(self.started(tasks)))

    def in_turn(self, tasks: list[Any]) -> Iterator[Any]:
        """Their results, of which this process holds one at a time."""
        futures = self.started(tasks)[::-1]
        while futures:
            yield futures.pop().result()

    def frame(self, tasks: list[Any], meta: pd.DataFrame) -> Any:
        """From each partition's rows, a Dask frame that is partitioned as the input was."""
        parts: list[list[Any]] = [[] for _ in self._inputs]
        for task, pieces in zip(tasks, self._pieces, strict=True):
            first = 0
            for k, start, stop in pieces:
                parts[k].append(self._delayed(_rows_of)(task, first, first + stop - start))
                first += stop - start
        whole = [self._delayed(joined)(slices) for slices in parts]
        divisions = None if self._divisions[0] is None else self._divisions
        frames = optional("dask.dataframe", "dask")
        with optional("dask", "dask").config.set({"dataframe.convert-string": False}):
            return frames.from_delayed(whole, meta, divisions, verify_meta=False)


def _cut(lengths: list[int], rows: int) -> list[list[Piece]]:
    """Inputs into partitions of one to four times `rows`, unless the table has fewer."""
    partitions: list[list[Piece]] = [[]]
    held = 0
    for k, length in enumerate(lengths):
        ends = np.linspace(0, length, max(length // rows, 1) + 1).astype(int).tolist()
        for start, stop in itertools.pairwise(ends):
            if held >= rows:
                partitions.append([])
                held = 0
            partitions[-1].append((k, start, stop))
            held += stop - start
    if held < rows and len(partitions) > 1:
        last = partitions.pop()
        partitions[-1] += last
    return partitions


class _Task:
    def __init__(self, function: Callable[..., Any], number: int, spans: list[Piece]) -> None:
        self.function, self.number, self.spans = function, number, spans
        self.__name__ = function.__name__.strip("_")

    def __call__(self, shared: Any, parts: list[pd.DataFrame], *args: Any) -> Any:
        if [len(part) for part in parts] != [length for length, _, _ in self.spans]:
            raise GerbilError(
                "The Dask frame gave other rows when it was computed again. Write it to Parquet, "
                "and impute what you read back."
            )
        rows = joined([part.iloc[a:b] for part, (_, a, b) in zip(parts, self.spans, strict=True)])
        with one_blas_thread, quietly(), until_cancelled():
            return self.function(shared, rows.copy(), self.number, *args)


def _rows_of(frame: pd.DataFrame, start: int, stop: int) -> pd.DataFrame:
    return frame.iloc[start:stop]


def joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """With all the categories that any of them knows, since input partitions may differ in them."""
    held = [frame for frame in frames if len(frame)] or frames[-1:]
    if len(held) == 1:
        return held[0]
    for name in held[0].select_dtypes("category"):
        if any(frame[name].dtype != held[0][name].dtype for frame in held):
            each = [frame[name].cat.categories for frame in held]
            every = each[0].append(each[1:]).unique()
            if all(categories.is_monotonic_increasing for categories in each):
                every = every.sort_values()
            dtype = pd.CategoricalDtype(every, held[0][name].cat.ordered)
            held = [frame.astype({name: dtype}) for frame in held]
    return pd.concat(held)
