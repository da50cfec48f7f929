"""The pass that makes a plan fit its declared analyses."""

import numpy as np

from gerbil.errors import GerbilError
from gerbil.plan.frames import known_columns
from gerbil.plan.model import Plan, Role, Variable
from gerbil.spec import Analysis, Censored
from gerbil.spec.analysis import SURVIVAL_MODELS, columns_of, named, outcome_of
from gerbil.spec.declarations import analyses_of


def with_analyses(plan: Plan) -> Plan:
    analysed = {v for analysis in analyses_of(plan.spec) for v in _checked(plan, analysis)}
    return plan.changed(v.because("in the analysis") for v in analysed)


def _checked(plan: Plan, analysis: Analysis) -> list[Variable]:
    """Its columns, but for the clusters."""
    clusters = {grouping.column for grouping in plan.clusters}
    known_columns(names := columns_of(analysis), [*map(str, plan.frame.columns)], "The Analysis")
    analysed = [v for v in map(plan.named, names) if v.index not in clusters]
    for variable in analysed:
        if variable.role == Role.CARRIED and (len(variable.blank) or variable.codec is None):
            raise GerbilError(
                f"Column {variable.name!r} is in the Analysis, and is left out of the imputation "
                "model. Take it out of ignore, or give it a type."
            )
    for name in (*named(analysis, "strata"), *named(analysis, "entry")):
        if np.isnan(plan.named(str(name)).values).any():
            raise GerbilError(
                f"Column {name!r} has blanks, so it cannot say who is at risk together. Fill it, "
                "drop those rows, or make it a term of the Analysis."
            )
    for name in outcome_of(analysis) if analysis.model in SURVIVAL_MODELS else ():
        if isinstance(plan.spec.types.get(plan.named(name).name), Censored):
            raise GerbilError(
                f"A Cox Analysis allows for censoring itself. Take {name!r} out of Spec's types."
            )
    return analysed
