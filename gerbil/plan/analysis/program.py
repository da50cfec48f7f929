"""Arithmetic on columns as a list of steps, which NumPy and the kernels can both run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from gerbil._ext.inputs import Instructions
from gerbil.plan.model import Table
from gerbil.plan.thresholds import CHUNK_ROWS

# As in _ext/program.pyx
Op = IntEnum(
    "Op",
    "INPUT CONSTANT TABLE LOG EXP FLOOR SINE "
    "ADD SUBTRACT MULTIPLY DIVIDE POWER MAXIMUM LESS EQUAL FILL KEEP",
    start=0,
)


def _blank_with(test: np.ufunc) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _filled(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(a), b, a)


def _kept(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(b != 0, a, np.nan)


_OPERATIONS: dict[int, Callable[..., np.ndarray]] = {
    Op.LOG: np.log,
    Op.EXP: np.exp,
    Op.FLOOR: np.floor,
    Op.SINE: np.sin,
    Op.ADD: np.add,
    Op.SUBTRACT: np.subtract,
    Op.MULTIPLY: np.multiply,
    Op.DIVIDE: np.divide,
    Op.POWER: np.power,
    Op.MAXIMUM: np.maximum,
    Op.LESS: _blank_with(np.less),
    Op.EQUAL: _blank_with(np.equal),
    Op.FILL: _filled,
    Op.KEEP: _kept,
}


def operate(op: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return _OPERATIONS[op](*(a, b)[: 1 + (op >= Op.ADD)])


def look_up(points: np.ndarray, heights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The end segments go on in a line."""
    k = np.searchsorted(points[1:-1], x)
    with np.errstate(all="ignore"):
        share = (x - points[k]) / (points[k + 1] - points[k])
        return (1 - share) * heights[k] + share * heights[k + 1]


def operands(op: int, a: int, b: int) -> tuple[int, ...]:
    """The registers that a step reads."""
    return (a, b)[: int(op >= Op.TABLE) + int(op >= Op.ADD)]


@dataclass
class Program(Instructions):
    """An INPUT step reads the variable `inputs[a]`."""

    inputs: list[int]

    @cached_property
    def reads(self) -> list[frozenset[int]]:
        """The variables that each output depends on."""
        found: list[frozenset[int]] = []
        for op, a, b in self.steps.tolist():
            direct = frozenset([self.inputs[a]] if op == Op.INPUT else ())
            found.append(direct.union(*(found[k] for k in operands(op, a, b))))
        return [found[k] for k in self.outputs]

    def evaluate(self, table: Table) -> np.ndarray:
        """As [output, row]. A variable that the table lacks is blank."""
        n = len(next(iter(table.values())))
        columns = [table.get(index, np.broadcast_to(np.nan, n)) for index in self.inputs]
        parts = (slice(first, min(first + CHUNK_ROWS, n)) for first in range(0, n, CHUNK_ROWS))
        return np.hstack([self._run([c[at] for c in columns], at.stop - at.start) for at in parts])

    def _run(self, columns: list[np.ndarray], n: int) -> np.ndarray:
        registers = list[np.ndarray]()
        for (op, a, b), constant in zip(self.steps.tolist(), self.constants, strict=True):
            if op == Op.INPUT:
                registers.append(columns[a])
            elif op == Op.CONSTANT:
                registers.append(np.full(n, constant))
            elif op == Op.TABLE:
                span = slice(*self.table_starts[b : b + 2])
                registers.append(look_up(self.points[span], self.heights[span], registers[a]))
            else:
                registers.append(operate(op, registers[a], registers[b]))
        return np.array([registers[k] for k in self.outputs]).reshape(-1, n)

    def only(self, outputs: Sequence[int] | np.ndarray) -> "Program":
        """With just the steps that the outputs in these places need."""
        registers, needed = self.outputs[list(outputs)], np.zeros(len(self.steps), bool)
        needed[registers] = True
        for step in reversed(range(len(needed))):
            if needed[step]:
                needed[list(operands(*self.steps[step]))] = True
        number, steps = np.cumsum(needed) - 1, self.steps[needed]
        for side, first in enumerate((Op.TABLE, Op.ADD), 1):
            reading = steps[:, 0] >= first
            steps[reading, side] = number[steps[reading, side]]
        tables = self.table_starts, self.points, self.heights
        return Program(steps, self.constants[needed], *tables, number[registers], self.inputs)
