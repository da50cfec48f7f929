"""What is known of the columns that an operation has computed."""

from collections.abc import Collection, Hashable
from dataclasses import replace

import numpy as np

from gerbil.run.changing.products import factors_of
from gerbil.run.changing.tables import Tables
from gerbil.run.congeniality import NEGLIGIBLE
from gerbil.run.lineage import COMPUTED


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
    lineage = replace(
        lineage,
        types=lineage.types | types,
        orders=lineage.orders | orders,
        knowledge=replace(lineage.knowledge, sources=sources),
        added=lineage.added | dict.fromkeys(names, role),
        products=lineage.products | (_products(new, varying) if role == COMPUTED else {}),
    )
    return Tables(new.cells, lineage)


def has_no_new_value(new: Tables, old: Tables, name: Hashable) -> bool:
    before, after = (own.column(name) for own in (old, new))
    pools = [own.filled.pool if own.filled else own.original for own in (before, after)]
    try:
        return bool(pools[1].dropna().isin(pools[0].dropna().unique()).all())
    except TypeError:
        return False


def _products(tables: Tables, names: list[Hashable]) -> dict[Hashable, list[Hashable]]:
    if not names:
        return {}
    frame, rows, found = tables.cells.frame(0), tables.cells.positions(0), {}
    imputed = [*tables.lineage.knowledge.sources, *names]
    for place, name in enumerate(names):
        others = frame.drop(columns=names[place:])
        with np.errstate(all="ignore"):
            found[name] = factors_of(frame[name], tables.imputed(name, rows), others, imputed)
    return {name: factors for name, factors in found.items() if factors}
