"""What is known of the columns that an operation has computed."""

import contextlib
from collections.abc import Collection, Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from gerbil.inference.formula.design import is_labelled
from gerbil.run.changing.products import factors_of
from gerbil.run.changing.tables import Tables
from gerbil.run.congeniality import NEGLIGIBLE
from gerbil.run.lineage import COMPUTED

_MOST_SEARCHED = 200  # columns times new ones, past which only imputed ones are tried as factors


def with_computed(
    new: Tables, old: Tables, names: Collection[Hashable], role: str = COMPUTED
) -> Tables:
    """A recode stays a set of codes if it has no new value. Its labels may no longer be true."""
    lineage, n = new.lineage, len(new.cells.original)
    filled = {name: own for name in names if (own := new.column(name).filled)}
    varying = [name for name, own in filled.items() if len(own.rows) >= NEGLIGIBLE * n]
    recoded = [name for name in names if name in old.names and has_no_new_value(new, old, name)]
    types = {name: old.lineage.types[name] for name in recoded if name in old.lineage.types}
    orders = {name: old.lineage.orders[name] for name in recoded if name in old.lineage.orders}
    sources = lineage.knowledge.sources | {name: [name] for name in varying}
    factors = _factors(new, [*names], [*sources]) if role == COMPUTED else {}
    lineage = replace(
        lineage,
        inputs=lineage.inputs | factors,
        types=lineage.types | types,
        orders=lineage.orders | orders,
        knowledge=replace(lineage.knowledge, sources=sources),
        added=lineage.added | dict.fromkeys(names, role),
        products=lineage.products | {name: factors[name] for name in varying if name in factors},
    )
    return _with_scales(Tables(new.cells, lineage), old, names)


def _with_scales(new: Tables, old: Tables, names: Collection[Hashable]) -> Tables:
    """Labels that old scales share, as after a melt, keep those scales' order and codes."""
    orders, labels = dict(new.lineage.orders), dict(new.cells.codebook.value_labels)
    book = old.cells.codebook
    for name in (name for name in names if is_labelled(new.column(name).original)):
        with contextlib.suppress(TypeError):  # cells that are lists have no labels
            seen = set(_pool(new, name).dropna().unique())
            alike = [k for k, own in old.lineage.orders.items() if len(seen) > 2 and seen <= {*own}]
            if len({tuple(old.lineage.orders[k]) for k in alike}) == 1:
                orders.setdefault(name, old.lineage.orders[alike[0]])
                codes = {tuple(map(book.codes(k).get, seen)) for k in alike}
                if len(codes) == 1 and alike[0] in book.value_labels:
                    labels[name] = book.value_labels[alike[0]]
    cells = replace(new.cells, codebook=replace(new.cells.codebook, value_labels=labels))
    return Tables(cells, replace(new.lineage, orders=orders))


def _pool(tables: Tables, name: Hashable) -> pd.Series:
    column = tables.column(name)
    return column.filled.pool if column.filled else column.original


def has_no_new_value(new: Tables, old: Tables, name: Hashable) -> bool:
    try:
        return bool(_pool(new, name).dropna().isin(_pool(old, name).dropna().unique()).all())
    except TypeError:
        return False


def _factors(
    tables: Tables, names: list[Hashable], imputed: list[Hashable]
) -> dict[Hashable, list[Hashable]]:
    names = [name for name in names if tables.column(name).original.dtype.kind in "iufb"]
    if not names or len(tables.names) < 2:
        return {}
    frame, rows, found = tables.cells.frame(0), tables.cells.positions(0), {}
    firsts = [*tables.names] if len(tables.names) * len(names) <= _MOST_SEARCHED else imputed
    names = [name for name in names if firsts is not imputed or name in imputed]
    for place, name in enumerate(names):
        others = frame.drop(columns=names[place:])
        with np.errstate(all="ignore"):
            found[name] = factors_of(frame[name], tables.imputed(name, rows), others, firsts)
    return {name: factors for name, factors in found.items() if factors}
