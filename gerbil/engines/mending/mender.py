"""The donors' part in a run: they finish the model's mended columns."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from gerbil.compute.runner import Runner
from gerbil.engines.donors.filling import mend
from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.latent.model.description import Model
from gerbil.engines.latent.running.decoding import Imputation
from gerbil.engines.latent.running.finishing import complete_all
from gerbil.engines.mending.parts import count_parts, mend_in_parts
from gerbil.plan import Table


@dataclass
class Mender:
    pool: DonorPool
    columns: list[int]

    def __call__(self, imputation: Imputation, rng: np.random.Generator) -> Table:
        rates = imputation.parameters.levels[0].blank_rates
        return mend(self.pool, self.pool.plan, imputation.values, self.columns, rates, rng)


def mend_all(
    pool: DonorPool,
    model: Model,
    imputations: list[Imputation],
    restarted: Collection[int],
    seed: np.random.SeedSequence,
    runner: Runner,
) -> list[Table]:
    """Mend and complete the imputations, which empties their list.

    The `restarted` variables' draws are not used as the donors' start.
    """
    plan, columns = pool.plan, list(model.mended)
    pool.narrow_to(pool.prepare(plan.at(columns), mending=True))
    pool.rest()
    for values in (imputation.values for imputation in imputations):
        for index in (k for k in columns if k in restarted or not model.draws(k)):
            values.pop(index, None)
    if count_parts(plan, columns) == 1:
        return complete_all(plan, imputations, seed, runner, Mender(pool, columns))
    starts = [(each.values, each.parameters.levels[0].blank_rates) for each in imputations]
    mend_in_parts(pool, columns, starts, seed, runner)
    return complete_all(plan, imputations, seed, runner)
