"""The Gibbs recipe with its rows on a cluster.

The model is chosen on a sample, and then gets every row's margins and a prior for that many rows.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.compute.machine import release_memory
from gerbil.compute.partitions import Partitions
from gerbil.compute.runner import Runner
from gerbil.compute.worker_states import WorkerStates
from gerbil.engines import features
from gerbil.engines.dask import margins
from gerbil.engines.dask.filling import FEWEST_DONORS, Filler, lacks_donors, working_of
from gerbil.engines.dask.kernel import DaskKernel
from gerbil.engines.dask.outcome import DaskOutcome, by_imputation
from gerbil.engines.dask.partition import Form, LatentPartition
from gerbil.engines.describing import describe
from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.fits import LatentFit
from gerbil.engines.gibbs import choosing
from gerbil.engines.gibbs.engine import Gibbs
from gerbil.engines.interface import Choices, Log
from gerbil.engines.latent.data.knots import make_knot_moves
from gerbil.engines.latent.data.layout import lay_out
from gerbil.engines.latent.data.prior import default_prior
from gerbil.engines.latent.interface import ChainState, ParameterDraw
from gerbil.engines.latent.model.description import Equations, Model
from gerbil.engines.latent.model.structure import Structure
from gerbil.engines.latent.posterior import Posterior
from gerbil.engines.latent.running.schedule import sample
from gerbil.engines.latent.running.starting import dispersed
from gerbil.engines.latent_summary import log_of
from gerbil.engines.running import choices_of_whole, log_of_whole, report_unmet
from gerbil.errors import GerbilError, listed
from gerbil.plan import Plan
from gerbil.plan.constraints.working import Working
from gerbil.plan.rows.sampled import SampledPlan
from gerbil.plan.size import is_wide

_USABLE_MEMORY = 0.55  # of a worker's, past which Dask would spill the rows at every iteration


@dataclass(frozen=True)
class Census:
    """What every row says."""

    blanks: np.ndarray  # by variable
    monitored: int  # cells
    tally: margins.Tally
    short_of_donors: set[int]  # variables, in some partition

    def __add__(self, other: "Census") -> "Census":
        tally = {index: counts + other.tally[index] for index, counts in self.tally.items()}
        short = self.short_of_donors | other.short_of_donors
        return Census(self.blanks + other.blanks, self.monitored + other.monitored, tally, short)


def impute_partitions(
    partitions: Partitions,
    planned: SampledPlan,
    m: int,
    options: Gibbs,
    seed: np.random.SeedSequence,
    runner: Runner,
) -> DaskOutcome:
    seed, fill_seed = seed.spawn(2)
    working = Working.of(planned.sample, Working.of(planned.whole))
    plan, brief = working.plan, Working.of(planned.brief, working)
    if not plan.imputed:
        blanks = _census(partitions, brief, Structure({}, {}), runner).blanks
        cells = _filled(partitions, Filler(brief, None), m, fill_seed, runner)
        return DaskOutcome(cells, blanks, Choices(), Log(), None)
    posterior, pilot = choosing.start(_outline(plan, options.mend, partitions.n), plan, runner)
    pool = choosing.check_fit(posterior, pilot, plan, runner) if options.mend else None
    census = _census(partitions, brief, posterior.model.structures[0], runner)
    _check_donors(working, posterior.model, census)
    posterior = _for_all_rows(posterior, census.tally, partitions.n)
    model, form = posterior.model, Form.of(posterior.tables[0])
    effort = replace(options._effort(m), chains=min(options.chains or 1, m))
    _check_memory(partitions, form, census, effort.chains or 1)
    pool = _prepared(pool, plan, model)
    choices = _with_nearby_donors(describe(posterior, plan, pool), model, census)

    runner.progress.stage("laying out the rows")
    shared = partitions.share((brief, form))
    seeds = seed.spawn(effort.chains or 1)
    origins = [_first_state(posterior, partitions, shared, own) for own in seeds]
    sampled = sample(posterior, effort, seed, runner, origins)
    fit = LatentFit(model, [ParameterDraw([draw.levels[0].parameters]) for draw in sampled.draws])
    filler = Filler(brief, fit, form.dtype, pool and pool.for_rows(brief.plan), sampled.restarted)
    log = log_of_whole(working, log_of(posterior, sampled, plan))
    cells = _filled(partitions, filler, m, fill_seed, runner)
    return DaskOutcome(cells, census.blanks, choices_of_whole(working, choices), log, model)


def _filled(
    partitions: Partitions, filler: Filler, m: int, seed: np.random.SeedSequence, runner: Runner
) -> list[list[Any]]:
    runner.progress.stage("filling", len(partitions))
    tasks = partitions.tasks(_fill, partitions.share((filler, m)), seed.spawn(len(partitions)))
    cells, failed = by_imputation(partitions, tasks, m, runner)
    if sum(failed):
        report_unmet([rule.text for rule in filler.brief.whole.constraints], sum(failed))
    return cells


def _fill(
    shared: tuple[Filler, int], rows: pd.DataFrame, number: int, seed: np.random.SeedSequence
) -> list[Any]:
    tables, failed = shared[0].fill(rows, shared[1], np.random.default_rng(seed))
    release_memory(rows.size)
    return [*tables, failed]


def _outline(plan: Plan, mend: bool, n: int) -> Model:
    """The workers run only the dense kernel, and no stage."""
    model = choosing.outline(plan, mend, simple=True)
    if not model.structures or is_wide(plan, n):
        features.check([features.DASK, features.WIDTH])
    return model


def _prepared(pool: DonorPool | None, plan: Plan, model: Model) -> DonorPool | None:
    """With every target that a partition may need."""
    if not (model.mended or model.constraints):
        return None
    pool = pool or DonorPool(plan)
    pool.prepare(plan.at(model.mended), mending=True)
    pool.prepare(pool.imputed if model.constraints else [])
    pool.rest()
    return pool


def _with_nearby_donors(choices: Choices, model: Model, census: Census) -> Choices:
    models = dict(choices.models)
    for index in model.mended:
        models[index] += "; the donors are nearby rows"
        models[index] += ", where enough have it" * (index in census.short_of_donors)
    return replace(choices, models=models)


def _census(partitions: Partitions, brief: Working, structure: Structure, runner: Runner) -> Census:
    runner.progress.stage("counting the margins")
    each = partitions.in_turn(partitions.tasks(_count, partitions.share((brief, structure))))
    return sum(each, next(each))


def _count(shared: tuple[Working, Structure], rows: pd.DataFrame, number: int) -> Census:
    working, structure = working_of(shared[0], rows), shared[1]
    plan, blanks = working.plan, np.array([len(v.blank) for v in working.whole.variables])
    cells = sum(len(plan.variables[k].targets) * e.width for k, e in structure.encodings.items())
    short = {v.index for v in plan.imputed if lacks_donors(v)}
    return Census(blanks, cells, margins.tally(plan, structure), short)


def _check_donors(working: Working, model: Model, census: Census) -> None:
    needed = {index for index in model.mended if not model.draws(index)}
    if working.whole.constraints:
        needed |= {v.index for v in working.plan.imputed}
    if short := sorted(needed & census.short_of_donors):
        raise GerbilError(
            f"{listed(v.name for v in working.plan.at(short))} may need donors from nearby rows, "
            f"and some partitions hold under {FEWEST_DONORS} of its values. Put the rows in a "
            "random order, or put that column in ignore."
        )


def _for_all_rows(posterior: Posterior, tally: margins.Tally, n: int) -> Posterior:
    (table,) = posterior.tables
    plan, start, predictors = table.plan, table.start, table.equations.predictors
    assert start is not None
    structure = margins.recounted(plan, table.structure, tally)
    blocks, knot_moves = lay_out(plan, structure, table.blocks.bounds.dtype.type), []
    for j, knots in ((j, knots) for j, knots in blocks.knots.items() if len(knots) > 2):
        margin: Any = margins.margin_of(structure.encodings[structure.owners[structure.p + j]])
        counts = np.bincount(margin.segments, margin.counts, len(knots) + 1)
        knot_moves.append(make_knot_moves(j, knots, counts))
    start = replace(start, gram=start.gram * n / plan.n)
    equations = Equations(predictors, default_prior(structure, predictors, blocks.probit, start))
    level = replace(table.level, structure=structure)
    table = replace(
        table, level=level, blocks=blocks, equations=equations, start=start, knot_moves=knot_moves
    )
    model = replace(posterior.model, structures={0: structure}, equations=(equations,))
    return replace(posterior, model=model, tables=[table], kernel=lambda _, kernel: kernel)


def _check_memory(partitions: Partitions, form: Form, census: Census, chains: int) -> None:
    needed = chains * form.bytes_of(partitions.n, census.monitored)
    by_worker = partitions.client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit)
    limits = by_worker.values()
    if limits and all(limits) and needed > _USABLE_MEMORY * sum(limits):
        raise GerbilError(
            f"The latent rows take {needed / 1e9:,.2f} GB, so the workers need about "
            f"{needed / _USABLE_MEMORY / 1e9:,.2f} GB in all, and have {sum(limits) / 1e9:,.2f}. "
            "Add workers, or put some columns in ignore."
        )


def _first_state(
    posterior: Posterior, partitions: Partitions, shared: Any, seed: np.random.SeedSequence
) -> ChainState:
    (table,) = posterior.tables
    assert posterior.start is not None and table.start is not None
    futures = partitions.started(partitions.tasks(_lay_out, shared, seed.spawn(len(partitions))))
    rng = np.random.default_rng(seed.spawn(1)[0])
    first = dispersed(posterior.start.kernels[0], table.start, table.blocks.probit, rng)
    workers = WorkerStates(partitions.client, futures)
    return ChainState([DaskKernel(table, workers, first, seed)], [])


def _lay_out(
    shared: tuple[Working, Form], rows: pd.DataFrame, number: int, seed: np.random.SeedSequence
) -> LatentPartition:
    partition = LatentPartition(working_of(shared[0], rows).plan, shared[1], seed, number)
    release_memory(rows.size)
    return partition
