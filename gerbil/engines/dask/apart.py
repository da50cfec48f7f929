"""With clusters or an analysis, each partition runs the whole Gibbs recipe on its own rows.

Their parameters are independent draws, whose errors average out in a pooled estimate as one
draw's from all the rows would. The bias is of order one over a partition's rows, which
`Partitions` keeps small beside the standard error.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.compute.checkpoint import Checkpoint
from gerbil.compute.machine import release_memory
from gerbil.compute.partitions import Partitions
from gerbil.compute.runner import Runner
from gerbil.engines import features
from gerbil.engines.dask.filling import FEWEST_DONORS, lacks_donors
from gerbil.engines.dask.outcome import DaskOutcome, by_imputation
from gerbil.engines.fits import LatentFit
from gerbil.engines.interface import Choices, Engine, Job, Log
from gerbil.engines.latent.model.description import Model
from gerbil.engines.merging import merged_choices, merged_log
from gerbil.engines.running import run
from gerbil.errors import GerbilError, listed, quietly, warn
from gerbil.plan import Plan, Role
from gerbil.plan.roles import with_roles
from gerbil.plan.rows.other_rows import refittable
from gerbil.plan.rows.sampled import SampledPlan, plan_of_partition
from gerbil.plan.size import is_wide

_OPENING = 40  # letters, by which warnings of one kind are known


@dataclass(frozen=True)
class _Task:
    brief: Plan
    engine: Engine
    m: int
    checkpoint: Callable[[int], Checkpoint] | None  # of each partition


@dataclass(frozen=True)
class _Report:
    blanks: np.ndarray
    choices: Choices
    log: Log
    model: Model | None
    warnings: list[Warning]


def impute_apart(
    partitions: Partitions,
    planned: SampledPlan,
    engine: Engine,
    m: int,
    seed: np.random.SeedSequence,
    runner: Runner,
    checkpoint: Callable[[int], Checkpoint] | None,
) -> DaskOutcome:
    if is_wide(planned.sample, partitions.n):
        features.check([features.DASK, features.WIDTH])
    shared = partitions.share(_Task(planned.brief, engine, m, checkpoint))
    if len(partitions) > 1:
        _check_observed(partitions, shared, planned.whole)
    runner.progress.stage("imputing each partition", len(partitions))
    tasks = partitions.tasks(_impute, shared, seed.spawn(len(partitions)))
    cells, reports = by_imputation(partitions, tasks, m, runner)
    _warn_once(reports)
    blanks = np.sum([report.blanks for report in reports], axis=0)
    if not (ran := [report for report in reports if report.choices.models]):
        return DaskOutcome(cells, blanks, Choices(), Log(), None)
    choices = merged_choices({str(k): own.choices for k, own in enumerate(ran)}, _in_partitions)
    log = merged_log([report.log for report in ran])
    log = replace(log, facts=log.facts | {"partitions": len(partitions)})
    return DaskOutcome(cells, blanks, choices, log, ran[0].model)


def _check_observed(partitions: Partitions, shared: Any, plan: Plan) -> None:
    each = partitions.gathered(partitions.tasks(_seldom_observed, shared))
    if short := plan.at(sorted(set().union(*each))):
        raise GerbilError(
            f"Each partition is imputed from its own rows, and some hold under {FEWEST_DONORS} "
            f"values of {listed(v.name for v in short)}. Put the "
            f"{'clusters' if plan.clusters else 'rows'} in a random order, or put that column in "
            "ignore."
        )


def _seldom_observed(task: _Task, rows: pd.DataFrame, number: int) -> set[int]:
    return {v.index for v in plan_of_partition(task.brief, rows).imputed if lacks_donors(v)}


def _impute(
    task: _Task, rows: pd.DataFrame, number: int, seed: np.random.SeedSequence
) -> list[Any]:
    plan, runner = plan_of_partition(task.brief, rows), Runner(1)
    blanks = np.array([len(v.blank) for v in plan.variables])
    unasked = (v for v in plan.variables if v.modelled and np.isnan(v.recorded).all())
    plan = refittable(with_roles(plan.changed(v.changed(role=Role.CARRIED) for v in unasked)))
    runner.checkpoint = task.checkpoint(number) if task.checkpoint else None
    with quietly() as warnings:
        outcome = run(task.engine, Job(plan, task.m, seed, runner))
    model = outcome.fitted.model if isinstance(outcome.fitted, LatentFit) else None
    release_memory(rows.size)
    return [*outcome.cells, _Report(blanks, outcome.choices, outcome.log, model, warnings)]


def _in_partitions(texts: dict[str, str], count: int) -> str:
    return ". ".join(
        f"in each partition: {text}"
        if some == count
        else f"in {some} of {count} partitions: {text}"
        for text, some in Counter(texts.values()).most_common()
    )


def _warn_once(reports: list[_Report]) -> None:
    """For each kind of warning, whose texts differ only in their numbers and columns."""
    kinds: dict[tuple[type[Warning], str], list[Warning]] = {}
    for warning in (warning for report in reports for warning in report.warnings):
        opening = re.sub(r"'[^']*'|and \d+ more|[\W\d]", "", str(warning))[:_OPENING]
        kinds.setdefault((type(warning), opening), []).append(warning)
    for (category, _), (first, *rest) in kinds.items():
        others = f", and likewise {len(rest)} more time{'s' * (len(rest) > 1)}" * bool(rest)
        warn(f"In one partition{others}: {first}", category)
