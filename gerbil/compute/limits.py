"""Sizes past which gerbil refuses at once. docs/spec.md lists them."""

from gerbil.compute import machine
from gerbil.errors import GerbilError

MODEL_COLUMNS = 5000  # their Gram matrix grows as the square, and its factoring as the cube
LEVELS = 1000  # each level costs the model a column
EXPRESSION_DEPTH = 100  # well inside Python's recursion limit
EXPRESSION_LENGTH = 20_000  # characters, so that a spec file cannot tie up the parser


def check_memory(needed: float, remedy: str) -> None:
    available = machine.memory()
    if needed > available:
        raise GerbilError(
            f"This needs about {needed / 1e9:,.1f} GB, and the limit is the memory that this "
            f"process may use, {available / 1e9:,.1f} GB. {remedy}"
        )
