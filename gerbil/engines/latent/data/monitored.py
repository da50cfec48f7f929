"""The imputed cells whose statistics show whether the chains have converged."""

from collections.abc import Callable, Mapping

import numpy as np

from gerbil._ext.inputs import Monitored
from gerbil.engines.latent.data.knots import anchor_knots
from gerbil.engines.latent.data.layout import Blocks
from gerbil.engines.latent.data.start import Start
from gerbil.engines.latent.model.levels import Level
from gerbil.engines.latent.model.structure import Structure
from gerbil.plan import Plan, Variable

_FEWEST_MONITORED = 10  # cells; fewer give a statistic too few values


def monitored_cells(
    level: Level, blocks: Blocks, start: Start | None, anchors: Mapping[int, int]
) -> Monitored:
    """Each latent column's imputed cells, and the linked column that tells most about it."""
    structure = level.structure
    p, d = structure.p, structure.d
    partners = np.arange(p, d) - 1
    if start is not None:
        covariance = start.gram - np.outer(start.gram[0], start.gram[0]) / start.gram[0, 0]
        strength = np.abs(covariance[p:]) / np.sqrt(covariance.diagonal().clip(1e-9))
        # A random effect's or slope's sign is arbitrary, so no statistic may rest on one.
        slopes = [v.index for v in level.plan.variables if v.depth and v.dependent and v.complete]
        random = level.added | np.isin(structure.owners, slopes)
        linked = level.possible_predictors(False) & ~structure.curves() & ~random
        linked[random[p:]] = False
        linked[:, p:] |= linked[:, p:].T
        strength[:, 0] = 0
        strength[:, p:] *= np.sqrt(start.information)  # two rare items share too few rows
        partners = np.where(linked, strength, -1).argmax(axis=1)
    # Where an earlier probit has picked the level, a later one's sign is never reported, and the
    # data hardly identify it.
    earlier = np.array([k for e in structure.encodings.values() for k in range(e.width)], np.intp)
    cuts = np.where(earlier, np.nan, anchor_knots(blocks, anchors))
    places = monitored_places(level.plan, structure, blocks)
    return Monitored(*places, partners.astype(np.intp), earlier, cuts)


def monitored_places(
    plan: Plan, structure: Structure, blocks: Blocks
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's rise, so that a shard's lie together."""
    cells, starts = cell_places(plan, structure, blocks, _surely_asked)
    for column in np.split(cells, starts[1:-1]):
        column.sort()
    return cells, starts


def _surely_asked(plan: Plan, variable: Variable) -> np.ndarray:
    """A cell behind a missing gate may be blanked, and its draw can be a slow extrapolation."""
    if variable.condition is None:
        return variable.targets
    asked = np.nan_to_num(plan.evaluate(variable.condition, plan.table()))[variable.targets] != 0
    return variable.targets[asked] if asked.sum() >= _FEWEST_MONITORED else variable.targets


def cell_places(
    plan: Plan, structure: Structure, blocks: Blocks, rows: Callable[[Plan, Variable], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Some rows of each latent column as places in the flat z, and where each column's start."""
    cells, height = [], blocks.layout.height
    for index in structure.encodings:
        variable = plan.variables[index]
        block, place = np.divmod(blocks.layout.slots[rows(plan, variable)], height)
        cells += [(block * structure.d + k) * height + place for k in structure.columns(variable)]
    return np.concatenate(cells, dtype=np.intp), np.cumsum([0, *map(len, cells)], dtype=np.intp)
