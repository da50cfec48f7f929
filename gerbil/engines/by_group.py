"""An engine that runs another on each group of rows, and joins the results."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gerbil.compute.memo import Memo
from gerbil.engines.fits import DonorFit
from gerbil.engines.interface import Account, Engine, Job, Log, Outcome, RowFiller
from gerbil.engines.merging import merged_choices, merged_log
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

    design = None  # each group has its own

    def analysed(self, plan: Plan) -> set[int]:
        return {index for fit in self.fits if fit for index in fit.analysed(plan)}

    def context(self, imputation: int) -> Table:
        return {}

    def draw_rows(
        self,
        old: Plan,
        old_draws: Table,
        new: Plan,
        imputation: int,
        rng: np.random.Generator,
        memo: Memo,
    ) -> Table:
        rows = [rows_of(new, key) for key in self.keys]
        if sum(map(len, rows)) < new.n:
            raise GerbilError(
                f"Some new rows are in no group of {listed(v.name for v in old.at(old.by))} that "
                "was imputed. Fill that column, or impute all the rows together."
            )
        parts = []
        for key, fit, members in zip(self.keys, self.fits, rows, strict=True):
            if len(members):
                own, inside = memo.part(key.tobytes()), rows_of(old, key)
                fitted = own.get("plan", functools.partial(group_plan, old, key))
                imputed = old.at(v.index for v in fitted.imputed)
                draws = {v.index: old_draws[v.index][np.isin(v.targets, inside)] for v in imputed}
                fit = fit or DonorFit(None, True, False, [{}] * (imputation + 1))
                plan = _like(taken(new, members), fitted)
                draws |= fit.context(imputation)
                if plan.imputed:
                    drawn = fit.draw_rows(fitted, draws, plan, imputation, rng, own)
                else:
                    drawn = complete(plan, {})
                parts.append((members, drawn))
        return _joined(new, parts)

    def row_filler(self, old: Plan, old_draws: Table) -> RowFiller:
        raise GerbilError("Groups that were imputed apart are not drawn row by row. Use transform.")

    def joined(self, other: "GroupFits") -> "GroupFits":
        pairs = zip(self.fits, other.fits, strict=True)
        return replace(self, fits=[fit and fit.joined(more) for fit, more in pairs])


def _like(new: Plan, fitted: Plan) -> Plan:
    """With the group's own constants, and without the columns that it lacks."""
    unmodelled = (v for v in fitted.variables if v.role in (Role.CONSTANT, Role.CARRIED))
    pairs = ((new.variables[v.index], v) for v in unmodelled)
    variables = (own.changed(role=v.role, low=v.low, high=v.high) for own, v in pairs)
    return with_roles(new.changed(variables, by=()))


def _joined(plan: Plan, parts: list[tuple[np.ndarray, Table]]) -> Table:
    """From each group's rows, and the values of its blank cells."""
    cells = {v.index: np.full(len(v.blank), np.nan) for v in plan.fillable}
    for rows, values in parts:
        inside = np.zeros(plan.n, bool)
        inside[rows] = True
        for index in cells.keys() & values.keys():
            cells[index][inside[plan.variables[index].blank]] = values[index]
    return cells


class ByGroup(Engine):
    def __init__(self, inner: Engine) -> None:
        self.inner, self.options = inner, inner.options
        self.name, self.rule = inner.name, inner.rule

    def impute(self, job: Job) -> Outcome:
        keys, sizes = np.unique(keys_of(job.plan), axis=0, return_counts=True)
        return self._each(
            job, keys[np.argsort(-sizes, kind="stable")], lambda part, _: self.inner.impute(part)
        )

    def extend(self, job: Job, fitted: GroupFits, log: Log) -> Outcome:
        fits, logs = fitted.fits, fitted.logs
        return self._each(job, fitted.keys, lambda own, k: self.inner.extend(own, fits[k], logs[k]))

    def _each(self, job: Job, keys: np.ndarray, recipe: Callable[[Job, int], Outcome]) -> Outcome:
        plan, outcomes = job.plan, []
        plans = [group_plan(plan, key) for key in keys]
        for k, (group, seed) in enumerate(zip(plans, job.seed.spawn(len(keys)), strict=True)):
            done = recipe(replace(job, plan=group, seed=seed), k) if group.imputed else None
            outcomes.append(done or Outcome([complete(group, {})] * job.m))
        rows = [rows_of(plan, key) for key in keys]
        by_imputation = zip(*(o.cells for o in outcomes), strict=True)
        cells = [_joined(plan, [*zip(rows, each, strict=True)]) for each in by_imputation]
        logs = [replace(o.log, traces={}) for o in outcomes]
        fitted = GroupFits(keys, [o.fitted for o in outcomes], logs)
        ran = {label(plan, key): o for key, o in zip(keys, outcomes, strict=True) if o.fitted}
        if not ran:
            return Outcome(cells)
        choices = merged_choices({k: o.choices for k, o in ran.items()}, _in_groups)
        return Outcome(cells, choices, merged_log([o.log for o in ran.values()]), fitted)

    def account(self, plan: Plan, fitted: GroupFits, log: Log) -> Account:
        first = next(k for k, fit in enumerate(fitted.fits) if fit)
        first_log = replace(fitted.logs[first], traces=log.traces, trace_step=log.trace_step)
        group = group_plan(plan, fitted.keys[first])
        account = self.inner.account(group, fitted.fits[first], first_log)
        names = " and ".join(str(v.name) for v in plan.at(plan.by))
        method = (
            f"The {len(fitted.keys)} groups of {names} were imputed apart.{log.verdict} The next "
            f"details are of the group {label(plan, fitted.keys[first])}. {account.method}"
        )
        return replace(account, method=method)


def _in_groups(texts: dict[str, str], count: int) -> str:
    if len(texts) == count and len(set(texts.values())) == 1:
        return f"in each group: {texts.popitem()[1]}"
    return ". ".join(f"where {name}: {text}" for name, text in texts.items())
