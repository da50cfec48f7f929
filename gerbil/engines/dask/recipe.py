"""The recipe: rehearse on the sample, count the margins, sample on the cluster, and fill."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.compute.machine import release_memory
from gerbil.compute.partitions import Partitions
from gerbil.compute.runner import Runner
from gerbil.compute.worker_states import WorkerStates
from gerbil.engines.dask import margins
from gerbil.engines.dask.chain import DaskChain
from gerbil.engines.dask.filling import FEWEST_DONORS, Filler, lacks_donors, working_of
from gerbil.engines.dask.rehearsal import Rehearsal, rehearse
from gerbil.engines.dask.resident import Form, LatentPartition
from gerbil.engines.gibbs import Gibbs
from gerbil.engines.interface import Choices, Log
from gerbil.engines.latent.layout import lay_out
from gerbil.engines.latent.model import Model
from gerbil.engines.latent.prior import default_prior
from gerbil.engines.latent.schedule import Sampled, Schedule
from gerbil.engines.latent.structure import Structure
from gerbil.engines.latent.warp import make_knot_moves
from gerbil.engines.latent_summary import log_of
from gerbil.engines.running import choices_of_whole, log_of_whole
from gerbil.errors import GerbilError, listed
from gerbil.plan.constraints.working import Working
from gerbil.plan.rows.sampled import SampledPlan

_USABLE_MEMORY = 0.55  # of a worker's, past which Dask would spill the rows at every iteration


@dataclass(frozen=True)
class Census:
    """What every row says."""

    blanks: np.ndarray  # by variable
    monitored: int  # cells
    tally: margins.Tally
    short_of_donors: set[int]  # variables, in some partition

    def __add__(self, other: "Census") -> "Census":
        return Census(
            self.blanks + other.blanks,
            self.monitored + other.monitored,
            {index: own + other.tally[index] for index, own in self.tally.items()},
            self.short_of_donors | other.short_of_donors,
        )


@dataclass(frozen=True)
class DaskOutcome:
    filler: Filler
    blanks: np.ndarray
    choices: Choices
    log: Log


def impute_partitions(
    partitions: Partitions,
    planned: SampledPlan,
    m: int,
    options: Gibbs,
    seed: np.random.SeedSequence,
    runner: Runner,
) -> DaskOutcome:
    rehearsal_seed, chain_seed = seed.spawn(2)
    working = Working.of(planned.sample, Working.of(planned.whole))
    brief = Working.of(planned.brief, working)
    if not working.plan.imputed:
        blanks = _census(partitions, brief, Structure({}, {}), runner).blanks
        return DaskOutcome(Filler(brief, None, float, [], None, [], []), blanks, Choices(), Log())
    rehearsal = rehearse(working.plan, options, rehearsal_seed, runner)
    census = _census(partitions, brief, rehearsal.model.structure, runner)
    _check_donors(working, rehearsal, census)
    model = _for_all_rows(rehearsal.model, census.tally, partitions.n)
    _check_memory(partitions, Form.of(model), census, min(options.chains or 1, m))
    sampled = _sample(partitions, brief, model, rehearsal, m, options, chain_seed, runner)
    filler = Filler(
        brief,
        model.structure,
        model.blocks.bounds.dtype.type,
        [draw.parameters for draw in sampled.draws],
        rehearsal.pool and rehearsal.pool.for_rows(brief.plan),
        rehearsal.mending.columns,
        list(rehearsal.mending.handed_over),
    )
    choices = rehearsal.choices(model, census.short_of_donors)
    log = log_of_whole(working, log_of(sampled))
    return DaskOutcome(filler, census.blanks, choices_of_whole(working, choices), log)


def _census(partitions: Partitions, brief: Working, structure: Structure, runner: Runner) -> Census:
    runner.progress.stage("counting the margins")
    each = partitions.in_turn(partitions.tasks(_count, partitions.share((brief, structure))))
    return sum(each, next(each))


def _count(shared: tuple[Working, Structure], rows: pd.DataFrame, number: int) -> Census:
    working, structure = working_of(shared[0], rows), shared[1]
    return Census(
        np.array([len(v.blank) for v in working.whole.variables]),
        sum(
            len(working.plan.variables[k].targets) * e.width for k, e in structure.encodings.items()
        ),
        margins.tally(working.plan, structure),
        {v.index for v in working.plan.imputed if lacks_donors(v)},
    )


def _check_donors(working: Working, rehearsal: Rehearsal, census: Census) -> None:
    needed = set(rehearsal.mending.handed_over)
    if working.whole.constraints:
        needed |= {v.index for v in working.plan.imputed}
    if short := sorted(needed & census.short_of_donors):
        raise GerbilError(
            f"{listed(v.name for v in working.plan.at(short))} may need donors from nearby rows, "
            f"and some partitions hold under {FEWEST_DONORS} of its values. Put the rows in a "
            "random order, or put that column in ignore."
        )


def _for_all_rows(model: Model, tally: margins.Tally, n: int) -> Model:
    """The sample's model, with every row's margins and a prior for that many rows."""
    plan, start = model.plan, model.start
    assert start is not None
    structure = margins.recounted(plan, model.structure, tally)
    blocks, knot_moves = lay_out(plan, structure, model.blocks.bounds.dtype.type), []
    for j, knots in ((j, own) for j, own in blocks.knots.items() if len(own) > 2):
        margin: Any = margins.margin_of(structure.encodings[structure.owners[structure.p + j]])
        counts = np.bincount(margin.segments, margin.counts, len(knots) + 1)
        knot_moves.append(make_knot_moves(j, knots, counts))
    start = replace(start, gram=start.gram * n / plan.n)
    prior = default_prior(structure, model.allowed, blocks.probit, start)
    return replace(
        model, structure=structure, blocks=blocks, knot_moves=knot_moves, start=start, prior=prior
    )


def _check_memory(partitions: Partitions, form: Form, census: Census, chains: int) -> None:
    needed = chains * form.bytes_of(partitions.n, census.monitored)
    limits = partitions.client.run(
        lambda dask_worker: dask_worker.memory_manager.memory_limit
    ).values()
    if limits and all(limits) and needed > _USABLE_MEMORY * sum(limits):
        raise GerbilError(
            f"The latent rows take {needed / 1e9:,.2f} GB, so the workers need about "
            f"{needed / _USABLE_MEMORY / 1e9:,.2f} GB in all, and have {sum(limits) / 1e9:,.2f}. "
            "Add workers, or put some columns in ignore."
        )


def _sample(
    partitions: Partitions,
    brief: Working,
    model: Model,
    rehearsal: Rehearsal,
    m: int,
    options: Gibbs,
    seed: np.random.SeedSequence,
    runner: Runner,
) -> Sampled:
    runner.progress.stage("laying out the rows")
    schedule = Schedule(model.plan, model, m, options.chains or 1, seed, runner)
    schedule.handed_over |= set(rehearsal.mending.handed_over)
    shared = partitions.share((brief, Form.of(model)))
    for k, own in enumerate(seed.spawn(schedule.chains)):
        futures = partitions.started(partitions.tasks(_lay_out, shared, own.spawn(len(partitions))))
        first = rehearsal.parameters[k % len(rehearsal.parameters)]
        workers = WorkerStates(partitions.client, futures)
        schedule.rounds.origins[k] = DaskChain(model, workers, first, own)
    if options.burn_in is None:
        return schedule.automatic(options.spacing, options.max_iterations, "Gibbs")
    return schedule.fixed(options.burn_in, options.spacing)


def _lay_out(
    shared: tuple[Working, Form], rows: pd.DataFrame, number: int, seed: np.random.SeedSequence
) -> LatentPartition:
    partition = LatentPartition(working_of(shared[0], rows).plan, shared[1], seed, number)
    release_memory(rows.size)
    return partition
