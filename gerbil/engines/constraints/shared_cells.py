"""Rules that depend on a cell which a whole cluster shares."""

import numpy as np

from gerbil.engines.constraints.redrawing import Redrawer
from gerbil.engines.constraints.systems import System
from gerbil.plan.clusters.sharing import shared

_ATTEMPTS = 8  # since a value that suits one row of a cluster may break another


def redraw_shared(redrawer: Redrawer, system: System) -> None:
    """Draw such cells in each cluster's row that is furthest from obeying, for all its rows."""
    plan, table = system.outputs.plan, redrawer.table
    for _ in range(_ATTEMPTS):
        if (broken := system.broken(table)) is None:
            return
        rows, block = broken
        if not (columns := [v for v in block if v.depth]):
            return
        distances = np.zeros(plan.n)
        movable = np.any([block[v] for v in columns], axis=0)
        distances[rows] = system.distances(system.take(table, rows), rows).sum(axis=0) * movable
        worst = plan.clusters[max(v.depth for v in columns) - 1].rows(distances)
        chosen = np.isin(rows, worst[distances[worst] > 0])
        cells = {v: mask[chosen] for v, mask in block.items()}
        redrawer.draw_constrained(system, rows[chosen], cells)
        for variable in columns:
            drawn = np.isin(variable.targets, rows[chosen & block[variable]])
            values = np.where(drawn, table[variable.index][variable.targets], np.nan)
            values = shared(plan, variable, values)
            redrawer.put(variable, variable.targets[~np.isnan(values)], values[~np.isnan(values)])
