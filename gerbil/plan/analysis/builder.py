"""Writes a `Program`, and runs each step on an example table as it is written."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gerbil.plan.analysis.program import Op, Program, look_up, operate


@dataclass(frozen=True, eq=False)
class Value:
    """A register. Arithmetic on it writes further steps."""

    builder: "Builder"
    register: int
    example: np.ndarray
    reads: frozenset[int]  # variables

    def apply(self, op: int, other: "Value | float" = 0.0) -> "Value":
        return self.builder.step(op, self, other)

    def __add__(self, other: "Value | float") -> "Value":
        return self.apply(Op.ADD, other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self.apply(Op.SUBTRACT, other)

    def __mul__(self, other: "Value | float") -> "Value":
        return self.apply(Op.MULTIPLY, other)

    def __truediv__(self, other: "Value | float") -> "Value":
        return self.apply(Op.DIVIDE, other)

    def __pow__(self, other: "Value | float") -> "Value":
        if isinstance(other, Value) and not other.reads:
            other = float(other.example[0])
        return self * self if other == 2 else self.apply(Op.POWER, other)

    def __neg__(self) -> "Value":
        return self * -1.0

    @property
    def known(self) -> np.ndarray:
        return self.example[np.isfinite(self.example)]

    def standardised(self) -> "Value":
        known = self.known if len(self.known) else np.zeros(1)
        return (self - known.mean()) * (1 / (known.std() or 1.0))

    def through(self, points: np.ndarray, heights: np.ndarray) -> "Value":
        """The function that has these heights at the rising points, and is straight between."""
        return self.builder.table(self, points, heights)


class Builder:
    """`example` gives a variable's values in the example's n rows."""

    def __init__(self, example: Callable[[int], np.ndarray], n: int) -> None:
        self.example, self._n = functools.cache(example), n
        self._made: dict[tuple[int, int, int, float], Value] = {}
        self._inputs: list[int] = []
        self._tables: list[tuple[np.ndarray, np.ndarray]] = []

    def _written(
        self, key: tuple[int, int, int, float], example: np.ndarray, reads: frozenset[int]
    ) -> Value:
        return self._made.setdefault(key, Value(self, len(self._made), example, reads))

    def input(self, index: int) -> Value:
        self._inputs += [index] * (index not in self._inputs)
        key = Op.INPUT, self._inputs.index(index), 0, 0.0
        return self._written(key, self.example(index), frozenset([index]))

    def constant(self, number: float) -> Value:
        return self._written((Op.CONSTANT, 0, 0, number), np.full(self._n, number), frozenset())

    def step(self, op: int, a: Value, other: Value | float) -> Value:
        b = other if isinstance(other, Value) else self.constant(float(other))
        example, reads = operate(op, a.example, b.example), a.reads | b.reads
        if not reads:
            return self.constant(float(example[0]))
        return self._written((op, a.register, b.register * (op >= Op.ADD), 0.0), example, reads)

    def table(self, value: Value, points: np.ndarray, heights: np.ndarray) -> Value:
        finite = np.isfinite(heights)
        points, heights = (np.asarray(array, float)[finite] for array in (points, heights))
        if len(points) < 2 or not value.reads:
            return self.constant(
                float(np.interp(value.example[0], points, heights)) if len(points) else np.nan
            )
        self._tables.append((points, heights))
        key = Op.TABLE, value.register, len(self._tables) - 1, 0.0
        return self._written(key, look_up(points, heights, value.example), value.reads)

    def program(self, outputs: Sequence[Value]) -> Program:
        keys = np.array(list(self._made), float).reshape(-1, 4)
        whole = Program(
            keys[:, :3].astype(np.intp),
            keys[:, 3].copy(),
            np.cumsum([0, *(len(points) for points, _ in self._tables)], dtype=np.intp),
            np.concatenate([[], *(points for points, _ in self._tables)]),
            np.concatenate([[], *(heights for _, heights in self._tables)]),
            np.array([value.register for value in outputs], np.intp),
            self._inputs,
        )
        return whole.only(range(len(outputs)))
