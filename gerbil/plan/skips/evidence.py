"""What the children of a missing gate say about it.

An answered child proves that its gate was open. Blank children count against it, by the chance
that an open, missing gate has blank children. Its log odds vary between rows as they do where the
gate is known to be open.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gerbil.plan.model import Plan, Role, Table, Variable
from gerbil.plan.skips.nonresponse import blank_log_odds, draw_rate
from gerbil.plan.skips.rules import apply_rules

_IMPOSSIBLE = -1e6  # finite, so that a row that breaks fewer rules is still preferred
_ATTEMPTS = 2000  # many, since several gates of a row may all need a rare level


@dataclass
class _SharedCondition:
    child: Variable  # one of those that share the condition
    condition: str
    unsettled: np.ndarray  # the observed cells do not decide the condition
    answered: np.ndarray


class Evidence:
    """The likelihood of the children's blanks, in the rows where it depends on imputed cells."""

    def __init__(
        self, plan: Plan, rates: dict[str, float] | None = None, new_rows: bool = False
    ) -> None:
        """`rates` are a typical row's chances of blank children, by condition, if they are known.

        `new_rows` all have those, so that none's imputation depends on the others.
        """
        self.plan, self._known, self._new_rows = plan, rates, new_rows
        families: dict[str, list[Variable]] = {}
        for variable in plan.rules:
            if variable.condition:
                families.setdefault(variable.condition.text, []).append(variable)
        self._gates: list[_SharedCondition] = []
        for children in families.values():
            child = children[0]
            assert child.condition is not None
            closed = np.all([np.asarray(c.ineligible) for c in children], axis=0)
            unsettled = np.isnan(plan.evaluate(child.condition, plan.table())) & ~closed
            answered = np.any([~np.isnan(c.observed) for c in children], axis=0)
            if (unsettled & answered).any() or child.condition.text in (rates or ()):
                text = child.condition.text
                self._gates.append(_SharedCondition(child, text, unsettled, answered))
        above = {parent for gate in self._gates for parent in plan.ancestors(gate.child)}
        self.inputs = sorted(above, key=lambda v: v.index)
        self.gates = [v for v in self.inputs if v.role == Role.IMPUTED]
        self.rows = np.flatnonzero(np.any([g.unsettled for g in self._gates], axis=0))
        children_above = above | {gate.child for gate in self._gates}
        self._rules = [v for v in plan.rules if v in children_above]

    def _open(self, table: Table, rows: np.ndarray) -> list[np.ndarray]:
        asked = apply_rules(self.plan, dict(table), rows, self._rules)
        return [asked[gate.child] & gate.unsettled[rows] for gate in self._gates]

    def blank_rates(self, table: Table, rng: np.random.Generator, weighted: bool) -> np.ndarray:
        """Draw each gate's chance of blank children, from a table of `self.rows`.

        Before the evidence has `weighted` the table, its open gates stand for all open gates,
        answered or not.
        """
        if self._known is not None:
            return np.array([self._known.get(gate.condition, 1.0) for gate in self._gates])
        rates = []
        for gate, opened in zip(self._gates, self._open(table, self.rows), strict=True):
            answered = gate.answered[self.rows]
            proven = (gate.unsettled[self.rows] & answered).sum()
            blank = (opened & ~answered).sum() if weighted else max(opened.sum() - proven, 0)
            if weighted and (offsets := self._offsets(gate)) is not None:
                rates.append(draw_rate(offsets[self.rows][opened], ~answered[opened], rng))
            else:
                rates.append(rng.beta(blank + 1, proven + 1))
        return np.array(rates)

    def _offsets(self, gate: _SharedCondition) -> np.ndarray | None:
        if self._new_rows:
            return None
        return blank_log_odds(self.plan, gate.child, gate.unsettled, gate.answered)

    def named(self, rates: np.ndarray) -> dict[str, float]:
        return {gate.condition: float(rate) for gate, rate in zip(self._gates, rates, strict=True)}

    def log_weight(self, table: Table, rows: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Of each row of a table that holds the `inputs`. Rows may repeat."""
        weight = np.zeros(len(rows))
        for gate, opened, rate in zip(self._gates, self._open(table, rows), rates, strict=True):
            proven = gate.unsettled[rows] & gate.answered[rows]
            log_rate = np.log(rate)
            if rate < 1 and (offsets := self._offsets(gate)) is not None:
                log_rate = special.log_expit(special.logit(rate) + offsets[rows])
            weight += np.where(proven, _IMPOSSIBLE * ~opened, log_rate * opened)
        return weight

    def repair(self, table: Table, rng: np.random.Generator) -> np.ndarray:
        """In a table of `self.rows`, search for gate values that every answered child allows.

        Returns the places of the rows that have none.
        """
        certain = np.ones(len(self._gates))
        weight = self.log_weight(table, self.rows, certain)
        for attempt in range(_ATTEMPTS if self.gates else 0):
            if not len(broken := np.flatnonzero(weight < 0)):
                break
            rows = self.rows[broken]
            trial = {v.index: table[v.index][broken] for v in self.inputs}
            for gate in self.gates:
                share = (0.5, 1)[attempt % 2]
                change = np.isnan(gate.values[rows]) & (rng.random(len(rows)) < share)
                trial[gate.index][change] = rng.choice(gate.support, change.sum())
            # A row that stays broken keeps its values, unless it now breaks fewer rules.
            better = (new := self.log_weight(trial, rows, certain)) > weight[broken]
            weight[broken[better]] = new[better]
            for gate in self.gates:
                table[gate.index][broken[better]] = trial[gate.index][better]
        return np.flatnonzero(weight < 0)

    def select(self, table: Table) -> Table:
        """The `inputs` in `self.rows`, from a whole table."""
        return {v.index: table[v.index][self.rows] for v in self.inputs}

    def contradictions(self) -> int:
        """The rows in which no values of the gates agree with all their answered children."""
        if not self._gates:
            return 0
        table = self.select(self.plan.table())
        for variable in self.inputs:
            if variable.role in (Role.IMPUTED, Role.CONSTANT):
                table[variable.index][np.isnan(table[variable.index])] = variable.support[0]
        return len(self.repair(table, np.random.default_rng(0)))


def with_contradictions_noted(plan: Plan) -> Plan:
    evidence = Evidence(plan)
    if not (count := evidence.contradictions()):
        return plan
    note = f"in {count:,} rows no value agrees with the skip rules of all the answers given"
    return plan.changed(gate.noted(note) for gate in evidence.gates)


def choose(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One row of each column, with chances in proportion to the weights."""
    return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=0)
