"""Every quick check's findings, ranked by column."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gerbil.diagnostics.agreement import Agreement
from gerbil.diagnostics.extrapolation import farthest_draw, rows_outside
from gerbil.diagnostics.overview import summary_table
from gerbil.diagnostics.view import View, column_index, level_names
from gerbil.plan import Role, Variable
from gerbil.plan.notes import NOT_APPLICABLE

# Two families of tests share 5%. The least size keeps a large table from flagging trifles.
_LEVEL, _LEAST_SIZE = 0.025, 0.1
_IF_NOT_ASKED = "If those rows were not asked, declare that with asked_if."
_MOST_MISSING = 0.5  # past it, a column is more imputed than observed


@dataclass
class Finding:
    variable: Variable
    weight: float  # only orders the findings
    problem: str
    remedy: str
    other: Variable | None = None  # the column to plot it against


def findings(view: View, agreement: Agreement) -> list[Finding]:
    found = [*_unconverged(view), *_outside(view), *_misfits(view, agreement), *_from_plan(view)]
    return sorted(found, key=lambda finding: -finding.weight)


def ranked(view: View, found: list[Finding]) -> dict[Variable, list[Finding]]:
    """Columns with findings, worst first; then the other imputed ones, most missing first."""
    columns: dict[Variable, list[Finding]] = {}
    for finding in found:
        columns.setdefault(finding.variable, []).append(finding)
    imputed = (v for v in view.plan.imputed if v not in columns)
    return columns | {v: [] for v in sorted(imputed, key=lambda v: -v.missing_share)}


def concern_table(columns: dict[Variable, list[Finding]]) -> pd.DataFrame:
    rows = []
    for v, raised in columns.items():
        problems = " ".join(finding.problem for finding in raised)
        remedies = dict.fromkeys(finding.remedy for finding in raised if finding.remedy)
        rows.append((v.missing_share, bool(raised), problems, " ".join(remedies)))
    names = ["missing_share", "flagged", "finding", "remedy"]
    return pd.DataFrame(rows, column_index(list(columns)), names).astype({"flagged": bool})


def _unconverged(view: View) -> Iterator[Finding]:
    table = view.record.log.convergence
    failed = [name for name, row in table.iterrows() if not row["converged"]]
    named = [view.plan[name] for name in failed if name in view.plan.frame.columns]
    remedy = view.record.account.if_unconverged
    for variable in named or view.plan.imputed * bool(failed):
        problem = "Its imputations had not converged."
        yield Finding(variable, 10 + variable.missing_share, problem, remedy)


def _outside(view: View) -> Iterator[Finding]:
    for found in rows_outside(view):
        (edge,) = level_names(found.other, np.array([found.edge]))
        yield Finding(
            found.variable,
            3 + found.count / view.plan.n,
            f"It is imputed in {found.count:,} rows whose {found.other.name!r} is "
            f"{'below' if found.below else 'above'} {edge}, where no row has an answer.",
            _IF_NOT_ASKED,
        )
    for v in view.imputed:
        if (draw := farthest_draw(view, v)) is not None:
            far, low, high = level_names(v, np.array([draw, *v.support[[0, -1]]]))
            problem = f"It is imputed as far out as {far}, and was observed from {low} to {high}."
            yield Finding(v, 3, problem, "If such values cannot be, give it bounds.")


def _misfits(view: View, agreement: Agreement) -> Iterator[Finding]:
    variables, general = view.plan.variables, f"Try method={view.record.account.second_opinion}"
    for index, other in agreement.separated_by.items():
        yield Finding(
            variables[index],
            2 + variables[index].missing_share,
            f"Where it is missing is all but settled by {variables[other].name!r}, so its "
            "imputations extrapolate from rows that are unlike them.",
            _IF_NOT_ASKED,
        )
    for row in _significant(agreement.one_way).itertuples():
        v = variables[row.column]
        yield Finding(
            v,
            1 + row.size * v.missing_share,
            f"Its imputed values differ from those of similar observed rows, by {row.size:.2f} "
            "standard deviations.",
            f"Check its type and bounds. {general}, and see whether your results change.",
        )
    for row in _significant(agreement.two_way).drop_duplicates("column").itertuples():
        v, other = variables[row.column], variables[row.other]
        remedy = f"{general}, and see whether your results change."
        if not other.modelled:
            remedy = f"Take {other.name!r} out of ignore."
        elif other.index in v.unlinked or v.index in other.unlinked:
            remedy = f"Let {other.name!r} predict it: change exclude or predictors."
        yield Finding(
            v,
            1 + row.size * v.missing_share,
            f"Its relation with {other.name!r} differs between imputed and observed rows, by about "
            f"{row.size:.2f} in correlation.",
            remedy,
            other,
        )


def _significant(tests: pd.DataFrame) -> pd.DataFrame:
    """Bonferroni's rule, and large enough to matter."""
    return tests[(tests["p_value"] * len(tests) < _LEVEL) & (tests["size"] >= _LEAST_SIZE)]


def _from_plan(view: View) -> Iterator[Finding]:
    for v in view.plan.variables:
        for note in (note for note in v.notes if note != NOT_APPLICABLE):
            problem, _, remedy = note.partition("; ")
            yield Finding(v, 0.8, _sentence(problem), _sentence(remedy))
        if v.role == Role.IMPUTED and v.missing_share > _MOST_MISSING and v.ranges is None:
            yield Finding(
                v,
                v.missing_share / 2,
                f"{v.missing_share:.0%} of it is imputed, so results lean on the model.",
                "Use a larger m, and report the fraction of missing information.",
            )
    if use := view.record.log.donor_use:
        summary = summary_table(view.cells, use)
        for name, most in summary["most_from_one_donor"][summary["heavy_donor_reuse"]].items():
            problem = f"One donor gave {most} of its cells."
            yield Finding(view.plan[name], 0.6, problem, "Use fewer groups, or method='gibbs'.")


def _sentence(text: str) -> str:
    return text and f"{text[0].upper()}{text[1:]}."
