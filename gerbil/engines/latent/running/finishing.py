"""Decoding and completing all of a run's draws, within bounded memory."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gerbil.compute.machine import release_memory
from gerbil.compute.runner import Runner
from gerbil.engines.latent.posterior import Posterior
from gerbil.engines.latent.running.chain import Draw
from gerbil.engines.latent.running.decoding import Imputation, decode
from gerbil.plan import Plan, Table
from gerbil.plan.completion import complete

_BATCH = 2  # tasks for each worker, whose inputs are then let go
Mend = Callable[[Imputation, np.random.Generator], Table]
Redraw = Callable[[Imputation, np.random.Generator], Imputation]


def decode_all(
    posterior: Posterior, draws: list[Draw], seed: np.random.SeedSequence, runner: Runner
) -> list[Imputation]:
    """This empties `draws`, and drops what the posterior holds of each cell."""
    runner.progress.stage("decoding", len(draws))
    imputations = _drain(runner.for_rows(posterior.plan.n), _decode_one, posterior, draws, seed)
    for table in posterior.tables:
        table.drop_cells()
    release_memory(posterior.plan.n * posterior.tables[0].structure.d)
    return imputations


def redraw_all(
    redraw: Redraw,
    plan: Plan,
    imputations: list[Imputation],
    seed: np.random.SeedSequence,
    runner: Runner,
) -> list[Imputation]:
    """This empties `imputations`."""
    runner.progress.stage("drawing within the constraints", len(imputations))
    return _drain(runner.for_rows(plan.n), _redraw_one, redraw, imputations, seed)


def complete_all(
    plan: Plan,
    imputations: list[Imputation],
    seed: np.random.SeedSequence,
    runner: Runner,
    mend: Mend | None = None,
) -> list[Table]:
    """Each one's blank cells. This empties `imputations`."""
    runner.progress.stage("mending" if mend else "completing", len(imputations))
    runner = runner.for_rows(plan.n)
    return _drain(runner, _complete_one, (plan, mend), imputations, seed, bool(mend))


def _decode_one(posterior: Posterior, task: tuple[Draw, np.random.SeedSequence]) -> Imputation:
    return decode(posterior, task[0], np.random.default_rng(task[1]))


def _redraw_one(redraw: Redraw, task: tuple[Imputation, np.random.SeedSequence]) -> Imputation:
    return redraw(task[0], np.random.default_rng(task[1]))


def _complete_one(
    shared: tuple[Plan, Mend | None], task: tuple[Imputation, np.random.SeedSequence]
) -> Table:
    (plan, mend), (imputation, seed) = shared, task
    values = mend(imputation, np.random.default_rng(seed)) if mend else imputation.values
    return complete(plan, values)


def _drain(
    runner: Runner,
    function: Callable[..., Any],
    shared: Any,
    items: list[Any],
    seed: np.random.SeedSequence,
    worth_keeping: bool = False,
) -> list[Any]:
    """Map over the items, each with a seed, and empty their list on the way to bound memory."""
    batch = _BATCH * runner.workers if runner.executor is None else len(items)
    tasks = ((items.pop(0), task_seed) for task_seed in seed.spawn(len(items)))
    run = runner.remembered if worth_keeping else runner.stream
    return list(run(function, shared, tasks, batch))
