"""The mode and curvature of an outcome's posterior, which shape its Hamiltonian proposals."""

import numpy as np
from scipy import linalg

from gerbil._ext.inputs import OutcomePrior, OutcomeState
from gerbil._ext.outcome import Outcome

_DIFFERENCE = 1e-3  # of a standardised slope: large beside the rounding of single precision


def fit_curvature(
    outcome: Outcome, state: OutcomeState, prior: OutcomePrior, free: np.ndarray, steps: int
) -> None:
    """Take some steps toward the mode, and set `state.root` so that root' root = -H^-1 there."""
    theta = state.theta

    def gradient_beside(k: int) -> np.ndarray:
        old, theta[k] = theta[k], theta[k] + _DIFFERENCE
        gradient, theta[k] = outcome.evaluate()[1], old
        return gradient

    for step in range(steps + 1):
        height, gradient = outcome.evaluate()
        beside = np.array([*map(gradient_beside, np.flatnonzero(free).tolist())])
        curvature = (gradient - beside)[:, free]
        curvature = (curvature + curvature.T) / (2 * _DIFFERENCE)
        # A Cauchy prior's log density is convex in its tails.
        scales = np.where(prior.cauchy > 0, prior.cauchy, np.inf)[free]
        values, axes = linalg.eigh(np.nan_to_num(curvature) + np.diag(0.3 / scales**2))
        state.root[:, free] = (axes / np.sqrt(values.clip(1e-3))).T
        start, direction = theta.copy(), state.root.T @ (state.root @ gradient)
        for share in (1, 0.3, 0.1, 0.01, 0) if step < steps else ():
            theta[:] = start + share * direction
            if outcome.evaluate()[0] > height:
                break
