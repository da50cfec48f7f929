"""The analyses' terms as columns of the rows, and their priors."""

import dataclasses

import numpy as np

from gerbil._ext.inputs import OutcomePrior
from gerbil.engines.latent.data.prior import LOADING_SCALE, slope_scales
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
    Response,
)
from gerbil.plan.analysis.outcomes import HAZARDS, LOGISTIC

_AS_CURVE = dataclasses.replace(AS_PREDICTOR, straight=0)
_STATED_SCALE = 2.5  # of a named term's Cauchy prior, as in Gelman and others (2008)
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
    changed = []
    for v in level.plan.at(level.structure.encodings):
        # An outcome has its predictors as terms, on the scale of its formula.
        response, banned = design.response_of(v.index), set(bases)
        if response is None or not response.family:
            banned -= {first + k for k in usable_terms(analysis, v.index, v.unlinked)}
            banned |= set(analysis.incomplete_predictors if response else ())
        changed.append(v.changed(unlinked=v.unlinked | banned))
    level.plan = level.plan.changed(changed)


def usable_terms(analysis: AnalysisModel, index: int, unlinked: frozenset[int]) -> list[int]:
    """The places of those in a variable's model, which read nothing that is modelled after it."""
    design = analysis.design
    if response := design.response_of(index):  # its formula overrules any link that was cut
        later = design.responses[design.responses.index(response) :]
        unread = {k for each in later for k in each.columns}
        others = {k for each in later[1:] for k in each.random_terms}
        places = [k for k in range(len(design.kinds)) if k not in others]
    elif index in (order := analysis.incomplete_predictors):
        unread = {*unlinked, *order[order.index(index) :], *design.outcome_columns}
        places = design.places(NONLINEAR, CURVE)
    else:
        unread, places = set(unlinked), design.places(NONLINEAR, CURVE, MODIFIED, OUTCOME_TERM)
    return [k for k in places if unread.isdisjoint(design.program.reads[k])]


def stated_scales(structure: Structure, design: Design) -> np.ndarray:
    """Each column's Cauchy scale in an outcome's model, or 0 if no analysis names it."""
    scales = _STATED_SCALE * (np.isin(structure.owners, design.predictors) & ~structure.curves())
    scales[structure.p :] = 0
    scales[1:][design.places(LINE, NONLINEAR)] = _STATED_SCALE
    scales[1:][design.places(RANDOM)] = LOADING_SCALE
    return scales


def possible_slopes(level: Level, analysis: AnalysisModel, response: Response) -> np.ndarray:
    """Which fixed columns may be in the linear predictor of an outcome with its own likelihood."""
    structure, count = level.structure, len(analysis.design.kinds)
    unlinked = [k for v in level.plan.at(response.columns) for k in v.unlinked]
    possible = ~np.isin(structure.owners[: structure.p], unlinked)
    usable = usable_terms(analysis, response.columns[0], frozenset())
    possible[1 : 1 + count] = np.isin(np.arange(count), usable)
    possible[level.random_columns] = False  # it has random coefficients of its own
    possible[0] = response.family != HAZARDS
    return possible


def outcome_prior(
    structure: Structure,
    design: Design,
    response: Response,
    slopes: np.ndarray,
    extra: int,
    rows: int,
    widest: float,
) -> OutcomePrior:
    """Of the `slopes` and the `extra` parameters. The others have none, and stay at zero.

    Each of the `rows` is worth a quarter to a slope, as under a fair logit.
    """
    p, cuts = structure.p, np.full(extra, response.family == LOGISTIC)
    usual = slope_scales(structure, np.full(structure.d, 0.25 * rows + 1), widest)
    cauchy = np.r_[0, np.maximum(usual, stated_scales(structure, design))[1:p], np.zeros(extra)]
    ridge = np.r_[_INTERCEPT_SD**-2, np.zeros(p - 1), _CUT_SD**-2 * cuts]
    free = np.r_[slopes, cuts]
    return OutcomePrior(ridge * free, cauchy * free)
