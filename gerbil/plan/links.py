"""The sequence of the conditional models, and which columns each may use."""

import itertools
from collections.abc import Hashable, Sequence

import numpy as np

from gerbil.errors import listed
from gerbil.plan.model import Plan, Variable
from gerbil.plan.thresholds import SCREENED_ROWS, stride


def ordered(plan: Plan) -> Plan:
    """The user's order; then ungated columns before gated ones, each from least to most missing."""
    depth: dict[Variable, int] = {}
    for variable in plan.rules:
        depth[variable] = 1 + max(depth.get(parent, 0) for parent in plan.parents(variable))
    given = {plan[name]: place for place, name in enumerate(plan.spec.order)}

    def place(v: Variable) -> tuple[int, ...]:
        gated = depth.get(v, int(v.ineligible is not None))
        return given.get(v, len(given)), gated, -v.observed_count, v.fingerprint()

    sequence = sorted((v for v in plan.variables if v.modelled and not v.complete), key=place)
    return plan.changed(model_order=tuple(v.index for v in sequence))


def with_declared_links(plan: Plan) -> Plan:
    """With the links cut that Spec's predictors and exclude rule out."""
    unlinked = [set(v.unlinked) for v in plan.variables]
    modelled = {v.index for v in plan.variables if v.modelled}

    def named(names: Sequence[Hashable]) -> set[int]:
        return {plan.source_of(plan[name]).index for name in names}

    for name, names in plan.spec.predictors.items():
        unlinked[plan[name].index] |= modelled - named([*names, name])
    place = {index: k for k, index in enumerate(plan.model_order)}
    for name, names in plan.spec.predictors.items():
        for other in named(names):  # a later column carries the link in its own equation
            if place.get(other, -1) > place.get(plan[name].index, len(place)):
                unlinked[other].discard(plan[name].index)
    for name, names in plan.spec.exclude.items():
        for other in named(names):
            unlinked[plan[name].index].add(other)
            unlinked[other].add(plan[name].index)
    return _unlinking(plan, unlinked)


def _unlinking(plan: Plan, unlinked: list[set[int]]) -> Plan:
    pairs = zip(plan.variables, unlinked, strict=True)
    return plan.changed(v.changed(unlinked=frozenset(cut)) for v, cut in pairs if cut != v.unlinked)


def _varies(cells: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(cells, initial=np.nan) > np.fmin.reduce(cells, initial=np.nan)


def with_estimable_links(plan: Plan) -> Plan:
    """Drop each predictor that never varies where the column is observed, such as its gate."""
    modelled = [v for v in plan.variables if v.modelled]
    unlinked, noted = [set(v.unlinked) for v in plan.variables], []
    known = {v: v.recorded for v in modelled}
    # Most columns vary even within a sample of the rows, which spares them the whole check.
    step = stride(plan.n, SCREENED_ROWS)
    sample = np.array([known[v][::step] for v in modelled]).T.copy()
    for variable in plan.sequence:
        seen, never = ~np.isnan(known[variable]), []
        for other in itertools.compress(modelled, ~_varies(sample[seen[::step]])):
            cells = known[other][seen]
            if other is variable or _varies(cells):
                continue
            unlinked[variable.index].add(other.index)
            unlinked[other.index].add(variable.index)
            skipped = variable.ineligible is not None or other.ineligible is not None
            if np.isnan(cells).all() and not skipped:
                never.append(other.name)
        if never:
            note = (
                f"never observed together with {listed(never)}, so that link cannot be estimated "
                "and is taken to run through the other columns"
            )
            noted.append(variable.noted(note))
    return _unlinking(plan.changed(noted), unlinked)
