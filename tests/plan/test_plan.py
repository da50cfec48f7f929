import dataclasses

import pytest

import gerbil
from gerbil.plan import plan_of


@pytest.fixture(scope="module")
def plan(people):
    table = people.assign(
        total=people["y"] + people["x"] + people["y"].shift(), lag=people["y"].shift()
    )
    return plan_of(table, gerbil.Spec(asked_if={"visits": "smoker == 'yes'"}))


def test_no_field_of_a_finished_plan_can_be_set(plan):
    for part in (plan, plan["y"], plan.constraints[0], plan.codebook, plan.spec):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(part, dataclasses.fields(part)[0].name, None)


@pytest.mark.parametrize(
    "name", ["values", "blank", "observed", "targets", "ineligible", "support"]
)
def test_no_array_of_a_finished_plan_can_be_written(plan, name):
    with pytest.raises(ValueError, match="read-only"):
        getattr(plan["visits"], name)[0] = 0


def test_changed_plan_has_its_own_caches(plan):
    y = plan["y"]
    assert len(y.targets) and y in plan.sequence
    changed = plan.changed([y.changed(values=plan["x"].values)])
    assert not len(changed["y"].targets) and changed["y"] in changed.sequence
    assert len(plan["y"].targets)
