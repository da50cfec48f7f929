"""An analysis's terms as columns of the rows, and their priors."""

import dataclasses

import numpy as np

from gerbil._ext.inputs import OutcomePrior
from gerbil.engines.latent.data.prior import slope_scales
from gerbil.engines.latent.model.analysis import AnalysisModel
from gerbil.engines.latent.model.levels import AS_PREDICTOR, Level
from gerbil.engines.latent.model.structure import Structure
from gerbil.plan import Plan
from gerbil.plan.analysis.design import (
    CURVE,
    LINE,
    MODIFIED,
    NONLINEAR,
    OUTCOME_TERM,
    RANDOM,
    Design,
)
from gerbil.plan.analysis.outcomes import HAZARDS, LOGISTIC

_AS_CURVE = dataclasses.replace(AS_PREDICTOR, straight=0)
_STATED_SCALE = 2.5  # of a named term's Cauchy prior, as in Gelman and others (2008)
_RANDOM_SCALE = 0.7  # of the Cauchy prior of a random coefficient's sd
_CUT_SD, _INTERCEPT_SD = 3.0, 30.0  # of normal priors that are flat where the data can be


def add_terms(level: Level, analysis: AnalysisModel, plan: Plan) -> None:
    """As the first fixed columns of the rows. They start from any observed values."""
    design, rng, table = analysis.design, np.random.default_rng(0), {}
    for v in plan.at(design.program.inputs):
        known, filled = v.recorded[~np.isnan(v.recorded)], v.recorded.copy()
        if v.index in analysis.incomplete_predictors and len(known):
            filled[np.isnan(filled)] = rng.choice(known, np.isnan(filled).sum())
        table[v.index] = filled
    first, bases = len(level.sources), {}
    for kind, values in zip(design.kinds, design.program.evaluate(table), strict=False):
        index = level.add(len(level.sources), np.where(np.isfinite(values), values, 0))
        bases[index] = _AS_CURVE if kind == CURVE else AS_PREDICTOR
    level.structure = Structure(bases | level.structure.bases, level.structure.encodings)

    def terms(*kinds: str) -> set[int]:
        return {first + place for place in design.places(*kinds)}

    every, changed = set(bases), []
    for v in level.plan.at(level.structure.encodings):
        unread = set(v.unlinked)  # variables whose terms it may not use
        if v.index in analysis.incomplete_predictors:
            order = analysis.incomplete_predictors
            unread |= set(order[order.index(v.index) :])
        cut = {first + k for k, reads in enumerate(design.program.reads) if reads & unread} & every
        if v.index in design.outcome_columns:
            banned = every if design.family else set(analysis.incomplete_predictors)
        elif v.index in analysis.incomplete_predictors:
            banned = every - terms(NONLINEAR, CURVE) | cut
        else:
            banned = every - terms(NONLINEAR, CURVE, MODIFIED, OUTCOME_TERM) | cut
        changed.append(v.changed(unlinked=v.unlinked | banned))
    level.plan = level.plan.changed(changed)


def stated_scales(structure: Structure, design: Design) -> np.ndarray:
    """Each column's Cauchy scale in the outcome's model, or 0 if the analysis does not name it."""
    scales = _STATED_SCALE * (np.isin(structure.owners, design.predictors) & ~structure.curves())
    scales[structure.p :] = 0
    scales[1:][design.places(LINE, NONLINEAR)] = _STATED_SCALE
    scales[1:][design.places(RANDOM)] = _RANDOM_SCALE
    return scales


def free_parameters(level: Level, design: Design, extra: int, clustered: bool) -> np.ndarray:
    """Which of the outcome's slopes, and of its `extra` parameters, are drawn together."""
    structure, p = level.structure, level.structure.p
    unlinked = [k for v in level.plan.at(design.outcome_columns) for k in v.unlinked]
    unlinked = np.setdiff1d(unlinked, structure.owners[1 : 1 + len(design.kinds)]).tolist()
    linked = ~np.isin(structure.owners[:p], unlinked)
    free = np.r_[linked, np.full(extra, design.family == LOGISTIC)]
    free[1:][design.places(OUTCOME_TERM)] = False
    free[p - structure.q * clustered : p] = False  # the latent columns' effects
    free[0] = design.family != HAZARDS
    return free


def outcome_prior(
    structure: Structure, design: Design, free: np.ndarray, rows: int
) -> OutcomePrior:
    """Each of the `rows` is worth a quarter to a slope, as under a fair logit."""
    p, extra = structure.p, np.ones(len(free) - structure.p)
    usual = slope_scales(structure, np.full(structure.d, 0.25 * rows + 1))
    cauchy = np.r_[0, np.maximum(usual, stated_scales(structure, design))[1:p], 0 * extra]
    ridge = np.r_[_INTERCEPT_SD**-2, np.zeros(p - 1), _CUT_SD**-2 * extra]
    return OutcomePrior(ridge * free, cauchy * free)
