"""From a chain's draw to the table's values."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.interface import LatentDraw, ParameterDraw
from gerbil.engines.latent.model.structure import Parameters
from gerbil.engines.latent.posterior import Posterior
from gerbil.engines.latent.running.chain import Draw
from gerbil.engines.latent.running.gates import GateSampler, agreeing_across_levels
from gerbil.plan import Plan, Table
from gerbil.plan.completion import filled_table


@dataclass
class Imputation:
    """Before it is mended and completed."""

    values: Table  # of each variable's targets
    parameters: ParameterDraw


def decode(
    posterior: Posterior, draw: Draw, rng: np.random.Generator, only: Collection[int] | None = None
) -> Imputation:
    """From the highest level down, since a cluster's gate may decide what its rows are asked.

    To save time it may leave out the variables that are not among `only`.
    """
    only = None if posterior.model.trial or len(posterior.tables) > 1 else only
    plan, values, parameters, shifts = posterior.plan, Table(), ParameterDraw([]), Table()
    stages = list(zip(posterior.stages, draw.stages, strict=True))
    staged = {k: cells for stage, drawn in stages for k, cells in stage.cells(drawn).items()}
    for stage, drawn in stages:
        shifts |= stage.shifts(drawn, draw.levels[0].parameters, staged)
    for table, latent in zip(posterior.tables[::-1], draw.levels[::-1], strict=True):
        by_unit, level_parameters = _decode_level(
            table, latent, _outer_gates(plan, table, values), shifts, rng, only
        )
        values |= {k: _by_row(plan, table, k, cells) for k, cells in by_unit.items() if len(cells)}
        parameters.levels.insert(0, level_parameters)
    for stage, drawn in stages:
        values = stage.decoded(drawn, values, parameters, rng)
    return Imputation(agreeing_across_levels(plan, values, rng), parameters)


def _outer_gates(plan: Plan, table: LatentTable, values: Table) -> Table:
    """The values, in this level's targets, of the gates that the levels above have drawn."""
    level = table.level
    if not (outer := [v for v in table.evidence.inputs if v.depth > level.depth]):
        return {}
    rows, filled = np.zeros(level.plan.n, np.intp), filled_table(plan, values)
    rows[level.units] = np.arange(plan.n)
    return {v.index: filled[v.index][rows[v.targets]] for v in outer}


def _by_row(plan: Plan, table: LatentTable, index: int, cells: np.ndarray) -> np.ndarray:
    if not table.level.depth:
        return cells
    variable = table.plan.variables[index]
    by_unit = variable.values.copy()
    by_unit[variable.targets] = cells
    return by_unit[table.level.units[plan.variables[index].targets]]


def _decode_level(
    table: LatentTable,
    draw: LatentDraw,
    given: Table,
    shifts: Table,
    rng: np.random.Generator,
    only: Collection[int] | None,
) -> tuple[Table, Parameters]:
    """Each variable's targets; and the parameters, with the chances of blank children."""
    plan, structure, evidence = table.plan, table.structure, table.evidence
    latent, starts = {}, table.reported[1]
    wanted = structure.encodings if only is None else {*only, *(v.index for v in evidence.inputs)}
    for index, encoding in (pair for pair in structure.encodings.items() if pair[0] in wanted):
        first = structure.columns(plan.variables[index])[0] - structure.p
        cells = draw.cells[starts[first] : starts[first + encoding.width]]
        latent[index] = cells.reshape(encoding.width, -1)

    def values() -> Table:
        moved = latent | {k: latent[k] + shifts[k] for k in latent.keys() & shifts.keys()}
        knots = draw.parameters.knots
        return {k: structure.encodings[k].decode(z, knots.get(k)) for k, z in moved.items()}

    if not evidence.gates:
        return values(), draw.parameters
    layout = table.blocks.layout
    sampler = GateSampler(evidence, structure, draw.parameters, layout, draw.bounds, rng)
    z, rates = sampler.condition(draw.gate_rows, filled_table(plan, values() | given))
    for index, cells in latent.items():
        variable = plan.variables[index]
        _, targets, places = np.intersect1d(variable.targets, evidence.rows, True, True)
        latent[index] = cells = cells.astype(float)
        cells[:, targets] = z[np.ix_(structure.columns(variable), places)]
    return values(), replace(draw.parameters, blank_rates=rates)
