"""A model joined to some rows: all that the chains of one run share."""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gerbil.engines.latent.analysis.stage import CompatibleAnalysis
from gerbil.engines.latent.analysis.terms import add_terms
from gerbil.engines.latent.collapsed.kernel import CollapsedKernel
from gerbil.engines.latent.collapsed.network import graph_of
from gerbil.engines.latent.collapsed.patterns import best_patterns
from gerbil.engines.latent.data.selection import select_predictors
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
from gerbil.engines.latent.multilevel.reporting import ClusterTerms
from gerbil.engines.latent.multilevel.serial import SerialCorrelation
from gerbil.engines.latent.multilevel.stage import random_effects
from gerbil.engines.latent.trial.stage import Dropouts
from gerbil.plan import CLUSTER_COLUMNS, Plan, Table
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
        patterns = best_patterns(graph, self.tables[0].blocks)
        return replace(self, kernel=functools.partial(CollapsedKernel, graph, patterns))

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
    selected: Sequence[np.ndarray | None] = [None] * len(levels)
    if model.sparse and not model.equations:
        selected = select_predictors(levels, model.linked(plan))
    tables = [
        posterior_table(level, given[k], selected[k], model.sparse, not k, seeds[k])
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


def within_clusters(
    model: Model,
    fitted: Plan,
    plan: Plan,
    parameters: ParameterDraw,
    held: Table,
    dtype: type = np.float64,
) -> Posterior:
    """As `conditional_of`, for rows that know their clusters' columns and random effects.

    `held` has those effects: `CLUSTER_COLUMNS` and each random coefficient, for each sampled row.
    """
    sampled = model.sampled_plan(plan)
    random = sampled.at(held.keys() - {CLUSTER_COLUMNS})
    sampled = sampled.changed(v.changed(values=held[v.index]) for v in random)
    level = _levels(model, sampled, model.sampled_plan(fitted), np.random.default_rng(0))[0]
    table = fixed_table(level, parameters.levels[0], True, dtype)
    table.rows_apart = True
    if CLUSTER_COLUMNS in held:
        columns = np.flatnonzero(level.added[: level.structure.p])
        table.blocks.z[table.blocks.layout.at(np.arange(sampled.n), columns)] = held[
            CLUSTER_COLUMNS
        ].T
    stages = _stages(model, fitted, plan, sampled, [table], parameters)
    return Posterior(model, sampled, [table], stages)


def _levels(model: Model, plan: Plan, fitted: Plan, rng: np.random.Generator) -> list[Level]:
    levels = levels_like(plan, fitted, model.structures, rng)
    if model.analysis:
        add_terms(levels[0], model.analysis, plan)
    return levels


def _stages(
    model: Model,
    source: Plan,
    whole: Plan,
    plan: Plan,
    tables: list[LatentTable],
    fixed: ParameterDraw | None,
) -> list[Stage]:
    """List a new stage here. The model is of the `source` rows, and `plan` samples the `whole`."""
    stages: list[Stage] = []
    given, fitted = (fixed.stages, model.sampled_plan(source)) if fixed else ({}, plan)
    if model.analysis:
        outcomes = given.get(CompatibleAnalysis.name)
        stages.append(CompatibleAnalysis(model, plan, fitted, tables, outcomes))
    if len(tables) > 1:
        stages += random_effects(plan, tables, model.sparse)
        if not tables[0].level.depth:
            stages.append(ClusterTerms(source, plan, tables[0], bool(whole.constraints)))
        if tables[0].level.serial:
            stages.append(
                SerialCorrelation(plan, fitted, tables[0], given.get(SerialCorrelation.name))
            )
    if model.trial:
        stages.append(Dropouts(Visits(whole), tables[0], model.design))
    return stages


def _with_equations(model: Model, tables: list[LatentTable], stages: list[Stage]) -> Model:
    """Each stage has its say in the default priors."""
    priors = [copy.deepcopy(prior) for table in tables if (prior := table.equations.prior)]
    for stage in stages:
        stage.adjust_priors(priors)
        if isinstance(stage, CompatibleAnalysis):
            model = replace(model, outcome_priors=stage.priors)
    for table, prior in zip(tables, priors, strict=True):
        table.equations = replace(table.equations, prior=prior)
    return replace(model, equations=tuple(table.equations for table in tables))
