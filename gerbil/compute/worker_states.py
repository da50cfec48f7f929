"""Objects that stay on a cluster's workers, and all obey the same orders.

A resident is a task's result, so Dask makes a lost one again, as it was before its first order.
It is then sent every order that it has missed. An order that arrives twice is obeyed once. So no
loss, repeat or move changes an answer.
"""

import concurrent.futures
import contextlib
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from gerbil.compute.runner import large_graphs_allowed, one_blas_thread, tick
from gerbil.errors import optional

_POLL = 0.25  # seconds


class _Superseded:
    """It holds an order's place."""


class WorkerState(ABC):
    """Dask may pickle it at any time, to move it or to spill it to disk."""

    def __init__(self) -> None:
        self._lock, self._obeyed, self._answer = threading.Lock(), 0, None

    @abstractmethod
    def obey(self, order: Any) -> Any:
        """The answer must not change afterwards."""

    @abstractmethod
    def snapshot(self) -> Any:
        """A copy of all that `restore` needs."""

    @abstractmethod
    def restore(self, snapshot: Any) -> None: ...

    def catch_up(self, first: int, orders: Sequence[Any]) -> Any:
        """The answer to the last of the orders from number `first`; or None if it needs earlier."""
        with self._lock, one_blas_thread:
            if self._obeyed < first:
                return None
            for order in orders[self._obeyed - first :]:
                if order is not _Superseded:
                    self._answer = self.obey(order)
                self._obeyed += 1
            return self._answer

    def __getstate__(self) -> tuple[int, Any, Any]:
        with self._lock:
            return self._obeyed, self._answer, self.snapshot()

    def __setstate__(self, state: tuple[int, Any, Any]) -> None:
        WorkerState.__init__(self)
        self._obeyed, self._answer, snapshot = state
        self.restore(snapshot)


class WorkerStates:
    """From their futures. Each worker gets one task for each order."""

    def __init__(self, client: Any, futures: list[Any]) -> None:
        self._client, self._futures = client, futures
        self._orders: list[Any] = []
        self._lock = threading.Lock()
        self._crews = self._by_worker()

    def ask(self, order: Any) -> list[Any]:
        """Each one's answer."""
        with self._lock:
            self._orders.append(order)
            answers: dict[int, Any] = {}
            first = len(self._orders) - 1
            while len(answers) < len(self._futures):
                replies = self._send(first, answers)
                answers |= {k: own for k, own in replies.items() if own is not None}
                first = 0
            return [answers[k] for k in range(len(answers))]

    def replace_history(self, order: Any) -> None:
        """With one order that brings a new resident to where all of those so far would."""
        self._orders = [*[_Superseded] * (len(self._orders) - 1), order]

    def _send(self, first: int, answered: dict[int, Any]) -> dict[int, Any]:
        """It gives up if a resident is lost, since Dask would gather its crew on one worker."""
        crews = [own for crew in self._crews if (own := [k for k in crew if k not in answered])]
        errand = _Errand(first, self._orders[first:])
        with large_graphs_allowed(self._client):
            tasks = [
                self._client.submit(errand, [self._futures[k] for k in crew], pure=False)
                for crew in crews
            ]
        replies: dict[int, Any] = {}
        for crew, task in zip(crews, tasks, strict=True):
            while not _is_done(task):
                if not all(future.done() for future in self._futures):
                    self._client.cancel(tasks)
                    self._crews = self._by_worker()
                    return replies
            replies |= zip(crew, task.result(), strict=True)
        if any(own is None for own in replies.values()):
            self._crews = self._by_worker()
        return replies

    def _by_worker(self) -> list[list[int]]:
        for future in self._futures:
            while not _is_done(future):
                pass
            if future.status != "finished":
                future.result()  # raises the cause
        homes, crews = self._client.who_has(self._futures), dict[str, list[int]]()
        for k, future in enumerate(self._futures):
            crews.setdefault(min(homes.get(future.key) or [""]), []).append(k)
        return list(crews.values())


def _is_done(future: Any) -> bool:
    """After a short wait, which lets Ctrl-C through."""
    tick()
    if not future.done():
        with contextlib.suppress(TimeoutError):
            future.exception(_POLL)
    return bool(future.done())


class _Errand:
    __name__ = "obey"

    def __init__(self, first: int, orders: list[Any]) -> None:
        self.first, self.orders = first, orders

    def __call__(self, workers: list[WorkerState]) -> list[Any]:
        threads = optional("distributed", "dask").get_worker().state.nthreads
        with concurrent.futures.ThreadPoolExecutor(threads) as pool:
            return list(pool.map(lambda own: own.catch_up(self.first, self.orders), workers))
