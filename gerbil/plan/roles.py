"""Which modelled columns are imputed, once the known cells have changed."""

from gerbil.plan.model import Plan, Role, Variable


def with_roles(plan: Plan) -> Plan:
    """With the roles and the sequence that fit the cells which are now known."""

    def role(v: Variable) -> Role:
        return Role.IMPUTED if len(v.targets) and not v.formula else Role.PREDICTOR

    stale = (v for v in plan.variables if v.modelled and v.role != role(v))
    plan = plan.changed(v.changed(role=role(v)) for v in stale)
    late = [v for v in plan.imputed if v.index not in plan.model_order]
    sequence = (v for v in [*late, *plan.sequence] if v.modelled and not v.given)
    return plan.changed(model_order=tuple(v.index for v in sequence))
