"""Survival times, which predict other columns through their cumulative hazard.

Under a Cox model, the log odds or mean of a covariate is nearly linear in the event and in the
Nelson-Aalen hazard at the time (White and Royston 2009).
"""

import functools
import re
from typing import Any

import numpy as np

from gerbil.plan import spelling
from gerbil.plan.codecs import Labels, Numbers
from gerbil.plan.columns.levels import by_value
from gerbil.plan.model import Plan, Survival, Variable
from gerbil.plan.names import guess_note, has_word, words
from gerbil.plan.thresholds import FEWEST_ROWS
from gerbil.spec.analysis import SURVIVAL_MODELS, Analysis, cause_of, outcome_of
from gerbil.spec.declarations import analyses_of

_ENDPOINT = "fu|os|pfs|dfs|rfs|efs|surv|survival|follow|followup"
_TIME = (
    rf"({_ENDPOINT}|event|death|fail|obs|[cdprst]|cr|pc|rl|tx)?times?|t|tte|stop|exit|spell|week|"
    rf"dur|duration|({_ENDPOINT})?(day|week|month|year)s|{_ENDPOINT}"
)
_EVENT = r"events?|deaths?|dead|died|censor(ed|ing)?|fail(ed|ure)?|relapsed?|recur(red|rence)?"
_STATUS = rf"({_ENDPOINT}|vital)?stat(us)?|d|delta|cens|arrest"
_FILLER = r"up|in|of|is|free|overall|vital|obs|observed|last|day|month|year"
_CENSORED = re.compile(r"^(0|no?|false|alive|living|censored)$|^0:")
_LATEST_START = 0.25  # of the longest time: durations start near zero, and calendar years do not
_MOST_POINTS = 200  # of a stored hazard, which is straight between them
MOST_PREDICTORS = 6  # of a Cox model that gerbil writes, so that its formula stays short


def nelson_aalen(times: np.ndarray, died: np.ndarray) -> np.ndarray:
    """As [time or cumulative hazard, point], at no more than _MOST_POINTS times."""
    points, places, counts = np.unique(times, return_inverse=True, return_counts=True)
    hazard = np.cumsum(np.bincount(places, died) / np.cumsum(counts[::-1])[::-1])
    kept = np.unique(np.linspace(0, len(points) - 1, _MOST_POINTS).round().astype(int))
    return np.array([points[kept], hazard[kept]])


def with_survival_times(plan: Plan, obstacle: str = "") -> Plan:
    """A declared Cox model's time. With no analysis, those that names and values both suggest.

    An `obstacle` says what must change before an analysis can be declared.
    """
    if plan.spec.analysis is not None:
        return functools.reduce(_with_declared, analyses_of(plan.spec), plan)
    if plan.spec.trial or not plan.imputed:
        return plan
    events = [v for v in plan.variables if v.modelled and _may_be_event(v)]
    found = []
    for time in (v for v in plan.variables if events and _may_be_time(plan, v)):
        # The nearest, and of two as near, the one that follows the time.
        paired = (v for v in events if _are_paired(time, v))
        event = min(paired, key=lambda v: abs(v.index - time.index - 0.25), default=None)
        if event and (level := _censored_level(event)) is not None:
            found.append(_with_hazard(time, event, level))
    times = [v for v in found if v.survival]
    refusing = f"transforms={dict.fromkeys((v.name for v in times), 'auto')!r}"
    return plan.changed(_noted(plan, time, refusing, obstacle) for time in times)


def _with_declared(plan: Plan, analysis: Analysis) -> Plan:
    if analysis.model not in SURVIVAL_MODELS or len(names := outcome_of(analysis)) != 1:
        return plan
    time, event = plan.named(names[0]), plan.named(str(analysis.status))
    if not _is_duration(time) or event.codec is None:
        return plan
    levels = np.unique(event.observed[~np.isnan(event.observed)])
    codes = event.codec.operand(levels).values
    if not (0 in codes if cause_of(analysis) else len(levels) == 2):
        return plan
    censored = levels[codes.argmin()]
    return plan.changed([_with_hazard(time, event, censored)])


def _is_duration(variable: Variable) -> bool:
    plain = variable.modelled and isinstance(variable.codec, Numbers) and variable.ranges is None
    smooth = len(variable.support) >= FEWEST_ROWS and not variable.discrete
    return plain and smooth and variable.transform == "auto" and variable.support[0] >= 0


def _may_be_time(plan: Plan, variable: Variable) -> bool:
    named = has_word(variable.name, _TIME) and variable.name not in plan.spec.transforms
    support = variable.support
    return named and _is_duration(variable) and support[0] <= _LATEST_START * support[-1]


def _may_be_event(variable: Variable) -> bool:
    few = len(variable.support) == 2 or np.array_equal(variable.support, [0, 1, 2])
    return few and has_word(variable.name, f"{_EVENT}|{_STATUS}")


def _are_paired(time: Variable, event: Variable) -> bool:
    """Other words must agree: `graft_time` goes with `graft_status`, and `screen_time` does not.

    So must numbers, where both have one: `t2` goes with `d2`.
    """
    if len({n for v in (time, event) for n in re.findall(r"\d+$", str(v.name))}) > 1:
        return False
    common = f"{_TIME}|{_EVENT}|{_STATUS}|{_FILLER}"
    of_time, of_event = (
        {word for word in words(v.name) if not re.fullmatch(common, word)} for v in (time, event)
    )
    time_agrees = of_time <= of_event or has_word(time.name, "to|until")
    return time_agrees and (of_event <= of_time or has_word(event.name, _EVENT))


def _censored_level(event: Variable) -> float | None:
    if isinstance(event.codec, Labels) and not event.codec.numeric:
        labels = (str(event.codec.labels[int(level)]).lower() for level in event.support)
        levels = [k for k, t in zip(event.support, labels, strict=True) if _CENSORED.search(t)]
        if len(levels) != 1:
            return None
        order = sorted(event.support, key=lambda level: level != levels[0])
    else:
        order = by_value(event).tolist()
    return order[-has_word(event.name, "censor(ed|ing)?")]


def _with_hazard(time: Variable, event: Variable, censored: float) -> Variable:
    both = ~np.isnan(time.observed) & ~np.isnan(event.observed)
    died = event.observed[both] != censored
    if died.sum() < FEWEST_ROWS:
        return time
    survival = Survival(event.index, float(censored), nelson_aalen(time.observed[both], died))
    reason = f"a survival time, with the event {event.name!r}"
    return time.changed(survival=survival).because(reason)


def _noted(plan: Plan, time: Variable, refusing: str, obstacle: str) -> Variable:
    assert time.survival is not None
    event, censored = plan.variables[time.survival.event], time.survival.censored
    options, derived = cox_options(event, censored), ""
    if not options:
        options = {"status": f"{event.name}_event"}
        happened = f"{spelling.name(event)} != {spelling.literal(event, censored)}"
        derived = f"derived={ ({options['status']: happened})!r}, "
    predictors = (v for v in plan.imputed if v.index not in (time.index, event.index))
    terms = [spelling.term(v) for v in predictors if spelling.can_be_term(plan, v)]
    formula = f"{spelling.term(time)} ~ {' + '.join(terms[:MOST_PREDICTORS]) or 1}"
    guess = (
        f"by their names, it is taken as a survival time and {event.name!r} as its event, so the "
        "imputations follow a Cox model"
    )
    confirming = f"{derived}analysis={Analysis(formula, 'cox', **options)!r}"
    return time.noted(guess_note(guess, confirming, refusing, obstacle))


def cox_options(event: Variable, censored: float) -> dict[str, Any]:
    """Those of a Cox analysis that takes it as its status, or none if no analysis can."""
    codes = event.support.tolist() if isinstance(event.codec, Numbers) else []
    if codes not in ([0, 1], [1, 2], [0, 1, 2]) or censored != codes[0]:
        return {}
    return {"status": event.name} | ({"event": 1} if len(codes) > 2 else {})
