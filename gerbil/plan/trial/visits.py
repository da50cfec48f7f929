"""A trial with one row for each subject, and one variable for each visit."""

import dataclasses

import numpy as np

from gerbil.errors import GerbilError, listed
from gerbil.plan.clusters.sharing import telling_rows
from gerbil.plan.model import Plan, Role, Table, Variable
from gerbil.plan.roles import with_roles
from gerbil.plan.trial.long_format import visit_numbers
from gerbil.spec import Trial
from gerbil.spec.trial import STRATEGIES, outcomes_of


class Visits:
    """Its `plan` models the baseline columns, and then the visits in `columns`.

    Who left is read from the table, so hiding cells to check a model makes no one leave.
    """

    def __init__(self, whole: Plan) -> None:
        assert whole.spec.trial is not None
        self.whole, self.trial = whole, whole.spec.trial
        if self.trial.outcome is None:
            self._subjects = np.arange(whole.n)
            self.columns = [whole[name].index for name in outcomes_of(self.trial)]
            self.missed = whole.frame.iloc[:, self.columns].isna().to_numpy().T
            plan = whole
        else:
            plan = self._widened()
        order = [index for index in plan.model_order if index not in self.columns]
        visits = (v.changed(dependent=v.complete) for v in plan.at(self.columns))
        self.plan = with_roles(plan.changed(visits, model_order=(*order, *self.columns)))
        seen = ~self.missed * np.arange(1, len(self.columns) + 1)[:, None]
        self.attended = seen.max(axis=0)  # the number of each subject's last visit, or 0
        self.strategies = self._strategies()

    def _widened(self) -> Plan:
        whole, subjects = self.whole, self.whole.clusters[0]
        outcome, self._subjects = whole[self.trial.outcome], subjects.codes
        self._numbers, labels = visit_numbers(whole.frame, self.trial)
        places = np.full((len(labels), len(subjects)), -1)
        places[self._numbers, self._subjects] = np.arange(whole.n)
        self.missed = np.r_[whole.frame[self.trial.outcome].isna(), True][places]

        def of_subjects(v: Variable) -> Variable:
            once = _at(v, telling_rows(subjects, v))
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
        flat = {"rule_order": (), "copies": (), "constraints": (), "clusters": ()}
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
        found[self._subjects[rows]] = [str(cell).strip().lower() for cell in column.iloc[rows]]
        found[(found == "") & (self.attended == len(self.columns))] = "mar"
        if wrong := sorted(set(found) - set(STRATEGIES)):
            raise GerbilError(
                f"Column {name!r} holds {listed(wrong)} as a strategy. Give each subject who left "
                f"one of {listed(STRATEGIES)}."
            )
        return found.astype(str)

    def back(self, draws: Table) -> Table:
        """From the draws of its plan to those of the whole plan."""
        if self.trial.outcome is None:
            return draws
        table = {v.index: v.values.copy() for v in self.plan.variables}
        for index, values in draws.items():
            table[index][self.plan.variables[index].targets] = values
        outcome = self.whole[self.trial.outcome]
        by_row = {v.index: table[v.index][self._subjects] for v in self.whole.imputed}
        by_visit = np.array([table[k] for k in self.columns])
        by_row[outcome.index] = by_visit[self._numbers, self._subjects]
        return {v.index: by_row[v.index][v.targets] for v in self.whole.imputed}


def _at(variable: Variable, rows: np.ndarray) -> Variable:
    """Row -1 is blank."""
    values, skipped = np.r_[variable.values, np.nan][rows], np.r_[variable.skipped, False][rows]
    ranges = None if variable.ranges is None else variable.ranges[rows]
    blank = np.flatnonzero(np.isnan(values) & ~skipped)
    return variable.changed(values=values, blank=blank, ineligible=skipped, ranges=ranges, depth=0)


def assumption_of(trial: Trial | None) -> str:
    """In words. It is empty under missing at random."""
    if trial is None or trial.strategy == "mar":
        return ""
    strategy = f"each subject's strategy in {trial.strategy!r}"
    if trial.strategy in STRATEGIES:
        strategy = f"{STRATEGIES[str(trial.strategy)]} ({str(trial.strategy).upper()})"
    reference = "" if trial.strategy == "lmcf" else f", with {trial.reference!r} as the reference"
    return f"Visits after a subject's last were imputed by {strategy}{reference}."
