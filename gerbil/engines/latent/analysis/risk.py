"""The rows' spans among a Cox analysis's event times."""

from dataclasses import dataclass

import numpy as np

from gerbil.errors import GerbilError
from gerbil.plan import Plan
from gerbil.plan.analysis.design import Design, Response
from gerbil.plan.analysis.outcomes import HAZARDS
from gerbil.spec.analysis import named


@dataclass
class Risk:
    """Who is at risk when: see `Hazards` in _ext/outcome.pyx."""

    spans: np.ndarray
    deaths: np.ndarray

    def by_slot(self, slots: np.ndarray, size: int) -> "Risk":
        spans = np.zeros((size, 2), np.int32)
        spans[slots] = self.spans
        return Risk(spans, self.deaths)


def risk_of(design: Design, response: Response, fitted: Plan, plan: Plan) -> Risk | None:
    """The event times are those of the `fitted` rows."""
    if response.family != HAZARDS:
        return None
    times, died, _, strata = _survival(design, response, fitted)
    new_times, new_died, entries, new_strata = _survival(design, response, plan)
    spans, deaths = np.zeros((plan.n, 2), np.int32), list[float]()
    for stratum in np.unique(strata, axis=0):
        events = times[(strata == stratum).all(axis=1) & (died == 1)]
        points, counts = np.unique(events, return_counts=True)
        rows = (new_strata == stratum).all(axis=1)
        ends = np.digitize(np.column_stack([entries[rows], new_times[rows]]), points)
        # A new row's event may come before any that was fitted.
        early = (ends[:, 0] == ends[:, 1]) & (new_died[rows] == 1) & (len(points) > 0)
        ends[early] = np.minimum(ends[early], len(points) - 1) + np.array([0, 1])
        spans[rows], deaths = len(deaths) + ends, [*deaths, 0, *counts]
    if ((spans[:, 0] == spans[:, 1]) & (new_died == 1)).any():
        raise GerbilError(
            "A new row has an event in a stratum that had none. Impute all the rows together."
        )
    return Risk(spans, np.array(deaths, float))


def _survival(design: Design, response: Response, plan: Plan) -> tuple[np.ndarray, ...]:
    """The times and entries, both on the scale of the response's last term; events; and strata."""
    analysis, table = response.analyses[0], plan.table()
    program = design.program.only([response.outcome_terms[-1], design.output_of(response)])
    times, died = program.evaluate(table)
    entries = np.full(plan.n, -np.inf)
    for name in named(analysis, "entry"):
        (time,) = program.reads[0]
        entries = program.evaluate(table | {time: plan.named(str(name)).values})[0]
    if (entries >= times).any():
        raise GerbilError(
            f"In {(entries >= times).sum():,} rows {analysis.entry!r} is not before the time. "
            "Correct or drop those rows."
        )
    strata = [plan.named(str(name)).values for name in named(analysis, "strata")]
    return times, died, entries, np.column_stack([np.zeros(plan.n), *strata])
