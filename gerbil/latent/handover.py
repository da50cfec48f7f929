"""The columns that donors impute in place of the collapsed sampler.

A column of many unordered levels costs a latent column for each, and its probits hold each other in
place. In the latent model it only predicts, with its blanks at its means.

A column that others all but fix, such as a recode of the same answer, fits no latent normal model,
and chains stay in whichever approximation they found first. Its draws are thrown away once it has
stalled. Donors keep both kinds well.
"""

from collections.abc import Collection

from gerbil.plan import Plan, Variable

_MOST_LEVELS = 4


def many_levelled(plan: Plan) -> set[int]:
    many = (v for v in plan.sequence if v.kind == "categorical" and len(v.support) > _MOST_LEVELS)
    return possible(plan, {v.index for v in many})


def possible(plan: Plan, wanted: Collection[int]) -> set[int]:
    """Gates and censored columns need the latent model, and it needs a column to watch."""
    gates = plan.gates()
    able = [v for v in plan.sequence if v.index in wanted and v not in gates and v.ranges is None]
    if all(v in able for v in plan.sequence if len(v.targets)):
        able.remove(min((v for v in able if len(v.targets)), key=_cost))
    return {v.index for v in able}


def _cost(variable: Variable) -> tuple[int, int]:
    return len(variable.support) * (variable.kind == "categorical"), len(variable.targets)
