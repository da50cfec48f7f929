"""What a user sees while waiting: the stage, and how much of it is left."""

import sys
import threading
import time
from typing import Any

from tqdm import tqdm  # as text: a notebook's widget is full whenever a stage has no known length

from gerbil.errors import GerbilError

_QUIET_SECONDS = 2.0  # so that a short run shows no bar
_COUNTED = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}]"
_OPEN = "{desc} [{elapsed}]"


class Progress:
    """One line on stderr. A stage of known length has a bar, and any other has only words."""

    def __init__(self, shown: Any) -> None:
        if shown not in (True, False, "auto"):
            raise GerbilError(f'progress must be True, False or "auto", not {shown!r}.')
        self._shown = False if shown == "auto" and not _is_watched() else shown
        self._lock = threading.Lock()
        self._bar: Any = None
        self._task = self._stage = self._note = ""
        self._quiet_until = self._began = 0.0
        self._end, self._certain, self._each = 0, False, 0

    def begin(self, task: str) -> None:
        self._task = task
        self._quiet_until = time.monotonic() + _QUIET_SECONDS * (self._shown == "auto")

    def stage(self, name: str = "", steps: int | None = None) -> None:
        self.close()
        self._stage = ": ".join(filter(None, [self._task, name]))
        self._each, self._began = 0, time.monotonic()
        if self._shown:
            self._bar = tqdm(
                desc=self._stage,
                total=steps,
                bar_format=_OPEN if steps is None else _COUNTED,
                delay=max(self._quiet_until - self._began, 0),
                leave=False,
                miniters=0,
                mininterval=0.1 if _is_watched() else 10,  # spares logs
                dynamic_ncols=sys.stderr.isatty(),
            )

    def expect(self, steps: int, chains: int, certain: bool, note: str = "") -> None:
        """Say that an open stage will take `steps` in all, or at least that many if `certain`."""
        self._end, self._each, self._certain, self._note = steps, chains, certain, note

    def advance(self, steps: int) -> None:
        with self._lock:
            if self._bar is None:
                return
            if self._each and (done := self._bar.n + steps):
                left = (time.monotonic() - self._began) * max(self._end / done - 1, 0)
                words = f"{'at least' if self._certain else 'about'} {_rough(left)} more"
                parts = [self._stage, f"iteration {done // self._each:,}", words, self._note]
                self._bar.set_description_str(", ".join(filter(None, parts)), refresh=False)
            self._bar.update(steps)

    def close(self) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.close()
            self._bar = None


def _is_watched() -> bool:
    """In a terminal or a notebook. Under pythonw there is no stderr."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _rough(seconds: float) -> str:
    return f"{max(seconds, 1):.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
