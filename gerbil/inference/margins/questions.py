"""From what the user asks to scenarios and their contrasts."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from gerbil.errors import GerbilError, check_choice
from gerbil.inference.estimates.estimate import Estimates
from gerbil.inference.formula.design import levels_of
from gerbil.inference.margins.contrasts import MEASURES, Contrast, contrasted
from gerbil.inference.margins.scenarios import Predictors, Scenario
from gerbil.inference.models.cox import Cox
from gerbil.inference.pooling.intervals import ADJUSTMENTS, ComparisonFamily, Scale
from gerbil.inference.pooling.origin import Origin
from gerbil.inference.pooling.pooled import PooledEstimates
from gerbil.inference.pooling.rules import Rule
from gerbil.plan.thresholds import MOST_ORDINAL_VALUES

Answer = tuple[Estimates, Rule, Origin]
_MOST_MEANS = 500  # each costs a pass over every data set
_NOT_SMOOTH = (
    "a term of it has no slope, as a step or a root at zero has none. Compare two of its values "
    "with pairwise(..., at=)"
)


def predictors_of(results: PooledEstimates) -> Predictors:
    regression = results._origin.regression
    assert regression is not None
    if isinstance(regression.model, Cox):
        raise GerbilError(
            "A Cox model has no expected outcome to average. Compare hazards with t_test() or "
            "predict(), and survival with survival()."
        )
    regression.model.link()  # refuses a class that gerbil does not know
    return Predictors(regression, results._origin.inputs)


def effects(results: PooledEstimates, columns: Any, at: Mapping[Hashable, Any] | None) -> Answer:
    predictors = predictors_of(results)
    held, scenarios, contrasts, notes = _held(predictors, at), list[Scenario](), {}, []
    for name in predictors.names if columns is None else _names(predictors, columns):
        reason = predictors.why_fixed(name)
        levels, first = None if reason else predictors.levels(name), len(scenarios)
        if not reason and levels is None:
            reason = None if predictors.is_smooth(name) else _NOT_SMOOTH
        if reason and columns is not None:
            raise GerbilError(f"Column {name!r} has no marginal effect: {reason}.")
        if reason:
            notes.append(f"{name!r} is left out: {reason}.")
        elif levels is None:
            contrasts[str(name)] = Contrast(first)
            scenarios.append(Scenario(held, name))
        else:
            base = levels.index(predictors.reference(name, levels))
            scenarios += [Scenario({**held, name: level}) for level in levels]
            is_flag = not predictors.is_coded(name) and levels == [0, 1]
            for k, level in enumerate(levels):
                if k != base:
                    label = str(name) if is_flag else f"{name}[T.{level}]"
                    contrasts[label] = Contrast(first + k, first + base)
    if not contrasts:
        raise GerbilError(" ".join(["The model has no predictor with a marginal effect.", *notes]))
    notes.insert(0, "Amounts have slopes. Levels and 0/1 columns have changes from the reference.")
    found = contrasted(results, predictors, scenarios, [*contrasts.values()], pd.Index(contrasts))
    return _answer(results, "Average Marginal Effects", *found, held, notes)


def means(results: PooledEstimates, columns: Any, at: Mapping[Hashable, Any] | None) -> Answer:
    predictors = predictors_of(results)
    names = _names(predictors, columns)
    grid, held = _grid(predictors, names, at)
    scenarios = [Scenario(held | dict(zip(names, point, strict=True))) for point in grid]
    index = pd.MultiIndex.from_tuples(grid, names=names)
    index = index if len(names) > 1 else index.get_level_values(0)
    found = contrasted(results, predictors, scenarios, [*map(Contrast, range(len(grid)))], index)
    return _answer(results, f"Marginal Means by {', '.join(map(str, names))}", *found, held, [])


def pairs(
    results: PooledEstimates,
    column: Hashable,
    measure: str,
    adjust: str,
    at: Mapping[Hashable, Any] | None,
) -> Answer:
    check_choice(measure, MEASURES, "measure")
    check_choice(adjust, ADJUSTMENTS, "adjustment")
    predictors = predictors_of(results)
    grid, held = _grid(predictors, [predictors.known(column)], at)
    if not 2 <= len(grid) <= 30:
        raise GerbilError(f"pairwise needs from 2 to 30 values of {column!r}. Give them in at=.")
    scenarios = [Scenario(held | {column: value}) for (value,) in grid]
    sign = "-/"[measure != "difference"]
    places = list(itertools.combinations(range(len(grid)), 2))
    index = pd.Index([f"{grid[b][0]} {sign} {grid[a][0]}" for a, b in places], name=column)
    contrasts = [Contrast(b, a) for a, b in places]
    found = contrasted(results, predictors, scenarios, contrasts, index, measure)
    family = ComparisonFamily(adjust, len(grid)) if len(places) > 1 and adjust != "none" else None
    note = f"P-values are adjusted for {len(places)} pairs by {ADJUSTMENTS[adjust]}."
    notes = [note] * bool(family)
    title = f"Pairwise {measure.replace('_', ' ').title()}s by {column}"
    answer = _answer(results, title, *found, held, notes)
    answer[2].family = family
    return answer


def _names(predictors: Predictors, columns: Any) -> list[Hashable]:
    single = not pd.api.types.is_list_like(columns) or (
        isinstance(columns, tuple) and columns in predictors.names
    )
    if not (names := [predictors.known(name) for name in ([columns] if single else columns)]):
        raise GerbilError("Name at least one column.")
    return list(dict.fromkeys(names))


def _held(predictors: Predictors, at: Mapping[Hashable, Any] | None) -> dict[Hashable, Any]:
    if not isinstance(at, Mapping | None):
        raise GerbilError(f"at must be a dict such as {{'age': 40}}, not {at!r}.")
    if several := [name for name, value in (at or {}).items() if pd.api.types.is_list_like(value)]:
        raise GerbilError(
            f"at gives {several[0]!r} several values, which only a column whose means are asked "
            "for can have. Give it one."
        )
    return {predictors.known(k): predictors.checked(k, value) for k, value in (at or {}).items()}


def _grid(
    predictors: Predictors, names: Sequence[Hashable], at: Mapping[Hashable, Any] | None
) -> tuple[list[tuple[Any, ...]], dict[Hashable, Any]]:
    """Each combination of the columns' values, and the other columns that `at` holds."""
    others = {k: v for k, v in at.items() if k not in names} if isinstance(at, Mapping) else at
    held, axes = _held(predictors, others), []
    for name in names:
        if at and name in at:
            given = at[name] if pd.api.types.is_list_like(at[name]) else [at[name]]
            values = list(dict.fromkeys(predictors.checked(name, value) for value in given))
        elif not (values := predictors.levels(name) or []):
            values = levels_of([predictors.example[name]])
            values = values if len(values) <= MOST_ORDINAL_VALUES else []
        if not values:
            raise GerbilError(f"Give the values of {name!r}, as in at={{{name!r}: [1, 2, 3]}}.")
        axes.append(values)
    if len(grid := list(itertools.islice(itertools.product(*axes), _MOST_MEANS + 1))) > _MOST_MEANS:
        raise GerbilError(f"That is over {_MOST_MEANS} means. Give fewer values in at=.")
    return grid, held


def _answer(
    results: PooledEstimates,
    title: str,
    estimates: Estimates,
    scales: list[Scale],
    held: Mapping[Hashable, Any],
    notes: list[str],
) -> Answer:
    origin, regression = results._origin, results._origin.regression
    assert regression is not None
    if held:
        notes.append(f"Held at {', '.join(f'{name} = {value}' for name, value in held.items())}.")
    if used := sorted({scale.name for scale in scales} - {"plain"}):
        which = "Changes are pooled" if len(set(scales)) > 1 else "Pooled"
        notes.append(f"{which} on the {used[0]} scale, which keeps each interval in range.")
    if regression.survey is None and results.rule != "bootstrap":
        notes.append("The errors take the rows' other predictors as fixed.")
    notes += [note for note in origin.notes if note not in regression.model.notes()]
    described = Origin(
        f"Pooled {title}", origin.facts, notes, scales=scales, value_labels=origin.value_labels
    )
    return estimates, results._rule.separately(), described
