"""A table and a `Spec` become a plan: each column's type, order and predictors, with reasons."""

from gerbil.plan.build import make_plan, plan_of
from gerbil.plan.model import CLUSTER_COLUMNS, EFFECTS, Plan, Role, Table, Variable

__all__ = [
    "CLUSTER_COLUMNS",
    "EFFECTS",
    "Plan",
    "Role",
    "Table",
    "Variable",
    "make_plan",
    "plan_of",
]
