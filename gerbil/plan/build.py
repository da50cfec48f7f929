"""From a table and a `Spec` to a plan."""

import functools
from dataclasses import replace
from typing import Any

import pandas as pd

from gerbil.compute.machine import release_memory
from gerbil.compute.runner import by_column
from gerbil.errors import GerbilError
from gerbil.plan import links, notes
from gerbil.plan.analysis.adopting import with_analyses
from gerbil.plan.clusters.adopting import with_clusters
from gerbil.plan.clusters.time import with_time
from gerbil.plan.codecs import Numbers
from gerbil.plan.columns.classify import classified
from gerbil.plan.constraints.adopting import with_constraints
from gerbil.plan.constraints.declared import with_column_bounds
from gerbil.plan.detect.constraints import search
from gerbil.plan.detect.replicate_weights import replicate_weights
from gerbil.plan.detect.survival import with_survival_times
from gerbil.plan.detect.unordered import with_unordered_codes
from gerbil.plan.frames import as_frame, blank_codes
from gerbil.plan.labels.codebook import Codebook, codebook_of, interpreted
from gerbil.plan.labels.limit_text import with_limits_read
from gerbil.plan.model import Plan, Role, Variable
from gerbil.plan.size import check_columns, check_width, with_thin_data_noted
from gerbil.plan.skips.evidence import with_contradictions_noted
from gerbil.plan.skips.finding import find_skips
from gerbil.plan.stated import set_aside, stated_plan
from gerbil.plan.trial.adopting import prepared, with_trial
from gerbil.spec.declarations import Spec, as_spec


def plan_of(data: Any, spec: Any) -> Plan:
    """From the arguments that users give."""
    frame = as_frame(data)
    return make_plan(frame, as_spec(spec), codebook_of(data, frame))


def make_plan(
    original: pd.DataFrame, spec: Spec, codebook: Codebook | None = None, obstacle: str = ""
) -> Plan:
    """With an `obstacle`, found clusters are only noted: see `with_clusters`."""
    check_columns(original, spec)
    blanked = blank_codes(original, spec.missing_codes)
    blanked, spec = prepared(blanked, spec)
    blanked, limits = with_limits_read(blanked, spec)
    spec = with_column_bounds(spec, blanked)
    codebook = interpreted(replace(codebook or Codebook(), limits=limits), blanked, spec)
    plan = _inferred(stated_plan(blanked, spec, codebook), obstacle)
    release_memory(original.size)
    skips = {child.name: skip for child, skip in find_skips(plan).items() if skip.convincing}
    if skips and spec.infer_skips:
        found = {name: skip.condition for name, skip in skips.items()}
        spec = replace(spec, asked_if={**spec.asked_if, **found})
        plan = _inferred(stated_plan(blanked, spec, codebook), obstacle)
    return notes.with_codebook_noted(notes.with_skips_noted(plan, skips))


def _inferred(plan: Plan, obstacle: str) -> Plan:
    for one_pass in (
        _with_types,
        _with_weights,
        functools.partial(with_clusters, obstacle=obstacle),
        with_time,
        with_analyses,
        with_trial,
        _with_relations,
        _with_predictors,
        functools.partial(with_survival_times, obstacle=obstacle),
        with_unordered_codes,
        links.ordered,
        links.with_declared_links,
        links.with_estimable_links,
        with_contradictions_noted,
        with_thin_data_noted,
    ):
        plan = one_pass(plan)
    return plan


def _with_types(plan: Plan) -> Plan:
    aside = {v.index: v for v in replicate_weights(plan)}
    aside |= {k: plan.variables[k].because(reason) for k, reason in set_aside(plan).items()}

    def typed(v: Variable, plan: Plan = plan) -> Variable:
        return aside.get(v.index) or classified(plan, v)

    plan = plan.changed(by_column(typed, plan.variables, plan.n))
    if any(v.modelled and len(v.blank) for v in plan.variables):
        check_width(plan)
    return plan


def _with_weights(plan: Plan) -> Plan:
    if plan.spec.weights is None:
        return plan
    weights = plan[plan.spec.weights]
    if not isinstance(weights.codec, Numbers) or not (weights.values >= 0).all():
        raise GerbilError(
            f"The weights in {weights.name!r} must be numbers, with none missing or negative. "
            "Repair them, or drop those rows."
        )
    if weights.name in plan.spec.ignore:
        raise GerbilError(f"Column {weights.name!r} is both the weights and ignored. Choose one.")
    return plan.changed([weights.because("the survey weights")])


def _with_relations(plan: Plan) -> Plan:
    """A trial's visits stay in its model, whatever rules they happen to obey."""
    return with_constraints(plan, []) if plan.spec.trial else with_constraints(*search(plan))


def _with_predictors(plan: Plan) -> Plan:
    """A modelled column with no cell left to fill only predicts."""
    return plan.changed(v.changed(role=Role.PREDICTOR) for v in plan.imputed if not len(v.targets))
