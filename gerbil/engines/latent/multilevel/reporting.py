"""What the clusters add to their rows, for the donors and the constraints."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.interface import Kernel, ParameterDraw, Stage
from gerbil.plan import CLUSTER_COLUMNS, EFFECTS, Plan, Table
from gerbil.plan.clusters.grouping import effect_units


class ClusterTerms(Stage):
    """It has no step."""

    name = "effects"

    def __init__(self, plan: Plan, table: LatentTable, owners: np.ndarray, columns: bool) -> None:
        """`owners` are the variables whose effects donors expect. Constraints need `columns`."""
        self._table, self._owners, self._has_columns = table, owners, columns
        self._rows = np.unique(effect_units(plan), return_index=True)[1]

    def draw(self, kernels: Sequence[Kernel], state: None) -> Table:
        table, p = self._table, self._table.structure.p
        added = np.flatnonzero(table.level.added[:p])
        columns = kernels[0].z[table.blocks.layout.at(self._rows, added)]
        drawn = {CLUSTER_COLUMNS: columns.T} if self._has_columns else {}
        if not len(self._owners):
            return drawn
        slopes = kernels[0].parameters().coefficients
        direct = slopes[:, added] @ columns
        total = linalg.solve_triangular(np.eye(len(slopes)) - slopes[:, p:], direct, lower=True).T
        effects = np.zeros((len(total), len(self._owners)), np.float32)
        for index in np.unique(self._owners):
            places, own = (
                np.flatnonzero(self._owners == index),
                total[:, table.level.owners == index],
            )
            effects[:, places[: own.shape[1]]] = own[:, : len(places)]
        return drawn | {EFFECTS: effects}

    def decoded(self, drawn: Table, values: Table, parameters: ParameterDraw) -> Table:
        if EFFECTS in drawn:
            parameters.stages[self.name] = drawn[EFFECTS]
        return values | drawn
