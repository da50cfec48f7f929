"""A Dask frame's imputations in mice's long layout, as a Parquet file for each partition."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, optional
from gerbil.io import long
from gerbil.io.layouts import MICE
from gerbil.io.shared_folder import written_by_workers
from gerbil.plan.frames import blanked, nullable
from gerbil.run.cells import ImputedCells
from gerbil.run.dask import DaskCells


@dataclass(frozen=True)
class _Target:
    files: Any  # an fsspec file system
    folder: str
    schema: Any
    starts: list[int]  # each partition's first row
    censored: list[int]


def export(cells: DaskCells, censored: list[int], path: str | os.PathLike[str]) -> None:
    extension = os.path.splitext(os.fspath(path).rstrip("/"))[1].lower()
    if extension in (".csv", ".tsv", ".dta", ".sav", ".xlsx"):
        raise GerbilError("A Dask frame's imputations go to Parquet alone. Name a folder for them.")
    long.check_names(cells.example.columns)
    schema, partitions = _schema(cells.example, censored), cells.partitions
    with written_by_workers(path, len(partitions)) as (files, folder):
        target = _Target(files, folder, schema, partitions.starts, censored)
        partitions.gathered(cells.on_every(_write, partitions.share(target)))


def _layout(frame: pd.DataFrame, number: int, first: int, recorded: pd.DataFrame) -> pd.DataFrame:
    keys = {MICE.number: np.full(len(frame), number), MICE.row: first + 1 + np.arange(len(frame))}
    columns = {str(name): nullable(column).array for name, column in frame.items()}
    copies = {MICE.recorded.format(name): column.array for name, column in recorded.items()}
    return pd.DataFrame(keys | columns | copies, copy=False)


def _schema(example: pd.DataFrame, censored: list[int]) -> Any:
    arrow = optional("pyarrow", "io")
    table = _layout(example, 0, 0, example.iloc[:, censored])
    if len(table.columns) != 2 + example.shape[1] + len(censored):
        raise GerbilError("Two columns would be written under one name. Rename one.")
    try:
        schema = arrow.Schema.from_pandas(table, preserve_index=False)
    except (arrow.ArrowException, TypeError) as error:
        raise GerbilError(f"Parquet cannot hold a column ({error}). Make it text.") from None
    for k, field in enumerate(schema):
        if arrow.types.is_dictionary(kind := field.type):  # a partition may have more categories
            wide = arrow.dictionary(arrow.int32(), kind.value_type, kind.ordered)
            schema = schema.set(k, field.with_type(wide))
    return schema


def _write(target: _Target, cells: ImputedCells, number: int) -> None:
    """As in other exports, a censored cell is blank in the original, and has a recorded copy."""
    arrow, parquet = optional("pyarrow", "io"), optional("pyarrow.parquet", "io")
    original, recorded = cells.original.copy(deep=False), cells.original.iloc[:, target.censored]
    for k in target.censored:
        original.isetitem(k, blanked(original.iloc[:, k], cells.replaced(k)))
    target.files.makedirs(target.folder, exist_ok=True)
    with (
        target.files.open(f"{target.folder}/part-{number:06}.parquet", "wb") as file,
        parquet.ParquetWriter(file, target.schema) as writer,
    ):
        for k in range(cells.m + 1):
            frame = cells.frame(k - 1) if k else original
            table = _layout(frame, k, target.starts[number], recorded)
            writer.write_table(arrow.Table.from_pandas(table, target.schema, False, nthreads=1))
