"""What a user should know of a plan, and the warnings that say it."""

import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from gerbil.errors import listed, warn
from gerbil.plan.columns.misreadings import SITS_FAR, codes_declared
from gerbil.plan.labels import wording
from gerbil.plan.labels.marks import once_marked
from gerbil.plan.model import Plan, Role, Variable
from gerbil.plan.skips.finding import Skip

NOT_APPLICABLE = "cells that the file calls not applicable stay blank"
_UNOBEYED = "it is blank except where "
_MOST_WORDINGS, _MOST_RULES = 2, 12  # so that a wide table's warnings can still be read
_ITEM = r"""('[^']*'|"[^"]*"|-?\d[\d,.]*\d|-?\d)"""
_DETAILS = re.compile(rf"{_ITEM}(, {_ITEM})*( and \d+ more)?")


def refusals(plan: Plan, name: Hashable) -> list[Any]:
    """Those of a column's non-answers that hide an answer."""
    book = plan.codebook
    odd = book.non_answers.get(name, ())
    return [value for value in odd if wording.is_non_response(book.label(name, value))]


def with_codebook_noted(plan: Plan) -> Plan:
    heeded = (v for v in plan.variables if v.name not in plan.spec.ignore)
    return plan.changed(v.noted(*_codebook_notes(plan, v)) for v in heeded)


def _codebook_notes(plan: Plan, variable: Variable) -> Iterator[str]:
    book, name = plan.codebook, variable.name
    if name in book.limits:
        count = int((~np.isnan(book.limits[name][:, 0])).sum())
        yield (
            f"{count:,} cells give a limit in place of a number, so they are taken as censored and "
            "drawn beyond it; to keep them as labels, declare the column categorical"
        )
    if name in book.not_applicable:
        yield NOT_APPLICABLE
    if count := len(book.untraced.get(name, ())):
        yield (
            f"{count:,} blanks can no longer be traced to the file, which tells refusals from "
            "questions not asked, so they all stay blank; keep the index that read_table gave, "
            "or an ID column, until you have imputed"
        )
    if name in book.non_answers and variable.role != Role.CARRIED:
        hiding = refusals(plan, name)
        yield (
            f"{listed(book.non_answers[name])} is no answer, so it is kept, left out of the "
            "model and never drawn"
            + (f"; to impute those cells, say {codes_declared(name, hiding)}" if hiding else "")
        )


def with_skips_noted(plan: Plan, skips: Mapping[Hashable, Skip]) -> Plan:
    def noted(variable: Variable, skip: Skip) -> Variable:
        if plan.spec.infer_skips:
            return variable.because("its skip rule was found from its blanks")
        return variable.noted(
            f"{_UNOBEYED}{skip.condition}, and its {skip.closed[skip.child.targets].sum():,} "
            "other cells are filled all the same; to leave them, say Spec(infer_skips=True)"
        )

    conditions = {name: skip.condition for name, skip in skips.items()}
    return plan.changed((noted(plan[name], skip) for name, skip in skips.items()), skips=conditions)


def report_notes(plan: Plan) -> None:
    """One warning for each kind of note, however many columns have one."""
    kinds_of_note: dict[str, dict[str, list[Hashable]]] = {}
    coded = [v for v in plan.variables if any(SITS_FAR in note for note in v.notes)]
    if together := len(coded) > 1:
        _report_codes(coded)
    for variable in plan.variables:
        for note in variable.notes:
            if not note.startswith(_UNOBEYED) and not (together and SITS_FAR in note):
                wordings = kinds_of_note.setdefault(_DETAILS.sub("", note), {})
                wordings.setdefault(note, []).append(variable.name)
    for wordings in kinds_of_note.values():
        if len(wordings) <= _MOST_WORDINGS:
            for note, names in wordings.items():
                warn(f"Column{'s' * (len(names) > 1)} {listed(names)}: {note}.")
            continue
        (note, (first, *_)), *_ = wordings.items()
        others = [name for names in wordings.values() for name in names if name != first]
        warn(
            f"Column {first!r}: {note}. The like holds for {listed(others)}: see the plan's "
            '"warning" column.'
        )
    if plan.skips and not plan.spec.infer_skips:
        _report_skips(plan.skips)


def report_lost_marks(plan: Plan) -> None:
    """A trip through CSV or Polars, or a merge of plain numbers, leaves no sign in the table."""
    if plan.codebook.not_applicable or plan.codebook.untraced:
        return
    marked = map(plan.__getitem__, once_marked(plan.frame))
    if names := [v.name for v in marked if v.role == Role.IMPUTED and v.ineligible is None]:
        warn(
            f"In the file that was read, some blanks of {listed(names)} are not applicable. This "
            "table has lost those marks, as CSV, Polars and some merges do, so the cells are being "
            "filled. Impute the DataFrame from read_table, copy its attrs, or use asked_if."
        )


def _report_codes(coded: list[Variable]) -> None:
    problem = next(note for note in coded[0].notes if SITS_FAR in note).partition("; ")[0]
    codes = {v.name: sorted(v.codes) for v in coded}
    warn(
        f"Column {coded[0].name!r}: {problem}. The like holds for "
        f"{listed(v.name for v in coded[1:])}. Correct what is mistyped, and if the rest mean "
        f"missing, say Spec(missing_codes={codes!r})."
    )


def _report_skips(skips: Mapping[Hashable, str]) -> None:
    children: dict[str, list[Hashable]] = {}
    for name, condition in skips.items():
        children.setdefault(condition, []).append(name)
    ranked = sorted(children.items(), key=lambda rule: -len(rule[1]))
    lines = [f"  {listed(names, 4)}: only where {text}" for text, names in ranked[:_MOST_RULES]]
    if rest := len(ranked[_MOST_RULES:]):
        lines.append(f'  and {rest} more rule{"s" * (rest > 1)}, in the plan\'s "warning" column')
    warn(
        "Some columns seem to have been asked of some rows only, and their other cells are being "
        "filled all the same:\n" + "\n".join(lines) + "\nTo leave those cells blank, say "
        "Spec(infer_skips=True), or put the rules that are right in asked_if."
    )
