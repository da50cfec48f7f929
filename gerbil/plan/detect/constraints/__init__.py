"""Rules that nobody declared, found where so many rows obey them that it is no accident."""

import numpy as np

from gerbil.errors import listed
from gerbil.plan import spelling
from gerbil.plan.detect.constraints import bins, dummies, orders, products, sums
from gerbil.plan.detect.constraints.copies import relabelled
from gerbil.plan.detect.constraints.found import Found
from gerbil.plan.model import Copy, Plan, Role
from gerbil.plan.names import guess_note
from gerbil.spec.expression import Expression


def search(plan: Plan) -> tuple[Plan, list[str]]:
    """The plan with its copies, and the texts of the other rules. Each bears on a blank cell."""
    modelled = (v for v in plan.variables if v.modelled and not v.formula)
    able = [v for v in modelled if v.ineligible is None and v.ranges is None]
    if not any(len(v.blank) for v in able):
        return plan, []
    gates = {parent for rule in plan.rules for parent in plan.inputs(rule.condition)}
    copies = list(relabelled([v for v in able if v.discrete and v not in gates]))
    able = [v for v in able if v.index not in {pair.copy for pair in copies}]
    lines, found = sums.find([v for v in able if v.kind != "categorical"], gates)
    plan = _with_copies(plan, copies := copies + lines)
    if not plan.spec.infer_constraints:
        return plan, []
    copied = {pair.copy for pair in copies}
    able = [v for v in able if v.index not in copied and spelling.can_be_named(v)]
    for find in (dummies.find, products.find, bins.find, orders.find):
        found = _merged(found, find(able))
    found = orders.without_implied(found)
    found = [rule for rule in found if any(np.isnan(v.values).any() for v in rule.members)]
    found = [rule for rule in found if not copied & {v.index for v in rule.members}]
    for rule in (rule for rule in found if rule.by_name):
        plan = _with_guess_noted(plan, rule)
    return plan, [rule.text for rule in found]


def _with_guess_noted(plan: Plan, rule: Found) -> Plan:
    declared = [set(Expression(text, "constraints").names) for text in plan.spec.constraints]
    if {str(v.name) for v in rule.members} in declared:
        return plan
    guess = f"by their names, {listed(v.name for v in rule.members)} are taken as a set of dummies"
    note = guess_note(guess, f"constraints={[rule.text]!r}", "infer_constraints=False")
    return plan.changed([plan.variables[rule.members[0].index].noted(note)])


def _merged(found: list[Found], more: list[Found]) -> list[Found]:
    """Columns that an earlier rule joins need no second one."""
    found = list(found)
    for rule in more:
        if not any(set(rule.members) <= set(other.members) for other in found):
            found.append(rule)
    return found


def _with_copies(plan: Plan, copies: list[Copy]) -> Plan:
    variables = list(plan.variables)
    for pair in copies:
        reason = f"matches {variables[pair.source].name!r} one to one, and is filled from it"
        variables[pair.copy] = variables[pair.copy].changed(role=Role.COPY).because(reason)
    return plan.changed(variables, copies=tuple(copies))
