"""Skip rules that nobody declared, found from the blanks.

A rule says that a column is blank in every row where another, its gate, has certain values. Gates
that are skipped themselves close their children too, as declared ones do.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from gerbil.compute.runner import by_column, tick
from gerbil.plan import spelling
from gerbil.plan.codecs import Numbers
from gerbil.plan.model import Plan, Role, Variable, reachable
from gerbil.plan.thresholds import (
    FALSE_DISCOVERY,
    FEWEST_ROWS,
    MOST_ORDINAL_VALUES,
    RULE_ROWS,
    stride,
    thinned,
)

_LEAST_PART = 0.02  # of the blanks, so that no clause is added for a few rows
_LEAST_WHOLE = 0.5  # of the blanks: a rule that explains fewer is not why they are blank
_LEAST_GAIN = 0.1  # of the blanks, for a gate that is missing more often than its child
_MOST_CLAUSES = 3  # questionnaires seldom join more, and a longer rule fits by chance
_INCOMPLETE_GATE = 0.8  # the worth of the blanks that it closes, so that a complete one is chosen
_GATES_AT_ONCE = 64  # which bounds the memory of their probes
_NEAR = (8, 50)  # rows beside a threshold, which must show that answers stop and do not fade


@dataclass
class Clause:
    gate: Variable
    text: str  # holds where the child is asked
    closed: np.ndarray
    undecided: np.ndarray  # closed, because the text rests on a skipped cell
    is_threshold: bool


@dataclass
class Skip:
    child: Variable
    clauses: list[Clause]

    @property
    def condition(self) -> str:
        return " and ".join(clause.text for clause in self.clauses)

    @property
    def closed(self) -> np.ndarray:
        return np.any([clause.closed for clause in self.clauses], axis=0)

    @property
    def share(self) -> float:
        """Of the child's blanks, that it accounts for."""
        return float(self.closed[self.child.targets].mean())

    @property
    def convincing(self) -> bool:
        """Answers that start sharply at a threshold show a rule, however many other blanks."""
        return self.share >= _LEAST_WHOLE or any(clause.is_threshold for clause in self.clauses)


class _Gate:
    def __init__(self, variable: Variable) -> None:
        self.variable, values = variable, variable.observed
        self.levels = np.unique(values[~np.isnan(values)])
        self.ranked = variable.kind != "categorical" and len(self.levels) > MOST_ORDINAL_VALUES

    @cached_property
    def places(self) -> np.ndarray:
        """Blanks come last."""
        return np.searchsorted(self.levels, self.variable.observed).astype(np.int32)

    def tally(self, rows: np.ndarray) -> np.ndarray:
        return np.bincount(self.places[rows], minlength=len(self.levels) + 1)[:-1]

    def probes(self) -> np.ndarray:
        """Sets of sampled rows, of which any rule on this gate leaves one wholly blank."""
        values = self.variable.observed
        places = np.searchsorted(self.levels, thinned(values))
        places = np.where(places < len(self.levels), places, -1)
        if not self.ranked:
            return places == np.arange(len(self.levels))[:, None]
        rising = np.sort(places[places >= 0])
        if len(rising) < FEWEST_ROWS:
            return np.zeros((0, len(places)), bool)
        low, high = rising[[FEWEST_ROWS - 1, -FEWEST_ROWS]]
        return np.array([(places >= 0) & (places <= low), places >= high])

    def closures(
        self, answers: np.ndarray, blanks: np.ndarray, least: float
    ) -> Iterator[tuple[np.ndarray, str]]:
        """Sets of levels that are too blank for chance, each with the text of its opposite.

        From each level's tallies. `least` is minus the log of the chance that is small enough.
        """
        size, rows, name = len(self.levels), answers + blanks, spelling.name(self.variable)
        if not len(heard := np.flatnonzero(answers)):
            return
        if self.ranked and answers.sum() < RULE_ROWS:
            return
        if self.ranked:
            for step, edge, sign in [(1, heard[0], ">="), (-1, heard[-1], "<=")]:
                shut = step * np.arange(size) < step * edge
                beside = np.cumsum(rows[edge::step])
                near = np.searchsorted(beside, np.clip(beside[-1] / 5, *_NEAR)) + 1
                # The first answer is there by construction, so it is no evidence.
                hits = answers[edge::step][:near].sum()
                misses = blanks[edge::step][:near].sum() + 1
                log_chance = special.betaln(hits, misses + rows[shut].sum())
                log_chance -= special.betaln(hits, misses)
                if -log_chance > least + math.log(size):
                    yield shut, f"{name} {sign} {self.threshold(edge, step)}"
            return
        rate = answers.sum() / (rows[heard].sum() + 1)
        shut = (answers == 0) & (_surprise(rows, rate) >= (1 if size <= MOST_ORDINAL_VALUES else 5))
        if _surprise(rows[shut].sum(), rate) > least + shut.sum() * math.log(size):
            negated = (~shut).sum() > max(shut.sum(), 3)
            listed = [self.literal(k) for k in np.flatnonzero(shut == negated).tolist()]
            if len(listed) == 1:
                yield shut, f"{name} {'!=' if negated else '=='} {listed[0]}"
            else:
                yield shut, f"{name} {'not in' if negated else 'in'} [{', '.join(listed)}]"

    def threshold(self, edge: int, step: int) -> str:
        """The roundest number from the last level that is asked to the first that is not."""
        asked, closed = self.levels[[edge, edge - step]]
        if isinstance(self.variable.codec, Numbers) and not self.variable.whole:
            for digits in range(8):
                value = round(step * math.floor(step * asked * 10**digits) / 10**digits, digits)
                if step * closed < step * value <= step * asked:
                    return repr(value).removesuffix(".0")
        return self.literal(edge)

    def literal(self, place: int) -> str:
        return spelling.literal(self.variable, self.levels[place])


def _surprise(rows: Any, rate: float) -> Any:
    """Minus the log of the chance that none of the rows is answered."""
    return -rows * math.log1p(-max(rate, 0))


def find_skips(plan: Plan, in_order: bool = False) -> dict[Variable, Skip]:
    """The rule of each imputed column that has one and declares none. A file's codes need none.

    `in_order` takes only gates that come before their children in the sequence of models.
    """
    free = (v for v in plan.sequence if v.role == Role.IMPUTED and not v.condition)
    plain = (v for v in free if v.ranges is None and v.name not in plan.codebook.not_applicable)
    children = [v for v in plain if len(v.targets) >= FEWEST_ROWS]
    if not children:
        return {}
    columns = (v for v in plan.covariates + plan.sequence if v.codec)  # of the table's own
    gates = by_column(_Gate, filter(spelling.can_be_named, columns), plan.n)
    gates.sort(key=lambda gate: (not gate.variable.complete, gate.ranked))
    least = math.log(max(len(gates), 1) * len(children) / FALSE_DISCOVERY)
    suspects, found = _suspects(children, gates, least), dict[Variable, Skip]()
    # Gates that are missing less often come first, so that the others' own rules are known.
    place = {v: k for k, v in enumerate(plan.sequence)}
    resting: dict[Variable, set[Variable]] = {}  # on each gate
    for v in plan.rules:
        for parent in plan.parents(v):
            resting.setdefault(parent, set()).add(v)
    for any_gate in (False,) if in_order else (False, True):
        for child, suspected in zip(children, suspects, strict=True):
            tick()
            below = _descendants(child, resting)
            usable = [gate for gate in suspected if gate.variable not in below]
            earlier = [gate for gate in usable if place.get(gate.variable, -1) < place[child]]
            if any_gate and len(earlier) == len(usable):
                continue
            skip = Skip(child, _best_clauses(child, usable if any_gate else earlier, found, least))
            if child in found and (
                not skip.clauses or found[child].share > skip.share - _LEAST_GAIN
            ):
                continue
            answers = (~np.isnan(other.observed) for other in below if other in found)
            if skip.clauses and not any((skip.closed & rows).any() for rows in answers):
                for clause in found[child].clauses if child in found else ():
                    resting[clause.gate].discard(child)
                for clause in skip.clauses:
                    resting.setdefault(clause.gate, set()).add(child)
                found[child] = skip
    return found


def _suspects(children: list[Variable], gates: list[_Gate], least: float) -> list[list[_Gate]]:
    """For each child, the gates that may close it. Products of 0/1 matrices count all the pairs."""
    step, suspects = stride(len(children[0].values)), [list[_Gate]() for _ in children]
    answered = np.array([~np.isnan(v.observed[::step]) for v in children], np.float32)
    waiting = np.array([np.isnan(v.values[::step]) & ~v.skipped[::step] for v in children], "f")
    answer_counts = np.array([v.observed_count for v in children])
    for first in range(0, len(gates), _GATES_AT_ONCE):
        probes = [gate.probes() for gate in gates[first : first + _GATES_AT_ONCE]]
        every, ends = np.vstack(probes).astype(np.float32), np.cumsum([*map(len, probes)])
        tallies = (np.split(every @ cells.T, ends[:-1]) for cells in (answered, waiting))
        for gate, answers, blanks in zip(gates[first:], *tallies, strict=False):
            shut = (blanks * (answers == 0)).sum(axis=0)
            able = shut >= FEWEST_ROWS / 2
            if gate.ranked:
                able &= answer_counts >= RULE_ROWS
            elif step == 1:  # the tallies are whole, so `closures` is no looser
                heard = ((answers + blanks) * (answers > 0)).sum(axis=0, dtype=float)
                able &= -shut * np.log1p(-answers.sum(axis=0) / (heard + 1)) > least
            for k in np.flatnonzero(able):
                suspects[k].append(gate)
    return suspects


def _descendants(variable: Variable, children: dict[Variable, set[Variable]]) -> set[Variable]:
    """The variable, and those whose rules or formulas rest on it."""
    return {variable, *reachable([variable], lambda v: children.get(v, ()))}


def _best_clauses(
    child: Variable, gates: list[_Gate], found: dict[Variable, Skip], least: float
) -> list[Clause]:
    """Add the clause that closes the most blanks, while one is left that is no accident."""
    answered = ~np.isnan(child.observed)
    blanks, rows = child.targets, np.flatnonzero(answered)
    answers = {gate: gate.tally(rows) for gate in gates}
    clauses: list[Clause] = []
    fewest = max(FEWEST_ROWS, _LEAST_PART * len(blanks))
    while len(clauses) < _MOST_CLAUSES and len(blanks) >= fewest:
        options = [
            (gate, clause)
            for gate in gates
            for shut, text in gate.closures(answers[gate], gate.tally(blanks), least)
            if (clause := _clause(gate, shut, text, answered, found))
        ]
        closed = np.array([np.count_nonzero(clause.closed[blanks]) for _, clause in options])
        if closed.max(initial=0) < fewest:
            break
        # A complete gate gives a plainer rule. Among equals the first wins, so levels lead.
        plain = np.where([gate.variable.complete for gate, _ in options], 1, _INCOMPLETE_GATE)
        clauses.append(options[(closed * plain * (closed >= fewest)).argmax()][1])
        blanks = blanks[~clauses[-1].closed[blanks]]
        gates = list(dict.fromkeys(gate for gate, _ in options))
    order = [clause.gate for clause in clauses]
    return sorted(clauses, key=lambda clause: (order.index(clause.gate), " <= " in clause.text))


def _clause(
    gate: _Gate, shut: np.ndarray, text: str, answered: np.ndarray, found: dict[Variable, Skip]
) -> Clause | None:
    variable, closed = gate.variable, np.append(shut, False)[gate.places]
    unknown = answered & (gate.places == len(shut))
    skipped = variable.skipped
    if (rule := found.get(variable)) and rule.convincing:
        if (rule.closed & answered).any():  # those who skip the gate go straight to the child
            if len(rule.clauses) > 1 or " or " in rule.condition:
                return None
            unknown &= ~rule.closed
            text = f"(not ({rule.condition}) or {text})"
            skipped = skipped | np.any([clause.undecided for clause in rule.clauses], axis=0)
        else:
            skipped = skipped | rule.closed
    if (skipped & answered).any() or unknown.sum() > answered.sum() / 2:
        return None
    # A cluster's rows are missing together, so they are no evidence for a threshold.
    return Clause(variable, text, closed | skipped, skipped, gate.ranked and not variable.depth)
