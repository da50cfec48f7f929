"""How far rows are from obeying a constraint, and the value of one member that would obey it."""

import ast
from collections.abc import Iterator

import numpy as np

from gerbil.plan.codecs import Labels
from gerbil.plan.model import Constraint, Plan, Table, Variable
from gerbil.plan.thresholds import thinned

_LEAST = 1e-9  # the distance of a row that misses by nothing, as at the edge of a strict rule
_SECANT_STEPS = 30  # a line takes one, and a smooth curve far fewer than this
_OPPOSITES: dict[type, type] = {
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
    ast.Lt: ast.GtE,
    ast.LtE: ast.Gt,
    ast.Gt: ast.LtE,
    ast.GtE: ast.Lt,
}
Sides = tuple[ast.expr, ast.expr]


def distance(plan: Plan, constraint: Constraint, table: Table) -> np.ndarray:
    """Zero where a row obeys it, or where its blanks leave that open. Else about 1 is far."""
    return _distance(plan, constraint, constraint.expression.tree, table, False)


def _distance(
    plan: Plan, rule: Constraint, node: ast.expr, table: Table, negated: bool
) -> np.ndarray:
    def of(part: ast.expr) -> np.ndarray:
        return plan.evaluate(rule.expression.part(part), table)

    match node:
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return _distance(plan, rule, operand, table, not negated)
        case ast.BoolOp(op=op, values=values):
            parts = np.broadcast_arrays(*(_distance(plan, rule, v, table, negated) for v in values))
            return (np.sum if isinstance(op, ast.And) != negated else np.min)(parts, axis=0)
        case ast.Compare(ops=[_, _, *_]):
            return _distance(plan, rule, ast.BoolOp(ast.And(), [*links(node)]), table, negated)
        case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _OPPOSITES:
            if _are_numbers(plan, rule, (left, right)):
                kind = _OPPOSITES[type(op)] if negated else type(op)
                return _shortfall(kind, of(left) - of(right), rule)
    truth = of(node)
    return np.asarray(~np.isnan(truth) & ((truth != 0) == negated), float)


def _shortfall(kind: type, difference: np.ndarray, rule: Constraint) -> np.ndarray:
    if kind is ast.NotEq:
        return np.asarray(np.abs(difference) <= rule.tolerance, float)
    excess = np.abs(difference) if kind is ast.Eq else difference
    excess = -excess if kind in (ast.Gt, ast.GtE) else excess
    broken = excess >= 0 if kind in (ast.Lt, ast.Gt) else excess > rule.tolerance
    return np.where(broken, excess / rule.scale + _LEAST, 0.0)


def links(chain: ast.Compare) -> Iterator[ast.expr]:
    """a < b < c as a < b and b < c."""
    operands = [chain.left, *chain.comparators]
    for left, op, right in zip(operands, chain.ops, chain.comparators, strict=False):
        yield ast.Compare(left, [op], [right])


def _are_numbers(plan: Plan, rule: Constraint, sides: Sides) -> bool:
    named = {rule.expression.column_of(side) for side in sides}
    members = plan.members(rule)
    labelled = (v for v in members if isinstance(v.codec, Labels) and not v.codec.numeric)
    quoted = any(isinstance(getattr(side, "value", None), str) for side in sides)
    return not quoted and not any(str(v.name) in named for v in labelled)


def as_equation(plan: Plan, rule: Constraint) -> tuple[Sides, float] | None:
    """The sides and the slack of `a == b` or `abs(a - b) <= slack`."""
    match rule.expression.tree:
        case ast.Compare(left=left, ops=[ast.Eq()], comparators=[right]):
            return ((left, right), 0.0) if _are_numbers(plan, rule, (left, right)) else None
        case ast.Compare(
            left=ast.Call(func=ast.Name(id="abs"), args=[inside]),
            ops=[ast.Lt() | ast.LtE()],
            comparators=[ast.Constant(value=int(slack) | float(slack))],
        ):
            if isinstance(inside, ast.BinOp) and isinstance(inside.op, ast.Sub):
                return (inside.left, inside.right), float(slack)
            return (inside, ast.Constant(0)), float(slack)
    return None


def as_inequality(plan: Plan, rule: Constraint) -> Sides | None:
    """The greater side, and the lesser."""
    match rule.expression.tree:
        case ast.Compare(left=left, ops=[op], comparators=[right]):
            if _are_numbers(plan, rule, (left, right)):
                if isinstance(op, ast.Gt | ast.GtE):
                    return left, right
                if isinstance(op, ast.Lt | ast.LtE):
                    return right, left
    return None


def difference(plan: Plan, rule: Constraint, sides: Sides, table: Table) -> np.ndarray:
    return plan.evaluate(rule.expression.part(ast.BinOp(sides[0], ast.Sub(), sides[1])), table)


def solve(plan: Plan, rule: Constraint, table: Table, unknown: Variable) -> np.ndarray:
    """The values within its limits that come nearest to obeying. A number needs an equation."""
    size = len(table[unknown.index])
    if unknown.discrete:
        levels = unknown.support
        tried = {v.index: np.tile(table[v.index], len(levels)) for v in plan.members(rule)}
        tried[unknown.index] = np.repeat(levels, size)
        return levels[distance(plan, rule, tried).reshape(len(levels), size).argmin(axis=0)]
    equation = as_equation(plan, rule)
    assert equation is not None

    def miss(values: np.ndarray) -> np.ndarray:
        return difference(plan, rule, equation[0], table | {unknown.index: values})

    support, (low, high) = unknown.support, unknown.limits
    before = np.nan_to_num(table[unknown.index], nan=support[len(support) // 2])
    now, missed = before + 0.01 * (support[-1] - support[0]), miss(before)
    for _ in range(_SECANT_STEPS):
        misses = miss(now)
        with np.errstate(all="ignore"):
            step = misses * (now - before) / (misses - missed)
        # A step onto an undefined value, as the log of zero is, goes half way back.
        secant = now - np.where(np.isfinite(step), step, 0)
        after = np.where(np.isnan(misses), (now + before) / 2, secant)
        before, missed = np.where(np.isnan(misses), [before, missed], [now, misses])
        now, moved = after.clip(low, high), np.abs(after.clip(low, high) - now)
        if not (moved > 1e-12 * (np.abs(now) + support[-1] - support[0])).any():
            break
    return now.round() if unknown.whole else now


def grid(plan: Plan, rule: Constraint, sides: Sides, variable: Variable) -> np.ndarray:
    """The sides' difference along a member's range, with the other members at typical values."""
    along = np.quantile(_seen(variable), np.linspace(0, 1, 9), method="nearest")
    along = along[np.r_[True, np.diff(along) > 1e-5 * np.ptp(along)]]  # 0.1 + 0.2 is 0.3
    usual = {v.index: np.quantile(_seen(v), 0.6, method="nearest") for v in plan.members(rule)}
    table = {index: np.full(len(along), value) for index, value in usual.items()}
    return difference(plan, rule, sides, table | {variable.index: along})


def reach(plan: Plan, rule: Constraint, sides: Sides, variable: Variable) -> float:
    """How far one standard deviation of a member moves the sides apart, with its sign.

    It is zero unless they move one way only, which is when the rule can be solved for that member.
    """
    steps, seen = np.diff(grid(plan, rule, sides, variable)), _seen(variable)
    if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
        return 0.0
    return float(steps.sum() * (seen / np.ptp(seen)).std())


def _seen(variable: Variable) -> np.ndarray:
    values = thinned(variable.recorded)
    values = values[np.isfinite(values)]
    return values if len(values) > 1 else np.r_[variable.support, 1.0][:2]
