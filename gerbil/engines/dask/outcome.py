"""What a run on a cluster returns."""

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gerbil.compute.partitions import Partitions
from gerbil.compute.runner import Runner
from gerbil.engines.interface import Choices, Log
from gerbil.engines.latent.model.description import Model
from gerbil.errors import optional


@dataclass(frozen=True)
class DaskOutcome:
    cells: list[list[Any]]  # the future of a `Table`, by imputation and partition
    blanks: np.ndarray  # by variable
    choices: Choices
    log: Log
    model: Model | None  # the first partition's, if they were imputed apart


def by_imputation(
    partitions: Partitions, tasks: list[Any], m: int, runner: Runner
) -> tuple[list[list[Any]], list[Any]]:
    """Run tasks that give m tables and a report. The tables stay on the workers.

    Each is a result of its own, which Dask can spill or make again.
    """
    item = optional("dask", "dask").delayed(operator.getitem)
    futures = partitions.started([item(task, k) for task in tasks for k in range(m + 1)])
    reports = futures[m :: m + 1]
    for future in optional("distributed", "dask").as_completed(
        reports, loop=partitions.client.loop
    ):
        future.result()  # the first error ends the run
        runner.progress.advance(1)
    return [futures[k :: m + 1] for k in range(m)], partitions.client.gather(reports)
