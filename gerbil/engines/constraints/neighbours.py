"""The imputed columns that lean on a rule's cells, and so are drawn again with them."""

from collections.abc import Iterable

import numpy as np

from gerbil.engines.donors.pool import DonorPool
from gerbil.plan import Variable

_SAMPLE, _FEWEST_ROWS = 2000, 100
_LEAST_LINK, _MOST_NEIGHBOURS = 0.1, 8
_REMAINDER, _MOST_SWEEPS = 0.05, 4


class Neighbours:
    """Among `free`, by their correlations in the observed cells given the complete columns."""

    def __init__(self, pool: DonorPool, free: list[Variable]) -> None:
        self._pool, self._free, plan = pool, free, pool.plan
        rows = slice(None, None, -(-plan.n // _SAMPLE))
        terms = pool.matrix({v.index: v.observed[rows] for v in plan.variables}).astype(float)
        given = np.isin(pool.owners, [-1, *(v.index for v in plan.covariates)]) & ~pool.curves
        basis = terms[:, given if 10 * given.sum() < len(terms) else [0]]
        self._seen = np.ones(terms.shape, np.float32)
        for variable in plan.sequence:
            own, seen = pool.terms[variable.index].columns, ~np.isnan(variable.observed[rows])
            terms[:, own] -= basis @ np.linalg.lstsq(basis[seen], terms[seen, own], rcond=None)[0]
            self._seen[:, own] = seen[:, None]
        terms *= self._seen
        self._terms = terms / np.sqrt((terms**2).sum(axis=0) / self._seen.sum(axis=0).clip(1)).clip(
            1e-9
        )

    def of(self, columns: Iterable[Variable]) -> tuple[list[Variable], int]:
        """The closest, and the sweeps after which little remains of the old values."""
        pool = self._pool
        if pool.plan.n < _FEWEST_ROWS:  # too few to show a link
            return self._free, _MOST_SWEEPS
        own = np.isin(pool.owners, [v.index for v in columns]) & ~pool.curves
        pairs = (self._seen[:, own].T @ self._seen).clip(_FEWEST_ROWS / 2)
        links = np.abs(self._terms[:, own].T @ self._terms / pairs).max(axis=0) * ~pool.curves
        strength = {v: links[pool.terms[v.index].columns].max() for v in self._free}
        closest = sorted(self._free, key=strength.__getitem__, reverse=True)[:_MOST_NEIGHBOURS]
        closest = [v for v in closest if strength[v] > _LEAST_LINK]
        # A sweep keeps about the share of variance that the blank neighbours explain.
        kept = sum(strength[v] ** 2 * v.missing_share for v in closest)
        kept = max([kept, *(strength[v] ** 2 / 2 for v in closest)])
        sweeps = np.log(_REMAINDER) / np.log(np.clip(kept, 1e-9, 0.9))
        return closest, min(int(np.ceil(sweeps)), _MOST_SWEEPS)
