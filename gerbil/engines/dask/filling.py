"""One partition's imputed cells, from each imputation's parameters.

Given those, rows are independent. So the cells are a pure function of the partition and a seed, and
Dask can make any of them again.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gerbil.engines.constraints.sampler import ConstraintSampler
from gerbil.engines.donors.filling import mend
from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.fits import LatentFit
from gerbil.engines.latent.posterior import conditional_of
from gerbil.engines.latent.running.conditional import imputations_in_turn
from gerbil.plan import Plan, Table, Variable
from gerbil.plan.completion import complete
from gerbil.plan.constraints.working import Working
from gerbil.plan.rows.sampled import plan_of_partition

FEWEST_DONORS = 100  # as the check of fit needs


def working_of(brief: Working, rows: pd.DataFrame) -> Working:
    return Working.of(plan_of_partition(brief.whole, rows), brief)


def lacks_donors(variable: Variable) -> bool:
    donors = (variable.observed >= variable.low) & (variable.observed <= variable.high)
    return bool(len(variable.targets) and np.count_nonzero(donors) < FEWEST_DONORS)


@dataclass(frozen=True)
class Filler:
    brief: Working
    fit: LatentFit | None  # None where no column needs a model
    dtype: type = float
    pool: DonorPool | None = None  # with the sample's choices
    restarted: Collection[int] = ()

    def fill(self, rows: pd.DataFrame, m: int, rng: np.random.Generator) -> tuple[list[Table], int]:
        """Each imputation's cells, and the most rows in which any broke a constraint."""
        working = working_of(self.brief, rows)
        plan, constraint_sampler = working.plan, None
        pool = self.pool and self.pool.for_rows(plan)
        if working.whole.constraints:
            constraint_sampler = ConstraintSampler(working, plan, True, pool=pool)
        tables, failed = [], 0
        for draws in self._draws(plan, pool, rng) if plan.imputed else [Table()] * m:
            cells = complete(plan, draws)
            cells, broken = (
                constraint_sampler.keep(cells, rng) if constraint_sampler else (cells, 0)
            )
            tables.append(cells)
            failed = max(failed, broken)
        return tables, failed

    def _draws(
        self, plan: Plan, pool: DonorPool | None, rng: np.random.Generator
    ) -> Iterator[Table]:
        assert self.fit is not None
        model = self.fit.model
        conditionals = (
            conditional_of(model, plan, plan, draw, rng, False, self.dtype)
            for draw in self.fit.parameters
        )
        able = [k for k in model.mended if not (model.draws(k) and lacks_donors(plan.variables[k]))]
        for imputation in imputations_in_turn(conditionals, rng):
            fresh = {k for k in self.restarted if k in able}
            draws = {k: cells for k, cells in imputation.values.items() if k not in fresh}
            if pool is not None and any(len(v.targets) for v in plan.at(able)):
                rates = imputation.parameters.levels[0].blank_rates
                draws = mend(pool, plan, draws, able, rates, rng)
            yield draws
