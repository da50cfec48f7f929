"""What every run does around its engine: set the outputs aside, and keep the constraints."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gerbil.compute.memo import Memo
from gerbil.compute.runner import seed_sequence
from gerbil.engines.constraints.sampler import ConstraintSampler
from gerbil.engines.interface import Choices, Engine, Fitted, Job, Log, Outcome
from gerbil.engines.memory import result_bytes
from gerbil.errors import listed, warn
from gerbil.plan import Plan, Table
from gerbil.plan.clusters.sharing import filled_from_old_rows
from gerbil.plan.columns.copies import fill_copies
from gerbil.plan.completion import complete, filled_table, without_effects
from gerbil.plan.constraints.deduction import deduced
from gerbil.plan.constraints.measure import distance
from gerbil.plan.constraints.reading import exempt
from gerbil.plan.constraints.working import Working
from gerbil.plan.roles import with_roles
from gerbil.plan.skips.rules import apply_rules

_CONSTRAINTS = 2**31 + 1  # a key that no engine's spawning reaches


def run(engine: Engine, job: Job) -> Outcome:
    return _around(engine, job, engine.impute)


def run_again(engine: Engine, job: Job, fitted: Fitted | None, log: Log) -> Outcome:
    """More imputations of a plan that has been run."""
    return _around(engine, job, lambda working: engine.extend(working, fitted, log))


def pinned_transforms(engine: Engine, plan: Plan) -> dict[int, str]:
    working = Working.of(plan).plan
    pinned = engine.pinned_transforms(working) if working.sequence else {}
    return {index: name for index, name in pinned.items() if index < len(plan.variables)}


def _around(engine: Engine, job: Job, recipe: Callable[[Job], Outcome]) -> Outcome:
    job.runner.fit_in_memory(result_bytes(job.plan, job.m), 0, "Use a smaller m.")
    working = Working.of(job.plan)
    if working.plan.imputed:
        # Spawning changes a seed, and the caller's goes into the record.
        outcome = recipe(replace(job, plan=working.plan, seed=seed_sequence(job.seed)))
    else:
        outcome = Outcome([complete(working.plan, {})] * job.m)
    if not job.plan.constraints:
        return replace(outcome, cells=list(map(without_effects, outcome.cells)))
    sampler = ConstraintSampler(working, working.plan, engine.rule == "rubin", outcome.fitted)
    kept = _kept(sampler, outcome.cells, job)
    choices = choices_of_whole(working, outcome.choices)
    return Outcome(kept, choices, log_of_whole(working, outcome.log), outcome.fitted)


def _keep_one(
    constraint_sampler: ConstraintSampler, task: tuple[Table, np.random.SeedSequence]
) -> tuple[Table, int]:
    return constraint_sampler.keep(task[0], np.random.default_rng(task[1]))


def _kept(constraint_sampler: ConstraintSampler, tables: list[Table], job: Job) -> list[Table]:
    seed = np.random.SeedSequence(job.seed.entropy, spawn_key=(*job.seed.spawn_key, _CONSTRAINTS))
    runner = job.runner.for_rows(job.plan.n)
    tasks = list(zip(tables, seed.spawn(job.m), strict=True))
    runner.progress.stage("keeping the constraints", job.m)
    results = runner.map(_keep_one, constraint_sampler, tasks, job.m, counted=True)
    _report(job.plan, *max(results, key=lambda result: result[1]))
    return [table for table, _ in results]


def _report(plan: Plan, cells: Table, failed: int) -> None:
    if not failed:
        return
    table = plan.table()
    for variable in plan.fillable:
        table[variable.index] = variable.values.copy()
        table[variable.index][variable.blank] = cells[variable.index]
    broken = [r for r in plan.constraints if (distance(plan, r, table)[~exempt(plan, r)] > 0).any()]
    texts = [rule.text for rule in broken or plan.constraints]
    report_unmet(texts, failed, " The report counts them by rule.")


def report_unmet(rules: list[str], failed: int, more: str = "") -> None:
    warn(
        f"In {failed:,} row{'s' * (failed > 1)} the observed cells leave no values that meet "
        f"{listed(rules, 3)}, so the nearest were taken.{more} Correct those rows, or blank their "
        "wrong cells."
    )


def _for_outputs(working: Working, entries: Any) -> dict[int, Any]:
    """With each proxy's entry under its first output."""
    firsts = {index: rule.outputs[0] for index, rule in working.proxies.items()}
    return {firsts.get(index, index): entry for index, entry in entries.items()}


def choices_of_whole(working: Working, choices: Choices) -> Choices:
    whole, models = working.whole, dict(choices.models)
    for rule in whole.constraints:
        models |= dict.fromkeys(rule.outputs, "computed from its constraint")
    for index, rule in working.proxies.items():
        rest = listed(v.name for v in whole.members(rule) if v.index not in rule.outputs)
        what = {"category": "the category that its dummies code", "ratio": f"its ratio to {rest}"}
        text = f"computed from {what.get(rule.proxy, f'its distance from {rest}')}"
        of_proxy = models.pop(index, "")
        models |= dict.fromkeys(rule.outputs, f"{text}: {of_proxy}" if of_proxy else text)
    outputs = {index: rule.outputs for index, rule in working.proxies.items()}
    chosen = _for_outputs(working, choices.links)
    links = {k: [j for i in linked for j in outputs.get(i, [i])] for k, linked in chosen.items()}
    curved, priors = choices.curved - set(working.proxies), _for_outputs(working, choices.priors)
    return Choices(models, links, curved, choices.analyses, priors)


def log_of_whole(working: Working, log: Log) -> Log:
    variables = working.plan.variables
    names = {variables[k].name: variables[r.outputs[0]].name for k, r in working.proxies.items()}
    traces, use = _for_outputs(working, log.traces), _for_outputs(working, log.donor_use)
    return replace(log, convergence=log.convergence.rename(names), traces=traces, donor_use=use)


@dataclass
class Drawer:
    """Imputes other rows from one imputation of a run."""

    old: Working
    old_draws: Table  # of the working plan
    fitted: Fitted
    imputation: int
    old_table: Table  # the whole plan's completed columns, if it has constraints or clusters
    memo: Memo  # of the old plan

    @classmethod
    def of(cls, plan: Plan, draws: Table, fitted: Fitted, imputation: int, memo: Memo) -> "Drawer":
        """`draws` are of the whole plan's imputed variables."""
        old = memo.get("working", lambda: Working.of(plan))
        if not (plan.constraints or plan.clusters):
            return cls(old, draws, fitted, imputation, {}, memo)
        table = filled_table(plan, draws)
        fill_copies(plan, table, slice(None))
        apply_rules(plan, table, slice(None), plan.rules)
        draws = old.draws(table) if plan.constraints else draws
        return cls(old, draws | fitted.context(imputation), fitted, imputation, table, memo)

    def working(self, new: Plan) -> Working:
        return Working.of(new, self.old)

    def constraint_sampler(self, new: Working) -> ConstraintSampler:
        return ConstraintSampler(new, self.old.plan, True, self.fitted, memo=self.memo)

    def draw(self, new: Plan, rng: np.random.Generator) -> Table:
        """The values of the new plan's blank cells."""
        if new.clusters:
            new = with_roles(deduced(filled_from_old_rows(new, self.old.whole, self.old_table)))
        working = self.working(new)
        if working.plan.imputed:
            old = self.old.plan, self.old_draws
            cells = self.fitted.draw_rows(*old, working.plan, self.imputation, rng, self.memo)
        else:
            cells = complete(working.plan, {})
        if not new.constraints:
            return without_effects(cells)
        cells, failed = self.constraint_sampler(working).keep(cells, rng, self.old_draws)
        _report(new, cells, failed * (self.imputation == 0))
        return cells
