"""Gives the tiers their terms, and their models a prior and a start that suit them."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from gerbil._ext.inputs import OutcomePrior, OutcomeState
from gerbil.engines.latent.analysed.cells import latent_cells, outcome_cells
from gerbil.engines.latent.analysed.core import Core
from gerbil.engines.latent.analysis_parts import Analysed, Risk
from gerbil.engines.latent.model import Model
from gerbil.engines.latent.prior import EFFECT_DF, slope_scales
from gerbil.engines.latent.start import gram_of
from gerbil.engines.latent.structure import Structure
from gerbil.engines.latent.tiers import AS_PREDICTOR, Tier
from gerbil.plan import Plan, Role
from gerbil.plan.analysis.design import CURVE, LINE, MODIFIED, NONLINEAR, OUTCOME_TERM, RANDOM
from gerbil.plan.analysis.outcomes import COUNTS, HAZARDS, LOGISTIC

_AS_CURVE = dataclasses.replace(AS_PREDICTOR, straight=0)
_STATED_SCALE, _RANDOM_SCALE = 2.5, 0.7  # of the Cauchy priors of those terms' slopes
_CUT_SD, _INTERCEPT_SD = 3.0, 30.0
_FIRST_DISPERSION = 0.3


def add_terms(tier: Tier, core: Core, plan: Plan) -> None:
    """As the first fixed columns of the rows. They start from any observed values."""
    design, rng, table = core.design, np.random.default_rng(0), {}
    for v in plan.at(design.program.inputs):
        known, own = v.recorded[~np.isnan(v.recorded)], v.recorded.copy()
        if v.index in core.incomplete_predictors and len(known):
            own[np.isnan(own)] = rng.choice(known, np.isnan(own).sum())
        table[v.index] = own
    first, bases = len(tier.sources), {}
    for kind, values in zip(design.kinds, design.program.evaluate(table), strict=False):
        index = tier.add(len(tier.sources), np.where(np.isfinite(values), values, 0))
        bases[index] = _AS_CURVE if kind == CURVE else AS_PREDICTOR
    tier.structure = Structure(bases | tier.structure.bases, tier.structure.encodings)

    def terms(*kinds: str) -> set[int]:
        return {first + place for place in design.places(*kinds)}

    every, changed = set(bases), []
    for v in tier.plan.at(tier.structure.encodings):
        unread = set(v.unlinked)  # variables whose terms it may not use
        if v.index in core.incomplete_predictors:
            unread |= set(core.incomplete_predictors[core.incomplete_predictors.index(v.index) :])
        cut = {first + k for k, reads in enumerate(design.program.reads) if reads & unread} & every
        if v.index in design.outcome_columns:
            banned = every if design.family else set(core.incomplete_predictors)
        elif v.index in core.incomplete_predictors:
            banned = every - terms(NONLINEAR, CURVE) | cut
        else:
            banned = every - terms(NONLINEAR, CURVE, MODIFIED, OUTCOME_TERM) | cut
        changed.append(v.changed(unlinked=v.unlinked | banned))
    tier.plan = tier.plan.changed(changed)


def join_analysis(
    model: Model, tiers: Sequence[Tier], core: Core, plan: Plan, risk: Risk | None
) -> None:
    """`plan` is the core's, and `model` that of its tiers. This settles their starting cells."""
    design, models = core.design, model.stack
    slots, size = model.blocks.layout.slots, model.blocks.layout.codes[:, 0].size
    model.codes = model.blocks.layout.codes.astype(np.int32)
    values = np.zeros((len(design.program.inputs), size))
    for own, v in zip(values, plan.at(design.program.inputs), strict=True):
        own[slots] = np.nan_to_num(v.values, nan=v.high) if v.role == Role.CONSTANT else v.values
    random = range(len(plan.variables) - len(design.random_depths), len(plan.variables))
    cells = [
        latent_cells(models, tiers, core, variable, values)
        for variable in plan.at([*core.incomplete_predictors, *random])
        if variable.index in design.program.inputs
        and (variable.index in random or not variable.complete)
    ]
    if design.family in (LOGISTIC, COUNTS):
        blank = (v for v in plan.at(design.outcome_columns) if len(v.targets))
        cells += [outcome_cells(model, core, variable, values) for variable in blank]

    outputs = design.program.evaluate(
        dict(zip(design.program.inputs, values[:, slots], strict=True))
    )
    terms, undefined = outputs[:-1], np.zeros((len(outputs) - 1, size), bool)
    undefined[:, slots] = ~np.isfinite(terms)
    at = model.blocks.layout.at(np.arange(plan.n), 1 + np.arange(len(terms)))
    model.blocks.z[at] = np.where(np.isfinite(terms), terms, 0)
    for moving in cells:
        reach = moving.reach
        wrong = undefined[reach.columns - 1][:, reach.slots].any(axis=0)
        moving.undefined = np.logical_or.reduceat(wrong, reach.starts[:-1]).view(np.uint8)
    y = np.full(size, np.nan)
    y[slots] = outputs[-1]
    model.analysed = Analysed(
        design.family,
        len(terms),
        cells,
        values,
        *_outcome(model, tiers[0], core, y, risk),
        risk and risk.by_slot(slots, size),
    )
    if model.start is not None:
        model.start.gram = gram_of(model.blocks.z[: model.blocks.layout.fitted_blocks])
        _set_priors(models, core, plan, random)


def _stated(structure: Structure, core: Core) -> np.ndarray:
    """Each column's Cauchy scale in the outcome's model, or 0 if the analysis does not name it."""
    scales = _STATED_SCALE * (
        np.isin(structure.owners, core.design.predictors) & ~structure.curves()
    )
    scales[structure.p :] = 0
    scales[1:][core.design.places(LINE, NONLINEAR)] = _STATED_SCALE
    scales[1:][core.design.places(RANDOM)] = _RANDOM_SCALE
    return scales


def _set_priors(models: list[Model], core: Core, plan: Plan, random: range) -> None:
    model, structure = models[0], models[0].structure
    assert model.prior is not None
    own = np.isin(structure.owners[structure.p :], core.design.outcome_columns)
    stated = _stated(structure, core) * model.allowed[own]
    model.prior.cauchy[own] = np.maximum(model.prior.cauchy[own], stated)
    for variable in plan.at(random):  # as an effect's, its scale is in its slope
        upper, prior = models[variable.depth].structure, models[variable.depth].prior
        assert prior is not None
        row = upper.columns(variable)[0] - upper.p
        prior.df, prior.squares = np.array(prior.df), np.array(prior.squares)
        prior.df[row] = prior.squares[row] = EFFECT_DF
        prior.ridge[row, 0] = 1


def _outcome(
    model: Model, tier: Tier, core: Core, y: np.ndarray, risk: Risk | None
) -> tuple[OutcomeState, OutcomePrior]:
    """Its parameters start with no slopes, and `root` says only which of them are free."""
    structure, design, known = model.structure, core.design, y[~np.isnan(y)]
    p, extra, intercept = structure.p, np.zeros(0), 0.0
    if design.family == LOGISTIC and model.fixed is None:
        shares = np.cumsum(np.bincount(known.round().astype(int)) + 0.5)
        cuts = np.log(shares[:-1] / (shares[-1] - shares[:-1]))
        intercept, extra = -cuts[0], np.log(np.diff(cuts))
    elif design.family == COUNTS and model.fixed is None:
        intercept, extra = np.log(known.mean()), np.array([_FIRST_DISPERSION])
    unlinked = [k for v in tier.plan.at(design.outcome_columns) for k in v.unlinked]
    unlinked = np.setdiff1d(unlinked, structure.owners[1 : 1 + len(design.kinds)]).tolist()
    free = np.r_[
        ~np.isin(structure.owners[:p], unlinked), np.full(len(extra), design.family == LOGISTIC)
    ]
    free[1:][design.places(OUTCOME_TERM)] = False
    free[p - structure.q * (model.above is not None) : p] = False  # the latent columns' effects
    free[0] = design.family != HAZARDS
    usual = slope_scales(structure, np.full(structure.d, 0.25 * len(known) + 1))
    cauchy = np.r_[0, np.maximum(usual, _stated(structure, core))[1:p], 0 * extra]
    ridge = np.r_[_INTERCEPT_SD**-2, np.zeros(p - 1), np.full(len(extra), _CUT_SD**-2)]
    theta = np.r_[intercept, np.zeros(p - 1), extra]
    baseline = np.zeros(0 if risk is None else len(risk.deaths))
    return OutcomeState(y, theta, np.eye(len(theta))[free], baseline), OutcomePrior(
        ridge * free, cauchy * free
    )
