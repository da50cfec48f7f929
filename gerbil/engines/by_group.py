"""An engine that runs another on each group of rows, and joins the results."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.engines.fits import DonorFit
from gerbil.engines.interface import Account, Choices, Engine, Job, Log, Outcome, RowFiller
from gerbil.errors import GerbilError, listed
from gerbil.plan import Plan, Role, Table
from gerbil.plan.completion import complete
from gerbil.plan.roles import with_roles
from gerbil.plan.rows.groups import group_plan, keys_of, label, rows_of
from gerbil.plan.rows.other_rows import taken


@dataclass
class GroupFits:
    keys: np.ndarray  # [group, variable of `by`], from the largest group down
    fits: list[Any]  # None where a group had nothing to impute
    logs: list[Log]  # without their traces

    def context(self, imputation: int) -> Table:
        return {}

    def draw_rows(
        self, old: Plan, old_draws: Table, new: Plan, imputation: int, rng: np.random.Generator
    ) -> Table:
        rows = [rows_of(new, key) for key in self.keys]
        if sum(map(len, rows)) < new.n:
            raise GerbilError(
                f"Some new rows are in no group of {listed(v.name for v in old.at(old.by))} that "
                "was imputed. Fill that column, or impute all the rows together."
            )
        parts = []
        for key, fit, own in zip(self.keys, self.fits, rows, strict=True):
            if len(own):
                fitted, inside = group_plan(old, key), rows_of(old, key)
                draws = {
                    v.index: old_draws[v.index][np.isin(old.variables[v.index].targets, inside)]
                    for v in fitted.imputed
                }
                fit = fit or DonorFit(None, True, False, [{}] * (imputation + 1))
                plan = _like(taken(new, own), fitted)
                draws |= fit.context(imputation)
                drawn = (
                    fit.draw_rows(fitted, draws, plan, imputation, rng)
                    if plan.imputed
                    else complete(plan, {})
                )
                parts.append((own, drawn))
        return _joined(new, parts)

    def row_filler(self, old: Plan, old_draws: Table) -> RowFiller:
        raise GerbilError("Groups that were imputed apart are not drawn row by row. Use transform.")

    def joined(self, other: "GroupFits") -> "GroupFits":
        pairs = zip(self.fits, other.fits, strict=True)
        return replace(self, fits=[own and own.joined(more) for own, more in pairs])


def _like(new: Plan, fitted: Plan) -> Plan:
    """With the group's own constants, and without the columns that it lacks."""
    unmodelled = (v for v in fitted.variables if v.role in (Role.CONSTANT, Role.CARRIED))
    own = (new.variables[v.index].changed(role=v.role, low=v.low, high=v.high) for v in unmodelled)
    return with_roles(new.changed(own, by=()))


def _joined(plan: Plan, parts: list[tuple[np.ndarray, Table]]) -> Table:
    """From each group's rows, and the values of its blank cells."""
    cells = {v.index: np.full(len(v.blank), np.nan) for v in plan.fillable}
    for rows, own in parts:
        inside = np.zeros(plan.n, bool)
        inside[rows] = True
        for index in cells.keys() & own.keys():
            cells[index][inside[plan.variables[index].blank]] = own[index]
    return cells


class Apart(Engine):
    def __init__(self, inner: Engine) -> None:
        self.inner, self.options = inner, inner.options
        self.name, self.rule = inner.name, inner.rule

    def impute(self, job: Job) -> Outcome:
        keys, sizes = np.unique(keys_of(job.plan), axis=0, return_counts=True)
        return self._each(
            job, keys[np.argsort(-sizes, kind="stable")], lambda own, _: self.inner.impute(own)
        )

    def extend(self, job: Job, fitted: GroupFits, log: Log) -> Outcome:
        return self._each(
            job, fitted.keys, lambda own, k: self.inner.extend(own, fitted.fits[k], fitted.logs[k])
        )

    def _each(self, job: Job, keys: np.ndarray, recipe: Callable[[Job, int], Outcome]) -> Outcome:
        plan, outcomes = job.plan, []
        plans = [group_plan(plan, key) for key in keys]
        for k, (own, seed) in enumerate(zip(plans, job.seed.spawn(len(keys)), strict=True)):
            done = recipe(replace(job, plan=own, seed=seed), k) if own.imputed else None
            outcomes.append(done or Outcome([complete(own, {})] * job.m))
        rows = [rows_of(plan, key) for key in keys]
        cells = [
            _joined(plan, [*zip(rows, each, strict=True)])
            for each in zip(*(o.cells for o in outcomes), strict=True)
        ]
        fitted = GroupFits(
            keys, [o.fitted for o in outcomes], [replace(o.log, traces={}) for o in outcomes]
        )
        ran = {label(plan, key): o for key, o in zip(keys, outcomes, strict=True) if o.fitted}
        if not ran:
            return Outcome(cells)
        return Outcome(
            cells,
            _choices({k: o.choices for k, o in ran.items()}),
            _log([o.log for o in ran.values()]),
            fitted,
        )

    def account(self, plan: Plan, fitted: GroupFits, log: Log) -> Account:
        first = next(k for k, fit in enumerate(fitted.fits) if fit)
        own = replace(fitted.logs[first], traces=log.traces, trace_step=log.trace_step)
        account = self.inner.account(group_plan(plan, fitted.keys[first]), fitted.fits[first], own)
        names = " and ".join(str(v.name) for v in plan.at(plan.by))
        method = (
            f"The {len(fitted.keys)} groups of {names} were imputed apart.{log.verdict} The next "
            f"details are of the group {label(plan, fitted.keys[first])}. {account.method}"
        )
        return replace(account, method=method)


def _choices(by_group: dict[str, Choices]) -> Choices:
    def texts(index: int) -> Iterator[str]:
        own = {name: c.models[index] for name, c in by_group.items() if index in c.models}
        if len(own) == len(by_group) and len(set(own.values())) == 1:
            yield f"in each group: {own.popitem()[1]}"
        else:
            yield from (f"where {name}: {text}" for name, text in own.items())

    every = list(by_group.values())
    models = {index: ". ".join(texts(index)) for own in every for index in own.models}
    chosen = set.intersection(*(set(own.links) for own in every))
    links = {index: sorted({k for own in every for k in own.links[index]}) for index in chosen}
    held = every[0].analysis if all(own.analysis == every[0].analysis for own in every) else None
    return Choices(models, links, frozenset.intersection(*(own.curved for own in every)), held)


def _log(logs: list[Log]) -> Log:
    """The first group's, with each column's worst checks and heaviest use of a donor."""
    table = pd.concat([log.convergence for log in logs])
    order = [name for name in ("converged", "ess") if name in table]
    ranked = table.sort_values(order, kind="stable")
    worst = ranked[~ranked.index.duplicated()].reindex(table.index.unique())
    use = {k: max(log.donor_use.get(k, 0) for log in logs) for own in logs for k in own.donor_use}
    return replace(logs[0], convergence=worst, donor_use=use)
