"""Which members of a constraint leave the model, and the proxy that is modelled instead.

A column that others fix adds nothing to a model, and slows its sampler. Two columns in a close
order are better modelled as one of them and the gap between them, whose own shape then holds the
order. Either way the member that leaves is an *output*, and is computed from the rest.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gerbil.plan.codecs import Labels, Numbers
from gerbil.plan.columns.levels import by_value
from gerbil.plan.constraints.measure import (
    Sides,
    as_equation,
    as_inequality,
    difference,
    distance,
    reach,
)
from gerbil.plan.model import Constraint, Plan, Role, Variable, reachable
from gerbil.plan.thresholds import RULE_ROWS, SCREENED_ROWS, thinned
from gerbil.spec.analysis import columns_of, outcome_of
from gerbil.spec.declarations import analyses_of, time_of
from gerbil.spec.trial import outcomes_of

_NEAR_THE_EDGE = 2.5  # a gap's mean in its standard deviations, past which under 1% are negative
_NARROW = 0.3  # a gap's standard deviation in its output's, below which the two slow the sampler
_OFTEN_BELOW = 0.1  # the share of parts that a gap would put under their bound, to prefer a ratio


def with_outputs(plan: Plan, rules: Sequence[Constraint]) -> tuple[Constraint, ...]:
    chooser = _Chooser(plan)
    # An equation has the first claim on a column.
    chosen = {rule: chooser.choose(rule) for rule in sorted(rules, key=lambda rule: not rule.tight)}
    return tuple(chosen[rule] for rule in rules)


class _Chooser:
    def __init__(self, plan: Plan) -> None:
        self.plan, spec = plan, plan.spec
        self._inputs: dict[int, set[int]] = {}  # of each output so far
        named = [*spec.order, *(n for names in spec.predictors.values() for n in names)]
        named += [name for name in (spec.weights, time_of(spec)) if name is not None]
        named += [] if spec.trial is None else [spec.trial.arm, *outcomes_of(spec.trial)]
        self._needed = {v.index for v in plan.gates(formulas=True)}
        self._needed |= {plan[name].index for name in named} | {pair.source for pair in plan.copies}
        self._analyses = [
            ({*map(plan.named, columns_of(analysis))}, {*map(plan.named, outcome_of(analysis))})
            for analysis in analyses_of(spec)
        ]
        self._analysed = {v for columns, _ in self._analyses for v in columns}

    def choose(self, rule: Constraint) -> Constraint:
        members = self.plan.members(rule)
        if len(members) < 2 or not all(map(_always_has_a_value, members)):
            return rule
        able = [v for v in members if self._can_leave(v, members)]
        if equation := as_equation(self.plan, rule):
            chosen = self._dummies(rule, able) or self._of_equation(rule, equation[0], able)
        elif sides := as_inequality(self.plan, rule):
            chosen = self._dummies(rule, able) or self._of_inequality(rule, sides, able)
        else:
            settled = (v for v in able if v.discrete and self._is_settled(rule, v))
            chosen = next((replace(rule, outputs=(v.index,)) for v in settled), None)
        if chosen is None:
            return rule
        rest = {v.index for v in members} - set(chosen.outputs)
        self._inputs |= dict.fromkeys(chosen.outputs, rest)
        return chosen

    def _can_leave(self, variable: Variable, members: list[Variable]) -> bool:
        if variable.formula or variable.depth != self.plan.shared_depth(v.depth for v in members):
            return False
        for columns, outcome in self._analyses:
            if variable in columns and len({v in outcome for v in members if v in columns}) > 1:
                return False  # the outcome and a predictor would be computed from each other
        others = [v for v in members if v is not variable]
        upstream = reachable(others, lambda v: self.plan.at(self._inputs.get(v.index, ())))
        taken = variable.index in {*self._needed, *self._inputs} or variable in upstream
        return variable.modelled and variable.ranges is None and not taken

    def _dummies(self, rule: Constraint, able: list[Variable]) -> Constraint | None:
        """Binary columns of which one, or at most one, is 1."""
        members, count = self.plan.members(rule), len(able)
        if count < len(members) or not all(map(is_dummy, able)):
            return None
        singles = np.eye(count)
        pairs = np.add(*(singles[side] for side in np.triu_indices(count, 1)))
        patterns = np.vstack([singles, pairs])
        table = {v.index: by_value(v)[patterns[:, k].astype(int)] for k, v in enumerate(able)}
        obeyed = distance(self.plan, rule, table) == 0
        if not obeyed[:count].all() or obeyed[count:].any():
            return None
        return replace(rule, outputs=tuple(v.index for v in able), proxy="category")

    def _of_equation(
        self, rule: Constraint, sides: Sides, able: list[Variable]
    ) -> Constraint | None:
        plan, members = self.plan, self.plan.members(rule)
        if not rule.tight or any(v.formula and v.index == rule.total for v in members):
            return None
        total = next((v for v in able if v.index == rule.total), None)
        blanks = sum(np.isnan(v.values).astype(int) for v in members)

        def open_rows(v: Variable) -> int:
            """Where it is known, and two or more others must be drawn to fit it."""
            return int(((blanks > 1) & ~np.isnan(v.values)).sum())

        able = [v for v in able if v is total or v not in self._analysed]
        numbers = (v for v in able if v.kind in ("continuous", "count"))
        smooth = [v for v in numbers if reach(plan, rule, sides, v)]
        best = min(
            smooth, key=lambda v: (open_rows(v), -abs(reach(plan, rule, sides, v))), default=None
        )
        if total is not None and (
            rule.skips_blanks or best is None or 4 * open_rows(best) >= open_rows(total)
        ):
            best = total
        return None if best is None else replace(rule, outputs=(best.index,))

    def _of_inequality(
        self, rule: Constraint, sides: Sides, able: list[Variable]
    ) -> Constraint | None:
        plan, members = self.plan, self.plan.members(rule)
        if len({v.depth for v in members}) > 1:
            return None  # one row's gap would settle the value for its whole cluster
        if any(v.role == Role.CARRIED for v in members):
            return None  # the gap depends on a column that may not predict it
        gaps = difference(plan, rule, sides, plan.table())
        rows = np.flatnonzero(gaps >= 0)
        able = [v for v in able if not isinstance(v.codec, Labels) and v.kind != "binary"]
        able = [v for v in able if len(v.targets) and reach(plan, rule, sides, v)]
        if not able or len(rows) < RULE_ROWS or len(np.unique(gaps := gaps[rows])) < 3:
            return None
        output = max(reversed(able), key=lambda v: len(v.targets))
        narrow = gaps.std() < _NARROW * abs(reach(plan, rule, sides, output))
        if gaps.mean() > _NEAR_THE_EDGE * gaps.std() and not narrow:
            return None  # the model seldom breaks it, and those rows are drawn again
        names = [rule.expression.column_of(side) for side in sides]
        if len(members) == 2 and all(names) and names[1] == str(output.name) and output.low >= 0:
            # A part of a whole: a gap that belongs to another row often leaves less than nothing.
            whole = next(v for v in members if v is not output)
            others = whole.values[rows] - np.random.default_rng(0).permutation(gaps)
            if isinstance(whole.codec, Numbers) and np.mean(others < output.low) > _OFTEN_BELOW:
                return replace(rule, outputs=(output.index,), proxy="ratio")
        if output.kind == "semicontinuous":
            return None  # a difference would blur its zeros
        return replace(rule, outputs=(output.index,), proxy="difference")

    def _is_settled(self, rule: Constraint, variable: Variable) -> bool:
        """Whether just one of its levels obeys the rule, wherever the other members are known."""
        others = [v for v in self.plan.members(rule) if v is not variable]
        rows = np.flatnonzero(~np.any([np.isnan(v.values) for v in others], axis=0))
        rows = thinned(rows, SCREENED_ROWS)
        table = {v.index: v.values[rows] for v in others}
        obeying = sum(
            distance(self.plan, rule, table | {variable.index: np.full(len(rows), level)}) == 0
            for level in variable.support
        )
        return len(rows) >= RULE_ROWS and bool(np.all(obeying == 1))


def _always_has_a_value(variable: Variable) -> bool:
    """In every row of an imputation."""
    unfilled = variable.role == Role.CARRIED and np.isnan(variable.values).any()
    return not (unfilled or variable.condition or variable.skipped.any())


def is_dummy(variable: Variable) -> bool:
    if variable.kind != "binary" or variable.codec is None:
        return False
    operand = variable.codec.operand(variable.support)
    return operand.labels is None and sorted(operand.values) == [0, 1]
