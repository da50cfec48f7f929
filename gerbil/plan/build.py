"""From a table and a `Spec` to a plan."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed, suggestion
from gerbil.plan import kinds, links, notes, rules
from gerbil.plan.censoring import apply_censoring
from gerbil.plan.codebook import Codebook, codebook_of, interpreted
from gerbil.plan.codecs import Labels, Numbers, codec_for
from gerbil.plan.evidence import Evidence
from gerbil.plan.frames import as_frame, blank_codes
from gerbil.plan.model import Plan, Role, Variable
from gerbil.plan.relations import deduce, find_relations
from gerbil.plan.size import check_columns, check_width, note_thin_data
from gerbil.plan.skips import find_skips
from gerbil.spec import Censored, Ordinal, Spec
from gerbil.spec.declarations import as_spec


def prepare(
    original: pd.DataFrame, spec: Spec, codebook: Codebook
) -> tuple[Plan, dict[Variable, str]]:
    """A plan of what these state, with nothing inferred, and the columns that it leaves alone."""
    plan = _read(original, spec, codebook)
    untouched = _untouched(plan)
    for name, declared in spec.types.items():
        if isinstance(declared, Censored) and plan[name] not in untouched:
            apply_censoring(plan, plan[name], declared)
    rules.attach_rules(plan)
    rules.settle_known(plan, set(untouched))
    return plan, untouched


def plan_of(data: Any, spec: Any) -> Plan:
    """From the arguments that users give."""
    frame = as_frame(data)
    return make_plan(frame, as_spec(spec), codebook_of(data, frame))


def make_plan(original: pd.DataFrame, spec: Spec, codebook: Codebook | None = None) -> Plan:
    check_columns(original, spec)
    codebook = interpreted(codebook or Codebook(), blank_codes(original, spec.missing_codes), spec)
    plan = _infer(original, spec, codebook)
    skips = {child.name: skip for child, skip in find_skips(plan).items() if skip.convincing}
    conditions = {name: skip.condition for name, skip in skips.items()}
    if skips and spec.infer_skips:
        plan = _infer(original, replace(spec, asked_if={**spec.asked_if, **conditions}), codebook)
    plan.skips = conditions
    notes.note_skips(plan, skips)
    notes.note_codebook(plan)
    return plan


def _infer(original: pd.DataFrame, spec: Spec, codebook: Codebook) -> Plan:
    plan, untouched = prepare(original, spec, codebook)
    for variable in plan.variables:
        if variable in untouched:
            variable.reasons.append(untouched[variable])
        else:
            _classify(plan, variable)
    if any(v.modelled and len(v.blank) for v in plan.variables):
        check_width(plan)
    _check_weights(plan)
    _apply_relations(plan)
    for variable in plan.variables:
        if variable.modelled:
            variable.role = Role.IMPUTED if len(variable.targets) else Role.PREDICTOR
    links.order_sequence(plan)
    links.restrict_links(plan)
    Evidence(plan).note_contradictions()
    note_thin_data(plan)
    return plan


def _read(original: pd.DataFrame, spec: Spec, codebook: Codebook) -> Plan:
    available = [*original.columns, *spec.derived]
    known = set(available)
    for field, name in spec._named_columns():
        if name not in known:
            raise GerbilError(
                f"Spec's {field} names {name!r}, which is not a column. "
                + suggestion(name, available)
            )
    frame = blank_codes(original, spec.missing_codes)
    for name in spec.derived:
        if name not in frame.columns:
            frame[name] = np.nan
        elif frame[name].isna().all():
            frame[name] = np.full(len(frame), np.nan)
        elif frame[name].dtype.kind not in "iufb":
            raise GerbilError(f"The derived column {name!r} must hold numbers. Drop or rename it.")
    variables = [
        _variable(frame.iloc[:, k].rename(name), k, spec, codebook)
        for k, name in enumerate(frame.columns)
    ]
    return Plan(frame, spec, variables, codebook=codebook)


def _variable(column: pd.Series, index: int, spec: Spec, codebook: Codebook) -> Variable:
    declared = spec.types.get(column.name)
    levels = declared.levels if isinstance(declared, Ordinal) else None
    codec = codec_for(
        column, list(column.cat.categories) if column.name in codebook.scales else levels
    )
    remarks = []
    if declared == "ordinal" and isinstance(codec, Labels) and not codec.ordered:
        if isinstance(column.dtype, pd.CategoricalDtype):
            order = list(column.dtype.categories)
        else:
            order = sorted(codec.labels, key=None if codec.numeric else str)
        codec = Labels(column, order)
        coded = column.name in codebook.value_labels
        if not (codec.numeric or coded) and len(order) > 2 and order == sorted(order, key=str):
            remarks.append(
                f"its levels are taken in alphabetical order ({listed(order, 4)}); give the true "
                "order with gerbil.Ordinal([...])"
            )
    values = codec.encode(column) if codec else np.where(column.isna(), np.nan, 0.0)
    blank = np.flatnonzero(np.isnan(values))
    return Variable(column.name, index, codec, values, blank, notes=remarks)


def _untouched(plan: Plan) -> dict[Variable, str]:
    """The columns that stay out of the model whatever they hold, with the reason."""
    reasons = {plan[name]: "in Spec's ignore" for name in plan.spec.ignore}
    for name, declared in plan.spec.types.items():
        if isinstance(declared, Censored):
            reasons |= {plan[c]: f"describes the censoring of {name!r}" for c in declared.columns}
    if clash := [name for name in plan.spec.derived if plan[name] in reasons]:
        raise GerbilError(f"Column {clash[0]!r} is both derived and ignored. Choose one.")
    return reasons


def _classify(plan: Plan, variable: Variable) -> None:
    name, values = variable.name, variable.values
    if np.isinf(values).any() or np.nanmax(np.abs(values), initial=0) > 1e150:
        row = plan.frame.index[np.nanargmax(np.abs(values))]
        raise GerbilError(
            f"Column {name!r} holds infinity or a number beyond 1e150, first at index {row!r}. "
            "Replace it with NaN, or list it in missing_codes."
        )
    usable = ~np.isnan(values) & (True if variable.ineligible is None else ~variable.ineligible)
    support, counts = np.unique(values[usable], return_counts=True)
    if variable.ranges is not None:
        ends = variable.ranges[np.isfinite(variable.ranges)]
        support = np.union1d(support, ends)
    declared = plan.spec.types.get(name)
    if variable.formula:
        variable.reasons.append(f"computed as {variable.formula.text}")
        variable.role = Role.DERIVED
        if np.isnan(values).any() or len(support) < 2:
            return
    if variable.codec is None or not len(support):
        cause = "no observed value" if variable.codec else "its cells are not single values"
        variable.notes.append(f"{cause}, so it is left as it is")
        return
    variable.support = support
    variable.whole = variable.codec.whole or bool((support == support.round()).all())
    if len(support) == 1:
        if variable.ranges is not None:
            raise GerbilError(f"Column {name!r} has too few values to model. Put it in ignore.")
        explained = declared is not None or name in plan.codebook.not_applicable
        if not explained and kinds.is_tick_box(variable, support[0], counts[0]):
            variable.notes.append(notes.TICK_BOX)
            return
        variable.role = Role.CONSTANT
        variable.low = variable.high = support[0]
        variable.reasons.append("one value seen")
        if len(variable.blank):
            variable.notes.append("only one value is observed, so its missing cells get that value")
        return
    if declared is None:
        variable.kind, reason = kinds.infer_kind(variable, support, counts)
        if not variable.kind and (variable.formula or name == plan.spec.weights):
            variable.kind, reason = "continuous", "numbers"
        if not variable.kind and kinds.is_row_name(variable, counts):
            variable.reasons.append(notes.ROW_NAME)
            return
        if not variable.kind:
            variable.notes.append(
                f"{reason}, so it is carried through unmodelled; give it a type to model it, or "
                "put it in ignore"
            )
            return
    else:
        variable.kind = declared if isinstance(declared, str) else type(declared).__name__.lower()
        reason = "declared in Spec"
        kinds.check_kind(variable, support)
    variable.role = Role.IMPUTED
    variable.reasons.append(plan.codebook.scales.get(name, reason))
    _set_range(plan, variable, support)
    _set_transform(plan, variable, support)
    notes.look_for_misreadings(variable, support, counts)


def _set_range(plan: Plan, variable: Variable, support: np.ndarray) -> None:
    codec, name = variable.codec, variable.name
    assert codec is not None
    low, high = codec.low, codec.high
    open_below = getattr(plan.spec.types.get(name), "side", None) == "left"
    if isinstance(codec, Numbers) and support[0] >= 0 and not open_below:
        low = max(low, int(variable.whole and support[0] > 0))  # so that its log exists
    if name in plan.spec.bounds:
        if isinstance(codec, Labels):
            raise GerbilError(f"Column {name!r} holds labels, so it takes no bounds. Remove them.")
        given = [np.nan if end is None else codec.scalar(end) for end in plan.spec.bounds[name]]
        if given[0] >= given[1]:
            raise GerbilError(f"The bounds of {name!r} must be (low, high), with low below high.")
        low = low if np.isnan(given[0]) else max(given[0], codec.low)
        high = high if np.isnan(given[1]) else min(given[1], codec.high)
        inside = (support >= low) & (support <= high)
        if not inside.any():
            raise GerbilError(f"No observed value of {name!r} is within its bounds. Widen them.")
        if not inside.all():
            variable.notes.append("some observed values lie outside its bounds, and are kept")
        variable.reasons.append(f"within {tuple(plan.spec.bounds[name])}")
    variable.low, variable.high = (np.ceil(low), np.floor(high)) if variable.whole else (low, high)


def _set_transform(plan: Plan, variable: Variable, support: np.ndarray) -> None:
    name = variable.name
    variable.transform = transform = plan.spec.transforms.get(name, "auto")
    amounts = support[support != 0] if variable.kind == "semicontinuous" else support
    problem = ""
    if transform != "auto" and variable.discrete:
        problem = f"it is {variable.kind}. Declare it continuous, or remove the transform"
    elif transform == "empirical" and variable.kind == "censored":
        problem = "it is censored. Use 'auto', 'none', 'log' or 'sqrt'"
    elif amounts[0] <= 0 and (transform == "log" or (transform == "sqrt" and amounts[0] < 0)):
        problem = f"it holds {amounts[0]:g}. Use 'auto' or 'empirical'"
    if problem:
        raise GerbilError(f"Column {name!r} cannot take the {transform!r} transform: {problem}.")


def _check_weights(plan: Plan) -> None:
    if plan.spec.weights is None:
        return
    weights = plan[plan.spec.weights]
    if not isinstance(weights.codec, Numbers) or not (weights.values >= 0).all():
        raise GerbilError(
            f"The weights in {weights.name!r} must be numbers, with none missing or negative. "
            "Repair them, or drop those rows."
        )
    if weights.name in plan.spec.ignore:
        raise GerbilError(f"Column {weights.name!r} is both the weights and ignored. Choose one.")
    weights.reasons.append("the survey weights")


def _apply_relations(plan: Plan) -> None:
    ruled = {parent for rule in plan.rules for parent in plan.inputs(rule.condition)}
    free = [
        v
        for v in plan.variables
        if v.modelled and v not in ruled and v.ineligible is None and v.ranges is None
    ]
    if any(len(v.blank) for v in free):
        plan.twins, plan.sums = find_relations([v for v in free if not v.formula])
    deduce(plan.twins, plan.sums)
    for twin in plan.twins:
        twin.copy.role = Role.COPY
        twin.copy.reasons.append(f"matches {twin.source.name!r} one to one, and is filled from it")
    for relation in plan.sums:
        for term in relation.terms:
            others = listed(other.name for other in relation.terms if other is not term)
            term.reasons.append(f"keeps its exact linear relation with {others}")
