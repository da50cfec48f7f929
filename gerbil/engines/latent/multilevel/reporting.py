"""What the clusters add to their rows, for the donors and the constraints."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.interface import Kernel, ParameterDraw, Stage
from gerbil.engines.latent.multilevel.shares import draw_shares
from gerbil.plan import CLUSTER_COLUMNS, EFFECTS, Plan, Table
from gerbil.plan.clusters.grouping import effect_owners, effect_units


class ClusterTerms(Stage):
    """It has no step."""

    name = "effects"

    def __init__(self, source: Plan, plan: Plan, table: LatentTable, columns: bool) -> None:
        """The model is of the `source` rows. Constraints need its `columns` themselves."""
        self._source, self._plan, self._table, self._has_columns = source, plan, table, columns
        self._owners = np.zeros(0, np.intp) if source.spec.trial else effect_owners(source)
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

    def decoded(
        self, drawn: Table, values: Table, parameters: ParameterDraw, rng: np.random.Generator
    ) -> Table:
        if EFFECTS in drawn:
            effects, clusters = drawn[EFFECTS].copy(), self._plan.clusters[0].codes[self._rows]
            for index in set(self._owners.tolist()) & self._table.structure.bases.keys():
                shares = draw_shares(self._source, self._plan, index, rng)
                effects[:, self._owners == index] = shares[clusters]
            parameters.stages[self.name] = effects
            drawn = drawn | {EFFECTS: effects}
        return values | drawn
