"""One partition's imputed cells, from each imputation's parameters.

Given those, rows are independent. So the cells are a pure function of the partition and a seed, and
Dask can make any of them again.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gerbil.engines.constraints.keeper import Keeper
from gerbil.engines.donors.filling import mend
from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.latent.conditional import draws_in_turn, fixed_model
from gerbil.engines.latent.decoding import decode
from gerbil.engines.latent.structure import Parameters, Structure
from gerbil.plan import Plan, Table, Variable
from gerbil.plan.completion import complete
from gerbil.plan.constraints.working import Working
from gerbil.plan.rows.sampled import plan_of_partition

FEWEST_DONORS = 100


def working_of(brief: Working, rows: pd.DataFrame) -> Working:
    return Working.of(plan_of_partition(brief.whole, rows), brief)


def lacks_donors(variable: Variable) -> bool:
    donors = (variable.observed >= variable.low) & (variable.observed <= variable.high)
    return bool(len(variable.targets) and np.count_nonzero(donors) < FEWEST_DONORS)


@dataclass(frozen=True)
class Filler:
    brief: Working
    structure: Structure | None  # None where no column needs a model
    dtype: type
    parameters: list[Parameters]
    pool: DonorPool | None  # with the sample's choices
    mended: list[int]
    handed_over: list[int]

    def fill(self, rows: pd.DataFrame, m: int, rng: np.random.Generator) -> tuple[list[Table], int]:
        """Each imputation's cells, and the most rows in which any broke a constraint."""
        working = working_of(self.brief, rows)
        plan, keeper = working.plan, None
        pool = self.pool and self.pool.for_rows(plan)
        if working.whole.constraints:
            keeper = Keeper(working, plan, True, pool)
        tables, failed = [], 0
        for draws in self._draws(plan, pool, rng) if plan.imputed else [Table()] * m:
            cells = complete(plan, draws)
            cells, own = keeper.keep(cells, rng) if keeper else (cells, 0)
            tables.append(cells)
            failed = max(failed, own)
        return tables, failed

    def _draws(
        self, plan: Plan, pool: DonorPool | None, rng: np.random.Generator
    ) -> Iterator[Table]:
        structure = self.structure
        assert structure is not None
        models = (fixed_model(plan, structure, own, False, self.dtype) for own in self.parameters)
        able = [
            i for i in self.mended if i in self.handed_over or not lacks_donors(plan.variables[i])
        ]
        for model, draw in draws_in_turn(models, rng):
            draws = decode(model, draw, rng)
            draws = {i: own for i, own in draws.items() if len(own) and i not in self.handed_over}
            if pool is not None and any(len(v.targets) for v in plan.at(able)):
                draws = mend(pool, plan, draws, able, draw.parameters.blank_rates, rng)
            yield draws
