"""`impute`: from a table to its imputations."""

import os
from typing import Any, cast

from gerbil.api.dask import impute_dask
from gerbil.api.imputations import Imputations
from gerbil.compute.partitions import is_dask_frame
from gerbil.compute.runner import Runner, seed_sequence
from gerbil.engines.interface import Job
from gerbil.engines.registry import Method, cluster_obstacle, engine_for, fitting
from gerbil.engines.running import run
from gerbil.errors import check_count
from gerbil.io.checkpoint import Folder
from gerbil.io.layouts import refuse_stacked
from gerbil.plan import make_plan
from gerbil.plan.frames import as_frame
from gerbil.plan.labels.codebook import codebook_of
from gerbil.plan.notes import report_lost_marks, report_notes
from gerbil.plan.rows.groups import with_groups
from gerbil.run.cells import ImputedCells
from gerbil.run.record import Record
from gerbil.spec.declarations import Spec, as_spec


def impute(
    data: Any,
    spec: Spec | dict[Any, Any] | None = None,
    m: int = 20,
    *,
    by: Any = None,
    method: Method = "gibbs",
    rng: Any = None,
    n_jobs: int = -1,
    progress: bool | str = "auto",
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Imputations:
    """Fill a table's missing cells m times.

    Parameters
    ----------
    data : DataFrame
        From pandas or Polars, or an Arrow table, or a 2-D NumPy array. It is not changed. A Dask
        frame stays on its cluster.
    spec : Spec or dict, optional
        What you know about the columns, or just ``{column: type}``. The rest is inferred.
    m : int
        The number of imputations.
    by : column name or list of them, optional
        Impute each group of these complete columns apart, so that every relation may differ
        among the groups.
    method : {"gibbs", "ml", "hotdeck"}, or a `Gibbs`, `ML` or `HotDeck` with options
        The engine. The default suits almost every table.
    rng : int, SeedSequence or Generator, optional
        The same one gives the same imputations, for any `n_jobs` or `executor`.
    n_jobs : int
        Threads to use. -1 is every core.
    progress : bool or "auto"
        Show a bar on stderr. "auto" shows it in a terminal or a notebook, after two seconds.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the chains in place of this process's threads. For a Dask frame it holds the rows,
        and is by default the current client.
    checkpoint : path, optional
        A folder in which the run keeps its progress. If the run is killed, the same call resumes
        it, and gives the same imputations. Delete the folder once you have saved the result.

    Returns
    -------
    Imputations
        Or, for a Dask frame, `DaskImputations`.

    Raises
    ------
    GerbilError
        If the data or the spec cannot be used.

    Examples
    --------
    >>> import pandas as pd
    >>> data = pd.DataFrame({"x": range(40), "y": [2.5, None, 1.0, 4.5, 3.0] * 8})
    >>> int(impute(data, m=5, rng=1)[0]["y"].isna().sum())
    0
    """
    check_count(m, "m")
    engine = engine_for(method)
    seed = seed_sequence(rng)
    runner = Runner(n_jobs, progress, executor)
    folder = None if checkpoint is None else Folder(checkpoint, seed, rng is not None)
    runner.checkpoint, seed = folder, folder.seed if folder else seed
    if is_dask_frame(data):
        return cast(
            Imputations, impute_dask(data, as_spec(spec), m, by, engine, seed, runner, folder)
        )
    refuse_stacked(frame := as_frame(data))
    obstacle = cluster_obstacle(engine, declared := as_spec(spec))
    with runner.running("imputing"):
        runner.progress.stage("planning")
        plan = with_groups(make_plan(frame, declared, codebook_of(data, frame), obstacle), by)
        engine = fitting(engine, plan)
        if folder:
            folder.claim(plan, m, engine.options)
        report_notes(plan)
        report_lost_marks(plan)
        outcome = run(engine, Job(plan, m, seed, runner))
    record = Record.of(plan, engine, outcome, seed, frame)
    cells = ImputedCells.from_tables(plan, record.dtypes, outcome.cells)
    return Imputations(cells, engine.rule, record)
