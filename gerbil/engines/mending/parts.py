"""Mending a tall table a part at a time, each with its own donors.

The donors' matrix then has a bounded size. Every k-th row goes to one part, so that each is like
the whole.
"""

from collections.abc import Sequence

import numpy as np

from gerbil.compute.machine import release_memory
from gerbil.compute.runner import Runner, tick
from gerbil.engines.donors.filling import mend
from gerbil.engines.donors.pool import DonorPool
from gerbil.plan import Plan, Table
from gerbil.plan.rows.other_rows import taken

# The noise of a part's regressions flattens slopes by about their terms over its rows.
PART_ROWS, _FEWEST_DONORS = 125_000, 20_000
Start = tuple[Table, dict[str, float]]  # an imputation's draws, and its rates of blank children


def count_parts(plan: Plan, columns: Sequence[int]) -> int:
    if plan.clusters:
        return 1
    donors = min(v.observed_count for v in plan.at(columns))
    return max(min(plan.n // PART_ROWS, donors // _FEWEST_DONORS), 1)


def mend_in_parts(
    pool: DonorPool,
    columns: list[int],
    starts: list[Start],
    seed: np.random.SeedSequence,
    runner: Runner,
) -> None:
    """This changes the `starts`' draws. The pool must have prepared the columns."""
    plan, count = pool.plan, count_parts(pool.plan, columns)
    mended = [{v.index: np.empty(len(v.targets)) for v in plan.at(columns)} for _ in starts]
    runner.progress.stage("mending", count)
    tasks = [(slice(k, None, count), part_seed) for k, part_seed in enumerate(seed.spawn(count))]
    results = runner.remembered(_mend_part, (pool, columns, starts), tasks, runner.workers)
    for k, each in enumerate(results):
        release_memory(plan.n * pool.d)
        for variable in plan.at(columns):
            places = np.flatnonzero(variable.targets % count == k)
            for whole, part in zip(mended, each, strict=True):
                whole[variable.index][places] = part[variable.index]
    for (draws, _), values in zip(starts, mended, strict=True):
        draws |= values


def _mend_part(
    shared: tuple[DonorPool, list[int], list[Start]], task: tuple[slice, np.random.SeedSequence]
) -> list[Table]:
    (pool, columns, starts), (rows, seed) = shared, task
    whole, rng = pool.plan, np.random.default_rng(seed)
    pool = pool.for_rows(taken(whole, np.arange(whole.n)[rows]))
    places = {v.index: np.flatnonzero(v.targets % rows.step == rows.start) for v in whole.imputed}
    each = []
    for draws, rates in starts:
        tick()
        part = {index: values[places[index]] for index, values in draws.items()}
        part = mend(pool, pool.plan, part, columns, rates, rng)
        each.append({index: part.get(index, np.zeros(0)) for index in columns})
    return each
