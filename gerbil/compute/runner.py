"""Tasks on threads or on an executor, with a progress bar and prompt interruption."""

import collections
import concurrent.futures
import contextlib
import copy
import itertools
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from gerbil.compute import limits, machine
from gerbil.compute.checkpoint import Checkpoint, name_of
from gerbil.compute.progress import Progress
from gerbil.errors import GerbilError, check_count, optional

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_THREADED_ROWS, _THREADED_CELLS = 10_000, 1_000_000  # on fewer, NumPy mostly holds the GIL
_SHARED_ROWS = 1500  # from which whole imputations gain from threads
_local = threading.local()


class _Stopped(BaseException):
    """Unwinds a task once another has failed, or the user has interrupted."""


def tick(steps: int = 0) -> None:
    """Tasks call this often, to count progress and to learn that they should stop."""
    runners: Sequence[Runner] = getattr(_local, "runners", ())
    if any(runner.stopping.is_set() for runner in runners):
        raise _Stopped
    if getattr(getattr(_local, "dask_task", None), "state", None) == "cancelled":
        raise concurrent.futures.CancelledError
    if runners:
        runners[-1].progress.advance(steps)


@contextlib.contextmanager
def until_cancelled() -> Iterator[None]:
    """Dask lets a cancelled task run on, so on its workers `tick` watches the task's state."""
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError, AttributeError, KeyError):  # this is no worker
            worker = distributed.get_worker()
            _local.dask_task = worker.state.tasks[worker.get_current_task()]
    try:
        yield
    finally:
        _local.dask_task = None


def by_column(
    function: Callable[[Item], Result], items: Iterable[Item], rows: int, width: int = 1
) -> list[Result]:
    """Map work on columns over the current run's threads. Within a task it is a plain loop.

    `width` is how many columns each item reads.
    """
    n_jobs, results = getattr(_local, "n_jobs", 1), []
    is_small = rows < _THREADED_ROWS and rows * width < _THREADED_CELLS
    if not (n_jobs == 1 or is_small or getattr(_local, "runners", ())):
        return Runner(n_jobs).map(lambda _, item: function(item), None, list(items))
    for item in items:
        tick()
        results.append(function(item))
    return results


def among_idle_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map within a task, with the help of its share of the threads that no task is using."""
    runners: Sequence[Runner] = getattr(_local, "runners", ())
    waiting, results = collections.deque(enumerate(items)), dict[int, Result]()

    def work(helping: bool) -> None:
        while True:
            try:
                place, item = waiting.popleft()
            except IndexError:
                return
            results[place] = function(item)
            if not helping:
                tick()

    helpers = runners[-1].lend(lambda: work(True), len(items) - 1) if runners else []
    try:
        work(False)
    finally:
        waiting.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[place] for place in range(len(items))]


def seed_sequence(rng: Any) -> np.random.SeedSequence:
    """A private root for spawning. A caller's SeedSequence is not advanced; a Generator is."""
    if isinstance(rng, np.random.SeedSequence):
        return np.random.SeedSequence(rng.entropy, spawn_key=rng.spawn_key)
    if isinstance(rng, np.random.Generator | np.random.BitGenerator):
        return np.random.SeedSequence(np.random.default_rng(rng).integers(2**63, size=2).tolist())
    if rng is not None:
        check_count(rng, "rng, unless it is None, a SeedSequence or a Generator,", 0)
    return np.random.SeedSequence(None if rng is None else int(rng))


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (the controller sees only libraries that are loaded)

    return ThreadpoolController()


class _OneBlasThread:
    """BLAS results depend on its thread count. Overlapping runs share one limit."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._limit is not None:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


def _remote(function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any]) -> list[Any]:
    # A scheduler may run a task again from the same input, so the task must not change it.
    with one_blas_thread, until_cancelled():
        return [function(shared, copy.deepcopy(item)) for item in items]


class Runner:
    """Runs `function(shared, item)` for each item. Results never depend on where they ran."""

    def __init__(self, n_jobs: int | None = 1, progress: Any = False, executor: Any = None) -> None:
        n_jobs = 1 if n_jobs is None else n_jobs
        if isinstance(n_jobs, int) and n_jobs < 0:
            n_jobs = max(machine.cores() + 1 + n_jobs, 1)
        check_count(n_jobs, "n_jobs, unless it is -1 for every core,")
        if executor is not None and not hasattr(executor, "submit"):
            raise GerbilError("executor must be a concurrent.futures executor or a Dask client.")
        self.n_jobs, self.executor, self.progress = n_jobs, executor, Progress(progress)
        self.checkpoint: Checkpoint | None = None
        self.stopping = threading.Event()
        self._sent: tuple[Any, Any] | None = None
        self._most_batches = sys.maxsize  # that a plain executor runs at once
        self._busy: set[int] = set()  # the threads that are in a task
        self._helpers = concurrent.futures.ThreadPoolExecutor(n_jobs)  # it starts them on demand

    @property
    def workers(self) -> int:
        """How many tasks can run at once."""
        if hasattr(self.executor, "nthreads"):
            return max(sum(self.executor.nthreads().values()), 1)
        return getattr(self.executor, "_max_workers", self.n_jobs)

    def fit_in_memory(self, shared: float, each: float, remedy: str) -> None:
        """Use only as many workers as fit, with so many bytes for all and for each, or refuse.

        A plain executor's workers each get a copy of what is shared. Dask minds its own.
        """
        used = machine.memory_in_use()
        limits.check_memory(used + shared + each, remedy)
        room = machine.memory() - used - shared
        self.n_jobs = min(self.n_jobs, max(int(room // max(each, 1)), 1))
        self._most_batches = min(self._most_batches, max(int(room // max(shared + each, 1)), 1))
        _local.n_jobs = min(getattr(_local, "n_jobs", 1), self.n_jobs)

    @contextlib.contextmanager
    def running(self, task: str, steps: int | None = None) -> Iterator["Runner"]:
        """A task of one stage, or with no `steps` one that names its own stages."""
        self.progress.begin(task)
        self.progress.stage(steps=steps)
        outer, _local.n_jobs = getattr(_local, "n_jobs", 1), self.n_jobs
        try:
            with one_blas_thread:
                yield self
        finally:
            _local.n_jobs = outer
            self.progress.close()
            self._sent = None

    def map(
        self,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Sequence[Item],
        steps: int = 0,
        counted: bool = False,
    ) -> list[Result]:
        """`steps` is how many ticks the tasks make in all. If `counted`, each task is one."""
        if self.executor is not None:
            with large_graphs_allowed(self.executor):
                return self._on_executor(function, shared, items, steps)
        outer = getattr(_local, "runners", ())

        def task(item: Item) -> Result:
            result = self.here(function, shared, item, outer)
            self.progress.advance(counted)
            return result

        if self.n_jobs == 1 or len(items) == 1:
            return [task(item) for item in items]
        with concurrent.futures.ThreadPoolExecutor(self.n_jobs) as pool:
            try:
                return self._gather([pool.submit(task, item) for item in items])
            except BaseException:
                self.stopping.set()
                raise

    def for_rows(self, rows: int) -> "Runner":
        """For tasks that are mostly short NumPy calls, where threads only fight over the GIL."""
        if rows >= _SHARED_ROWS or self.executor is not None:
            return self
        alone = copy.copy(self)
        alone.n_jobs = 1
        return alone

    def here(
        self,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        item: Item,
        outer: Sequence["Runner"] | None = None,
    ) -> Result:
        """Run one task in this thread, within the `outer` runners or else this thread's own."""
        before = getattr(_local, "runners", ())
        _local.runners = (*(before if outer is None else outer), self)
        self._busy.add(threading.get_ident())
        try:
            tick()
            return function(shared, item)
        finally:
            _local.runners = before
            self._busy.discard(threading.get_ident())

    def lend(self, work: Callable[[], None], most: int) -> list[concurrent.futures.Future[None]]:
        """Start a task's `work` on its share of the idle threads."""
        share = -(-self.n_jobs // max(len(self._busy), 1)) - 1
        return [self._helpers.submit(work) for _ in range(min(share, most))]

    def stream(
        self,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Iterable[Item],
        batch: int,
    ) -> Iterator[Result]:
        """Like `map`, but to bound memory it holds only a `batch` of items, or one a worker."""
        items = iter(items)
        while tasks := list(itertools.islice(items, max(batch, self.workers))):
            yield from self.map(function, shared, tasks, len(tasks), counted=True)

    def remembered(
        self,
        function: Callable[[Shared, tuple[Item, np.random.SeedSequence]], Result],
        shared: Shared,
        tasks: Iterable[tuple[Item, np.random.SeedSequence]],
        batch: int,
    ) -> Iterator[Result]:
        """Like `stream`. A checkpoint keeps each task's result under its seed."""
        if (checkpoint := self.checkpoint) is None:
            yield from self.stream(function, shared, tasks, batch)
            return
        tasks = iter(tasks)
        while some := list(itertools.islice(tasks, self.workers)):
            names = [name_of(function.__name__, seed) for _, seed in some]
            results = dict(zip(names, map(checkpoint.recall, names), strict=True))
            left = {k: task for k, task in zip(names, some, strict=True) if results[k] is None}
            self.progress.advance(len(some) - len(left))
            fresh = self.stream(function, shared, left.values(), batch)
            for name, result in zip(left, fresh, strict=True):
                checkpoint.keep(name, result)
                results[name] = result
            yield from results.values()

    def _gather(self, futures: list[Any], steps: int = 0) -> list[Any]:
        results = []
        try:
            for future in futures:
                while not future.done():
                    # Short waits let Ctrl-C through on every platform.
                    with contextlib.suppress(TimeoutError):
                        future.exception(0.1)
                results.append(future.result())
                self.progress.advance(steps // len(futures))
        finally:
            for future in futures[len(results) :]:
                future.cancel()
        return results

    def _on_executor(
        self, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], steps: int
    ) -> list[Any]:
        submit, workers = self.executor.submit, getattr(self.executor, "_max_workers", len(items))
        workers, options = min(workers, self._most_batches), {}
        if hasattr(self.executor, "scatter"):
            # As a task's result, the data reach each worker once, and can be made again if a
            # worker dies. Scattered data could not.
            if self._sent is None or self._sent[0] is not shared:
                self._sent = shared, submit(Sealed(shared), pure=False)
            shared, options, workers = self._sent[1], {"pure": False}, len(items)
        # A plain executor keeps nothing between tasks, so each of its workers gets one batch.
        batches = np.array_split(np.arange(len(items)), min(workers, len(items)))
        sealed = (Sealed([items[k] for k in batch], function) for batch in batches)
        futures = [submit(task, shared, **options) for task in sealed]
        return [result for batch in self._gather(futures, steps) for result in batch]


def large_graphs_allowed(executor: Any) -> contextlib.AbstractContextManager[Any]:
    """Dask's advice on a large graph is to scatter its data, which a dead worker would lose."""
    if not hasattr(executor, "scatter"):
        return contextlib.nullcontext()
    setting = {"distributed.admin.large-graph-warning-threshold": "1 PB"}
    return optional("dask", "dask").config.set(setting)


class Sealed:
    """A callable that carries its arguments, which keeps a scheduler from looking inside them."""

    def __init__(self, content: Any, function: Callable[[Any, Any], Any] | None = None) -> None:
        self.content, self.function = content, function

    def __call__(self, shared: Any = None) -> Any:
        if self.function is None:
            return self.content
        return _remote(self.function, shared, self.content)
