"""A variable's missing cells, in the form that the kernel reads."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from gerbil._ext.inputs import Decoding, DependentTerms
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.model.encodings import Encoding
from gerbil.engines.latent.model.encodings.base import FIRST_SEGMENT, FROZEN
from gerbil.engines.latent.model.encodings.empirical import Empirical
from gerbil.engines.latent.model.encodings.nested import Nested
from gerbil.engines.latent.model.encodings.power import Power
from gerbil.engines.latent.model.encodings.two_part import TwoPart
from gerbil.plan import Variable
from gerbil.plan.analysis.design import LINE, NONLINEAR, OUTCOME_TERM, Design

_BATCH = 256  # rows, whose terms and residuals stay in the cache
_TAIL_BREAKS = np.linspace(-8, 8, 801)  # latent values at which an empirical margin is tabulated


@dataclass
class MissingCells:
    """One variable's missing cells. They have a `decoding`, unless they are the outcome's."""

    variable: int
    dependents: DependentTerms
    target_slots: np.ndarray  # of the cells that are reported
    level: int = 0
    decoding: Decoding | None = None
    first_knots: np.ndarray = field(default_factory=lambda: np.zeros(0))  # where the chain starts
    levels: np.ndarray = field(default_factory=lambda: np.zeros(0))
    ends: tuple[float, float, float] = (0, 0, 0)  # a count's bounds, and its longest step


def latent_cells(
    tables: Sequence[LatentTable], design: Design, variable: Variable, values: np.ndarray
) -> MissingCells:
    """This freezes them in their level's codes, and puts their starting values in `values`."""
    table = tables[variable.depth]
    level, by_unit = table.level, table.plan.variables[variable.index]
    encoding = table.structure.encodings[variable.index]
    units = np.flatnonzero(np.isnan(by_unit.observed) | by_unit.complete)
    layout, columns = table.blocks.layout, table.structure.columns(by_unit)
    latent = columns - table.structure.p
    codes = layout.codes[layout.at(units, latent)]
    bounds = table.blocks.bounds[layout.offsets[latent, None] + codes]
    bounds = np.where(by_unit.complete, [-np.inf, np.inf], bounds.astype(float))
    z = table.blocks.z[layout.at(units, columns)].clip(bounds[..., 0], bounds[..., 1])
    table.blocks.z[layout.at(units, columns)] = z

    levels, amount = _parts(encoding)
    first_knots = amount.knots if isinstance(amount, Empirical) else np.zeros(0)
    given = table.fixed.knots if table.fixed else table.equations.fixed_knots
    knots = given.get(variable.index, first_knots)
    if table.codes is None:
        table.codes = layout.codes.astype(np.int32)
    table.codes[layout.at(units, latent)] = FROZEN
    if len(knots):
        table.codes[layout.at(units, latent[-1:])] = FIRST_SEGMENT + np.searchsorted(knots, z[-1:])

    rows = np.flatnonzero(np.isin(level.units, units))
    rows = rows[np.argsort(level.units[rows], kind="stable")]
    sizes = np.bincount(level.units[rows])[units]
    dependents = _dependents(tables[0], design, variable, rows, sizes)
    values[dependents.source, dependents.slots] = np.repeat(encoding.decode(z, knots), sizes)
    decoding = Decoding(
        int(latent[0]), layout.slots[units], np.ascontiguousarray(bounds), levels, *_amounts(amount)
    )
    slots = tables[0].blocks.layout.slots[variable.targets]
    return MissingCells(variable.index, dependents, slots, variable.depth, decoding, knots)


def outcome_cells(
    table: LatentTable, design: Design, variable: Variable, values: np.ndarray
) -> MissingCells:
    rows, support = variable.targets, variable.support
    dependents = _dependents(table, design, variable, rows, np.ones(len(rows), np.intp))
    allowed = support[(support >= variable.low) & (support <= variable.high)]
    known = variable.observed[np.isin(variable.observed, allowed)]
    starts = known if len(known) and not table.rows_apart else allowed[[len(allowed) // 2]]
    values[dependents.source, dependents.slots] = np.random.default_rng(0).choice(starts, len(rows))
    if variable.discrete:
        return MissingCells(variable.index, dependents, dependents.slots, levels=allowed)
    ends = max(variable.low, min(support[0], 0)), variable.high, np.ptp(support)
    return MissingCells(variable.index, dependents, dependents.slots, ends=ends)


def _parts(encoding: Encoding) -> tuple[np.ndarray, Encoding | None]:
    """The levels that its flags pick, with NaN for an amount; and that amount's encoding."""
    if isinstance(encoding, Nested):
        return encoding.levels, None
    if isinstance(encoding, TwoPart):
        return np.where(encoding.any_amount.levels == 1, np.nan, 0.0), encoding.amount
    return np.array([np.nan]), encoding


def _amounts(
    amount: Encoding | None,
) -> tuple[tuple[float, float, float, bool], np.ndarray, np.ndarray, np.ndarray]:
    """The last four fields of a `Decoding`."""
    none = np.zeros(0)
    if isinstance(amount, Power):
        return (amount.power, amount.centre, amount.scale, amount.whole), none, none, none
    if not isinstance(amount, Empirical):
        return (1, 0, 1, False), none, none, none
    edges = special.ndtri(np.cumsum(amount.counts)[:-1] / amount.counts.sum())
    breaks = np.union1d(edges, _TAIL_BREAKS)
    middles = np.r_[breaks[0] - 1, (breaks[1:] + breaks[:-1]) / 2, breaks[-1] + 1]
    values = amount.decode(middles[None], None)
    steps = np.r_[True, np.diff(values) != 0]
    return (1, 0, 1, False), amount.knots, breaks[steps[1:]], values[steps]


def _dependents(
    table: LatentTable, design: Design, variable: Variable, rows: np.ndarray, sizes: np.ndarray
) -> DependentTerms:
    structure = table.structure
    program, count = design.program, len(design.kinds)
    changed = [k for k in range(count) if variable.index in program.reads[k]]
    starts = np.r_[0, np.cumsum(sizes)].astype(np.intp)
    batches = np.unique(np.r_[np.searchsorted(starts, np.arange(0, len(rows), _BATCH)), len(sizes)])
    stated = (k for k in changed if design.kinds[k] in (LINE, NONLINEAR, OUTCOME_TERM))
    monitored = [] if variable.complete else list(stated)
    response = design.response_of(variable.index) or design.responses[-1]
    outcome = [k + 1 for k in response.outcome_terms]
    outcome += [*structure.columns(table.plan.variables[response.columns[-1]])]
    return DependentTerms(
        program.inputs.index(variable.index),
        program.only([*changed, design.output_of(response)]),
        np.array(changed, np.intp) + 1,
        starts,
        table.blocks.layout.slots[rows],
        batches.astype(np.intp),
        monitored[-1] + 1 if monitored else 0,
        int(outcome[0]) if outcome else 0,
    )
