"""The linear mixed model's likelihood, from each cluster's cross-products.

The random effects of a level have covariance scale * L L', with L lower triangular. The deviance is
smooth and even in L, so a variance of zero is an ordinary point and needs no constraint.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from gerbil.compute.newton import central_differences
from gerbil.inference.survey.samples import sums_by

_STEP = 1e-3  # relative to a parameter's size: long, since second differences lose digits
_lower = functools.cache(np.tril_indices)


@dataclass(frozen=True)
class RandomEffects:
    groups: np.ndarray  # each row's cluster, numbered from 0
    effects: np.ndarray  # the terms whose coefficients vary between clusters


@dataclass(frozen=True)
class Solution:
    params: np.ndarray
    cov: np.ndarray
    df: np.ndarray
    covariances: list[np.ndarray]  # of each level's effects
    scale: float
    converged: bool
    variance_cov: np.ndarray  # of those matrices' lower triangles, and then of the scale
    log_likelihood: float


class VarianceComponents:
    """Nested `levels` come innermost first."""

    def __init__(
        self, outcome: np.ndarray, terms: np.ndarray, levels: Sequence[RandomEffects], reml: bool
    ) -> None:
        # What least squares explains is taken out first, so that the cross-products do not cancel.
        # Any start would give the same fit, so the normal equations are exact enough.
        self._start = np.linalg.lstsq(terms.T @ terms, outcome @ terms, rcond=None)[0]
        residuals = outcome - terms @ self._start
        columns = np.column_stack([*(v.effects for v in levels), terms, residuals])
        self._gram, self._reml = columns.T @ columns, reml
        self._free = len(outcome) - terms.shape[1] * reml
        self._widths = [level.effects.shape[1] for level in levels]
        self._counts = [int(level.groups.max()) + 1 for level in levels]
        self._cross = [
            np.stack([sums_by(v.groups, count, columns * z[:, None]) for z in v.effects.T], axis=1)
            for v, count in zip(levels, self._counts, strict=True)
        ]
        firsts = [a_row_of_each(level.groups) for level in levels]
        self._within = [[outer.groups[rows] for outer in levels] for rows in firsts]

    def _factors(self, theta: np.ndarray) -> list[np.ndarray]:
        factors, used = [np.zeros((width, width)) for width in self._widths], 0
        for factor in factors:
            places = _lower(len(factor))
            factor[places], used = theta[used : used + len(places[0])], used + len(places[0])
        return factors

    def _reduced(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """log det V, and the Cholesky factor of [X y]' V^-1 [X y], for V of unit scale."""
        gram, cross, log_det = self._gram, list(self._cross), 0.0
        ends = np.cumsum([0, *self._widths])
        for k, factor in enumerate(self._factors(theta)):
            turned = factor.T @ cross[k]
            block = turned[..., ends[k] : ends[k + 1]]
            root = np.linalg.cholesky(block @ factor + np.eye(len(factor)))
            log_det += 2 * np.log(np.einsum("gii->gi", root)).sum()
            explained = np.linalg.inv(root) @ turned
            flat = explained.reshape(-1, len(gram))
            gram = gram - flat.T @ flat
            for outer in range(k + 1, len(cross)):
                products = explained[..., ends[outer] : ends[outer + 1]].swapaxes(1, 2) @ explained
                lost = sums_by(
                    self._within[k][outer], self._counts[outer], products.reshape(len(products), -1)
                )
                cross[outer] = cross[outer] - lost.reshape(cross[outer].shape)
        root = np.linalg.cholesky(gram[ends[-1] :, ends[-1] :])
        return log_det + 2 * np.log(root.diagonal()[:-1]).sum() * self._reml, root

    def _profiled(self, theta: np.ndarray) -> float:
        try:
            log_det, root = self._reduced(theta)
        except np.linalg.LinAlgError:
            return np.inf
        return log_det + 2 * self._free * np.log(root[-1, -1])

    def _deviance(self, point: np.ndarray) -> float:
        """Of theta followed by the log of the scale."""
        log_det, root = self._reduced(point[:-1])
        return log_det + root[-1, -1] ** 2 * np.exp(-point[-1]) + self._free * point[-1]

    def _fixed(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and their covariance if the variances were known."""
        root = self._reduced(point[:-1])[1]
        inverse = linalg.solve_triangular(root[:-1, :-1], np.eye(len(root) - 1), lower=True)
        return self._start + root[-1, :-1] @ inverse, np.exp(point[-1]) * inverse.T @ inverse

    def solve(self, back: np.ndarray, most: int) -> Solution:
        """The fit, for the coefficients that `back` makes of the terms'."""
        start = np.concatenate([np.eye(width)[np.tril_indices(width)] for width in self._widths])
        options = {"maxiter": most, "gtol": 1e-6}
        found = optimize.minimize(self._profiled, start, (), "BFGS", "3-point", options=options)
        point = np.r_[found.x, np.log(self._reduced(found.x)[1][-1, -1] ** 2 / self._free)]
        steps = _STEP * np.r_[np.maximum(np.abs(found.x), 0.1), 1]
        curvature = central_differences(
            lambda at: central_differences(self._deviance, at, steps), point, steps
        )
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        variance_cov = 2 * (axes[:, sizes > 1e-6] / sizes[sizes > 1e-6]) @ axes[:, sizes > 1e-6].T

        def reported(at: np.ndarray) -> np.ndarray:
            params, cov = self._fixed(at)
            return np.array([back @ params, np.einsum("ij,ij->i", back @ cov, back)])

        (params, variances), slopes = reported(point), central_differences(reported, point, steps)
        moves, swings = slopes[:, 0], slopes[:, 1]
        # The inverse of the observed information allows for how the variances move the estimates.
        cov = back @ self._fixed(point)[1] @ back.T + moves.T @ variance_cov @ moves
        # Satterthwaite's.
        df = 2 * variances**2 / np.einsum("ij,ij->j", swings, variance_cov @ swings)
        gradient, scale = np.r_[found.jac, 0], float(np.exp(point[-1]))
        converged = gradient @ variance_cov @ gradient < 1e-4 and sizes[0] > -0.1
        covariances = [scale * factor @ factor.T for factor in self._factors(found.x)]
        variance_cov = self._variance_cov(covariances, scale)
        value = -(found.fun + self._free * (1 + np.log(2 * np.pi / self._free))) / 2
        return Solution(params, cov, df, covariances, scale, bool(converged), variance_cov, value)

    def _variance_cov(self, covariances: list[np.ndarray], scale: float) -> np.ndarray:
        """The inverse of the expected information, which does not vanish at a variance of zero.

        V is linear in the variances, so the information is minus half the curvature of log det V.
        """
        point, steps, rows = [], [], self._free + 0.0
        for matrix, count in zip(covariances, self._counts, strict=True):
            sizes = _STEP * (matrix.diagonal() + scale * count / rows)
            lower = np.tril_indices(len(matrix))
            # So that every step leaves it positive definite.
            point += [*(matrix + 2.5 * len(matrix) * np.diag(sizes))[lower]]
            steps += [*np.sqrt(np.outer(sizes, sizes))[lower]]

        def log_det(at: np.ndarray) -> float:
            roots = (np.linalg.cholesky(matrix / at[-1]) for matrix in self._factors(at[:-1]))
            theta = np.concatenate([root[_lower(len(root))] for root in roots])
            return self._reduced(theta)[0] + self._free * np.log(at[-1])

        moves = np.r_[steps, _STEP * scale]
        curvature = central_differences(
            lambda at: central_differences(log_det, at, moves), np.r_[point, scale], moves
        )
        sizes = np.outer(moves, moves)
        return 2 * sizes * np.linalg.pinv(-sizes * (curvature + curvature.T) / 2, hermitian=True)


class RandomIntercept(VarianceComponents):
    """Clusters of one size have the same V, so a step costs only as much as there are sizes."""

    def __init__(
        self, outcome: np.ndarray, terms: np.ndarray, levels: Sequence[RandomEffects], reml: bool
    ) -> None:
        super().__init__(outcome, terms, levels, reml)
        sizes, sums = self._cross[0][:, 0, 0], self._cross[0][:, 0, 1:]
        self._sizes, self._repeats = np.unique(sizes, return_counts=True)
        alike = np.split(sums[np.argsort(sizes, kind="stable")], np.cumsum(self._repeats)[:-1])
        self._squares = np.array([(block.T @ block).ravel() for block in alike])

    def _reduced(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        ratio, gram = theta[0] ** 2, self._gram[1:, 1:]
        inflations = 1 + ratio * self._sizes
        root = np.linalg.cholesky(gram - (ratio / inflations @ self._squares).reshape(gram.shape))
        log_det = self._repeats @ np.log(inflations)
        return log_det + 2 * np.log(root.diagonal()[:-1]).sum() * self._reml, root


def a_row_of_each(groups: np.ndarray) -> np.ndarray:
    rows = np.empty(groups.max() + 1, np.intp)
    rows[groups] = np.arange(len(groups))
    return rows
