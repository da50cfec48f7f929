"""Newton's method with halved steps, for the concave likelihoods that gerbil maximises itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

_TOLERANCE = 1e-9  # of a step in scaled terms: far below any digit that is printed
_LONG_STEP = 0.1  # under separation the likelihood levels off, and steps stay longer than this


@dataclass(frozen=True)
class Point:
    """A likelihood at some parameters. It judges convergence, which depends on their units."""

    log_likelihood: float  # up to a constant
    score: np.ndarray
    information: np.ndarray

    def is_negligible(self, step: np.ndarray) -> bool:
        return bool(np.abs(step).max() < _TOLERANCE)

    def has_levelled_off(self, before: "Point") -> bool:
        return self.log_likelihood - before.log_likelihood < 1e-7

    def penalised(self, params: np.ndarray, ridge: Any) -> "Point":
        """Less the sum of ridge * params ** 2 / 2."""
        value = self.log_likelihood - ridge * params @ params / 2
        information = self.information + ridge * np.eye(len(params))
        return Point(value, self.score - ridge * params, information)


_Point = TypeVar("_Point", bound=Point)


def maximise(
    at: Callable[[np.ndarray], _Point], params: np.ndarray, most: int, point: _Point | None = None
) -> tuple[np.ndarray, _Point, bool]:
    """From a start, whose `point` may be known. Also returns whether it converged."""
    point = point or at(params)
    for _ in range(most):
        step = np.linalg.solve(point.information, point.score)
        if not np.isfinite(step).all():
            break
        if point.is_negligible(step):
            return params + step, point, bool(np.abs(step).max() < _LONG_STEP)
        slack = 1e-12 * abs(point.log_likelihood)
        for _ in range(60):
            if (new := at(params + step)).log_likelihood >= point.log_likelihood - slack:
                break
            step = step / 2
        else:
            break
        if new.has_levelled_off(point) and np.abs(step).max() > _LONG_STEP:
            return params + step, new, False
        params, point = params + step, new
    return params, point, False


def central_differences(
    function: Callable[[np.ndarray], np.ndarray | float], at: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The slopes, with the parameters along the first axis."""
    return np.array(
        [(function(at + move) - function(at - move)) / (2 * move.sum()) for move in np.diag(steps)]
    )
