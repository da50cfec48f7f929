"""The part of a dense kernel that needs no rows: it draws the parameters from the rows' sums.

The rows answer its `Request`s, in threads or on other machines. An iteration has one for each
column whose knots are due, and a last one for the I step.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gerbil._ext.gibbs import Step, statistics_of
from gerbil._ext.margins import Knots
from gerbil._ext.regression import Regressions
from gerbil._ext.stream import Stream


@dataclass
class Request:
    """Take these parameters and knots, make the move, and then answer for `slot`.

    With no slot the answer is the I step's: the latent rows of the Gram matrix, and the sums of
    the monitored cells.
    """

    iteration: int
    parameters: tuple[np.ndarray, np.ndarray] | None  # coefficients and variances, if they are new
    knots: np.ndarray
    move: tuple[int, np.ndarray] | None  # the slot that was last drawn, and its maps
    slot: int | None
    groups: list[list[int]]


Answer = tuple[np.ndarray, ...]


def total(answers: list[Answer]) -> Answer:
    """In their order, so that rounding does not depend on who finished first."""
    return tuple(sum(parts[1:], parts[0]) for parts in zip(*answers, strict=True))


@dataclass
class Coordinator:
    """It runs as a `Sampler` does. The rows take its `step` in the last request."""

    regressions: Regressions
    knots: Knots
    gram: np.ndarray
    stream: Stream
    ask: Callable[[Request], Answer]
    groups: list[list[int]]
    alternate: bool
    fixed: bool
    step: Step | None = None
    iteration: int = 0

    def run(self, statistics: np.ndarray, max_blocks: int) -> int:
        """One whole iteration, whatever `max_blocks` allows."""
        turn, gram = self.iteration, self.gram
        if not self.fixed:
            self.regressions.draw(gram, gram[0, 0], self.stream, bool(self.alternate and turn % 2))
        coefficients = np.array(self.regressions.coefficients)
        variances, (q, d) = np.array(self.regressions.variances), coefficients.shape
        parameters: tuple[np.ndarray, np.ndarray] | None = coefficients, variances
        precisions, move = (1 / variances) @ (np.eye(q) - coefficients[:, d - q :]) ** 2, None

        def request(slot: int | None) -> Request:
            return Request(turn, parameters, np.array(self.knots.knots), move, slot, self.groups)

        for slot, j in enumerate(self.knots.due(turn)):
            (sums,) = self.ask(request(slot))
            maps = self.knots.redraw(turn, slot, sums, precisions[j] ** -0.5, self.stream)
            parameters, move = None, (slot, maps)
        latent, monitored = self.ask(request(None))
        square = np.tril(latent[:, d - q :])
        gram[d - q :, : d - q], gram[: d - q, d - q :] = latent[:, : d - q], latent[:, : d - q].T
        gram[d - q :, d - q :] = square + np.tril(square, -1).T
        statistics[0, :q] = statistics_of(monitored)
        if self.step is not None:
            statistics[0, q:] = self.step.statistics()
        self.iteration += 1
        return 1
