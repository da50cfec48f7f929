"""Random effects, which join one level to a level above."""

from collections.abc import Sequence

import numpy as np

from gerbil._ext.effects import Effects, SparseEffects
from gerbil._ext.gibbs import Step
from gerbil._ext.inputs import Prior
from gerbil.engines.latent.data.prior import LOADING_SCALE, default_prior, set_unit_scale
from gerbil.engines.latent.data.selection import MOST_PREDICTORS
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.interface import MOMENTS, Kernel, Stage
from gerbil.engines.latent.model.levels import joined
from gerbil.engines.latent.multilevel.nesting import make_nesting
from gerbil.plan import Plan

_WITHIN_CLUSTERS = ("covariance within clusters",) * 3


class RandomEffects(Stage):
    """Its step draws the effects, and then takes the upper level's kernel through an iteration."""

    name = "random effects"
    scans = 25

    def __init__(
        self,
        tables: Sequence[LatentTable],
        level: int,
        upper: int,
        above: "RandomEffects | None",
        sparse: bool,
    ) -> None:
        """`level` and `upper` are places in `tables`. `above` gives the upper level its effects."""
        self.level, self._place, self._sparse = level, upper, sparse
        self._lower, self._upper = lower, table = tables[level], tables[upper]
        self._columns = lower.level.columns_of(lower.level.effects[table.level.depth])
        outers = [table, above._upper] if above else [table]
        parents = [lower.level.parents(outer.level) for outer in outers]
        self._nesting = make_nesting(lower.blocks, lower.monitored, parents, int(self._columns[0]))
        owners, first = table.level.owners.tolist(), table.structure.q - lower.structure.q
        self.statistics = [(k, MOMENTS) for k in owners[:first]]
        self.statistics += [(k, _WITHIN_CLUSTERS) for k in owners[first:]]
        self.statistics += above.statistics if above else ()

    def adjust_priors(self, priors: list[Prior]) -> None:
        lower, upper = self._lower, self._upper
        below, above = priors[self.level], priors[self._place]
        assert lower.start is not None
        structure, p, q = lower.structure, lower.structure.p, lower.structure.q
        # Means and effects do not narrow the prior of the slopes within clusters.
        added = lower.level.added & (np.arange(p + q) < p)
        width = np.clip(
            (~added & ~structure.curves()).sum(), 4, MOST_PREDICTORS if self._sparse else None
        )
        predictors = lower.equations.predictors
        wider = default_prior(structure, predictors, lower.blocks.probit, lower.start, width)
        below.cauchy[:, ~added] = np.maximum(below.cauchy, wider.cauchy)[:, ~added]
        below.cauchy[np.arange(q), self._columns] = LOADING_SCALE

        is_effect = np.arange(upper.structure.q) >= upper.structure.q - q
        set_unit_scale(above, is_effect)
        # The clusters' incomplete columns bear on the rows through the effects alone. In a sparse
        # model so do all of theirs that were selected.
        through = (
            slice(1, None) if self._sparse else slice(upper.structure.p, upper.structure.d - q)
        )
        above.cauchy[is_effect, through] = (
            LOADING_SCALE * upper.equations.predictors[is_effect, through]
        )

    def step(self, kernels: Sequence[Kernel], state: None) -> Step:
        kind = SparseEffects if self._sparse else Effects
        return kind(kernels[self.level].rows, kernels[self._place].sampler, self._nesting)


def random_effects(plan: Plan, tables: Sequence[LatentTable], sparse: bool) -> list[RandomEffects]:
    """A stage for each level but the lowest."""
    places = {table.level.depth: place for place, table in enumerate(tables)}
    stages: list[RandomEffects] = []
    for lower, upper in reversed(list(joined(plan, [table.level for table in tables]))):
        level, place = places[lower.depth], places[upper.depth]
        above = next((stage for stage in stages if stage.level == place), None)
        stages.insert(0, RandomEffects(tables, level, place, above, sparse))
    return stages
