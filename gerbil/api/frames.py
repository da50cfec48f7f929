"""What both kinds of imputations are: a sequence of completed frames."""

import operator
from collections.abc import Iterator
from typing import Any, Generic, TypeVar, overload

Frame = TypeVar("Frame")


class Frames(Generic[Frame]):
    _cells: Any  # has `m`, and makes each `frame`

    def __len__(self) -> int:
        return self._cells.m

    @overload
    def __getitem__(self, which: int) -> Frame: ...
    @overload
    def __getitem__(self, which: slice) -> list[Frame]: ...
    def __getitem__(self, which: int | slice) -> Frame | list[Frame]:
        if isinstance(which, slice):
            return [self[k] for k in range(len(self))[which]]
        return self._cells.frame(_number(which, len(self)))

    def __iter__(self) -> Iterator[Frame]:
        return (self[k] for k in range(len(self)))


def _number(which: Any, m: int) -> int:
    if not hasattr(which, "__index__"):
        raise TypeError(f"Imputations are indexed by number. For a column, use imp[0][{which!r}].")
    if not -m <= operator.index(which) < m:
        raise IndexError(f"There are {m} imputations, numbered from 0, so no {which}.")
    return operator.index(which) % m
