"""A Dask frame's saved run: a folder of archives.

part-000000.gerbil, ...   each partition's imputations, in the saved format, with no record
sample.gerbil             those of the planning sample, with the run's record
partitions.gerbil         a dict: `sizes`, each partition's rows; and `example`, a few rows with
                          the imputations' dtypes
"""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from gerbil.compute.partitions import Partitions
from gerbil.errors import GerbilError, optional
from gerbil.io import archive, saved_format
from gerbil.io.shared_folder import written_by_workers
from gerbil.run.cells import ImputedCells
from gerbil.run.dask import DaskCells, FromCells, carried_by
from gerbil.run.lineage import Lineage
from gerbil.run.record import Record

_INDEX, _SAMPLE, _PART = "partitions.gerbil", "sample.gerbil", "part-{:06}.gerbil"


def is_saved_in_parts(path: str | os.PathLike[str]) -> bool:
    return os.path.isfile(Path(path) / _INDEX)


def save(
    path: str | os.PathLike[str], cells: DaskCells, sample: ImputedCells, record: Record
) -> None:
    if "://" in os.fspath(path):
        raise GerbilError("A run is saved in a folder that every machine mounts, and not at a URL.")
    partitions = cells.partitions
    with written_by_workers(path, len(partitions)) as (_, folder):
        saved_format.save(Path(folder, _SAMPLE), sample, "rubin", record, Lineage())
        index = {"sizes": partitions.sizes, "example": cells.example}
        archive.write(Path(folder, _INDEX), index, saved_format.FORMAT)
        partitions.gathered(cells.on_every(_write, partitions.share(folder)))


def restore(path: str | os.PathLike[str], client: Any) -> tuple[DaskCells, ImputedCells, Record]:
    folder, dask = Path(path).absolute(), optional("dask", "dask")
    with archive.opened(folder / _INDEX, saved_format.FORMAT) as (_, index):
        sizes, example = list(map(int, index["sizes"])), index["example"]
    sample, _, record, _ = saved_format.restore(folder / _SAMPLE)
    if record is None:
        raise GerbilError(f"{_SAMPLE} is not of this run. Restore the folder from a copy.")
    read = dask.delayed(_read)
    parts = [read(str(folder / _PART.format(k)), n, sample.m) for k, n in enumerate(sizes)]
    originals = [dask.delayed(_original)(part) for part in parts]
    with dask.config.set({"dataframe.convert-string": False}):
        frames = optional("dask.dataframe", "dask")
        frame = frames.from_delayed(originals, sample.original.iloc[:0], verify_meta=False)
    only = dask.delayed(ImputedCells.only)
    futures = client.compute([only(part, k) for k in range(sample.m) for part in parts])
    partitions = Partitions(frame, client)
    partitions.cut_at([sum(sizes[:k]) for k in range(len(sizes))])
    each = [futures[k : k + len(sizes)] for k in range(0, len(futures), len(sizes))]
    assembler = FromCells(example.dtypes, carried_by(record.plan))
    return DaskCells(partitions, each, assembler, example), sample, record


def _write(folder: str, cells: ImputedCells, number: int) -> None:
    os.makedirs(folder, exist_ok=True)
    saved_format.save(Path(folder, _PART.format(number)), cells, "rubin", None, Lineage())


def _read(file: str, rows: int, m: int) -> ImputedCells:
    cells = saved_format.restore(file)[0]
    if (len(cells.original), cells.m) != (rows, m):
        raise GerbilError(f"{Path(file).name} is not of this run. Restore the folder from a copy.")
    return cells


def _original(cells: ImputedCells) -> pd.DataFrame:
    return cells.original
