"""The pass that makes a plan fit its declared analysis."""

import numpy as np

from gerbil.errors import GerbilError, suggestion
from gerbil.plan.model import Plan, Role, Variable
from gerbil.spec import Censored
from gerbil.spec.analysis import columns_of, named, outcome_of


def _analysed(plan: Plan) -> list[Variable]:
    names = columns_of(plan.spec.analysis) if plan.spec.analysis else []
    for name in (name for name in names if not plan.has(name)):
        raise GerbilError(
            f"The Analysis names {name!r}, which is not a column. "
            + suggestion(name, plan.frame.columns)
        )
    return [plan.named(name) for name in names]


def with_analysis(plan: Plan) -> Plan:
    if (analysis := plan.spec.analysis) is None:
        return plan
    clusters = {grouping.column for grouping in plan.clusters}
    analysed = [v for v in _analysed(plan) if v.index not in clusters]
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
    for name in outcome_of(analysis) if analysis.model == "cox" else ():
        if isinstance(plan.spec.types.get(plan.named(name).name), Censored):
            raise GerbilError(
                f"A Cox Analysis allows for censoring itself. Take {name!r} out of Spec's types."
            )
    return plan.changed(v.because("in the analysis") for v in analysed)
