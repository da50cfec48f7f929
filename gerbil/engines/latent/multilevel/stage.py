"""Random effects, which join one level to the level above."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from gerbil._ext.effects import Effects
from gerbil._ext.gibbs import Step
from gerbil._ext.inputs import Prior
from gerbil.engines.latent.data.prior import default_prior, set_unit_scale
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.interface import MOMENTS, Kernel, ParameterDraw, Stage
from gerbil.engines.latent.multilevel.nesting import make_nesting
from gerbil.plan import EFFECTS, Table

_LOADING_SCALE = 0.7  # of the Cauchy prior of a column's slope on its effect, which is their sd
_WITHIN_CLUSTERS = ("covariance within clusters",) * 3


class RandomEffects(Stage):
    """Its step draws the effects, and then takes the upper level's kernel through an iteration."""

    name = "effects"
    scans = 25

    def __init__(
        self,
        tables: Sequence[LatentTable],
        level: int,
        above: "RandomEffects | None",
        effect_owners: np.ndarray,
    ) -> None:
        """`effect_owners` are the variables of the effects that the donors expect."""
        self.level, self._effect_owners = level, effect_owners
        self._lower, self._upper = lower, upper = tables[level], tables[level + 1]
        parents = [t.level.parents for t in tables[level:] if t.level.parents is not None]
        self._nesting = make_nesting(lower.blocks, lower.monitored, parents)
        owners, first = upper.level.owners.tolist(), upper.structure.q - lower.structure.q
        self.statistics = [(k, MOMENTS) for k in owners[:first]]
        self.statistics += [(k, _WITHIN_CLUSTERS) for k in owners[first:]]
        self.statistics += above.statistics if above else ()

    def adjust_priors(self, priors: list[Prior]) -> None:
        lower, upper = self._lower, self._upper
        below, above = priors[self.level], priors[self.level + 1]
        assert lower.start is not None
        structure, p, q = lower.structure, lower.structure.p, lower.structure.q
        # Means and effects do not narrow the prior of the slopes within clusters.
        added = lower.level.added & (np.arange(p + q) < p)
        width = max((~added & ~structure.curves()).sum(), 4)
        predictors = lower.equations.predictors
        wider = default_prior(structure, predictors, lower.blocks.probit, lower.start, width)
        below.cauchy[:, ~added] = np.maximum(below.cauchy, wider.cauchy)[:, ~added]
        below.cauchy[np.arange(q), p - q + np.arange(q)] = _LOADING_SCALE

        is_effect = np.arange(upper.structure.q) >= upper.structure.q - q
        set_unit_scale(above, is_effect)
        # The clusters' incomplete columns bear on the rows through the effects alone.
        incomplete = slice(upper.structure.p, upper.structure.d - q)
        above.cauchy[is_effect, incomplete] = (
            _LOADING_SCALE * upper.equations.predictors[is_effect, incomplete]
        )

    def step(self, kernels: Sequence[Kernel], state: None) -> Step:
        return Effects(kernels[self.level].rows, kernels[self.level + 1].sampler, self._nesting)

    def draw(self, kernels: Sequence[Kernel], state: None) -> np.ndarray | None:
        """[cluster, effect]: what its means and effects add to each latent column of its rows."""
        table, kernel = self._lower, kernels[self.level]
        if table.level.depth:
            return None
        slopes, p, layout = kernel.parameters().coefficients, table.structure.p, table.blocks.layout
        rows = np.zeros(self._upper.plan.n, np.intp)
        rows[self._nesting.clusters.reshape(-1)[layout.slots]] = np.arange(table.plan.n)
        added = np.flatnonzero(table.level.added[:p])
        direct = slopes[:, added] @ kernel.z[layout.at(rows, added)]
        total = linalg.solve_triangular(np.eye(len(slopes)) - slopes[:, p:], direct, lower=True).T
        effects = np.zeros((len(total), len(self._effect_owners)), np.float32)
        for index in np.unique(self._effect_owners):
            places = np.flatnonzero(self._effect_owners == index)
            columns = total[:, table.level.owners == index]
            effects[:, places[: columns.shape[1]]] = columns[:, : len(places)]
        return effects

    def decoded(self, drawn: np.ndarray | None, values: Table, parameters: ParameterDraw) -> Table:
        if drawn is None:
            return values
        parameters.stages[self.name] = drawn
        return values | {EFFECTS: drawn}
