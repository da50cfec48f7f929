"""How a declared analysis's outcome is modelled.

A linear, probit or ordered probit outcome is a latent column like any other, with the terms among
its predictors. The others have a likelihood of their own.
"""

import ast
from dataclasses import dataclass, field

import numpy as np

from gerbil.errors import GerbilError, listed
from gerbil.plan.analysis.builder import Value
from gerbil.plan.analysis.compiling import Compiler
from gerbil.plan.analysis.program import Op
from gerbil.plan.detect.survival import nelson_aalen
from gerbil.plan.model import Variable
from gerbil.plan.scales import POWERS, raised
from gerbil.spec.analysis import SURVIVAL_MODELS, Analysis, cause_of

LOGISTIC, COUNTS, HAZARDS = "logistic", "counts", "hazards"
_MOST_LEVELS = 50  # of an ordinal outcome or a status, each of which has parameters to draw


@dataclass
class Law:
    """Of an outcome given its terms."""

    value: Value  # a level's place, a count, or whether there was an event
    columns: list[Variable]
    family: str = ""
    transform: str = ""
    as_predictors: list[Value] = field(default_factory=list)  # of the auxiliary columns
    cause: float | None = None  # whose hazard it is, among competing ones


def laws_of(
    compiler: Compiler, analysis: Analysis, node: ast.expr, predictors: list[Variable]
) -> list[Law]:
    """One, or under competing risks one for each cause."""
    plan, model = compiler.plan, analysis.model
    amount = model in ("poisson", "negativebinomial", *SURVIVAL_MODELS)
    value = compiler.number(node) if amount else compiler.levels(node)
    read = [v for v in plan.at(sorted(value.reads)) if v.modelled]
    outcome_columns = [v for v in read if v not in predictors]
    if not outcome_columns or len(np.unique(value.known)) < 2:
        raise GerbilError(
            f"The Analysis's outcome {ast.unparse(node)} must vary, and hold a modelled column "
            "that is not among its predictors."
        )
    for shared in (v for v in outcome_columns if v.depth):
        raise GerbilError(
            f"The Analysis's outcome {shared.name!r} has one value for each cluster. Impute a "
            "table with one row for each, or say Spec(clusters=[]) if the rows are independent."
        )
    if model in SURVIVAL_MODELS:
        return _survival(compiler, analysis, value, outcome_columns)
    _check_range(model, value, node)
    blank = [v for v in read if not v.complete]
    # Its own likelihood can draw one column of levels or whole numbers, of which no child tells.
    plain = (v for v in outcome_columns if v not in plan.gates() and not v.depth)
    able = {v for v in plain if (v.discrete or v.whole) and v.ranges is None}
    drawable = len(blank) < 2 and able.issuperset(blank)
    if drawable and model in ("poisson", "negativebinomial"):
        as_predictors = [value, (value + 1).apply(Op.LOG)]
        return [Law(value, outcome_columns, COUNTS, as_predictors=as_predictors)]
    if drawable and "logit" in (model, analysis.distr):
        levels = np.unique(value.known)
        places = value.through(levels, np.arange(len(levels)))
        return [Law(places, outcome_columns, LOGISTIC, as_predictors=[places])]
    linear = model in ("ols", "mixed") and len(read) == 1
    transform = _transform(compiler, value, *read) if linear else ""
    return [Law(value, outcome_columns, transform=transform)]


def _check_range(model: str, value: Value, node: ast.expr) -> None:
    count = len(np.unique(value.known))
    if model in ("logit", "probit") and count > 2:
        problem = "two values"
    elif model == "ordinal" and count > _MOST_LEVELS:
        problem = f"at most {_MOST_LEVELS} levels"
    elif model in ("poisson", "negativebinomial") and value.known.min() < 0:
        problem = "no negative value"
    else:
        return
    raise GerbilError(
        f"For the model {model!r}, the Analysis's outcome {ast.unparse(node)} must have {problem}. "
        "Recode it, or choose another model."
    )


def _transform(compiler: Compiler, value: Value, variable: Variable) -> str:
    """The power that the outcome is linear in. The empirical transform holds any other."""
    column, finite = compiler.builder.input(variable.index).example, np.isfinite(value.example)
    for name, power in POWERS.items():
        scaled = raised(column[finite], power)
        defined = np.isfinite(scaled).all() and np.ptp(scaled)
        if defined and abs(np.corrcoef(scaled, value.example[finite])[0, 1]) > 1 - 1e-6:
            return name
    return "empirical"


def _survival(
    compiler: Compiler, analysis: Analysis, time: Value, outcome_columns: list[Variable]
) -> list[Law]:
    """The event is blank where the time is, since such a row says nothing of its hazard.

    The likelihood of competing risks is the product of their cause-specific ones.
    """
    status, laws = compiler.number(ast.Name(str(analysis.status))), []
    events = [v for v in compiler.plan.at(sorted(status.reads)) if v.modelled]
    for cause in (causes := _causes(analysis, np.unique(status.known))):
        died = status.apply(Op.EQUAL, cause) + time * 0
        known = np.isfinite(died.example)
        hazard = time.through(*nelson_aalen(time.example[known], died.example[known]))
        # The time comes last, where those who are at risk are read from.
        columns, own = [*outcome_columns, *events], cause if len(causes) > 1 else None
        laws.append(Law(died, columns, HAZARDS, as_predictors=[died, hazard, time], cause=own))
    return laws


def _causes(analysis: Analysis, codes: np.ndarray) -> list[float]:
    held = f"The status {analysis.status!r} holds {listed(f'{code:g}' for code in codes)}."
    if (cause := cause_of(analysis)) is not None:
        if cause not in codes or len(codes) > _MOST_LEVELS:
            raise GerbilError(
                f"{held} It must be 0 for censored and a number for each cause, of which event= "
                f"names one. That is now {cause}."
            )
        return codes[codes != 0].tolist()
    if not any(np.isin(codes, pair).all() for pair in ((0, 1), (1, 2))) or codes[-1] == 0:
        raise GerbilError(
            f"{held} It must be 0 for censored and 1 for an event, or 1 and 2 as in R. If causes "
            "compete, give event= the one that is analysed."
        )
    return [codes[-1]]
