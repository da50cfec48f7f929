"""What each engine keeps of its model, to impute other rows."""

import functools
from dataclasses import dataclass, field

import numpy as np

from gerbil.compute.noise import RowNoise
from gerbil.engines.donors.each_row import RowwiseDonors
from gerbil.engines.donors.filling import donate, mend
from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.interface import RowFiller
from gerbil.engines.latent.conditional import fixed_draws, fixed_model, mixing_time
from gerbil.engines.latent.decoding import decode
from gerbil.engines.latent.each_row import draw_each
from gerbil.engines.latent.structure import Parameters, Structure
from gerbil.plan import Plan, Table
from gerbil.plan.completion import complete
from gerbil.plan.rows.other_rows import with_known


@dataclass
class LatentFit:
    structure: Structure
    parameters: list[Parameters]  # of each imputation
    mended: list[int] = field(default_factory=list)  # variables that are finished with donors

    def draw_latent(self, plan: Plan, imputation: int, rng: np.random.Generator) -> Table:
        """From the latent model alone, for rows that know every covariate."""
        model = fixed_model(plan, self.structure, self.parameters[imputation], new=True)
        seed = np.random.SeedSequence(rng.integers(2**63))
        return decode(model, fixed_draws((model, mixing_time(model)), (seed, 1))[0], rng)

    def context(self, imputation: int) -> Table:
        return {}

    def draw_rows(
        self, old: Plan, old_draws: Table, new: Plan, imputation: int, rng: np.random.Generator
    ) -> Table:
        rates = self.parameters[imputation].blank_rates
        covariates = [index for index in self.structure.bases if len(new.variables[index].targets)]
        pool = DonorPool(old) if covariates or self.mended else None
        if pool and covariates:  # the model conditions on these, so it has no law for them
            new = with_known(new, donate(pool, old_draws, new, rates, rng), covariates)
        draws = {i: d for i, d in self.draw_latent(new, imputation, rng).items() if len(d)}
        if pool and self.mended:
            draws = mend(pool, new, draws, self.mended, rates, rng, old_draws)
        return complete(new, draws)

    def row_filler(self, old: Plan, old_draws: Table) -> RowFiller:
        return functools.partial(self._draw_each, RowwiseDonors(old, old_draws))

    def _draw_each(self, donors: RowwiseDonors, new: Plan, noise: RowNoise) -> Table:
        given = [index for index in self.structure.bases if len(new.variables[index].targets)]
        donated = donors.fill(new, {}, range(len(new.variables)) if given else (), noise.part(0))
        known = with_known(new, donated, given) if given else new
        draws = draw_each(known, self.structure, self.parameters[0], noise.part(1))
        draws |= {index: donated[index] for index in given if index in donated}
        return donors.fill(new, draws, self.mended, noise.part(2))

    def joined(self, other: "LatentFit") -> "LatentFit":
        return LatentFit(self.structure, self.parameters + other.parameters, self.mended)


@dataclass
class DonorFit:
    """The hot deck's model is its donors, so only its options need keeping."""

    groups: int | None
    bootstrap: bool
    as_printed: bool
    rates: list[dict[str, float]]  # see plan.evidence

    def context(self, imputation: int) -> Table:
        return {}

    def draw_rows(
        self, old: Plan, old_draws: Table, new: Plan, imputation: int, rng: np.random.Generator
    ) -> Table:
        pool, rates = DonorPool(old, self.as_printed), self.rates[imputation]
        return complete(new, donate(pool, old_draws, new, rates, rng, self.groups, self.bootstrap))

    def row_filler(self, old: Plan, old_draws: Table) -> RowFiller:
        return functools.partial(self._draw_each, RowwiseDonors(old, old_draws, self.as_printed))

    def _draw_each(self, donors: RowwiseDonors, new: Plan, noise: RowNoise) -> Table:
        return donors.fill(new, {}, range(len(new.variables)), noise)

    def joined(self, other: "DonorFit") -> "DonorFit":
        return DonorFit(self.groups, self.bootstrap, self.as_printed, self.rates + other.rates)
