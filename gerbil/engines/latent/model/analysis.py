"""Under declared analyses: which columns have equations, and in what order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from gerbil.plan import Plan, Role, Variable
from gerbil.plan.analysis.design import (
    LINE,
    NONLINEAR,
    SPARE_LINE,
    Design,
    Response,
    with_random_coefficients,
)
from gerbil.plan.columns.terms import make_basis
from gerbil.plan.roles import with_roles
from gerbil.plan.scales import normal_scores

_MOST_FOLLOWING = 8  # complete columns that get an equation, each of which slows the chain
_LEVEL, _LEAST_EXPLAINED = 0.001, 0.01  # such a column's link is clear, and large enough to matter
_FEWEST_VALUES = 10  # of an outcome that a linear model takes as normal


@dataclass(frozen=True)
class AnalysisModel:
    design: Design
    order: list[int]  # the variables that have equations
    incomplete_predictors: list[int]  # among them: those that the terms are made from
    # The outcomes that have their own likelihoods; and in an older saved run, unhelpful columns.
    left_out: list[int]

    def plan(self, whole: Plan) -> Plan:
        """What the sampler is given."""
        design = self.design
        plan = with_random_coefficients(whole, design.random_depths)
        random = range(len(whole.variables), len(plan.variables))
        # Donors would undo what the sampler has made of these.
        kept = {*self.incomplete_predictors}
        kept |= {k for r in design.responses if r.family or r.random_terms for k in r.columns}
        drawn = (v.changed(dependent=v.complete or v.index in kept) for v in plan.at(self.order))
        carried = (v.changed(role=Role.CARRIED) for v in plan.at(self.left_out))
        plan = plan.changed([*drawn, *carried])
        # Such an outcome is in the order only since the sampler needs a column. If its effect were
        # linked with the clusters' other columns, its cells would count twice.
        idle = plan.at(k for r in design.with_likelihoods for k in r.columns if k in self.order)
        others = {*self.order, *random}
        plan = plan.changed(v.changed(unlinked=v.unlinked | others - {v.index}) for v in idle)
        blank = {v.index for v in plan.at(self.left_out) if len(v.targets)}
        ruled = (v for v in plan.rules if blank.isdisjoint(a.index for a in plan.ancestors(v)))
        rule_order = tuple(v.index for v in ruled)
        return with_roles(plan.changed(model_order=(*self.order, *random), rule_order=rule_order))

    def with_outcomes_typed(self, plan: Plan) -> Plan:
        """So that each one's latent column is the outcome as its analysis takes it."""
        linear = (r for r in self.design.responses if r.transform and not r.family)
        return plan.changed(self._typed(plan, response) for response in linear)

    def _typed(self, plan: Plan, response: Response) -> Variable:
        first = plan.variables[response.columns[0]]
        if first.kind in ("continuous", "censored") and response.transform != "empirical":
            return first.changed(transform=response.transform)
        if self.needs_donors(plan, response):
            unbounded = {"low": -np.inf, "high": np.inf, "whole": False}
            return first.changed(kind="continuous", transform=response.transform, **unbounded)
        if first.kind == "categorical":
            return first.changed(kind="ordinal")
        return first.changed(transform="empirical") if first.kind == "continuous" else first

    def needs_donors(self, plan: Plan, response: Response) -> bool:
        """Whether a linear model's outcome is normal for the sampler alone, and needs donors."""
        first = plan.variables[response.columns[0]]
        plain = response.transform not in ("", "empirical") and not response.random_terms
        free = first not in plan.gates() and first.index not in self.design.predictors
        counted = first.kind in ("count", "semicontinuous", "ordinal")
        return plain and free and counted and len(first.support) > _FEWEST_VALUES


def choose_analysis_model(plan: Plan, design: Design, visits: Sequence[int] = ()) -> AnalysisModel:
    """The predictors, the outcomes, and the other columns. A trial's `visits` stay last."""
    outcomes = design.outcome_columns
    # A later predictor has an earlier one's curves, so a binary's groups can differ in spread.
    coarse = ("binary", "categorical")
    by_detail = sorted(plan.sequence, key=lambda v: (not v.depth, v.kind in coarse))
    order = [v.index for v in by_detail if v.index in design.predictors and v.index not in outcomes]
    order += [k for r in design.responses if not r.family for k in r.columns if k not in visits]
    predictors = [index for index in order if index in design.predictors]
    analysed = {*design.predictors, *outcomes, *visits}
    # Whatever a trial's complete columns carry, they come before its visits.
    complete = [v for v in plan.covariates if v.index not in analysed and not visits]
    later = [*_following(plan, design, complete), *plan.sequence]
    order += [*(v.index for v in later if v.index not in analysed), *visits]
    if all(plan.variables[index].depth for index in order):
        order.append(outcomes[0])  # the sampler needs a column, though none reads it
    return AnalysisModel(design, order, predictors, [k for k in outcomes if k not in order])


def _following(plan: Plan, design: Design, complete: list[Variable]) -> list[Variable]:
    """The complete columns that carry the analysis's products or curves, as a later outcome does.

    Given one of them the predictors are not jointly normal, so it is modelled after the outcome.
    """
    program, moving = design.program, {v.index for v in plan.sequence}
    nonlinear = [k for k in design.places(NONLINEAR) if program.reads[k] & moving]
    able = [v for v in complete if v.kind != "categorical" and not v.depth and not v.formula]
    able = [v for v in able if v is not plan.time]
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
