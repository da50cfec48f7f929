"""What each engine keeps of its model, to impute other rows."""

import functools
from dataclasses import dataclass

import numpy as np

from gerbil.compute.memo import Memo
from gerbil.compute.noise import RowNoise
from gerbil.engines.constraints.from_model import ModelRedrawer
from gerbil.engines.donors.each_row import RowwiseDonors
from gerbil.engines.donors.filling import donate, donate_some, mend
from gerbil.engines.donors.pool import DonorPool, shared_pool
from gerbil.engines.interface import RowFiller
from gerbil.engines.latent.interface import ParameterDraw
from gerbil.engines.latent.model.description import Model
from gerbil.engines.latent.multilevel.reporting import ClusterTerms
from gerbil.engines.latent.posterior import conditional_of, within_clusters
from gerbil.engines.latent.running.conditional import imputations_in_turn
from gerbil.engines.latent.running.each_row import draw_each
from gerbil.plan import EFFECTS, Plan, Table
from gerbil.plan.analysis.design import Design
from gerbil.plan.clusters.grouping import effect_units
from gerbil.plan.completion import complete, without_effects
from gerbil.plan.rows.other_rows import with_known, with_old_rows


@dataclass
class LatentFit:
    model: Model
    parameters: list[ParameterDraw]  # of each imputation

    @property
    def design(self) -> Design | None:
        return self.model.design

    def analysed(self, plan: Plan) -> set[int]:
        return self.model.linked(plan) - self.model.mended.keys()

    def context(self, imputation: int) -> Table:
        stages = self.parameters[imputation].stages if self.parameters else {}
        return {EFFECTS: stages[ClusterTerms.name]} if ClusterTerms.name in stages else {}

    def draw_rows(
        self,
        old: Plan,
        old_draws: Table,
        new: Plan,
        imputation: int,
        rng: np.random.Generator,
        memo: Memo,
    ) -> Table:
        model = self.model
        rates = self.parameters[imputation].levels[0].blank_rates if self.parameters else {}
        if given := model.conditioned_on(new):
            pool = shared_pool(memo, old, None)
            donated = donate_some(pool, without_effects(old_draws), new, given, rates, rng)
            new = with_known(new, donated, given)
        draws = self._draw_latent(old, old_draws, new, imputation, rng) if model.structures else {}
        if model.mended:
            pool = shared_pool(memo, old, model.design)
            draws = mend(pool, new, draws, model.mended, rates, rng, old_draws)
        return complete(new, draws)

    def _draw_latent(
        self, old: Plan, old_draws: Table, new: Plan, imputation: int, rng: np.random.Generator
    ) -> Table:
        """Old rows of the same clusters are drawn too, since they tell of their effects."""
        rows, model = new, self.model
        if old.clusters:
            shared = [v.index for v in old.imputed if v.depth]
            rows = with_old_rows(new, with_known(old, old_draws, shared))
        conditional = conditional_of(model, old, rows, self.parameters[imputation], rng)
        drawn = next(imputations_in_turn([conditional], rng))
        if new.constraints:
            drawn = ModelRedrawer(model, old, rows)(drawn, rng)
        imputed = (v for v in new.imputed if v.index in drawn.values)
        draws = {v.index: drawn.values[v.index][: len(v.targets)] for v in imputed}
        if EFFECTS in drawn.values:
            draws[EFFECTS] = drawn.values[EFFECTS][: effect_units(new).max() + 1]
        return draws

    def row_filler(self, old: Plan, old_draws: Table) -> RowFiller:
        donors = RowwiseDonors(old, old_draws, design=self.model.design)
        return functools.partial(self._draw_each, old, donors)

    def _draw_each(self, old: Plan, donors: RowwiseDonors, new: Plan, noise: RowNoise) -> Table:
        given = self.model.conditioned_on(new)
        donated = donors.fill(new, {}, range(len(new.variables)) if given else (), noise.part(0))
        known = with_known(new, donated, given) if given else new
        conditional = within_clusters(self.model, old, known, self.parameters[0], {})
        draws = draw_each(conditional, noise.part(1))
        draws |= {index: donated[index] for index in given if index in donated}
        return donors.fill(new, draws, self.model.mended, noise.part(2))

    def joined(self, other: "LatentFit") -> "LatentFit":
        """The later model is the same, but has the equations if an older release stored none."""
        return LatentFit(other.model, self.parameters + other.parameters)


@dataclass
class DonorFit:
    """The hot deck's model is its donors, so only its options need keeping."""

    groups: int | None
    bootstrap: bool
    as_printed: bool
    rates: list[dict[str, float]]  # see plan.evidence

    design = None

    def analysed(self, plan: Plan) -> set[int]:
        return set()

    def context(self, imputation: int) -> Table:
        return {}

    def draw_rows(
        self,
        old: Plan,
        old_draws: Table,
        new: Plan,
        imputation: int,
        rng: np.random.Generator,
        memo: Memo,
    ) -> Table:
        pool = memo.get("hot deck", lambda: DonorPool(old, self.as_printed))
        rates = self.rates[imputation]
        return complete(new, donate(pool, old_draws, new, rates, rng, self.groups, self.bootstrap))

    def row_filler(self, old: Plan, old_draws: Table) -> RowFiller:
        return functools.partial(self._draw_each, RowwiseDonors(old, old_draws, self.as_printed))

    def _draw_each(self, donors: RowwiseDonors, new: Plan, noise: RowNoise) -> Table:
        return donors.fill(new, {}, range(len(new.variables)), noise)

    def joined(self, other: "DonorFit") -> "DonorFit":
        return DonorFit(self.groups, self.bootstrap, self.as_printed, self.rates + other.rates)
