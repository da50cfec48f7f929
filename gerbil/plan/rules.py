"""Skip logic and derived columns."""

import graphlib
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, suggestion
from gerbil.plan.model import Plan, Table, Variable
from gerbil.spec.expression import Expression


def attach_rules(plan: Plan) -> None:
    """Parse the rules, and sort them so that each comes after those that it reads."""
    known = {str(v.name): v for v in plan.variables}
    for attribute, texts in [("condition", plan.spec.asked_if), ("formula", plan.spec.derived)]:
        for name, text in texts.items():
            expression = Expression(text, name)
            setattr(plan[name], attribute, expression)
            where = f"The expression {text!r} for {name!r}"
            if not expression.names:
                raise GerbilError(f"{where} names no column. Remove the quotes around the name.")
            for used in expression.names:
                if used not in known:
                    raise GerbilError(
                        f"{where} names {used!r}, which is not a column. {suggestion(used, known)} "
                        "Labels need quotes."
                    )
                if known[used].codec is None:
                    raise GerbilError(f"{where} names {used!r}, whose cells are not single values.")
    for name, mask in plan.spec.ineligible.items():
        plan[name].ineligible = _as_mask(mask, name, plan.frame.index)
    graph = {
        v: plan.inputs(v.condition) + plan.inputs(v.formula)
        for v in plan.variables
        if v.condition or v.formula
    }
    try:
        plan.rules = [v for v in graphlib.TopologicalSorter(graph).static_order() if v in graph]
    except graphlib.CycleError as error:
        cycle = " -> ".join(repr(v.name) for v in error.args[1])
        raise GerbilError(
            f"asked_if and derived form a cycle: {cycle}. Remove one of these rules."
        ) from None


def _as_mask(mask: Any, name: Any, index: pd.Index) -> np.ndarray:
    if isinstance(mask, pd.Series) and not mask.index.equals(index):
        if not (mask.index.is_unique and index.isin(mask.index).all()):
            raise GerbilError(f"The ineligible mask of {name!r} must have the table's index.")
        mask = mask.loc[index]
    cells = pd.Series(mask) if np.ndim(mask) == 1 else pd.Series([], dtype=object)
    if len(cells) != len(index) or not cells.isin([True, False]).all():
        raise GerbilError(f"The ineligible mask of {name!r} needs a True or False for each row.")
    return cells.to_numpy(bool, copy=True)


def settle_known(plan: Plan, unfilled: set[Variable]) -> None:
    """Apply the rules to the observed cells. No engine will fill the `unfilled` variables."""
    for variable in plan.variables:
        if len(rows := plan.codebook.unasked(variable.name)):
            variable.ineligible = _ineligible(variable).copy()
            variable.ineligible[rows] = True
    for variable in plan.rules:
        table = plan.table()
        if variable.condition:
            asked = plan.evaluate(variable.condition, table)
            pending = _pending(plan, variable.condition, unfilled)
            closed = (asked == 0) | (np.isnan(asked) & ~pending)
            variable.ineligible = closed | _ineligible(variable)
        if variable.formula:
            computed = plan.evaluate(variable.formula, table)
            if (np.abs(computed - variable.values) > 0.01 * np.abs(variable.values) + 1e-9).any():
                variable.notes.append("some observed values differ from its formula, and are kept")
            empty = np.isnan(variable.values) & ~_ineligible(variable)
            variable.values = np.where(empty, computed, variable.values)
    for variable in plan.variables:
        variable.blank = variable.blank[~_ineligible(variable)[variable.blank]]
        if stray := int((_ineligible(variable) & ~np.isnan(variable.values)).sum()):
            variable.notes.append(
                f"{stray:,} observed answers contradict its skip rule; they are kept, and left "
                "out of the model"
            )
        if odd := plan.codebook.non_answers.get(variable.name):
            held = plan.frame.iloc[:, variable.index].isin(odd).to_numpy(bool)
            variable.ineligible = held | _ineligible(variable)


def _ineligible(variable: Variable) -> np.ndarray:
    if variable.ineligible is None:
        return np.zeros(len(variable.values), bool)
    return variable.ineligible


def _pending(plan: Plan, expression: Expression, unfilled: set[Variable]) -> np.ndarray:
    """The rows where imputation may yet give one of an expression's inputs a value."""
    pending = np.zeros(plan.n, bool)
    for parent in plan.inputs(expression):
        if parent not in unfilled:
            pending |= np.isnan(parent.values) & ~_ineligible(parent)
    return pending


def apply_rules(
    plan: Plan, table: Table, rows: np.ndarray | slice, rules: list[Variable]
) -> dict[Variable, np.ndarray]:
    """Compute derived cells and blank the skipped ones, in a table of the given rows.

    Returns where each gated variable was asked.
    """
    asked, by_text = {}, {}
    for variable in rules:
        known = variable.values[rows]
        if variable.formula:
            computed = plan.evaluate(variable.formula, table)
            table[variable.index] = np.where(np.isnan(known), computed, known)
        applies = ~_ineligible(variable)[rows]
        if variable.condition:
            text = variable.condition.text
            if text not in by_text:
                by_text[text] = np.nan_to_num(plan.evaluate(variable.condition, table)) != 0
            asked[variable] = by_text[text]
            applies = applies & by_text[text]
        if variable.index in table:
            table[variable.index] = np.where(applies, table[variable.index], known)
    return asked
