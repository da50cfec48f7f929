"""Refuse declared constraints that no row could meet."""

from collections.abc import Sequence

import numpy as np

from gerbil.errors import GerbilError, listed
from gerbil.plan.constraints.measure import distance, solve
from gerbil.plan.model import Constraint, Plan, Table, Variable

_TRIALS, _ROUNDS = 2000, 60  # many, since a search that fails refuses the user's rule


def linked(plan: Plan, rules: Sequence[Constraint]) -> list[list[Constraint]]:
    """The rules, in sets that share no member."""
    groups: list[tuple[set[Variable], list[Constraint]]] = []
    for rule in rules:
        members, together = set(plan.members(rule)), [rule]
        for others, joined in [group for group in groups if group[0] & members]:
            groups.remove((others, joined))
            members, together = members | others, joined + together
        groups.append((members, together))
    return [together for _, together in groups]


def check_feasible(plan: Plan, rules: Sequence[Constraint]) -> None:
    for group in linked(plan, rules):
        if _can_be_met(plan, group):
            continue
        for rule in list(group):
            if len(group) > 1 and not _can_be_met(
                plan, rest := [r for r in group if r is not rule]
            ):
                group = rest
        together = " together" * (len(group) > 1)
        raise GerbilError(
            f"No row can meet the constraint {listed(rule.text for rule in group)}{together}, with "
            "values like those observed and within the columns' bounds. Correct it, or remove it."
        )


def _can_be_met(plan: Plan, rules: list[Constraint]) -> bool:
    """By an observed row, or else by a search from the columns' own values."""
    members = list(dict.fromkeys(v for rule in rules for v in plan.members(rule)))

    def misses(table: Table) -> np.ndarray:
        return np.sum([distance(plan, rule, table) for rule in rules], axis=0)

    known = ~np.any([np.isnan(v.recorded) for v in members], axis=0)
    if (known & (misses({v.index: v.recorded for v in members}) == 0)).any():
        return True
    pools = {v.index: v.recorded[~np.isnan(v.recorded)] for v in members}
    if not all(map(len, pools.values())):
        return True
    rng = np.random.default_rng(0)
    table = {index: rng.choice(pool, _TRIALS) for index, pool in pools.items()}
    for _ in range(_ROUNDS):
        if not (before := misses(table)).all():
            return True
        variable = members[rng.integers(len(members))]
        values = rng.choice(pools[variable.index], _TRIALS)
        equations = [rule for rule in rules if rule.tight and variable in plan.members(rule)]
        if equations and variable.modelled:
            values = solve(plan, equations[rng.integers(len(equations))], table, variable)
        better = misses(table | {variable.index: values}) <= before
        table[variable.index] = np.where(better, values, table[variable.index])
    return False
