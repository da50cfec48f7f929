"""Skip logic and derived columns."""

import graphlib
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, suggestion
from gerbil.plan.model import Plan, Table, Variable
from gerbil.spec.expression import Expression


def with_rules(plan: Plan) -> Plan:
    """Parse the rules, and sort them so that each comes after those that it reads."""
    fields: dict[Variable, dict[str, Any]] = defaultdict(dict)
    for attribute, texts in [("condition", plan.spec.asked_if), ("formula", plan.spec.derived)]:
        for name, text in texts.items():
            expression = fields[plan[name]][attribute] = Expression(text, name)
            check_names(plan, expression)
    for name, mask in plan.spec.ineligible.items():
        fields[plan[name]]["ineligible"] = _as_mask(mask, name, plan.frame.index)
    plan = plan.changed(v.changed(**changes) for v, changes in fields.items())
    graph = {v: plan.parents(v) for v in plan.variables if v.condition or v.formula}
    try:
        order = [v.index for v in graphlib.TopologicalSorter(graph).static_order() if v in graph]
    except graphlib.CycleError as error:
        cycle = " -> ".join(repr(v.name) for v in error.args[1])
        raise GerbilError(
            f"asked_if and derived form a cycle: {cycle}. Remove one of these rules."
        ) from None
    return plan.changed(rule_order=tuple(order))


def check_names(plan: Plan, expression: Expression) -> None:
    where = f"The expression {expression.text!r} for {expression.owner!r}"
    if not expression.names:
        raise GerbilError(f"{where} names no column. Remove the quotes around the name.")
    for used in expression.names:
        if not plan.has(used):
            choices = suggestion(used, map(str, plan.frame.columns))
            raise GerbilError(
                f"{where} names {used!r}, which is not a column. {choices} Labels need quotes."
            )
    for variable in plan.inputs(expression):
        if variable.codec is None:
            raise GerbilError(
                f"{where} names {str(variable.name)!r}, whose cells are not single values."
            )


def _as_mask(mask: Any, name: Any, index: pd.Index) -> np.ndarray:
    if isinstance(mask, pd.Series) and not mask.index.equals(index):
        if not (mask.index.is_unique and index.isin(mask.index).all()):
            raise GerbilError(f"The ineligible mask of {name!r} must have the table's index.")
        mask = mask.loc[index]
    cells = pd.Series(mask) if np.ndim(mask) == 1 else pd.Series([], dtype=object)
    if len(cells) != len(index) or not cells.isin([True, False]).all():
        raise GerbilError(f"The ineligible mask of {name!r} needs a True or False for each row.")
    return cells.to_numpy(bool, copy=True)


def settled(plan: Plan, unfilled: Collection[int]) -> Plan:
    """With the rules applied to the observed cells. No engine will fill the `unfilled` ones."""
    variables = [_with_unasked(plan, variable) for variable in plan.variables]
    table = plan.table()
    for index in plan.rule_order:
        variable = variables[index]
        if variable.condition:
            asked = plan.evaluate(variable.condition, table)
            # Imputation may yet settle a condition whose inputs have targets.
            pending = np.zeros(plan.n, bool)
            for parent in plan.inputs(variable.condition):
                pending[variables[parent.index].targets] |= parent.index not in unfilled
            closed = (asked == 0) | (np.isnan(asked) & ~pending)
            variable = variable.changed(ineligible=closed | variable.skipped)
        if variable.formula:
            variable = _with_computed(variable, plan.evaluate(variable.formula, table))
        variables[index], table[index] = variable, variable.values
    return plan.changed(_without_skipped(plan, variable) for variable in variables)


def _with_unasked(plan: Plan, variable: Variable) -> Variable:
    if not len(rows := plan.codebook.unasked(variable.name)):
        return variable
    ineligible = variable.skipped.copy()
    ineligible[rows] = True
    return variable.changed(ineligible=ineligible)


def _with_computed(variable: Variable, computed: np.ndarray) -> Variable:
    values = variable.values
    if (np.abs(computed - values) > 0.01 * np.abs(values) + 1e-9).any():
        variable = variable.noted("some observed values differ from its formula, and are kept")
    return variable.changed(values=np.where(np.isnan(values) & ~variable.skipped, computed, values))


def _without_skipped(plan: Plan, variable: Variable) -> Variable:
    """Neither its skipped cells nor its non-answers are filled or learned from."""
    skipped = variable.skipped
    variable = variable.changed(blank=variable.blank[~skipped[variable.blank]])
    if count := int((skipped & ~np.isnan(variable.values)).sum()):
        variable = variable.noted(
            f"{count:,} observed answers contradict its skip rule; they are kept, and left out of "
            "the model"
        )
    if odd := plan.codebook.non_answers.get(variable.name):
        held = plan.frame.iloc[:, variable.index].isin(odd).to_numpy(bool)
        variable = variable.changed(ineligible=held | skipped)
    return variable


def apply_rules(
    plan: Plan, table: Table, rows: np.ndarray | slice, rules: Sequence[Variable]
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
        applies = ~variable.skipped[rows]
        if variable.condition:
            text = variable.condition.text
            if text not in by_text:
                by_text[text] = np.nan_to_num(plan.evaluate(variable.condition, table)) != 0
            asked[variable] = by_text[text]
            applies = applies & by_text[text]
        if variable.index in table:
            table[variable.index] = np.where(applies, table[variable.index], known)
    return asked
