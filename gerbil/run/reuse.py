"""More from a finished run: other rows, and further imputations."""

import dataclasses

import numpy as np

from gerbil.compute.memo import Memo
from gerbil.compute.runner import Runner
from gerbil.engines.interface import Job
from gerbil.engines.running import run_again
from gerbil.plan import Plan, Table
from gerbil.run.cells import ImputedCells
from gerbil.run.record import Record


def _draw(
    shared: tuple[Record, ImputedCells, Plan, Memo], task: tuple[int, np.random.SeedSequence]
) -> Table:
    (record, cells, new, memo), (imputation, seed) = shared, task
    return record.drawer(cells, imputation, memo).draw(new, np.random.default_rng(seed))


def impute_rows(
    record: Record, cells: ImputedCells, new: Plan, seed: np.random.SeedSequence, runner: Runner
) -> ImputedCells:
    """Imputation k of the new rows comes from the model of imputation k of the old."""
    with runner.running("imputing", cells.m):
        tasks = list(enumerate(seed.spawn(cells.m)))
        shared = runner.for_rows(max(new.n, record.plan.n))
        tables = shared.map(_draw, (record, cells, new, Memo()), tasks, cells.m, counted=True)
    return ImputedCells.from_tables(new, record.dtypes, tables)


def extend(
    record: Record, cells: ImputedCells, m: int, seed: np.random.SeedSequence, runner: Runner
) -> tuple[ImputedCells, Record]:
    with runner.running("imputing"):
        job = Job(record.plan, m, seed, runner)
        added = run_again(record.engine, job, record.fitted, record.log)
    before = record.log
    use = {k: max(count, added.log.donor_use[k]) for k, count in before.donor_use.items()}
    facts = before.facts | {"added later": before.facts.get("added later", 0) + m}
    log = dataclasses.replace(before, donor_use=use, facts=facts)
    fitted = record.fitted and record.fitted.joined(added.fitted)
    cells = cells.joined(ImputedCells.from_tables(record.plan, record.dtypes, added.cells))
    return cells, dataclasses.replace(record, fitted=fitted, log=log)
