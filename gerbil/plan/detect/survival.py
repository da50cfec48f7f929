"""Survival times, which predict other columns through their cumulative hazard.

Under a Cox model, the log odds or mean of a covariate is nearly linear in the event and in the
Nelson-Aalen hazard at the time (White and Royston 2009).
"""

import re

import numpy as np

from gerbil.plan.codecs import Labels, Numbers
from gerbil.plan.model import Plan, Survival, Variable

_TIME = re.compile(
    r"time|surv|follow|durat|spell|^(t|tte|fu|os|pfs|dfs|rfs|stop|exit|(day|week|month|year)s)$"
    r"|(day|week|month|year)s?_?(to|until)|(fu|os|pfs|dfs|rfs)_?(day|week|month|year)"
)
_EVENT = re.compile(
    r"event|death|dead|died|censor|fail|relapse|recur|^(fu|vital_?|os_?|pfs_?)?stat(us)?$"
    r"|^(d|delta|cens|arrest)$"
)
_CENSORED = re.compile(r"^(0|no?|false|alive|living|censored)$|^0:")
_FEWEST_TIMES, _FEWEST_EVENTS, _MOST_POINTS = 10, 10, 200


def nelson_aalen(times: np.ndarray, died: np.ndarray) -> np.ndarray:
    """As [time or cumulative hazard, point], at no more than _MOST_POINTS times."""
    points, places, counts = np.unique(times, return_inverse=True, return_counts=True)
    hazard = np.cumsum(np.bincount(places, died) / np.cumsum(counts[::-1])[::-1])
    kept = np.unique(np.linspace(0, len(points) - 1, _MOST_POINTS).round().astype(int))
    return np.array([points[kept], hazard[kept]])


def with_survival_times(plan: Plan) -> Plan:
    """Each time that its name and an event's name mark, with the event that lies nearest to it."""
    events = [v for v in plan.variables if v.modelled and _is_event(v)]
    times = (
        v for v in plan.variables if events and not plan.spec.trial and v.modelled and _is_time(v)
    )
    return plan.changed(
        _with_hazard(time, min(events, key=lambda v: abs(v.index - time.index - 0.25)))
        for time in times
    )


def _is_time(variable: Variable) -> bool:
    named = _TIME.search(str(variable.name).lower())
    plain = (
        isinstance(variable.codec, Numbers)
        and variable.ranges is None
        and variable.transform == "auto"
    )
    smooth = len(variable.support) >= _FEWEST_TIMES and not variable.discrete
    return bool(named and plain and smooth and variable.support[0] >= 0)


def _is_event(variable: Variable) -> bool:
    few = len(variable.support) == 2 or np.array_equal(variable.support, [0, 1, 2])
    return few and bool(_EVENT.search(str(variable.name).lower()))


def _censored_level(event: Variable) -> float | None:
    if isinstance(event.codec, Labels) and not event.codec.numeric:
        labels = (str(event.codec.labels[int(level)]).lower() for level in event.support)
        levels = [
            k for k, label in zip(event.support, labels, strict=True) if _CENSORED.search(label)
        ]
        if len(levels) != 1:
            return None
        order = sorted(event.support, key=lambda level: level != levels[0])
    else:
        assert event.codec is not None
        order = event.support[np.argsort(event.codec.operand(event.support).values)].tolist()
    return order[-("censor" in str(event.name).lower())]


def _with_hazard(time: Variable, event: Variable) -> Variable:
    both = ~np.isnan(time.observed) & ~np.isnan(event.observed)
    died = event.observed[both] != (level := _censored_level(event))
    if level is None or died.sum() < _FEWEST_EVENTS:
        return time
    survival = Survival(event.index, float(level), nelson_aalen(time.observed[both], died))
    return time.changed(survival=survival).because(
        f"a survival time, with the event {event.name!r}"
    )
