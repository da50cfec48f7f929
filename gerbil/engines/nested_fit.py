"""What a run on clustered rows keeps of its model, to impute other rows."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from gerbil.engines.donors.filling import donate, mend
from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.interface import RowFiller
from gerbil.engines.latent.conditional import fixed_draws, mixing_time
from gerbil.engines.latent.model import Model
from gerbil.engines.latent.nested_decoding import NestedDecoder
from gerbil.engines.latent.nested_model import fixed_nested_model
from gerbil.engines.latent.structure import Parameters, Structure
from gerbil.engines.latent.tiers import Tier, tiers_like
from gerbil.errors import GerbilError
from gerbil.plan import EFFECTS, Plan, Table
from gerbil.plan.clusters.grouping import effect_owners
from gerbil.plan.completion import complete, without_effects
from gerbil.plan.rows.other_rows import with_known, with_old_rows


@dataclass
class NestedFit:
    """With no structures, it is that of a table that had no missing cell."""

    structures: dict[int, Structure]  # by the depth of their tier
    parameters: list[list[Parameters]]  # of each imputation and tier
    effects: list[np.ndarray]  # of each imputation, if any incomplete column varies by row
    mended: list[int]

    scans: ClassVar[int] = 25  # for the effects to forget their start

    def context(self, imputation: int) -> Table:
        return {EFFECTS: self.effects[imputation]} if self.effects else {}

    def draw_rows(
        self, old: Plan, old_draws: Table, new: Plan, imputation: int, rng: np.random.Generator
    ) -> Table:
        covariates = [v for v in new.imputed if self._is_covariate(v.index)]
        if covariates:  # the model conditions on these, so it has no law for them
            donated = donate(DonorPool(old), without_effects(old_draws), new, {}, rng)
            new = with_known(new, donated, [v.index for v in covariates])
        if not self.structures:
            return complete(new, {})
        draws = self._draw_latent(old, old_draws, new, imputation, rng)
        if self.mended:
            rates = self.parameters[imputation][0].blank_rates
            draws = mend(self._pool(old), new, draws, self.mended, rates, rng, old_draws)
        return complete(new, draws)

    def _is_covariate(self, index: int) -> bool:
        return all(index not in own.encodings for own in self.structures.values())

    def _pool(self, old: Plan) -> DonorPool:
        return DonorPool(old)

    def _fixed(
        self, old: Plan, rows: Plan, imputation: int, rng: np.random.Generator
    ) -> tuple[Plan, list[Tier], Model]:
        """The plan that is sampled, its tiers, and their model in one imputation."""
        tiers = tiers_like(rows, old, self.structures, rng)
        return rows, tiers, fixed_nested_model(tiers, self.parameters[imputation])

    def _draw_latent(
        self, old: Plan, old_draws: Table, new: Plan, imputation: int, rng: np.random.Generator
    ) -> Table:
        """Old rows of the same clusters are drawn too, since they tell of their effects."""
        shared_columns = [v.index for v in old.imputed if v.depth]
        rows = (
            with_old_rows(new, with_known(old, old_draws, shared_columns)) if old.clusters else new
        )
        both, tiers, model = self._fixed(old, rows, imputation, rng)
        seed = np.random.SeedSequence(rng.integers(2**63))
        (draw,) = fixed_draws((model, mixing_time(model) + self.scans), (seed, 1))
        values = NestedDecoder(both, tiers, effect_owners(old))(model, draw, rng).values
        draws = {
            v.index: values[v.index][: len(v.targets)] for v in new.imputed if v.index in values
        }
        if EFFECTS in values:
            draws[EFFECTS] = values[EFFECTS][: len(new.clusters[0])]
        return draws

    def row_filler(self, old: Plan, old_draws: Table) -> RowFiller:
        raise GerbilError("A row's draw depends on the others in its cluster. Use transform.")

    def joined(self, other: Self) -> Self:
        parameters, effects = self.parameters + other.parameters, self.effects + other.effects
        return replace(self, parameters=parameters, effects=effects)
