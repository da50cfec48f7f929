"""The imputed columns that are correlated with a rule's, and so are drawn again with them."""

from collections.abc import Iterable

import numpy as np

from gerbil.engines.donors.pool import DonorPool
from gerbil.plan import Variable
from gerbil.plan.thresholds import SCREENED_ROWS, stride

_FEWEST_ROWS = 100  # these give a correlation a standard error of 0.1
_LEAST_CORRELATION = 0.1  # a weaker one explains under 1% of the variance
_MOST_NEIGHBOURS, _MOST_SWEEPS = 8, 4  # these bound the cost
_REMAINDER = 0.05  # the share of the old values' effect that may remain


class Neighbours:
    """By their correlations in the observed cells given the complete columns."""

    def __init__(self, pool: DonorPool) -> None:
        self._pool, plan = pool, pool.plan
        rows = slice(None, None, stride(plan.n, SCREENED_ROWS))
        terms = pool.matrix({v.index: v.observed[rows] for v in plan.variables}).astype(float)
        given = np.isin(pool.owners, [-1, *(v.index for v in plan.covariates)]) & ~pool.curves
        basis = terms[:, given if 10 * given.sum() < len(terms) else [0]]
        self._seen = np.ones(terms.shape, np.float32)
        for variable in plan.sequence:
            span, seen = pool.terms[variable.index].columns, ~np.isnan(variable.observed[rows])
            terms[:, span] -= basis @ np.linalg.lstsq(basis[seen], terms[seen, span], rcond=None)[0]
            self._seen[:, span] = seen[:, None]
        terms *= self._seen
        sd = np.sqrt((terms**2).sum(axis=0) / self._seen.sum(axis=0).clip(1))
        self._terms = terms / sd.clip(1e-9)

    def of(self, columns: Iterable[Variable], free: list[Variable]) -> tuple[list[Variable], int]:
        """The closest among `free`, and the sweeps after which little remains of the old values."""
        pool = self._pool
        if pool.plan.n < _FEWEST_ROWS:
            return free, _MOST_SWEEPS
        chosen = np.isin(pool.owners, [v.index for v in columns]) & ~pool.curves
        pairs = (self._seen[:, chosen].T @ self._seen).clip(_FEWEST_ROWS / 2)
        r = np.abs(self._terms[:, chosen].T @ self._terms / pairs).max(axis=0) * ~pool.curves
        strength = {v: r[pool.terms[v.index].columns].max() for v in free}
        closest = sorted(free, key=strength.__getitem__, reverse=True)[:_MOST_NEIGHBOURS]
        closest = [v for v in closest if strength[v] > _LEAST_CORRELATION]
        # A sweep keeps about the share of variance that the blank neighbours explain.
        kept = sum(strength[v] ** 2 * v.missing_share for v in closest)
        kept = max([kept, *(strength[v] ** 2 / 2 for v in closest)])
        sweeps = np.log(_REMAINDER) / np.log(np.clip(kept, 1e-9, 0.9))
        return closest, min(int(np.ceil(sweeps)), _MOST_SWEEPS)
