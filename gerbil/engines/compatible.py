"""The Gibbs engine's recipe for an analysis: compile, order, sample, decode, mend, complete."""

from dataclasses import replace

import numpy as np

from gerbil.engines.compatible_fit import CompatibleFit
from gerbil.engines.interface import Choices, Job, Outcome
from gerbil.engines.latent.analysed.chain import SELDOM
from gerbil.engines.latent.analysed.core import Core, choose_core
from gerbil.engines.latent.nested_decoding import NestedDecoder
from gerbil.engines.latent.samplers import Samplers, is_crowded
from gerbil.engines.latent.schedule import OnStall
from gerbil.engines.latent.stages import Draft, decode
from gerbil.engines.latent.tiers import choose_tiers, tiers_like
from gerbil.engines.latent_summary import choices_of_tiers, log_of
from gerbil.engines.mending.stage import Mending
from gerbil.errors import ConvergenceWarning, listed, warn
from gerbil.plan import EFFECTS, Plan
from gerbil.plan.analysis.design import MODIFIED, Design, design_of
from gerbil.plan.analysis.evident import evident_analysis
from gerbil.plan.analysis.outcomes import COUNTS, HAZARDS, LOGISTIC
from gerbil.plan.clusters.grouping import effect_owners

SELDOM_MOVED = "cells that seldom moved"
_FAMILIES = {LOGISTIC: "logistic", COUNTS: "negative binomial", HAZARDS: "proportional hazards"}
_UNHELPFUL = "it says little of the analysis, in a table too wide to sample whole, so imputed with"


def design_to_keep(plan: Plan, search: bool) -> Design | None:
    """Of the declared analysis, if any of its cells is imputed; or else of an evident one."""
    if plan.spec.analysis is not None:
        design = design_of(plan, plan.spec.analysis)
        analysed = plan.at([*design.predictors, *design.outcome_columns])
        return design if any(len(v.targets) for v in analysed) else None
    if not search or is_crowded(plan) or (found := evident_analysis(plan)) is None:
        return None
    # Nobody said on what scale its outcome is linear, so the sampler estimates that.
    return replace(design_of(plan, found), transform="")


def impute_compatible(
    job: Job,
    samplers: Samplers,
    seed: np.random.SeedSequence,
    mend: bool,
    basis: Design | CompatibleFit,
) -> Outcome:
    """An earlier run of the same plan, as the `basis`, settles the model and what is mended.

    Raises `Stalled` if the analysis is one that nobody asked for, and its chains do not mix.
    """
    plan, runner, rng = job.plan, job.runner, np.random.default_rng(seed.spawn(1)[0])
    if isinstance(basis, CompatibleFit):
        core, own = basis.core, basis.core.plan(plan)
        tiers = tiers_like(own, own, basis.structures, rng)
    else:
        core = choose_core(plan, basis, mend and is_crowded(plan))
        tiers = choose_tiers(core.with_outcome_typed(own := core.plan(plan)), rng)
    choices = _choices(
        plan, core, choices_of_tiers(own, tiers) if isinstance(basis, Design) else Choices()
    )
    on_stall = OnStall.HAND_OVER if mend else OnStall.WAIT
    if plan.spec.analysis is None and isinstance(basis, Design):
        on_stall = OnStall.GIVE_UP
    sampled = replace(samplers, plan=own).analysed(tiers, core, on_stall)
    drafts = decode(
        sampled.model, sampled.draws, seed, runner, NestedDecoder(own, tiers, effect_owners(plan))
    )

    mending = Mending(plan, sampled, design=core.design)
    mending.hand_over(core.by_donors(plan), _UNHELPFUL)
    if isinstance(basis, CompatibleFit):
        mending.doubt(basis.mended)
    elif mend:
        mending.doubt_misfits(sampled, drafts, seed, runner)
    mending.doubt(core.design.outcome_columns[: core.is_rough(plan)])
    fitted = CompatibleFit(
        {tier.depth: tier.structure for tier in tiers},
        [[draft.parameters, *draft.outer_parameters] for draft in drafts],
        [draft.values[EFFECTS] for draft in drafts if EFFECTS in draft.values],
        mending.columns,
        core,
        [draft.analysed.parameters for draft in drafts if draft.analysed],
    )
    log = log_of(sampled)
    log.facts[SELDOM_MOVED] = _report_seldom_moved(plan, drafts)
    cells = mending.complete(drafts, seed, runner)
    return Outcome(cells, mending.added_to(choices), log, fitted)


def _choices(plan: Plan, core: Core, choices: Choices) -> Choices:
    design, count = core.design, len(plan.variables)
    models = {index: text for index, text in choices.models.items() if index < count}
    tilted = {index for k in design.places(MODIFIED) for index in design.program.reads[k]}
    outcome = "the analysis's outcome, on its terms"
    if drivers := [v.name for v in plan.at(sorted(tilted)) if v.complete]:
        outcome += f" and their products with {listed(drivers)}"
    for v in plan.at(index for index in core.order if index in models):
        if v.index in core.incomplete_predictors:
            models[v.index] += ", weighed by the analysis's outcome"
        elif v.index in design.outcome_columns:
            models[v.index] = f"{outcome}: {models[v.index]}"
        elif v.complete:
            models[v.index] = (
                f"it carries the analysis's terms, so it follows the outcome: {models[v.index]}"
            )
    if design.family:
        text = f"{outcome}: {_FAMILIES[design.family]}"
        models |= dict.fromkeys(design.outcome_columns, text)
    if plan.spec.analysis is None:
        found = f"; in the found analysis {design.analysis!r}"
        models |= {
            k: models[k] + found
            for k in (*design.outcome_columns, *core.incomplete_predictors)
            if k in models
        }
    kept = [
        v.index
        for v in plan.variables
        if v.modelled and (v.index not in core.left_out or v.index in design.outcome_columns)
    ]
    narrowed = set(core.left_out) - set(design.outcome_columns)
    links = {index: [k for k in kept if k != index] for index in kept} if narrowed else {}
    return Choices(models, links, choices.curved, design.analysis)


def _report_seldom_moved(plan: Plan, drafts: list[Draft]) -> int:
    """In the chain that had the most."""
    counts = [draft.analysed.seldom for draft in drafts if draft.analysed]
    most = {v.name: max(own.get(v.index, 0) for own in counts) for v in plan.imputed}
    if total := sum(most.values()):
        warn(
            f"{total:,} cells of {listed(name for name in most if most[name])} moved in under "
            f"{SELDOM:.0%} of the iterations, so their imputations may vary too little. The "
            "analysis leaves them almost no room: look for outlying outcomes in their rows, or for "
            "an outcome that its terms fix.",
            ConvergenceWarning,
        )
    return total
