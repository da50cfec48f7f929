"""Choose the model from the data and the spec. Its random numbers come from one fixed stream."""

import functools
from dataclasses import replace

import numpy as np

from gerbil.compute.runner import Runner
from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.latent.analysis.terms import add_terms
from gerbil.engines.latent.model.analysis import choose_analysis_model
from gerbil.engines.latent.model.description import Model
from gerbil.engines.latent.model.levels import choose_levels
from gerbil.engines.latent.model.structure import Structure, make_structure
from gerbil.engines.latent.posterior import Posterior, posterior_of
from gerbil.engines.latent.running.chain import Chain
from gerbil.engines.latent.running.decoding import decode
from gerbil.engines.latent.running.mixing import may_be_slow, slow_variables
from gerbil.engines.latent.running.pilot import ITERATIONS, is_determined, run_pilot
from gerbil.engines.latent.running.schedule import restartable
from gerbil.engines.mending.misfit import checkable, misfitting
from gerbil.errors import GerbilError
from gerbil.plan import Plan
from gerbil.plan.analysis.design import Design, design_of
from gerbil.plan.analysis.evident import evident_analysis
from gerbil.plan.size import is_patchy, is_wide, latent_width
from gerbil.plan.trial.visits import Visits

# Why donors finish a column, as the plan says it.
MANY_LEVELS = "its many levels would stall the sampler"
AUXILIARY = "it says little of the analysis, in a wide table"
HAZARD_OUTCOME = "a Cox model has no law for it"
MISFIT = "in doubt on its observed cells"
SLOW = "its pilot chains mixed slowly"
# An unordered column's probits restrict each other. These are the most that it may have, in a wide
# table and in any other.
_MOST_PROBITS_IF_WIDE, _MOST_PROBITS = 3, 20


def _stream(purpose: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(0, spawn_key=(purpose,))


def outline(
    plan: Plan, mend: bool, simple: bool = False, search: bool = True, slow: bool = False
) -> Model:
    """All of the model that needs no latent cells. With no levels, donors impute every column.

    A `simple` one selects no predictors, and finds no analysis. A `slow` one may be sparse.
    """
    if plan.spec.trial:
        return Model({0: _straight_structure(Visits(plan))}, trial=plan.spec.trial)
    wide, rng = not simple and is_wide(plan), np.random.default_rng(_stream(0))
    design = _design(plan, search and mend and not (wide or simple or slow))
    analysis = choose_analysis_model(plan, design, mend and wide) if design else None
    sparse = (wide or slow or (is_patchy(plan) and not simple)) and not (analysis or plan.clusters)
    model = Model({}, sparse=sparse, analysis=analysis, constraints=plan.constraints)
    sampled = model.sampled_plan(plan)
    able = restartable(sampled, range(len(plan.variables)))
    free = [] if plan.clusters else sampled.at(sorted(able))
    most = _MOST_PROBITS_IF_WIDE if wide or sparse else _MOST_PROBITS
    many = [v.index for v in free if latent_width(v) > most]
    mended = dict.fromkeys(many if mend else (), MANY_LEVELS)
    if all(v.index in mended for v in sampled.sequence):
        return replace(model, mended=mended)
    typed = analysis.with_outcome_typed(sampled) if analysis else sampled
    levels = choose_levels(typed, rng, mended)
    if analysis:
        add_terms(levels[0], analysis, sampled)
    pooled = [v.index for v in free if model.sparse or latent_width(v) > most]
    structures = {level.depth: level.structure.pooled(pooled) for level in levels}
    model = replace(model, structures=structures)
    if analysis:
        outcome = analysis.design.outcome_columns
        undrawn = (v.index for v in plan.imputed if not model.draws(v.index))
        mended = {k: HAZARD_OUTCOME if k in outcome else AUXILIARY for k in undrawn} | mended
        mended |= dict.fromkeys(outcome[: analysis.needs_donors(plan)], MISFIT)
    return _with_mended(model, plan, mended)


def start(model: Model, plan: Plan, runner: Runner, slow: bool = False) -> tuple[Posterior, Chain]:
    """The posterior, whose model has its equations; and the pilot, which gave it a start."""
    runner.progress.stage("choosing models")
    posterior = posterior_of(model, plan, _stream(1))
    runner.progress.stage("running a pilot", ITERATIONS)
    pilot = functools.partial(run_pilot, estimate=not model.equations, normal=slow or model.sparse)
    return posterior, runner.here(pilot, posterior, _stream(2))


def choose(
    plan: Plan, mend: bool, runner: Runner, search: bool = True
) -> tuple[Posterior, DonorPool | None] | None:
    """None if donors impute every column. They are returned too, if a check has prepared them."""
    if not (model := outline(plan, mend, search=search)).structures:
        return None
    posterior, pilot = start(model, plan, runner)
    found = model.analysis is not None and plan.spec.analysis is None
    doubted = found or may_be_slow(posterior, pilot.kernels[0])
    tried = doubted and not (model.sparse or model.trial)
    if tried and (slow := slow_variables(posterior, _stream(5), runner)):
        if found:  # its terms leave their predictors no room, which is a sign of misfit
            return choose(plan, mend, runner, search=False)
        if not (model := outline(plan, mend, slow=True)).structures:
            return None
        posterior, pilot = start(model, plan, runner, slow=True)
        if model.sparse:  # the collapsed kernel copes with the rest
            slow &= {*posterior.tables[0].level.owners[is_determined(pilot.kernels[0])].tolist()}
        restarted = frozenset(restartable(posterior.plan, slow) if mend else ())
        mended = {**model.mended, **dict.fromkeys(restarted, SLOW)}
        posterior.model = replace(posterior.model, mended=mended, restarted=restarted)
    return posterior, check_fit(posterior, pilot, plan, runner) if mend else None


def check_fit(posterior: Posterior, pilot: Chain, plan: Plan, runner: Runner) -> DonorPool | None:
    """Have donors finish the columns that the pilot fits badly."""
    model = posterior.model
    table, mended, pool = posterior.tables[0], dict(model.mended), None
    if model.trial:
        return None
    if not table.level.depth and checkable(table.plan, table.structure):  # the check counts rows
        runner.progress.stage("checking the fit")
        pool = DonorPool(plan, design=model.design)
        values = decode(posterior, pilot.draw(), np.random.default_rng(_stream(3))).values
        undrawn = [index for index in mended if not model.draws(index)]
        failed = misfitting(pilot.kernels[0], values, pool, _stream(4), undrawn)
        mended = dict.fromkeys(failed, MISFIT) | mended
    posterior.model = _with_mended(posterior.model, plan, mended)
    return pool


def _with_mended(model: Model, plan: Plan, mended: dict[int, str]) -> Model:
    in_order = (v.index for v in plan.imputed)
    return replace(model, mended={k: mended[k] for k in in_order if k in mended})


def _design(plan: Plan, search: bool) -> Design | None:
    """Of the declared analysis, if any of its cells is imputed; or else of an evident one."""
    if plan.spec.analysis is not None:
        design = design_of(plan, plan.spec.analysis)
        analysed = plan.at([*design.predictors, *design.outcome_columns])
        return design if any(len(v.targets) for v in analysed) else None
    if not search or (found := evident_analysis(plan)) is None:
        return None
    # Nobody said on what scale its outcome is linear, so the sampler estimates that.
    return replace(design_of(plan, found), transform="")


def _straight_structure(visits: Visits) -> Structure:
    plan = visits.plan
    for v in plan.at(visits.columns):
        if len(np.unique(v.observed[~np.isnan(v.observed)])) < 2:
            raise GerbilError(f"The visit {v.name!r} has under two different values. Leave it out.")
    structure = make_structure(plan, "all")
    bases = {k: basis.without_curves() for k, basis in structure.bases.items()}
    return Structure(bases, structure.encodings)
