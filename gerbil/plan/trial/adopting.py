"""What a `Trial` adds to a table and a `Spec` before planning, and to the plan after it."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, check_choice, listed, suggestion
from gerbil.plan.codecs import Labels
from gerbil.plan.frames import known_columns
from gerbil.plan.model import Plan, Role, Variable
from gerbil.plan.trial.long_format import time_varying, with_every_visit
from gerbil.plan.trial.visits import Visits
from gerbil.spec import Spec, Trial
from gerbil.spec.declarations import groupings_of
from gerbil.spec.trial import STRATEGIES, outcomes_of

_MOST_LEVELS = 10  # of a numeric outcome that is taken as ordinal; more are near enough normal
_OUTCOME_KINDS = ("continuous", "censored", "binary", "ordinal")
_ALIKE = 0.5  # a correlation with a visit's blanks, which a baseline column's would not reach


def prepared(frame: pd.DataFrame, spec: Spec) -> tuple[pd.DataFrame, Spec]:
    if (trial := spec.trial) is None:
        return frame, spec
    keys = [] if trial.outcome is None else [trial.subject, trial.visit]
    available = [*frame.columns, *spec.derived]
    known_columns([trial.arm, *outcomes_of(trial), *keys], available, "The Trial")
    if trial.strategy not in STRATEGIES and trial.strategy not in frame.columns:
        check_choice(trial.strategy, STRATEGIES, "strategy, or column of strategies")
    sites = [name for name in spec.clusters or () if name not in keys[:1]]
    if keys and len(sites) > 1:
        raise GerbilError(
            f"With one row for each visit, a Trial's subjects lie in one kind of cluster, not in "
            f"{listed(sites)}. Name the inner one, or give each visit a column."
        )
    aside = [] if trial.strategy in STRATEGIES else [trial.strategy]
    if keys:
        frame = with_every_visit(frame, trial)
        varying = time_varying(frame, trial)
        for name in (name for name in groupings_of(spec) if name in varying):
            raise GerbilError(f"Some subjects are in two clusters of {name!r}. Give the first.")
        aside += [name for name in varying if name != trial.outcome and name not in spec.derived]
    types = {trial.arm: "categorical"} if frame[trial.arm].nunique() > 2 else {}
    types = types | _outcome_types(frame, trial) | dict(spec.types)
    ignore = list(dict.fromkeys([*spec.ignore, *aside]))
    return frame, replace(spec, types=types, ignore=ignore, clusters=[*sites, *keys[:1]])


def _outcome_types(frame: pd.DataFrame, trial: Trial) -> dict[Hashable, str]:
    """One for all the visits, if they hold numbers."""
    names = [name for name in outcomes_of(trial) if name in frame.columns]
    if not names or any(frame[name].dtype.kind not in "iuf" for name in names):
        return {}
    count = pd.concat([frame[name] for name in names]).nunique()
    kind = "binary" if count < 3 else "ordinal" if count <= _MOST_LEVELS else "continuous"
    return dict.fromkeys(names, kind)


def with_trial(plan: Plan) -> Plan:
    if (trial := plan.spec.trial) is None:
        return plan
    arm, outcomes = plan[trial.arm], [plan[name] for name in outcomes_of(trial)]
    _check_arm(arm, trial)
    _check_outcomes(outcomes)
    plan = plan.changed(_plain(plan, v) for v in outcomes)
    visits = Visits(plan)
    taken = {arm.index, *(v.index for v in outcomes)}
    baseline = [v for v in plan.variables if v.modelled and v.index not in taken]
    reasons = [
        arm.because(f"the trial's arms, with {trial.reference!r} as the reference"),
        *(_as_baseline(v, visits) for v in baseline),
    ]
    varying = [] if trial.outcome is None else time_varying(plan.frame, trial)
    aside = dict.fromkeys(varying, "it varies by visit, so it is no baseline column")
    aside |= {trial.visit: "the trial's visits", trial.strategy: "the trial's strategies"}
    carried = (v for v in plan.variables if v.role == Role.CARRIED and v.name in aside)
    reasons += [v.changed(reasons=(aside[v.name],)) for v in carried]
    return plan.changed(reasons)


def _check_arm(arm: Variable, trial: Trial) -> None:
    if not (arm.modelled and arm.complete and arm.kind in ("binary", "categorical")):
        raise GerbilError(
            f"The Trial's arm {arm.name!r} must be a categorical column of two or more arms, with "
            "no blanks. Check it, and its entries in the Spec."
        )
    assert arm.codec is not None
    arms = arm.codec.decode(arm.support).tolist()
    if trial.reference not in arms:
        raise GerbilError(
            f"Column {arm.name!r} has no arm {trial.reference!r}. "
            + suggestion(trial.reference, arms)
        )


def _check_outcomes(outcomes: list[Variable]) -> None:
    for v in outcomes:
        if not v.modelled or v.formula or v.kind not in _OUTCOME_KINDS:
            raise GerbilError(
                f"A Trial's outcome is continuous, censored, binary or ordinal, and {v.name!r} is "
                f"{v.kind or 'not modelled'}. Give it one of those types, or leave that visit out."
            )
    ordered = [v.codec.labels for v in outcomes if isinstance(v.codec, Labels) and v.codec.ordered]
    alike = len({(v.discrete, v.transform) for v in outcomes}) == 1
    if not alike or any(labels != ordered[0] for labels in ordered):
        raise GerbilError(
            f"The visits {listed(v.name for v in outcomes)} must be on one scale. Give them the "
            "same type, levels and transform."
        )
    if any(v.transform == "empirical" for v in outcomes):
        raise GerbilError("A Trial's visits take the transform 'none', 'log' or 'sqrt'.")


def _plain(plan: Plan, variable: Variable) -> Variable:
    """Normal on its own scale, as the strategies are defined, unless the `Spec` says otherwise."""
    kept = (reason for reason in variable.reasons if not reason.startswith("declared"))
    variable = variable.changed(reasons=("the trial's outcome", *kept))
    if variable.discrete or variable.transform != "auto":
        return variable
    assert variable.codec is not None
    low = variable.low if variable.name in plan.spec.bounds else variable.codec.low
    return variable.changed(transform="none", low=low, whole=variable.codec.whole)


def _as_baseline(variable: Variable, visits: Visits) -> Variable:
    variable = variable.because("taken as a baseline column")
    blank = np.isnan(visits.plan.variables[variable.index].values)
    for missed in visits.missed:
        both_vary = 0 < blank.mean() < 1 and 0 < missed.mean() < 1
        if both_vary and np.corrcoef(blank, missed)[0, 1] > _ALIKE:
            return variable.noted(
                "it is blank where a visit was missed, so it seems to come after baseline; the "
                "arms are compared at equal values of it, which hides their difference, so put it "
                "in ignore"
            )
    return variable
