"""Imputations whose rows differ, in layouts that give every imputation the same rows.

A further column is 1 where the imputation has the row, and 0 where it does not.
"""

import dataclasses

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError
from gerbil.run.cells import ImputedCells
from gerbil.run.changing.collecting import Collector
from gerbil.run.changing.tables import Tables
from gerbil.run.lineage import Lineage
from gerbil.run.selection import Selection, shared

INCLUDED = "mi_included"


def with_same_rows(cells: ImputedCells) -> ImputedCells:
    if (cells := cells.compacted()).selections is None:
        return cells
    tables, n = Tables(dataclasses.replace(cells, selections=None), Lineage()), len(cells.original)
    masks = np.array([cells.present(k) for k in range(cells.m)])
    if masks.all():  # only their order differs
        return tables.cells
    if INCLUDED in tables.names:
        raise GerbilError(f"Rows that differ need the name {INCLUDED!r}. Rename that column.")
    collector, names = Collector(INCLUDED), {name: name for name in tables.names}
    for mask in masks:
        collector.add(np.arange(n), pd.Series(mask.astype(np.int8)))
    columns = {name: tables.column(name) for name in names} | {INCLUDED: collector.column(n)}
    return tables.with_columns(columns, names).cells


def selections_from(included: np.ndarray) -> list[Selection] | None:
    """From a mask, as [imputation, row]."""
    if not included.any(axis=1).all():
        raise GerbilError(f"In some imputation {INCLUDED!r} is 1 in no row. Rename or drop it.")
    return None if included.all() else shared([Selection.of(np.flatnonzero(k)) for k in included])
