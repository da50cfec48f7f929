"""A generalised linear mixed model's likelihood, with each cluster's effects integrated out.

Row i of cluster g has the index x_i' beta + z_i' L u_g, where u_g ~ N(0, I) and L is lower
triangular. The parameters are beta and then L's entries. The likelihood is even in each column of
L, so a variance of zero is an ordinary point.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from gerbil.inference.models.canonical import logit_rows

POINTS = 25  # of the quadrature, which is then exact to more digits than are printed
_MOST_STEPS, _TOLERANCE = 100, 1e-9  # of the search for the modes
Rows = tuple[np.ndarray, ...]


@dataclass(frozen=True)
class Family:
    """Functions of the index and the outcome."""

    rows: Callable[[np.ndarray, np.ndarray], Rows]  # log likelihood, its slope, and its curvature
    weights: Callable[[np.ndarray], Rows]  # the expected curvature, and that one's slope


def _logit_weights(index: np.ndarray) -> Rows:
    chance = special.expit(index)
    return chance * (1 - chance), chance * (1 - chance) * (1 - 2 * chance)


def _mills(index: np.ndarray) -> np.ndarray:
    return np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))


def _probit_rows(index: np.ndarray, outcome: np.ndarray) -> Rows:
    sign = 2 * outcome - 1
    ratio = _mills(signed := sign * index)
    return special.log_ndtr(signed), sign * ratio, ratio * (ratio + signed)


def _probit_weights(index: np.ndarray) -> Rows:
    above, below = _mills(index), _mills(-index)
    return above * below, above * below * (below - above - 2 * index)


def _poisson_rows(index: np.ndarray, outcome: np.ndarray) -> Rows:
    """Less log y!."""
    mean = np.exp(index.clip(max=300))
    return outcome * index - mean, outcome - mean, mean


LOGIT, PROBIT = Family(logit_rows, _logit_weights), Family(_probit_rows, _probit_weights)
POISSON = Family(_poisson_rows, lambda index: (np.exp(index.clip(max=300)),) * 2)


@functools.cache
def _nodes() -> tuple[np.ndarray, np.ndarray]:
    """With the logs of weights that integrate over the line, and divide by sqrt(2 pi)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(POINTS)
    return nodes, np.log(weights / np.sqrt(2 * np.pi)) + nodes**2 / 2


class MarginalLikelihood:
    """By adaptive Gauss-Hermite quadrature for one effect, and otherwise by Laplace's method."""

    def __init__(
        self,
        family: Family,
        outcome: np.ndarray,
        terms: np.ndarray,
        offset: np.ndarray,
        effects: np.ndarray,
        groups: np.ndarray,
        laplace: bool,
    ) -> None:
        self._family, self._y, self._x, self._offset = family, outcome * 1.0, terms, offset
        self._z, self._groups, (n, self._q) = effects, groups, effects.shape
        self._sums = sparse.csr_array((np.ones(n), (groups, np.arange(n))))
        self._modes = np.zeros((self._sums.shape[0], self._q))
        self._laplace, self.lower = laplace or self._q > 1, np.tril_indices(self._q)

    def factor(self, params: np.ndarray) -> np.ndarray:
        factor = np.zeros((self._q, self._q))
        factor[self.lower] = params[self._x.shape[1] :]
        return factor

    def __call__(self, params: np.ndarray) -> tuple[float, np.ndarray]:
        """The log likelihood, and its gradient."""
        fixed = self._x @ params[: self._x.shape[1]] + self._offset
        loadings = self._z @ self.factor(params)
        try:
            self._find_modes(fixed, loadings)
            return (self._by_laplace if self._laplace else self._by_quadrature)(fixed, loadings)
        except np.linalg.LinAlgError:  # a step so long that some means overflow
            self._modes = np.zeros(self._modes.shape)
            return -np.inf, np.zeros(len(params))

    def _index(self, fixed: np.ndarray, loadings: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return fixed + np.einsum("ij,ij->i", loadings, modes[self._groups])

    def _covariances(self, loadings: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each cluster's inverse of I + A' W A."""
        products = (loadings * weights[:, None])[:, :, None] * loadings[:, None]
        blocks = (self._sums @ products.reshape(len(weights), -1)).reshape(-1, self._q, self._q)
        return 1 / (blocks + 1) if self._q == 1 else np.linalg.inv(blocks + np.eye(self._q))

    def _find_modes(self, fixed: np.ndarray, loadings: np.ndarray) -> None:
        """Newton's method from the last modes. Each cluster halves its own steps."""
        modes, steps = self._modes, np.zeros(self._modes.shape)
        heights = np.full(len(modes), -np.inf)
        for _ in range(_MOST_STEPS):
            trial = modes + steps
            values, slopes, curvatures = self._family.rows(
                self._index(fixed, loadings, trial), self._y
            )
            reached = self._sums @ values - (trial**2).sum(axis=1) / 2
            better = reached >= heights - 1e-10 * np.abs(heights)
            gradients = self._sums @ (loadings * slopes[:, None]) - trial
            newton = np.einsum("gij,gj->gi", self._covariances(loadings, curvatures), gradients)
            modes, heights = (
                np.where(better[:, None], trial, modes),
                np.where(better, reached, heights),
            )
            steps = np.where(better[:, None], newton, steps / 2)
            if np.abs(steps).max() < np.sqrt(_TOLERANCE):  # the next step's error is its square
                break
        self._modes = np.nan_to_num(modes + steps)

    def _by_quadrature(self, fixed: np.ndarray, loadings: np.ndarray) -> tuple[float, np.ndarray]:
        curvatures = self._family.rows(self._index(fixed, loadings, self._modes), self._y)[2]
        (nodes, log_weights), sd = _nodes(), np.sqrt(self._covariances(loadings, curvatures)[:, 0])
        points = self._modes + sd * nodes
        effects = points[self._groups]
        values, slopes, _ = self._family.rows(fixed[:, None] + loadings * effects, self._y[:, None])
        logs = self._sums @ values - points**2 / 2 + log_weights + np.log(sd)
        shares = np.exp(logs - (tops := logs.max(axis=1, keepdims=True)))
        totals = shares.sum(axis=1, keepdims=True)
        slopes = slopes * (shares / totals)[self._groups]
        on_factor = np.einsum("ij,ij->i", slopes, effects) @ self._z
        return float((tops + np.log(totals)).sum()), np.r_[slopes.sum(axis=1) @ self._x, on_factor]

    def _by_laplace(self, fixed: np.ndarray, loadings: np.ndarray) -> tuple[float, np.ndarray]:
        """sum of l_i - |u|^2 / 2 - log det(I + A' W A) / 2, with expected weights W as in lme4."""
        index, groups = self._index(fixed, loadings, self._modes), self._groups
        values, slopes, curvatures = self._family.rows(index, self._y)
        weights, swings = self._family.weights(index)
        covariances = self._covariances(loadings, weights)
        spread = np.einsum("ijk,ik->ij", covariances[groups], loadings)
        # The determinant's slope in each index, directly and then through the modes.
        direct = -swings * np.einsum("ij,ij->i", loadings, spread) / 2
        pulls = self._sums @ (loadings * direct[:, None])
        shifts = np.einsum("gij,gj->gi", self._covariances(loadings, curvatures), pulls)[groups]
        on_index = slopes + direct - curvatures * np.einsum("ij,ij->i", loadings, shifts)
        on_loadings = on_index[:, None] * self._modes[groups] + slopes[:, None] * shifts
        on_factor = self._z.T @ (on_loadings - weights[:, None] * spread)
        value = (
            values.sum() - (self._modes**2).sum() / 2 + np.linalg.slogdet(covariances)[1].sum() / 2
        )
        return float(value), np.r_[on_index @ self._x, on_factor[self.lower]]
