"""A run on the sample, which chooses the model, shows what needs donors, and gives a start."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from gerbil.compute.runner import Runner
from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.gibbs import Gibbs
from gerbil.engines.interface import Choices
from gerbil.engines.latent.handover import many_levelled, takes_all
from gerbil.engines.latent.model import Model
from gerbil.engines.latent.samplers import Effort, Samplers, is_patchy, is_wide
from gerbil.engines.latent.schedule import OnStall
from gerbil.engines.latent.stages import decode
from gerbil.engines.latent.structure import Parameters, Structure, make_structure
from gerbil.engines.latent_summary import choices_of
from gerbil.engines.mending.stage import Mending
from gerbil.errors import GerbilError, quietly
from gerbil.plan import Plan

_DRAWS, _MOST_ITERATIONS = 4, 600


@dataclass(frozen=True)
class Rehearsal:
    model: Model
    parameters: list[Parameters]
    mending: Mending
    pool: DonorPool | None  # with every target that a partition may need

    def choices(self, model: Model, short_of_donors: Collection[int]) -> Choices:
        choices = self.mending.added_to(choices_of(model))
        models = dict(choices.models)
        for index in self.mending.columns:
            models[index] += "; the donors are nearby rows"
            models[index] += ", where enough have it" * (index in short_of_donors)
        return replace(choices, models=models)


def rehearse(plan: Plan, options: Gibbs, seed: np.random.SeedSequence, runner: Runner) -> Rehearsal:
    runner.progress.stage("choosing models")
    start_seed, chain_seed, finish_seed = seed.spawn(3)
    effort = Effort(_DRAWS, None, options.burn_in, options.spacing, _MOST_ITERATIONS)
    samplers = Samplers(plan, effort, start_seed, chain_seed, runner)
    with quietly():  # the chain of all the rows is the one to judge
        on_stall = OnStall.HAND_OVER if options.mend else OnStall.WAIT
        sampled = samplers.regardless(_structure(plan, options.mend), on_stall)
    drafts = decode(sampled.model, sampled.draws, finish_seed, runner)
    mending = Mending(plan, sampled)
    if options.mend:
        mending.doubt_misfits(sampled, drafts, finish_seed, runner)
    pool = None
    if mending.columns or plan.constraints:
        pool = mending.pool
        pool.prepare(plan.at(mending.columns), mending=True)
        pool.prepare(pool.imputed if plan.constraints else [])
        pool.rest()
    return Rehearsal(sampled.model, [draft.parameters for draft in drafts], mending, pool)


def _structure(plan: Plan, mend: bool) -> Structure:
    structure = make_structure(plan, "all")
    if mend and is_wide(plan, structure) and many_levelled(plan) and not takes_all(plan):
        structure = make_structure(plan, "all", many_levelled(plan))
    if is_patchy(plan) or is_wide(plan, structure):
        cause = "too many mostly blank columns" if is_patchy(plan) else "too many columns or levels"
        raise GerbilError(
            f"The table has {cause} for the sampler that runs on a cluster. Put the columns that "
            "you do not need in ignore, merge rare levels, or impute it in memory."
        )
    return structure
