"""A model joined to some rows: all that the chains of one run share."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gerbil.engines.latent.analysis.risk import risk_of
from gerbil.engines.latent.analysis.stage import CompatibleAnalysis
from gerbil.engines.latent.analysis.terms import add_terms
from gerbil.engines.latent.collapsed.kernel import CollapsedKernel
from gerbil.engines.latent.collapsed.network import graph_of
from gerbil.engines.latent.data.table import LatentTable, fixed_table, posterior_table
from gerbil.engines.latent.dense.kernel import DenseKernel
from gerbil.engines.latent.interface import (
    MOMENTS,
    ChainState,
    Kernel,
    ParameterDraw,
    Stage,
    Statistics,
)
from gerbil.engines.latent.model.description import Model
from gerbil.engines.latent.model.levels import Level, levels_like
from gerbil.engines.latent.multilevel.stage import RandomEffects
from gerbil.engines.latent.trial.stage import Dropouts
from gerbil.plan import Plan
from gerbil.plan.clusters.grouping import effect_owners
from gerbil.plan.trial.visits import Visits


@dataclass
class Posterior:
    model: Model
    plan: Plan  # the sampled one
    tables: list[LatentTable]  # of each level, from the lowest
    stages: list[Stage]  # in the order of their steps
    kernel: Callable[[LatentTable, Any], Kernel] = DenseKernel  # of the lowest level
    start: ChainState | None = None  # that the chains are dispersed around, if any

    @classmethod
    def flat(cls, table: LatentTable) -> "Posterior":
        model = Model({0: table.structure}, (table.equations,), constraints=table.plan.constraints)
        return cls(model, table.plan, [table], [])

    @property
    def statistics(self) -> list[Statistics]:
        """What each row of a chain's statistics is of."""
        columns = [(index, MOMENTS) for index in self.tables[0].level.owners.tolist()]
        return columns + [row for s in self.stages if not s.level for row in s.statistics]

    @property
    def is_dense(self) -> bool:
        return self.kernel is DenseKernel

    def collapsed(self) -> "Posterior":
        """The same model, under the collapsed kernel."""
        layout = self.tables[0].blocks.layout
        layout.codes = layout.codes.astype(np.int32, copy=False)  # it reads no bytes
        graph = graph_of(self.tables[0], self.model.sparse)
        return replace(self, kernel=functools.partial(CollapsedKernel, graph))

    def drop_start(self) -> None:
        """Free the starting cells, once every chain has its own."""
        self.start = None
        for table in self.tables:
            table.blocks.z = np.zeros(0)


def posterior_of(model: Model, plan: Plan, seed: np.random.SeedSequence) -> Posterior:
    """If the model has no equations yet, the result's has those that were chosen."""
    sampled, seeds = model.sampled_plan(plan), seed.spawn(1 + len(model.structures))
    levels = _levels(model, sampled, sampled, np.random.default_rng(seeds[-1]))
    given = model.equations or [None] * len(levels)
    tables = [
        posterior_table(level, given[k], model.sparse and not k, not k, seeds[k])
        for k, level in enumerate(levels)
    ]
    stages = _stages(model, plan, plan, sampled, tables, None)
    if not model.equations:
        model = _with_equations(model, tables, stages)
    posterior = Posterior(model, sampled, tables, stages)
    return posterior.collapsed() if model.sparse else posterior


def conditional_of(
    model: Model,
    fitted: Plan,
    plan: Plan,
    parameters: ParameterDraw,
    rng: np.random.Generator,
    new: bool = True,
    dtype: type = np.float64,
) -> Posterior:
    """Of the cells of `plan`, given parameters that came from the `fitted` rows."""
    sampled = model.sampled_plan(plan)
    levels = _levels(model, sampled, model.sampled_plan(fitted), rng)
    pairs = zip(levels, parameters.levels, strict=True)
    tables = [fixed_table(level, own, new, dtype) for level, own in pairs]
    stages = _stages(model, fitted, plan, sampled, tables, parameters)
    return Posterior(model, sampled, tables, stages)


def _levels(model: Model, plan: Plan, fitted: Plan, rng: np.random.Generator) -> list[Level]:
    levels = levels_like(plan, fitted, model.structures, rng)
    if model.analysis:
        add_terms(levels[0], model.analysis, plan)
    return levels


def _stages(
    model: Model,
    fitted: Plan,
    plan: Plan,
    sampled: Plan,
    tables: list[LatentTable],
    fixed: ParameterDraw | None,
) -> list[Stage]:
    """List a new stage here."""
    stages: list[Stage] = []
    effects = None
    for level in reversed(range(len(tables) - 1)):
        stages.insert(0, effects := RandomEffects(tables, level, effects, effect_owners(fitted)))
    if model.analysis:
        risk = risk_of(model.analysis.design, fitted, plan)
        outcome = fixed.stages[CompatibleAnalysis.name] if fixed else None
        prior = model.outcome_prior
        stages.insert(0, CompatibleAnalysis(model.analysis, sampled, tables, risk, prior, outcome))
    if model.trial:
        stages.append(Dropouts(Visits(plan), tables[0]))
    return stages


def _with_equations(model: Model, tables: list[LatentTable], stages: list[Stage]) -> Model:
    """Each stage has its say in the default priors."""
    priors = [copy.deepcopy(prior) for table in tables if (prior := table.equations.prior)]
    for stage in stages:
        stage.adjust_priors(priors)
        if isinstance(stage, CompatibleAnalysis):
            model = replace(model, outcome_prior=stage.prior)
    for table, prior in zip(tables, priors, strict=True):
        table.equations = replace(table.equations, prior=prior)
    return replace(model, equations=tuple(table.equations for table in tables))
