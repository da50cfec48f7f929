"""The plan as a table for people."""

from collections.abc import Mapping

import pandas as pd

from gerbil.errors import listed
from gerbil.plan.model import Plan, Role, Variable


def plan_table(
    plan: Plan, models: Mapping[int, str], links: Mapping[int, list[int]], priors: Mapping[int, str]
) -> pd.DataFrame:
    order = {variable: place for place, variable in enumerate(plan.sequence, 1)}
    rules: dict[Variable, list[str]] = {}
    for rule in plan.constraints:
        for member in plan.members(rule):
            rules.setdefault(member, []).append(rule.text + " (found)" * rule.found)
    groupings = {clusters.column for clusters in plan.clusters}
    rows = [
        {
            "type": v.kind or "",
            "role": "clusters" if v.index in groupings else str(v.role),
            "missing": len(v.blank),
            "order": order.get(v),
            "model": models.get(v.index, ""),
            "predictors": _predictors(plan, v, links.get(v.index)),
            "asked_if": _asked_if(plan, v),
            "constraints": "; ".join(rules.get(v, ())),
            "reason": "; ".join(v.reasons or v.notes[:1]),
            "warning": "; ".join(v.notes),
            "prior": priors.get(v.index, ""),
        }
        for v in plan.variables
    ]
    table = pd.DataFrame(rows, index=plan.frame.columns)
    return table.astype({"order": "Int64"})


def _asked_if(plan: Plan, variable: Variable) -> str:
    if variable.condition:
        return variable.condition.text
    if variable.name in plan.spec.ineligible:
        return "a mask"
    return "the file says so" * (len(plan.codebook.unasked(variable.name)) > 0)


def _predictors(plan: Plan, variable: Variable, chosen: list[int] | None) -> str:
    if variable.role != Role.IMPUTED:
        return ""
    if chosen is None and not variable.unlinked:
        return "all"
    others = [v for v in plan.variables if v.modelled and v is not variable]
    linked = {v.index for v in others} - variable.unlinked if chosen is None else set(chosen)
    used = [v.name for v in others if v.index in linked]
    unused = [v.name for v in others if v.index not in linked]
    if not used or not unused:
        return "all" if used else "none"
    is_shorter = len(used) <= len(unused)
    return f"only {listed(used, 30)}" if is_shorter else f"all but {listed(unused, 30)}"
