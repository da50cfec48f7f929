"""An analysis that nobody declared, where the table's nonlinear structure is plainly one.

That is so where every product and curve runs through one column, and a smooth regression fits it;
or where an incomplete column bears strongly on a survival time. Other tables are left to donors.
"""

from collections.abc import Iterable

import numpy as np

from gerbil._ext.trees import Tree
from gerbil.plan.clusters.grouping import names_of
from gerbil.plan.columns.terms import make_basis
from gerbil.plan.detect.nonlinear import CLOSEST, NonlinearTerm, find_nonlinear_terms
from gerbil.plan.detect.survival import MOST_PREDICTORS, cox_options, nelson_aalen
from gerbil.plan.model import Plan, Variable
from gerbil.plan.scales import normal_scores
from gerbil.plan.spelling import can_be_term, term
from gerbil.plan.thresholds import LEAF_ROWS, TREE_ROWS, thinned
from gerbil.spec import Analysis

_MOST_ROWS = 4000  # of a tree, which then explains about 1% by chance
_PENALTY = 10.0  # the F of its splits, which is high to keep out chance
_MOST_ROUGH = 0.03  # of the residual variance: well above what it explains by chance
# Below this correlation with the martingale residual, or this missing share, the hazard suffices.
_STRONG, _LEAST_SHARE = 0.25, 0.1


def evident_analysis(plan: Plan) -> Analysis | None:
    found = find_nonlinear_terms(plan)
    if survival := _of_survival(plan, found):
        return survival
    if not found:
        return None
    shares = {t.response: sum(u.share for u in found if u.response == t.response) for t in found}
    outcome = plan.variables[max(shares, key=shares.__getitem__)]
    terms = [t for t in found if t.response == outcome.index]
    predictors = _factors(plan, terms)
    if all(t.is_in_splines(plan) for t in terms):
        return None
    if not all(can_be_term(plan, v) for v in (outcome, *predictors)):
        return None
    others = find_nonlinear_terms(plan, [outcome.index])
    if not all(t.is_in_splines(plan) for t in others) or _is_rough(plan, outcome, terms):
        return None
    # Donors may not finish its predictors, so none of those may need them.
    if any(_is_rough(plan, v, [], outcome) for v in predictors if not v.complete):
        return None
    formula = _formula(plan, outcome, (), terms)
    if outcome.kind == "binary":
        return Analysis(formula, "logit")
    sloped = [v for v in predictors if plan.clusters and not v.depth and v.kind != "binary"]
    if not sloped:
        return Analysis(formula)
    slopes = f"~ {' + '.join(map(term, sloped))}"
    return Analysis(formula, "mixed", groups=names_of(plan)[-1], re_formula=slopes)


def _factors(plan: Plan, nonlinear: list[NonlinearTerm]) -> tuple[Variable, ...]:
    return plan.at(dict.fromkeys(k for t in nonlinear for k in (t.a, t.b)))


def _formula(
    plan: Plan, outcome: Variable, lines: Iterable[Variable], nonlinear: list[NonlinearTerm]
) -> str:
    terms = dict.fromkeys(map(term, (*lines, *_factors(plan, nonlinear))))
    for a, b in (map(term, plan.at((t.a, t.b))) for t in nonlinear):
        terms[f"I({a} ** 2)" if a == b else f"{a}:{b}"] = None
    return f"{term(outcome)} ~ {' + '.join(terms)}"


def _is_rough(
    plan: Plan, outcome: Variable, nonlinear: list[NonlinearTerm], without: Variable | None = None
) -> bool:
    """Whether a tree finds much that a smooth function of the regression's prediction leaves."""
    members = plan.at({outcome.index, *(k for t in nonlinear for k in t.members)})
    rows = np.flatnonzero(~np.any([np.isnan(v.observed) for v in members], axis=0))
    if len(rows := thinned(rows, _MOST_ROWS)) < TREE_ROWS:
        return True
    scores = normal_scores(outcome.observed[rows])
    modelled = (v for v in plan.variables if v.modelled)
    others = [v for v in modelled if v not in (outcome, without) and v.kind != "censored"]
    blocks = {v.index: make_basis(v).terms(v, v.observed[rows]) for v in others}
    closest = sorted(blocks, key=lambda k: -abs(blocks[k][:, 0] @ scores))[:CLOSEST]
    used = sorted({*closest, *(v.index for v in members if v is not outcome)})
    products = [blocks[t.a][:, 0] * blocks[t.b][:, 0] for t in nonlinear]
    design = np.column_stack([np.ones(len(rows)), *(blocks[k] for k in used), *products])
    index = normal_scores(design @ np.linalg.lstsq(design, outcome.observed[rows], rcond=None)[0])
    design = np.c_[design, np.vander(index, 5)]
    residuals = scores - design @ np.linalg.lstsq(design, scores, rcond=None)[0]
    features = np.column_stack([0 * index, index, *(blocks[k][:, 0] for k in used)])
    gains = np.asarray(Tree(features, residuals[:, None], 1, LEAF_ROWS, _PENALTY).gains)
    return bool(gains.sum() > _MOST_ROUGH * residuals @ residuals)


def _of_survival(plan: Plan, nonlinear: list[NonlinearTerm]) -> Analysis | None:
    """For a table's one survival time, if it and its event are complete."""
    times = [v for v in plan.variables if v.modelled and v.survival is not None]
    if len(times) != 1:
        return None
    time, survival = times[0], times[0].survival
    assert survival is not None
    event = plan.variables[survival.event]
    plain = all(v.complete and not v.depth for v in (time, event))
    if not plain or not (options := cox_options(event, survival.censored)):
        return None
    causes = (event.values == cause for cause in event.support[1:])
    residuals = [died - np.interp(time.values, *nelson_aalen(time.values, died)) for died in causes]

    def strength(v: Variable) -> float:
        known = ~np.isnan(v.observed)
        scores = normal_scores(v.observed[known])
        return max(abs(np.corrcoef(scores, own[known])[0, 1]) for own in residuals)

    patchy = (v for v in plan.imputed if v.missing_share >= _LEAST_SHARE)
    able = [v for v in patchy if can_be_term(plan, v) and len(v.support) > 1]
    strong = [v for v in sorted(able, key=strength, reverse=True) if strength(v) > _STRONG]
    pair = {time.index, event.index}
    terms = [t for t in nonlinear if t.response in pair and not {t.a, t.b} & pair]
    terms = [t for t in terms if all(can_be_term(plan, v) for v in _factors(plan, [t]))]
    if not strong and all(t.is_in_splines(plan) for t in terms):
        return None
    return Analysis(_formula(plan, time, strong[:MOST_PREDICTORS], terms), "cox", **options)
