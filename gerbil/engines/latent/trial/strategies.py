"""How far each reference-based strategy moves a draw that was made under missing at random.

From Carpenter, Roger and Kenward (2013). `means` and `gap` are [visit, subject]: the means of the
subjects' own arms, and the reference's less those. Each attended the first `d` visits or the last
of them, and the result is for the later visits.
"""

from collections.abc import Callable

import numpy as np

Strategy = Callable[[np.ndarray, np.ndarray, np.ndarray, int], np.ndarray]


def jump_to_reference(
    means: np.ndarray, gap: np.ndarray, covariance: np.ndarray, d: int
) -> np.ndarray:
    return gap[d:]


def copy_increments(
    means: np.ndarray, gap: np.ndarray, covariance: np.ndarray, d: int
) -> np.ndarray:
    return gap[d:] - (gap[d - 1] if d else 0)


def copy_reference(
    means: np.ndarray, gap: np.ndarray, covariance: np.ndarray, d: int
) -> np.ndarray:
    return gap[d:] - covariance[d:, :d] @ np.linalg.solve(covariance[:d, :d], gap[:d])


def carry_last_mean(
    means: np.ndarray, gap: np.ndarray, covariance: np.ndarray, d: int
) -> np.ndarray:
    """One who attended no visit keeps the first one's mean."""
    return means[max(d - 1, 0)] - means[d:]


MOVES: dict[str, Strategy] = {
    "j2r": jump_to_reference,
    "cir": copy_increments,
    "cr": copy_reference,
    "lmcf": carry_last_mean,
}
