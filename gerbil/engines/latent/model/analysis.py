"""Under an analysis: which columns have equations, and in what order."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gerbil.plan import Plan, Role, Variable
from gerbil.plan.analysis.design import (
    LINE,
    NONLINEAR,
    SPARE_LINE,
    Design,
    with_random_coefficients,
)
from gerbil.plan.columns.terms import make_basis
from gerbil.plan.detect.screening import Screen, entry_threshold
from gerbil.plan.roles import with_roles
from gerbil.plan.scales import normal_scores
from gerbil.plan.size import latent_width

_MOST_FOLLOWING = 8  # complete columns that get an equation, each of which slows the chain
_LEVEL, _LEAST_EXPLAINED = 0.001, 0.01  # such a column's link is clear, and large enough to matter
# For each analysed column of a wide table: the auxiliary columns that predict it, and its blanks.
_MOST_AUXILIARY, _MOST_BALANCING, _F_TO_BALANCE = 12, 4, 10.0
_WIDEST_AUXILIARY = 8  # latent columns, past which one costs more than it gives
_FEWEST_VALUES = 10  # of an outcome that a linear model takes as normal


@dataclass(frozen=True)
class AnalysisModel:
    design: Design
    order: list[int]  # the variables that have equations
    incomplete_predictors: list[int]
    left_out: list[int]  # the outcome, if it has its own likelihood, and unhelpful columns

    def plan(self, whole: Plan) -> Plan:
        """What the sampler is given."""
        design = self.design
        plan = with_random_coefficients(whole, design.random_depths)
        random = range(len(whole.variables), len(plan.variables))
        # Donors would undo what the sampler has made of these.
        kept = {*self.incomplete_predictors}
        kept |= set(design.outcome_columns if design.family or len(random) else ())
        drawn = (v.changed(dependent=v.complete or v.index in kept) for v in plan.at(self.order))
        carried = (v.changed(role=Role.CARRIED) for v in plan.at(self.left_out))
        plan = plan.changed([*drawn, *carried])
        out = set(self.left_out)
        blank = {v.index for v in plan.at(out) if len(v.targets)}
        ruled = (v for v in plan.rules if blank.isdisjoint(a.index for a in plan.ancestors(v)))
        rule_order = tuple(v.index for v in ruled)
        return with_roles(plan.changed(model_order=(*self.order, *random), rule_order=rule_order))

    def with_outcome_typed(self, plan: Plan) -> Plan:
        """So that its latent column is the outcome as the analysis takes it."""
        design, first = self.design, plan.variables[self.design.outcome_columns[0]]
        if not design.transform or design.family:
            return plan
        if first.kind in ("continuous", "censored") and design.transform != "empirical":
            return plan.changed([first.changed(transform=design.transform)])
        if self.needs_donors(plan):
            unbounded = {"low": -np.inf, "high": np.inf, "whole": False}
            normal = first.changed(kind="continuous", transform=design.transform, **unbounded)
            return plan.changed([normal])
        if first.kind == "categorical":
            return plan.changed([first.changed(kind="ordinal")])
        transform = "empirical" if first.kind == "continuous" else first.transform
        return plan.changed([first.changed(transform=transform)])

    def needs_donors(self, plan: Plan) -> bool:
        """Whether a linear model's outcome is normal for the sampler alone, and needs donors."""
        design, first = self.design, plan.variables[self.design.outcome_columns[0]]
        plain = design.transform not in ("", "empirical") and not design.random_depths
        counted = first.kind in ("count", "semicontinuous", "ordinal") and first not in plan.gates()
        return plain and counted and len(first.support) > _FEWEST_VALUES


def choose_analysis_model(plan: Plan, design: Design, narrow: bool) -> AnalysisModel:
    """If it is to be `narrow`, it has only the auxiliary columns that help most."""
    analysed = plan.at([*design.predictors, *design.outcome_columns])
    others = [v for v in plan.variables if v.modelled and v not in analysed]
    auxiliary = _best_auxiliary(plan, analysed, others) if narrow else set(others)
    # A later predictor has an earlier one's curves, so a binary's groups can differ in spread.
    coarse = ("binary", "categorical")
    by_detail = sorted(plan.sequence, key=lambda v: (not v.depth, v.kind in coarse))
    incomplete_predictors = [v.index for v in by_detail if v.index in design.predictors]
    later = [v for v in plan.sequence if v in auxiliary]
    later = [*_following(plan, design, [v for v in plan.covariates if v in auxiliary]), *later]
    outcome_columns = [] if design.family else design.outcome_columns
    order = [*incomplete_predictors, *outcome_columns, *(v.index for v in later)]
    if all(plan.variables[index].depth for index in order):
        order.append(design.outcome_columns[0])  # the sampler needs a column, though none reads it
    left_out = [v.index for v in others if v not in auxiliary]
    left_out += [index for index in design.outcome_columns if index not in order]
    return AnalysisModel(design, order, incomplete_predictors, left_out)


def _following(plan: Plan, design: Design, complete: list[Variable]) -> list[Variable]:
    """The complete columns that carry the analysis's products or curves, as a later outcome does.

    Given one of them the predictors are not jointly normal, so it is modelled after the outcome.
    """
    program, moving = design.program, {v.index for v in plan.sequence}
    nonlinear = [k for k in design.places(NONLINEAR) if program.reads[k] & moving]
    able = [v for v in complete if v.kind != "categorical" and not v.depth and not v.formula]
    if not nonlinear or not able:
        return []
    terms = program.only([*design.places(LINE, SPARE_LINE), *nonlinear]).evaluate(plan.table())
    rows = np.flatnonzero(np.isfinite(terms).all(axis=0))
    known = (v for v in plan.at(design.predictors) if v.complete)
    given = [make_basis(v).without_curves().terms(v).T for v in known]
    basis = np.vstack([np.ones(plan.n), *given, terms])[:, rows].T
    if (df := len(rows) - basis.shape[1]) < 10:
        return []
    scores = np.array([normal_scores(v.values[rows]) for v in able])
    parts = np.square(scores @ np.linalg.qr(basis)[0])
    gain = parts[:, -len(nonlinear) :].sum(axis=1)
    rest = np.square(scores).sum(axis=1) - parts.sum(axis=1)
    ratio = gain / np.maximum(rest, 1e-9)
    clear = (special.fdtrc(len(nonlinear), df, ratio * df / len(nonlinear)) < _LEVEL) & (
        ratio > _LEAST_EXPLAINED
    )
    return [able[k] for k in np.argsort(-ratio, kind="stable")[:_MOST_FOLLOWING] if clear[k]]


def _best_auxiliary(
    plan: Plan, analysed: tuple[Variable, ...], others: list[Variable]
) -> set[Variable]:
    """Those that predict an analysed column or its blanks, and those that donors cannot impute."""
    able = [*analysed, *(v for v in others if v.complete or latent_width(v) <= _WIDEST_AUXILIARY)]
    blocks = [_straight_terms(v) for v in able]
    owners = np.repeat([-1, *range(len(able))], [1, *map(len, blocks)])
    screen, chosen = Screen(np.vstack([np.ones((1, plan.n), np.float32), *blocks])), set[int]()
    share = max(v.missing_share for v in analysed)
    for place, variable in enumerate(analysed):
        seen = ~np.isnan(variable.recorded)
        unusable = [place, *(k for k, v in enumerate(able) if v.index in variable.unlinked)]
        floor = np.where(np.isin(owners, unusable), np.inf, owners >= len(analysed))
        most = int(np.count_nonzero(floor == 0))
        enter = entry_threshold(share, len(owners), seen.sum())
        chosen |= {*screen.choose(blocks[place][:4], seen, floor * enter, most + _MOST_AUXILIARY)}
        if len(variable.targets):
            missed = (~seen & ~variable.skipped).astype(np.float32)[None]
            rows, thresholds = ~variable.skipped, floor * _F_TO_BALANCE
            chosen |= {*screen.choose(missed, rows, thresholds, most + _MOST_BALANCING)}
    kept = {able[k] for k in owners[sorted(chosen)] if k >= 0} | set(analysed)
    kept |= {v for v in others if v.ranges is not None or v.name == plan.spec.weights}
    return (kept | {gate for v in kept for gate in plan.ancestors(v)}) & set(others)


def _straight_terms(variable: Variable) -> np.ndarray:
    if variable.kind == "categorical":
        return make_basis(variable).terms(variable).T.astype(np.float32)
    return normal_scores(variable.recorded)[None].astype(np.float32)
