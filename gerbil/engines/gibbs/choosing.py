"""Choose the model from the data and the spec. Its random numbers come from one fixed stream."""

import functools
from dataclasses import replace

import numpy as np

from gerbil.compute.runner import Runner
from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.latent.analysis.terms import add_terms
from gerbil.engines.latent.model.analysis import AnalysisModel, choose_analysis_model
from gerbil.engines.latent.model.description import Model
from gerbil.engines.latent.model.levels import choose_levels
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
from gerbil.plan.analysis.outcomes import HAZARDS
from gerbil.plan.size import has_many_effects, is_patchy, is_wide, latent_width
from gerbil.plan.thresholds import TREE_ROWS
from gerbil.plan.trial.visits import Visits
from gerbil.spec.declarations import analyses_of

# Why donors finish a column, as the plan says it.
MANY_LEVELS = "its many levels would stall the sampler"
HAZARD_OUTCOME = "a Cox model has no law for it"
MISFIT = "in doubt on its observed cells"
DETERMINED = "the other columns all but determine it"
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
    visits = Visits(plan) if plan.spec.trial else None
    rows, rng = visits.plan if visits else plan, np.random.default_rng(_stream(0))
    mend &= visits is None  # donors know no strategy
    wide = not simple and _is_wide(rows)
    design = _design(rows, visits, search and mend and not (wide or simple or slow))
    last = visits.columns if visits else []
    analysis = choose_analysis_model(rows, design, last) if design else None
    has_stages = bool(analysis or rows.clusters or visits)
    sparse = wide or (not has_stages and (slow or (is_patchy(rows) and not simple)))
    model = Model({}, (), sparse, analysis, trial=plan.spec.trial, constraints=plan.constraints)
    sampled = model.sampled_plan(plan)
    able = restartable(sampled, range(len(rows.variables))) - set(last)
    free = [v for v in sampled.at(sorted(able)) if not v.depth and (sparse or not rows.clusters)]
    most = _MOST_PROBITS_IF_WIDE if sparse else _MOST_PROBITS
    mended = {v.index: MANY_LEVELS for v in free if mend and latent_width(v) > most}
    if all(v.index in mended for v in sampled.sequence):
        return replace(model, mended=mended)
    if visits:
        _check_visits(visits)
    typed = analysis.with_outcomes_typed(sampled) if analysis else sampled
    pooled = [v.index for v in free if sparse or latent_width(v) > most]
    levels = choose_levels(typed, rng, mended, pooled, straight=visits is not None)
    if analysis:
        add_terms(levels[0], analysis, sampled)
    model = replace(model, structures={level.depth: level.structure for level in levels})
    return _with_mended(model, plan, mended | (_donated(analysis, rows) if analysis else {}))


def _is_wide(plan: Plan) -> bool:
    return is_wide(plan) or (bool(plan.clusters) and has_many_effects(plan, plan.clusters[0]))


def _donated(analysis: AnalysisModel, plan: Plan) -> dict[int, str]:
    """The outcomes that donors impute or finish, and why."""
    responses = analysis.design.responses
    timed = (k for response in responses if response.family == HAZARDS for k in response.columns)
    counted = (r.columns[0] for r in responses if analysis.needs_donors(plan, r))
    return dict.fromkeys(timed, HAZARD_OUTCOME) | dict.fromkeys(counted, MISFIT)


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
    found = model.is_found(plan)
    may_change = not (model.sparse or model.trial)
    tried = may_change and (found or may_be_slow(posterior, pilot.kernels[0]))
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
        if model.sparse:
            mended = dict.fromkeys(_determined_and_unchecked(posterior, pilot), DETERMINED) | mended
    posterior.model = _with_mended(posterior.model, plan, mended)
    return pool


def _determined_and_unchecked(posterior: Posterior, pilot: Chain) -> set[int]:
    """Such as a recode with a few blanks. Its probit is all but separated, and so mixes slowly."""
    table = posterior.tables[0]
    determined = {*table.level.owners[is_determined(pilot.kernels[0])].tolist()}
    free = restartable(posterior.plan, determined) - posterior.model.linked(posterior.plan)
    unchecked = posterior.plan.at(free - {*checkable(table.plan, table.structure)})
    return {v.index for v in unchecked if v.observed_count >= TREE_ROWS and not v.depth}


def _with_mended(model: Model, plan: Plan, mended: dict[int, str]) -> Model:
    in_order = (v.index for v in plan.imputed)
    return replace(model, mended={k: mended[k] for k in in_order if k in mended})


def _design(plan: Plan, visits: Visits | None, search: bool) -> Design | None:
    """Of the declared analyses, if any of their cells is imputed; or else of an evident one."""
    if analyses := analyses_of(plan.spec):
        design = design_of(plan, analyses, visits)
        analysed = plan.at([*design.predictors, *design.outcome_columns])
        return design if any(len(v.targets) for v in analysed) else None
    if not search or (found := evident_analysis(plan)) is None:
        return None
    design = design_of(plan, [found])
    if plan.time and plan.time.index in design.outcome_columns:
        return None
    # Nobody said on what scale its outcome is linear, so the sampler estimates that.
    return replace(design, responses=[replace(own, transform="") for own in design.responses])


def _check_visits(visits: Visits) -> None:
    for v in visits.plan.at(visits.columns):
        if len(np.unique(v.recorded[~np.isnan(v.recorded)])) < 2:
            raise GerbilError(f"The visit {v.name!r} has under two different values. Leave it out.")
