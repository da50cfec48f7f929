"""A trial with one row for each subject, and one variable for each visit."""

import dataclasses
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed
from gerbil.plan.clusters.grouping import is_within, renumbered
from gerbil.plan.clusters.sharing import telling_rows
from gerbil.plan.model import Plan, Role, Table, Variable, reachable
from gerbil.plan.roles import with_roles
from gerbil.plan.trial.long_format import time_varying, visit_numbers
from gerbil.spec import Trial
from gerbil.spec.trial import STRATEGIES, outcomes_of


class Visits:
    """Its `plan` models the baseline columns, and then the visits in `columns`.

    `subjects` gives each of the whole plan's rows its row there. Who left is read from the table,
    so hiding cells to check a model makes no one leave.
    """

    def __init__(self, whole: Plan) -> None:
        assert whole.spec.trial is not None
        self.whole, self.trial = whole, whole.spec.trial
        if self.trial.outcome is None:
            self.subjects = np.arange(whole.n)
            self.columns = [whole[name].index for name in outcomes_of(self.trial)]
            self.missed = whole.frame.iloc[:, self.columns].isna().to_numpy().T
            plan = whole
        else:
            plan = self._widened()
        order = [index for index in plan.model_order if index not in self.columns]
        visits = (v.changed(dependent=v.complete, depth=0) for v in plan.at(self.columns))
        self.plan = with_roles(plan.changed(visits, model_order=(*order, *self.columns)))
        seen = ~self.missed * np.arange(1, len(self.columns) + 1)[:, None]
        self.attended = seen.max(axis=0)  # the number of each subject's last visit, or 0
        self.strategies = self._strategies()

    def _widened(self) -> Plan:
        whole, subjects = self.whole, self.whole.clusters[0]
        outcome, self.subjects = whole[self.trial.outcome], subjects.codes
        self._numbers, labels = visit_numbers(whole.frame, self.trial)
        places = np.full((len(labels), len(subjects)), -1)
        places[self._numbers, self.subjects] = np.arange(whole.n)
        self.missed = np.r_[whole.frame[self.trial.outcome].isna(), True][places]

        def of_subjects(v: Variable) -> Variable:
            once = _at(v, telling_rows(subjects, v)).changed(depth=max(v.depth - 1, 0))
            constant = np.isnan(v.values) | (once.values[subjects.codes] == v.values)
            return once if v is not outcome and constant.all() else once.changed(role=Role.CARRIED)

        variables = list(map(of_subjects, whole.variables))
        for label, rows in zip(labels, places, strict=True):
            visit = _at(outcome, rows)
            support = np.unique(visit.observed[~np.isnan(visit.observed)])
            name, index = f"{outcome.name} at {label}", len(variables)
            variables.append(visit.changed(name=name, index=index, support=support))
        self.columns = list(range(len(whole.variables), len(variables)))
        frame = whole.frame.iloc[subjects.rows()]
        sites = tuple(renumbered(clusters, subjects.rows()) for clusters in whole.clusters[1:])
        flat = {"rule_order": (), "copies": (), "constraints": (), "clusters": sites}
        return dataclasses.replace(whole, frame=frame, variables=tuple(variables), **flat)  # type: ignore[arg-type]

    def _strategies(self) -> np.ndarray:
        """Each subject's, which is that of their last row to have one."""
        name, count = self.trial.strategy, len(self.attended)
        if name in STRATEGIES:
            return np.full(count, name)
        column, found = self.whole.frame[name], np.full(count, "", object)
        rows = np.flatnonzero(column.notna())
        if self.trial.outcome is not None:
            rows = rows[np.argsort(self._numbers[rows], kind="stable")]
        found[self.subjects[rows]] = [str(cell).strip().lower() for cell in column.iloc[rows]]
        found[(found == "") & (self.attended == len(self.columns))] = "mar"
        if wrong := sorted(set(found) - set(STRATEGIES)):
            raise GerbilError(
                f"Column {name!r} holds {listed(wrong)} as a strategy. Give each subject who left "
                f"one of {listed(STRATEGIES)}."
            )
        return found.astype(str)

    @cached_property
    def time_names(self) -> set[str]:
        """In the long format, the columns that say no more than which visit a row is of."""
        if self.trial.outcome is None:
            return set()
        varying = (self.whole[name] for name in time_varying(self.whole.frame, self.trial))
        labels = ((v, pd.factorize(self.whole.frame[v.name])[0]) for v in varying)
        return {str(v.name) for v, codes in labels if is_within(self._numbers, codes)}

    @cached_property
    def later(self) -> set[int]:
        """The variables that are measured after baseline."""
        long = self.trial.outcome is not None
        varying = time_varying(self.whole.frame, self.trial) if long else []
        return {*self.columns, *(self.whole[name].index for name in varying)}

    def are_read_by(self, names: Iterable[str]) -> bool:
        """Whether any of these columns is the outcome, or is derived from it."""
        named = list(map(self.whole.named, names))
        inputs = reachable(named, lambda v: self.whole.inputs(v.formula))
        return any(v.name in outcomes_of(self.trial) for v in (*named, *inputs))

    def back(self, draws: Table) -> Table:
        """From the draws of its plan to those of the whole plan."""
        if self.trial.outcome is None:
            return draws
        table = {v.index: v.values.copy() for v in self.plan.variables}
        for v in (v for v in self.plan.variables if v.index in draws):
            table[v.index][v.targets] = draws[v.index]
        outcome = self.whole[self.trial.outcome]
        by_row = {v.index: table[v.index][self.subjects] for v in self.whole.imputed}
        by_visit = np.array([table[k] for k in self.columns])
        by_row[outcome.index] = by_visit[self._numbers, self.subjects]
        beyond = {k: values for k, values in draws.items() if k not in table}  # of the sites
        return {v.index: by_row[v.index][v.targets] for v in self.whole.imputed} | beyond


def _at(variable: Variable, rows: np.ndarray) -> Variable:
    """Row -1 is blank."""
    values, skipped = np.r_[variable.values, np.nan][rows], np.r_[variable.skipped, False][rows]
    ranges = None if variable.ranges is None else variable.ranges[rows]
    blank = np.flatnonzero(np.isnan(values) & ~skipped)
    return variable.changed(values=values, blank=blank, ineligible=skipped, ranges=ranges)


def assumption_of(trial: Trial | None) -> str:
    """In words. It is empty under missing at random."""
    if trial is None or trial.strategy == "mar":
        return ""
    strategy = f"each subject's strategy in {trial.strategy!r}"
    if trial.strategy in STRATEGIES:
        strategy = f"{STRATEGIES[str(trial.strategy)]} ({str(trial.strategy).upper()})"
    reference = "" if trial.strategy == "lmcf" else f", with {trial.reference!r} as the reference"
    return f"Visits after a subject's last were imputed by {strategy}{reference}."
