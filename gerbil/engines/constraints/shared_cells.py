"""Rules that rest on a cell which a whole cluster shares."""

import numpy as np

from gerbil.engines.constraints.family import Family
from gerbil.engines.constraints.redrawing import Redrawer
from gerbil.plan.clusters.sharing import shared

_ATTEMPTS = 8


def settle_shared(redrawer: Redrawer, family: Family) -> None:
    """Draw such cells in each cluster's row that is furthest from obeying, for all its rows."""
    plan, table = family.outputs.plan, redrawer.table
    for _ in range(_ATTEMPTS):
        if (broken := family.broken(table)) is None:
            return
        rows, block = broken
        if not (columns := [v for v in block if v.depth]):
            return
        misses = np.zeros(plan.n)
        own = {v.index: table[v.index][rows] for v in family.variables}
        misses[rows] = family.distances(own, rows).sum(axis=0) * np.any(
            [block[v] for v in columns], axis=0
        )
        worst = plan.clusters[max(v.depth for v in columns) - 1].rows(misses)
        chosen = np.isin(rows, worst[misses[worst] > 0])
        redrawer.within(family, rows[chosen], {v: mask[chosen] for v, mask in block.items()})
        for variable in columns:
            drawn = np.isin(variable.targets, rows[chosen & block[variable]])
            values = shared(
                plan, variable, np.where(drawn, table[variable.index][variable.targets], np.nan)
            )
            redrawer.put(variable, variable.targets[~np.isnan(values)], values[~np.isnan(values)])
