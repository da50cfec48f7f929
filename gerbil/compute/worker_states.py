"""States that stay on a cluster's workers, and all answer the same requests in the same order.

A state is a task's result, so Dask makes a lost one again, as it was before its first request.
It is then sent every request that it has missed. A request that arrives twice is run once. So no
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

_POLL = 0.25  # seconds of waiting, after which Ctrl-C and a lost worker are noticed


class _Superseded:
    """It holds a request's place."""


class WorkerState(ABC):
    """Dask may pickle it at any time, to move it or to spill it to disk."""

    def __init__(self) -> None:
        self._lock, self._done, self._answer = threading.Lock(), 0, None

    @abstractmethod
    def obey(self, request: Any) -> Any:
        """The answer must not change afterwards."""

    @abstractmethod
    def snapshot(self) -> Any:
        """A copy of all that `restore` needs."""

    @abstractmethod
    def restore(self, snapshot: Any) -> None: ...

    def catch_up(self, first: int, requests: Sequence[Any]) -> Any:
        """The last answer, after the requests from number `first`; or None if it needs earlier."""
        with self._lock, one_blas_thread:
            if self._done < first:
                return None
            for request in requests[self._done - first :]:
                if request is not _Superseded:
                    self._answer = self.obey(request)
                self._done += 1
            return self._answer

    def __getstate__(self) -> tuple[int, Any, Any]:
        with self._lock:
            return self._done, self._answer, self.snapshot()

    def __setstate__(self, state: tuple[int, Any, Any]) -> None:
        WorkerState.__init__(self)
        self._done, self._answer, snapshot = state
        self.restore(snapshot)


class WorkerStates:
    """From their futures. Each worker gets one task for each request, with its batch of states."""

    def __init__(self, client: Any, futures: list[Any]) -> None:
        self._client, self._futures = client, futures
        self._requests: list[Any] = []
        self._lock = threading.Lock()
        self._batches = self._by_worker()

    def ask(self, request: Any) -> list[Any]:
        """Each one's answer."""
        with self._lock:
            self._requests.append(request)
            answers: dict[int, Any] = {}
            first = len(self._requests) - 1
            while len(answers) < len(self._futures):
                replies = self._send(first, answers)
                answers |= {k: reply for k, reply in replies.items() if reply is not None}
                first = 0
            return [answers[k] for k in range(len(answers))]

    def replace_history(self, request: Any) -> None:
        """With one request that brings a new state to where all of those so far would."""
        self._requests = [*[_Superseded] * (len(self._requests) - 1), request]

    def _send(self, first: int, answered: dict[int, Any]) -> dict[int, Any]:
        """It gives up if a state is lost, since Dask would gather its batch on one worker."""
        batches = [rest for batch in self._batches if (rest := sorted({*batch} - {*answered}))]
        catch_up = _CatchUp(first, self._requests[first:])
        with large_graphs_allowed(self._client):
            parts = ([self._futures[k] for k in batch] for batch in batches)
            tasks = [self._client.submit(catch_up, part, pure=False) for part in parts]
        replies: dict[int, Any] = {}
        for batch, task in zip(batches, tasks, strict=True):
            while not _is_done(task):
                if not all(future.done() for future in self._futures):
                    self._client.cancel(tasks)
                    self._batches = self._by_worker()
                    return replies
            replies |= zip(batch, task.result(), strict=True)
        if any(reply is None for reply in replies.values()):
            self._batches = self._by_worker()
        return replies

    def _by_worker(self) -> list[list[int]]:
        for future in self._futures:
            while not _is_done(future):
                pass
            if future.status != "finished":
                future.result()  # raises the cause
        addresses, batches = self._client.who_has(self._futures), dict[str, list[int]]()
        for k, future in enumerate(self._futures):
            batches.setdefault(min(addresses.get(future.key) or [""]), []).append(k)
        return list(batches.values())


def _is_done(future: Any) -> bool:
    """After a short wait, which lets Ctrl-C through."""
    tick()
    if not future.done():
        with contextlib.suppress(TimeoutError):
            future.exception(_POLL)
    return bool(future.done())


class _CatchUp:
    __name__ = "catch_up"

    def __init__(self, first: int, requests: list[Any]) -> None:
        self.first, self.requests = first, requests

    def __call__(self, states: list[WorkerState]) -> list[Any]:
        threads = optional("distributed", "dask").get_worker().state.nthreads
        with concurrent.futures.ThreadPoolExecutor(threads) as pool:
            return list(pool.map(lambda state: state.catch_up(self.first, self.requests), states))
