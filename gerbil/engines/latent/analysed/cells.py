"""A variable's missing cells, in the form that the kernel reads."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from gerbil._ext.inputs import Decoding, Reach
from gerbil.engines.latent.analysed.core import Core
from gerbil.engines.latent.analysis_parts import Moving
from gerbil.engines.latent.encodings import Encoding
from gerbil.engines.latent.encodings.base import FIRST_SEGMENT, FROZEN
from gerbil.engines.latent.encodings.empirical import Empirical
from gerbil.engines.latent.encodings.nested import Nested
from gerbil.engines.latent.encodings.power import Power
from gerbil.engines.latent.encodings.two_part import TwoPart
from gerbil.engines.latent.model import Model
from gerbil.engines.latent.tiers import Tier
from gerbil.plan import Variable
from gerbil.plan.analysis.design import LINE, NONLINEAR, OUTCOME_TERM

_BATCH = 256  # rows
_TAIL_BREAKS = np.linspace(-8, 8, 801)


def latent_cells(
    models: Sequence[Model],
    tiers: Sequence[Tier],
    core: Core,
    variable: Variable,
    values: np.ndarray,
) -> Moving:
    """This freezes them in their tier's codes, and puts their starting values in `values`."""
    model, tier = models[variable.depth], tiers[variable.depth]
    own, encoding = tier.plan.variables[variable.index], tier.structure.encodings[variable.index]
    units = np.flatnonzero(np.isnan(own.observed) | own.complete)
    layout, columns = model.blocks.layout, model.structure.columns(own)
    latent = columns - model.structure.p
    bounds = model.blocks.bounds[
        layout.offsets[latent, None] + layout.codes[layout.at(units, latent)]
    ]
    bounds = np.where(own.complete, [-np.inf, np.inf], bounds.astype(float))
    z = model.blocks.z[layout.at(units, columns)].clip(bounds[..., 0], bounds[..., 1])
    model.blocks.z[layout.at(units, columns)] = z

    levels, amount = _parts(encoding)
    first_knots = amount.knots if isinstance(amount, Empirical) else np.zeros(0)
    knots = model.fixed.knots.get(variable.index, first_knots) if model.fixed else first_knots
    if model.codes is None:
        model.codes = layout.codes.astype(np.int32)
    model.codes[layout.at(units, latent)] = FROZEN
    if len(knots):
        model.codes[layout.at(units, latent[-1:])] = FIRST_SEGMENT + np.searchsorted(knots, z[-1:])

    rows = np.flatnonzero(np.isin(tier.units, units))
    rows = rows[np.argsort(tier.units[rows], kind="stable")]
    sizes = np.bincount(tier.units[rows])[units]
    reach = _reach(models[0], core, variable, rows, sizes)
    values[reach.source, reach.slots] = np.repeat(encoding.decode(z, knots), sizes)
    decoding = Decoding(
        int(latent[0]),
        layout.slots[units],
        np.ascontiguousarray(bounds),
        levels,
        *_amounts(amount),
    )
    slots = models[0].blocks.layout.slots[variable.targets]
    return Moving(variable.index, reach, slots, variable.depth, decoding, knots)


def outcome_cells(model: Model, core: Core, variable: Variable, values: np.ndarray) -> Moving:
    rows, support = variable.targets, variable.support
    reach = _reach(model, core, variable, rows, np.ones(len(rows), np.intp))
    allowed = support[(support >= variable.low) & (support <= variable.high)]
    known = variable.observed[np.isin(variable.observed, allowed)]
    values[reach.source, reach.slots] = np.random.default_rng(0).choice(
        known if len(known) else allowed, len(rows)
    )
    if variable.discrete:
        return Moving(variable.index, reach, reach.slots, levels=allowed)
    return Moving(
        variable.index,
        reach,
        reach.slots,
        ends=(max(variable.low, min(support[0], 0)), variable.high, np.ptp(support)),
    )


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


def _reach(
    model: Model, core: Core, variable: Variable, rows: np.ndarray, sizes: np.ndarray
) -> Reach:
    design, structure = core.design, model.structure
    program, count = design.program, len(design.kinds)
    own = [k for k in range(count) if variable.index in program.reads[k]]
    starts = np.r_[0, np.cumsum(sizes)].astype(np.intp)
    batches = np.unique(np.r_[np.searchsorted(starts, np.arange(0, len(rows), _BATCH)), len(sizes)])
    monitored = [
        k
        for k in own
        if design.kinds[k] in (LINE, NONLINEAR, OUTCOME_TERM) and not variable.complete
    ]
    outcome = [
        *(k + 1 for k in design.places(OUTCOME_TERM)),
        *structure.columns(model.plan.variables[design.outcome_columns[0]]),
    ]
    return Reach(
        program.inputs.index(variable.index),
        program.only([*own, count]),
        np.array(own, np.intp) + 1,
        starts,
        model.blocks.layout.slots[rows],
        batches.astype(np.intp),
        monitored[-1] + 1 if monitored else 0,
        int(outcome[0]) if outcome else 0,
    )
