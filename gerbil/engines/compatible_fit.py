"""What a run with a declared analysis keeps of its model, to impute other rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.fits import DonorFit
from gerbil.engines.interface import RowFiller
from gerbil.engines.latent.analysed.core import Core
from gerbil.engines.latent.analysed.model import add_terms, join_analysis
from gerbil.engines.latent.analysed.risk import risk_of
from gerbil.engines.latent.model import Model
from gerbil.engines.latent.nested_model import fixed_nested_model
from gerbil.engines.latent.tiers import Tier, tiers_like
from gerbil.engines.nested_fit import NestedFit
from gerbil.plan import Plan, Table
from gerbil.plan.analysis.outcomes import HAZARDS


@dataclass
class CompatibleFit(NestedFit):
    """A table with no clusters is a single tier."""

    core: Core
    outcomes: list[list[np.ndarray]]  # each imputation's parameters of the outcome's likelihood

    scans = 100

    def _is_covariate(self, index: int) -> bool:
        design = self.core.design
        drawn = index in design.outcome_columns and design.family != HAZARDS
        return super()._is_covariate(index) and not drawn and index not in self.mended

    def _pool(self, old: Plan) -> DonorPool:
        return DonorPool(old, design=self.core.design)

    def _fixed(
        self, old: Plan, rows: Plan, imputation: int, rng: np.random.Generator
    ) -> tuple[Plan, list[Tier], Model]:
        core = self.core
        own = core.plan(rows)
        tiers = tiers_like(own, core.plan(old), self.structures, rng)
        add_terms(tiers[0], core, own)
        model = fixed_nested_model(tiers, self.parameters[imputation])
        join_analysis(model, tiers, core, own, risk_of(core.design, old, rows))
        assert model.analysed is not None
        theta, baseline = self.outcomes[imputation]
        model.analysed.fix(theta, baseline)
        return own, tiers, model

    def row_filler(self, old: Plan, old_draws: Table) -> RowFiller:
        """From donors, since the sampler draws its rows together."""
        return DonorFit(None, True, False, [{}]).row_filler(old, old_draws)

    def joined(self, other: Self) -> Self:
        return replace(super().joined(other), outcomes=self.outcomes + other.outcomes)
