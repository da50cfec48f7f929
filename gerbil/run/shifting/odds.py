"""Each imputed level as a point on a logistic scale, where adding log(r) multiplies the odds by r.

The engines keep no chances for single cells, so each completed table gives its own, by a cumulative
logistic regression on the other columns. A cell's point is uniform over its own level's share.
"""

from functools import cached_property

import numpy as np
from scipy import special

from gerbil.compute.newton import Point, maximise
from gerbil.engines.donors.nonlinearity import least_squares
from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.donors.sweeper import FilledRows
from gerbil.inference.models.canonical import logit_rows
from gerbil.plan import Variable
from gerbil.run.cells import ImputedCells
from gerbil.run.record import Record

_RIDGE = 0.05  # keeps the fit finite where a level is absent, or is predicted perfectly


class LatentOdds:
    def __init__(
        self, record: Record, cells: ImputedCells, variable: Variable, levels: np.ndarray
    ) -> None:
        self._record, self._cells, self._variable, self._levels = record, cells, variable, levels

    def places(self, values: np.ndarray) -> np.ndarray:
        order = np.argsort(self._levels)
        return np.where(np.isnan(values), np.nan, np.interp(values, self._levels[order], order))

    @cached_property
    def _pool(self) -> DonorPool:
        return DonorPool(self._record.drawer(self._cells, 0).old.plan)

    def of(self, imputation: int, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each target's point, and as [cut, target] the points at which it would change level."""
        pool, draws = self._pool, self._record.drawer(self._cells, imputation).old_draws
        variable = pool.plan.variables[self._variable.index]
        (target,), filled = pool.prepare([variable]), FilledRows(pool, pool.plan, draws)
        values, imputed = variable.observed.copy(), np.zeros(pool.plan.n)
        values[variable.targets], imputed[variable.targets] = draws[variable.index], 1
        places, rows = self.places(values), ~np.isnan(values)
        columns = target.predictors[~pool.curves[target.predictors]]
        design = filled.terms[:, columns].astype(float)
        index = design @ least_squares(design[rows], places[rows])
        # The imputed cells have their own intercept, which carries this imputation's draw of it.
        features = np.array([(index - index[rows].mean()) / (index[rows].std() + 1e-9), imputed])
        cuts, slopes = _cumulative_logit(places[rows], features[:, rows], len(self._levels) - 1)
        cuts = np.sort(cuts)[:, None] - slopes @ features[:, variable.targets]
        edges = np.vstack([0 * uniforms, special.expit(cuts), 0 * uniforms + 1])
        level, each = np.nan_to_num(places[variable.targets]).astype(int), np.arange(len(uniforms))
        return special.logit(
            edges[level, each] + uniforms * (edges[level + 1, each] - edges[level, each])
        ), cuts


def _cumulative_logit(places: np.ndarray, features: np.ndarray, count: int) -> list[np.ndarray]:
    """The cut points and slopes of one logistic regression of every "is above this level"."""
    above = places > np.arange(count)[:, None]

    def at(theta: np.ndarray) -> Point:
        index = theta[count:] @ features - theta[:count, None]
        values, residuals, weights = logit_rows(index, above)
        score = np.r_[-residuals.sum(axis=1), features @ residuals.sum(axis=0)]
        cross = -weights @ features.T
        of_features = (features * weights.sum(axis=0)) @ features.T
        information = np.block([[np.diag(weights.sum(axis=1)), cross], [cross.T, of_features]])
        return Point(values.sum(), score, information).penalised(theta, _RIDGE)

    return np.split(maximise(at, np.zeros(count + len(features)), 30)[0], [count])
