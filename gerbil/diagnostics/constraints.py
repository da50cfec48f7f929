"""How many rows break each constraint, counted from the finished imputations."""

from typing import NamedTuple

import numpy as np

from gerbil.diagnostics.view import View
from gerbil.plan.constraints.measure import distance
from gerbil.plan.constraints.reading import broken_as_observed, exempt


class Violations(NamedTuple):
    text: str
    found: bool
    observed: int  # rows whose recorded cells break it
    imputed: int  # other rows that break it in any imputation


def tallies(view: View) -> list[Violations]:
    plan, counted = view.plan, []
    for rule in plan.constraints:
        members, broken = plan.members(rule), np.zeros(plan.n, bool)
        for k in range(view.cells.m):
            table = {
                v.index: view.completed(v, k) if v.index in view.cells.filled else v.observed
                for v in members
            }
            broken |= distance(plan, rule, table) > 0
        observed, imputed = broken_as_observed(plan, rule), broken & ~exempt(plan, rule)
        counted.append(Violations(rule.text, rule.found, int(observed.sum()), int(imputed.sum())))
    return counted
