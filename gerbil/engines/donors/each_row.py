"""Donors for new rows, each of which has its own random numbers.

The models are fitted once, and a row picks among its nearest donors, whatever the other rows are.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import spatial

from gerbil.compute.noise import RowNoise
from gerbil.engines.donors.filling import MENDING_SWEEPS
from gerbil.engines.donors.matching import TIE_BREAK, beyond_donors, cell_size
from gerbil.engines.donors.pool import DonorPool, Target
from gerbil.engines.donors.sweeper import fit_target
from gerbil.plan import Plan, Table
from gerbil.plan.analysis.design import Design
from gerbil.plan.completion import filled_table

_FRESH_SWEEPS = 10  # of rows that start from any donor


@dataclass
class _DonorTree:
    target: Target
    coefficients: np.ndarray
    outcomes: np.ndarray  # of the donors
    tree: spatial.KDTree  # of the donors' predictions, and a random number that breaks their ties


class RowwiseDonors:
    def __init__(
        self, plan: Plan, draws: Table, as_printed: bool = False, design: Design | None = None
    ) -> None:
        """From the old rows' plan, and one of their imputations."""
        self._plan, self._draws, self._as_printed = plan, draws, as_printed
        self._design = design
        self._donors: dict[int, _DonorTree] = {}

    @cached_property
    def _pool(self) -> DonorPool:
        return DonorPool(self._plan, self._as_printed, self._design)

    @cached_property
    def _terms(self) -> np.ndarray:
        return self._matrix(self._plan, self._draws)

    def _matrix(self, plan: Plan, draws: Table) -> np.ndarray:
        table = filled_table(plan, draws)
        asked = {v.index: np.where(v.skipped, np.nan, table[v.index]) for v in plan.variables}
        return self._pool.matrix(asked).astype(float)

    def _donors_of(self, index: int) -> _DonorTree:
        if index not in self._donors:
            (target,) = self._pool.prepare([self._plan.variables[index]])
            seen = self._terms[np.ix_(target.seen, np.r_[target.predictors, target.terms.columns])]
            coefficients = fit_target(self._pool, target, seen.T @ seen).coefficients
            ties = TIE_BREAK * np.random.default_rng(index).random(len(target.donors))
            tree = spatial.KDTree(np.c_[self._terms[target.donors] @ coefficients, ties])
            outcomes = self._terms[target.donors, target.terms.columns] @ target.contrasts
            self._donors[index] = _DonorTree(target, coefficients, outcomes, tree)
        return self._donors[index]

    def fill(self, new: Plan, draws: Table, columns: Collection[int], noise: RowNoise) -> Table:
        """With the `columns` from donors. Without `draws`, every column starts from any donor."""
        incomplete = [v for v in new.at(sorted(columns)) if v.modelled and len(v.targets)]
        if not incomplete:
            return draws
        sweeps, given, draws = MENDING_SWEEPS if draws else _FRESH_SWEEPS, draws, dict(draws)
        for v in (v for v in incomplete if v.index not in draws):
            target = self._donors_of(v.index).target
            places = (noise.uniform(v.targets, v.index) * len(target.donors)).astype(int)
            draws[v.index] = target.terms.variable.observed[target.donors[places]]
        terms = self._matrix(new, draws)
        for sweep in range(sweeps):
            for v in incomplete:
                donors, part = self._donors_of(v.index), noise.part(v.index, sweep)
                model = given.get(v.index)
                draws[v.index] = _donated(donors, terms[v.targets], part, v.targets, model)
                block = donors.target.terms
                terms[v.targets, block.columns] = block.of(draws[v.index])
        return draws


def _donated(
    donors: _DonorTree,
    terms: np.ndarray,
    noise: RowNoise,
    rows: np.ndarray,
    model: np.ndarray | None,
) -> np.ndarray:
    """Rows beyond the donors keep the `model`'s draws, if there are any."""
    target, yhat_mis = donors.target, terms @ donors.coefficients
    count = min(cell_size(len(target.donors)), len(target.donors))
    points = np.c_[yhat_mis, TIE_BREAK * noise.uniform(rows, 0)]
    nearest = donors.tree.query(points, count)[1].reshape(len(rows), count)
    places = nearest[np.arange(len(rows)), (noise.uniform(rows, 1) * count).astype(int)]
    values = target.terms.variable.observed[target.donors[places]]
    if target.residuals:
        return target.terms.shifted(values, yhat_mis[:, 0] - donors.tree.data[places, 0])
    if model is None:
        return values
    far = beyond_donors(donors.tree.data[:, :-1], yhat_mis, places, donors.outcomes)
    return np.where(far, model, values)
