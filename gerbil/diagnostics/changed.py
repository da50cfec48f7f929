"""For plots of imputations that have no plan of their own: each column, as its values show it."""

import numpy as np

from gerbil.plan import Plan, Role, Variable
from gerbil.plan.codecs import codec_for
from gerbil.plan.columns.kinds import infer_kind
from gerbil.run.cells import ImputedCells
from gerbil.run.lineage import Lineage
from gerbil.spec import Spec


def plan_from_cells(cells: ImputedCells, lineage: Lineage) -> Plan:
    variables = (_variable(cells, k, lineage) for k in range(cells.original.shape[1]))
    return Plan(cells.original, Spec(), cells.codebook, tuple(variables))


def _variable(cells: ImputedCells, index: int, lineage: Lineage) -> Variable:
    name, n, filled = cells.original.columns[index], len(cells.original), cells.filled.get(index)
    pool = filled.pool if filled else cells.original.iloc[:, index]
    codec = codec_for(pool.rename(name), lineage.orders.get(name))
    every = codec.encode(pool) if codec else np.where(pool.isna(), np.nan, 0.0)
    drawn = np.zeros(n, bool)
    if filled:
        drawn[filled.rows] = ~np.isnan(every[n:].reshape(cells.m, -1)).all(axis=0)
    values = np.where(drawn, np.nan, every[:n])
    variable = Variable(name, index, codec, values, np.flatnonzero(drawn))
    support, counts = np.unique(every[np.isfinite(every)], return_counts=True)
    variable = variable.changed(support=support, ineligible=np.isnan(values) & ~drawn)
    if codec is None or len(support) < 2:
        return variable
    variable = variable.changed(whole=bool((support % 1 == 0).all()))
    is_coded = name in lineage.types and len(support) > 2
    kind = "categorical" if is_coded else infer_kind(variable, counts)[0]
    role = Role.CARRIED if not kind else Role.IMPUTED if drawn.any() else Role.PREDICTOR
    return variable.changed(kind=kind, role=role)
