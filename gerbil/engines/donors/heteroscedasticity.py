"""Heteroscedasticity: how the scale of a column's residuals differs between clusters."""

import numpy as np
from scipy import special


class ClusterScales:
    """A residual's absolute value is gamma about its cluster's scale, which is inverse gamma.

    The two shapes come from an analysis of variance, so heavy tails alone show no difference.
    """

    def __init__(self, residuals: np.ndarray, codes: np.ndarray, count: int) -> None:
        sizes = np.abs(residuals) / max(np.abs(residuals).mean(), 1e-300)
        # The last cluster is empty, and stands for any new one.
        self._rows = np.bincount(codes, minlength=count + 1)
        self._sums = np.bincount(codes, sizes, count + 1)
        rows, n = self._rows[self._rows > 0], len(sizes)
        squares = rows @ (self._sums[self._rows > 0] / rows - 1) ** 2
        self.p_value, self._between, self._within = 1.0, 0.0, 1.0
        if 1 < len(rows) < n and (within := (n * sizes.var() - squares) / (n - len(rows))) > 0:
            excess = squares - (len(rows) - 1) * within
            self._between = max(excess / (n - rows @ rows / n), 0.0)
            self._within = within / (1 + self._between)
            ratio = squares / (len(rows) - 1) / within
            self.p_value = float(special.fdtrc(len(rows) - 1, n - len(rows), ratio))  # Levene

    def draw(self, clusters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The given clusters' scales, which average 1."""
        if not self._between:
            return np.ones(len(clusters))
        shape = 2 + 1 / self._between
        rates = shape - 1 + self._sums[clusters] / self._within
        return rates / rng.gamma(shape + self._rows[clusters] / self._within)
