"""Work that several imputations share."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Memo:
    """Each value is made once, whichever thread asks first. A copy starts empty."""

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        with self._lock:
            if key not in self._values:
                self._values[key] = make()
            value: Value = self._values[key]
        return value

    def part(self, key: Hashable) -> "Memo":
        return self.get(key, Memo)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()
