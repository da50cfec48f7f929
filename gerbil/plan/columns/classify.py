"""One column's role, type, range and transform."""

import numpy as np

from gerbil.errors import GerbilError
from gerbil.plan.codecs import Labels, Numbers
from gerbil.plan.columns import identifiers, kinds
from gerbil.plan.columns.misreadings import ROW_NAME, TICK_BOX, misreadings, with_codes_noted
from gerbil.plan.columns.outliers import with_outliers
from gerbil.plan.model import Plan, Role, Variable


def classified(plan: Plan, variable: Variable) -> Variable:
    """A modelled column comes back as imputed, whether or not it has a cell to fill."""
    _check_finite(plan, variable)
    variable = with_outliers(plan, variable)
    observed = variable.observed
    support, counts = np.unique(observed[~np.isnan(observed)], return_counts=True)
    if variable.ranges is not None:
        support = np.union1d(support, variable.ranges[np.isfinite(variable.ranges)])
    if variable.formula:
        variable = variable.because(f"computed as {variable.formula.text}")
        variable = variable.changed(role=Role.DERIVED)
        if np.isnan(variable.values).any() or len(support) < 2:
            return variable
    if variable.codec is None or not len(support):
        cause = "no observed value" if variable.codec else "its cells are not single values"
        return variable.noted(f"{cause}, so it is left as it is")
    whole = variable.codec.whole or bool((support == support.round()).all())
    variable = variable.changed(support=support, whole=whole)
    if len(support) == 1:
        return _single_valued(plan, variable, counts)
    kind, reason = _kind(plan, variable, counts)
    declared = variable.name in plan.spec.types or variable.name == plan.spec.weights
    if not declared and not variable.formula and variable.ranges is None:
        if identifiers.is_serial_number(plan, variable):
            return variable.because(ROW_NAME)
        if identifiers.is_named_as_id(variable):
            if plan.has_blanks:
                return variable.noted(identifiers.id_note(variable, kind))
            kind, reason = "", "whole numbers that look like an ID"
    if not kind and identifiers.is_row_name(variable):
        return variable.because(ROW_NAME)
    if not kind:
        return variable.noted(
            f"{reason}, so it is carried through unmodelled; if it groups the rows, name it in "
            "Spec's clusters, and otherwise give it a type to model it, or put it in ignore"
        )
    variable = variable.changed(kind=kind, role=Role.IMPUTED)
    variable = variable.because(plan.codebook.scales.get(variable.name, reason))
    variable = _with_transform(plan, _with_range(plan, variable))
    return with_codes_noted(variable.noted(*misreadings(variable, counts)), counts)


def _check_finite(plan: Plan, variable: Variable) -> None:
    if np.nanmax(sizes := np.abs(variable.values), initial=0) > 1e150:
        raise GerbilError(
            f"Column {variable.name!r} holds infinity or a number beyond 1e150, first at index "
            f"{plan.frame.index[np.nanargmax(sizes)]!r}. Replace it with NaN, or list it in "
            "missing_codes."
        )


def _single_valued(plan: Plan, variable: Variable, counts: np.ndarray) -> Variable:
    name, value = variable.name, variable.support[0]
    if variable.ranges is not None:
        raise GerbilError(f"Column {name!r} has too few values to model. Put it in ignore.")
    explained = name in plan.spec.types or name in plan.codebook.not_applicable
    if not explained and kinds.is_tick_box(variable, value, counts[0]):
        return variable.noted(TICK_BOX)
    variable = variable.changed(role=Role.CONSTANT, low=value, high=value).because("one value seen")
    if len(variable.blank):
        return variable.noted("only one value is observed, so its missing cells get that value")
    return variable


def _kind(plan: Plan, variable: Variable, counts: np.ndarray) -> tuple[str, str]:
    """The type and the reason for it. The type is "" for a column that cannot be modelled."""
    if variable.name in plan.codebook.limits:
        return "censored", "numbers, and text that gives a limit"
    if (declared := plan.spec.types.get(variable.name)) is not None:
        kind = declared if isinstance(declared, str) else type(declared).__name__.lower()
        kinds.check_kind(variable.changed(kind=kind))
        return kind, "declared in Spec"
    kind, reason = kinds.infer_kind(variable, counts)
    if not kind and (variable.formula or variable.name == plan.spec.weights):
        return "continuous", "numbers"
    return kind, reason


def _with_range(plan: Plan, variable: Variable) -> Variable:
    codec, name, support = variable.codec, variable.name, variable.support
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
            variable = variable.noted("some observed values lie outside its bounds, and are kept")
        variable = variable.because(f"within {tuple(plan.spec.bounds[name])}")
    low, high = (np.ceil(low), np.floor(high)) if variable.whole else (low, high)
    return variable.changed(low=low, high=high)


def _with_transform(plan: Plan, variable: Variable) -> Variable:
    name, support = variable.name, variable.support
    transform = plan.spec.transforms.get(name, "auto")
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
    return variable.changed(transform=transform)
