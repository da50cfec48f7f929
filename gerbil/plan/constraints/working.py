"""The plan that an engine is given: without the outputs, and with their proxies after the rest.

It has only equations and plain rules. Each output has an equation of its own, which computes it.
"""

import ast
import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gerbil.plan import spelling
from gerbil.plan.codecs import Numbers
from gerbil.plan.columns import kinds
from gerbil.plan.columns.levels import by_value
from gerbil.plan.constraints.measure import as_inequality, difference
from gerbil.plan.model import Constraint, Plan, Role, Table, Variable
from gerbil.plan.roles import with_roles


@dataclass(frozen=True)
class Working:
    whole: Plan  # the plan that users see
    plan: Plan
    proxies: dict[int, Constraint]  # the rule behind each

    @classmethod
    def of(cls, whole: Plan, like: "Working | None" = None) -> "Working":
        """`like` is that of the rows which the model was fitted to, if these are others."""
        if not whole.constraints:
            return cls(whole, whole, {})
        variables, order = list(whole.variables), list(whole.model_order)
        rules, proxies = [], {}
        for rule in whole.constraints:
            for v in whole.at(_leaving(whole, rule)):
                variables[v.index] = v.changed(role=Role.DERIVED if v.formula else Role.COPY)
            if not rule.proxy:
                rules.append(rule)
                continue
            index = len(variables)
            model = like.plan.variables[index] if like else None
            variables.append(_proxy(whole, rule, index, model))
            rules.append(dataclasses.replace(rule, outputs=(), proxy=""))
            rules += _equations(whole, rule, variables[-1])
            proxies[index] = rule
            first = min((order.index(k) for k in rule.outputs if k in order), default=len(order))
            order.insert(first, index)
        for index in proxies:
            for other in variables[index].unlinked:
                unlinked = variables[other].unlinked | {index}
                variables[other] = variables[other].changed(unlinked=unlinked)
        plan = dataclasses.replace(
            whole, variables=tuple(variables), constraints=tuple(rules), model_order=tuple(order)
        )
        return cls(whole, with_roles(plan), proxies)

    def draws(self, table: Table) -> Table:
        """Each imputed variable's targets, from a completed table of the whole plan."""
        table = table | {k: _values(self.whole, rule, table) for k, rule in self.proxies.items()}
        draws = {v.index: table[v.index][v.targets] for v in self.plan.imputed}
        # A row that breaks its rule has no proxy, and is no donor.
        for v in self.plan.at(index for index in self.proxies if index in draws):
            draws[v.index] = np.nan_to_num(draws[v.index], nan=v.support[0]).clip(*v.limits)
        return draws


def _leaving(plan: Plan, rule: Constraint) -> tuple[int, ...]:
    """A recorded derived value leaves too. Its formula computes it."""
    derived = rule.total is not None and plan.variables[rule.total].formula
    return (rule.total,) if derived and rule.total is not None else rule.outputs


def _values(plan: Plan, rule: Constraint, table: Table) -> np.ndarray:
    """Of a rule's proxy, where the table's cells give it."""
    if rule.proxy == "category":
        dummies = plan.at(rule.outputs)
        on = np.array([table[v.index] == by_value(v)[1] for v in dummies])
        whole = ~np.any([np.isnan(table[v.index]) for v in dummies], axis=0)
        # Unless every level has a dummy, a 1 beside blanks would make its level seem commoner.
        known = (on.sum(axis=0) == 1) & (whole | rule.tight)
        none = whole & ~on.any(axis=0) & (not rule.tight)
        return np.where(known, on.argmax(axis=0), np.where(none, len(dummies), np.nan))
    sides = as_inequality(plan, rule)
    assert sides is not None
    if rule.proxy == "ratio":
        ratio = rule.expression.part(ast.BinOp(sides[1], ast.Div(), sides[0]))
        return plan.evaluate(ratio, table).round(12)
    gaps = difference(plan, rule, sides, table)
    return gaps.round(int(min(-np.log10(rule.tolerance) - 1, 15)))  # so that equal gaps are equal


def _proxy(plan: Plan, rule: Constraint, index: int, like: Variable | None) -> Variable:
    values = _values(plan, rule, plan.table())
    blank = np.flatnonzero(np.isnan(values))
    if like is not None:
        return like.changed(values=values, blank=blank)
    name = f"({rule.proxy} {index})"
    support, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    whole = bool((support == support.round()).all())
    variable = Variable(
        name,
        index,
        Numbers(pd.Series(values, name=name)),
        values,
        blank,
        role=Role.IMPUTED,
        support=support,
        whole=whole,
        low=float(whole and support[support >= 0].min(initial=1) > 0),
        high=1.0 if rule.proxy == "ratio" else np.inf,
        depth=plan.shared_depth(v.depth for v in plan.members(rule)),
        unlinked=frozenset().union(*(v.unlinked for v in plan.at(rule.outputs))),
    )
    if len(support) < 2:  # a resample may hold one gap only
        only = np.r_[support, 0.0][0]
        return variable.changed(role=Role.CONSTANT, low=only, high=only)
    if rule.proxy == "category":
        return variable.changed(kind="binary" if len(support) == 2 else "categorical", low=0.0)
    return variable.changed(kind=kinds.infer_kind(variable, counts)[0] or "continuous")


def _equations(plan: Plan, rule: Constraint, proxy: Variable) -> list[Constraint]:
    name, outputs = spelling.name(proxy), plan.at(rule.outputs)
    if rule.proxy == "category":
        texts = [f"{spelling.name(v)} == ({name} == {k})" for k, v in enumerate(outputs)]
        return [Constraint(t, outputs=(v.index,)) for t, v in zip(texts, outputs, strict=True)]
    sides = as_inequality(plan, rule)
    assert sides is not None
    greater, lesser = (f"({rule.expression.spelled(side)})" for side in sides)
    right = f"{greater} * {name}" if rule.proxy == "ratio" else f"{greater} - {name}"
    (output,) = outputs
    slack = 0.0
    if output.whole and not proxy.whole:  # the output is then rounded
        assert output.codec is not None
        slack = 0.5 * float(np.diff(output.codec.operand(np.arange(2.0)).values)[0])
    text = spelling.equation(lesser, right, slack)
    return [Constraint(text, False, rule.scale, 30 * rule.tolerance, True, rule.outputs)]
