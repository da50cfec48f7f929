"""What kind of rule a constraint is, and what the observed rows say of it."""

import ast
from dataclasses import replace

import numpy as np

from gerbil.plan.constraints.measure import (
    Sides,
    as_equation,
    as_inequality,
    difference,
    distance,
    reach,
)
from gerbil.plan.model import Constraint, Plan, Table, Variable
from gerbil.plan.thresholds import HANDFUL

_TIGHT = 0.5  # the most slack, in the least that one member's standard deviation moves the sides
_AGREEING = 0.95  # of the rows with a blank part: not all, since some totals are mistyped


def read(plan: Plan, text: str, found: bool = False) -> Constraint:
    rule = Constraint(text, found)
    members, equation = plan.members(rule), as_equation(plan, rule)
    sides = equation[0] if equation else as_inequality(plan, rule)
    if sides is None:
        spreads = (np.ptp(v.support) / 4 for v in members if len(v.support) and not v.discrete)
        scale = max(spreads, default=1.0) or 1.0
        return replace(rule, scale=scale, tolerance=_rounding(plan, rule, 1))
    reaches = np.abs([reach(plan, rule, sides, v) for v in members])
    rule = replace(rule, scale=float(np.linalg.norm(reaches)) or 1.0)
    rule = replace(rule, tolerance=_rounding(plan, rule, rule.scale, sides))
    if equation is None:
        return rule
    least = reaches[reaches > 0].min(initial=np.inf)
    rule = replace(rule, tight=bool(equation[1] <= _TIGHT * least))
    if not rule.tight or (total := _total(plan, rule, sides)) is None:
        return rule
    return replace(rule, total=total.index, skips_blanks=_skips_blanks(plan, rule, total))


def _rounding(plan: Plan, rule: Constraint, size: float, sides: Sides | None = None) -> float:
    """What floating point can add to the sides' difference, in the members' own dtypes."""
    for side in sides or ():
        values = np.abs(plan.evaluate(rule.expression.part(side), plan.table()))
        size = max(size, np.fmax.reduce(values, None, initial=0))
    dtypes = (str(getattr(v.codec, "dtype", "")).lower() for v in plan.members(rule))
    single = any(dtype.startswith(("float32", "float[")) for dtype in dtypes)
    return float(size * (1e-6 if single else 1e-12))


def _total(plan: Plan, rule: Constraint, sides: Sides) -> Variable | None:
    """The member that is alone on its side, or else the only one of its sign in a sum."""
    members = plan.members(rule)
    if len(members) < 2:
        return None
    alone = [rule.expression.column_of(side) for side in sides]
    for name in filter(None, alone):
        return next(v for v in members if str(v.name) == name)
    if any(isinstance(node, ast.Div | ast.Pow) for side in sides for node in ast.walk(side)):
        return None
    signs = np.sign([reach(plan, rule, sides, v) for v in members])
    lone = [v for v, s in zip(members, signs, strict=True) if s and (signs == s).sum() == 1]
    return lone[-1] if lone else None


def _skips_blanks(plan: Plan, rule: Constraint, total: Variable) -> bool:
    """Whether the total is that of the answered parts: their sum, or a mean of them scaled up."""
    parts = [v for v in plan.members(rule) if v is not total]
    cells = np.array([v.values for v in parts])
    rows = np.isnan(cells).any(axis=0) & ~np.isnan(total.values)
    if len(parts) < 2 or not rows.any():
        return False
    cells, equation = cells[:, rows], as_equation(plan, rule)
    assert equation is not None

    def filled(filler: np.ndarray | float) -> Table:
        whole = np.where(np.isnan(cells), filler, cells)
        table = {v.index: column for v, column in zip(parts, whole, strict=True)}
        return table | {total.index: total.values[rows]}

    def fits(table: Table) -> bool:
        defined = ~np.isnan(difference(plan, rule, equation[0], table))
        return bool(np.mean(defined & (distance(plan, rule, table) == 0)) >= _AGREEING)

    if fits(filled(0.0)):
        return True
    # A blank that a true total shows to be typical is no sign, so a mean needs several rows.
    steps = np.c_[np.ones(len(parts)), 1 + np.eye(len(parts))]
    probe = {v.index: column for v, column in zip(parts, steps, strict=True)}
    moved = difference(plan, rule, equation[0], probe | {total.index: np.ones(len(parts) + 1)})
    for weights in (np.ones(len(parts)), np.nan_to_num(np.abs(moved[1:] - moved[0]))):
        means = weights @ np.nan_to_num(cells) / np.maximum(weights @ ~np.isnan(cells), 1e-300)
        if rows.sum() >= HANDFUL and fits(filled(means)):
            return True
    return False


def broken_as_observed(plan: Plan, rule: Constraint) -> np.ndarray:
    """The rows whose known cells break it, whatever their blanks may hold."""
    table = {v.index: v.observed for v in plan.members(rule)}
    return np.broadcast_to(distance(plan, rule, table) > 0, plan.n)


def exempt(plan: Plan, rule: Constraint) -> np.ndarray:
    """The rows that it does not bind."""
    rows = broken_as_observed(plan, rule)
    if not rule.skips_blanks or rule.total is None:
        return rows
    members = plan.members(rule)
    blank = [plan.frame.iloc[:, v.index].isna().to_numpy() | np.isnan(v.values) for v in members]
    return rows | (np.any(blank, axis=0) & ~np.isnan(plan.variables[rule.total].values))
