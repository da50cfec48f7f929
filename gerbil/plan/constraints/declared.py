"""The constraints that a `Spec` states, in any of its fields."""

import ast
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError
from gerbil.plan import spelling
from gerbil.plan.constraints.measure import links
from gerbil.plan.model import Plan, Variable
from gerbil.plan.scales import rounded_up
from gerbil.plan.skips.rules import check_names
from gerbil.plan.thresholds import FEWEST_ROWS
from gerbil.spec import Censored, Spec
from gerbil.spec.expression import Expression

_MOST_BROKEN = 0.01  # of the rows: twice what a found rule allows, since the user stated this one
_LOOSEST = 0.2  # of a recorded value's spread: one that misses its formula by more is not that


def with_column_bounds(spec: Spec, frame: pd.DataFrame) -> Spec:
    """With each bound that names a column restated as a constraint."""
    bounds, types, added = dict(spec.bounds), dict(spec.types), list[str]()
    for name, ends in spec.bounds.items():
        named = [end if isinstance(end, str) and end in frame.columns else None for end in ends]
        if named != [None, None]:
            added += _between(name, *named)
            bounds[name] = tuple(None if n else end for end, n in zip(ends, named, strict=True))
            if bounds[name] == (None, None):
                del bounds[name]
    for name, declared in spec.types.items():
        if isinstance(declared, Censored) and _only_bounds(frame, name, declared):
            added += _between(name, declared.lower, declared.upper)
            del types[name]
    return replace(spec, bounds=bounds, types=types, constraints=[*spec.constraints, *added])


def _between(name: Hashable, low: Any, high: Any) -> list[str]:
    ends = [(sign, end) for sign, end in ((">=", low), ("<=", high)) if end is not None]
    return [f"{spelling.quoted(name)} {sign} {spelling.quoted(end)}" for sign, end in ends]


def _only_bounds(frame: pd.DataFrame, name: Hashable, censored: Censored) -> bool:
    """Whether the columns of its range also hold its exact values in, as age does age at onset.

    They are then variables in their own right, and a blank is missing and not censored.
    """
    ends = [(s, end) for s, end in ((1, censored.lower), (-1, censored.upper)) if end is not None]
    if not ends or not all(column in frame.columns for column in (name, *censored.columns)):
        return False
    for sign, end in ends:
        try:
            room = sign * (frame[name] - frame[end]).dropna()
            room = room.dt.total_seconds() if room.dtype.kind == "m" else room.astype(float)
        except (TypeError, ValueError):
            return False
        if (room > 0).sum() < FEWEST_ROWS or (room < 0).mean() > _MOST_BROKEN:
            return False
    return True


def declared_texts(plan: Plan) -> list[str]:
    """Spec's constraints, with each `and` and each chain of comparisons taken apart."""
    texts = []
    for text in plan.spec.constraints:
        expression = Expression(text, "constraints")
        check_names(plan, expression)
        if not _is_condition(expression.tree):
            raise GerbilError(
                f"The constraint {text!r} is no condition. Compare with ==, >= or <=."
            )
        plan.evaluate(expression, {v.index: v.values[:1] for v in plan.inputs(expression)})
        parts = list(_conjuncts(expression.tree))
        texts += [text] if len(parts) == 1 else [expression.spelled(part) for part in parts]
    return [text for text in dict.fromkeys(texts) if Expression(text, "constraints").names]


def _is_condition(node: ast.expr) -> bool:
    negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    return negation or isinstance(node, ast.Compare | ast.BoolOp)


def _conjuncts(node: ast.expr) -> Iterator[ast.expr]:
    match node:
        case ast.BoolOp(op=ast.And(), values=parts):
            for part in parts:
                yield from _conjuncts(part)
        case ast.Compare(ops=[_, _, *_]):
            yield from links(node)
        case _:
            yield node


def recorded_formula(plan: Plan, variable: Variable) -> str | None:
    """A derived column's equation, if it is recorded in rows where an input is blank."""
    assert variable.formula is not None
    computed = plan.evaluate(variable.formula, plan.table())
    recorded = plan.frame.iloc[:, variable.index].notna().to_numpy() & ~variable.skipped
    if not (recorded & np.isnan(computed)).any() or not spelling.can_be_named(variable):
        return None
    misses = np.abs(variable.values - computed)[recorded & ~np.isnan(computed)]
    spread, slack = variable.values[recorded].std(), 0.0
    if len(misses) and misses.max() > 1e-9 * spread:
        usual = np.quantile(misses, 1 - _MOST_BROKEN, method="higher")
        slack = misses[misses <= 2 * usual].max()
    formula = variable.formula.spelled(variable.formula.tree)
    if slack > _LOOSEST * spread:
        return None
    return spelling.equation(
        spelling.name(variable), f"({formula})" if not slack else formula, rounded_up(slack)
    )
