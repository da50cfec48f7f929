"""Donors for given rows: new ones, or those whose columns are mended."""

from collections.abc import Collection

import numpy as np

from gerbil.engines.donors.pool import DonorPool, Target
from gerbil.engines.donors.sweeper import (
    FilledRows,
    Sweeper,
    burn_in_sweeps,
    make_sweeper,
    simple_draws,
)
from gerbil.plan import Plan, Role, Table
from gerbil.plan.rows.other_rows import taken
from gerbil.plan.skips.evidence import Evidence

_SWEEPS = 5  # for new rows, which start from any donor
MENDING_SWEEPS = 2  # few, since they start from the latent model's draws
_MOST_SWEEPS = 6  # bounds the cost of a column that donors alone impute, the one in order included


def donate(
    pool: DonorPool,
    old_draws: Table,
    new: Plan,
    rates: dict[str, float],
    rng: np.random.Generator,
    groups: int | None = None,
    bootstrap: bool = True,
    wanted: Collection[int] | None = None,
) -> Table:
    """Draws for the targets of `new`, from models and donors of the pool's own rows alone.

    If only some columns are `wanted`, the later sweeps are of those and their predictors.
    """
    sweeper = _sweeper(pool, old_draws, new, simple_draws(pool.plan, new, rng), rates, rng)
    sweeper.groups, sweeper.bootstrap = groups, bootstrap
    sweeper.respect_children()
    imputed = [v for v in new.sequence if v.role == Role.IMPUTED]
    targets = pool.prepare([pool.plan.variables[v.index] for v in imputed])
    sweeper.sweep(targets, in_order=True)
    if wanted is not None:
        read = (pool.owners[t.predictors] for t in targets if t.terms.variable.index in wanted)
        near = {*wanted, *np.concatenate([[], *read]).tolist()}
        targets = [target for target in targets if target.terms.variable.index in near]
    for _ in range(_SWEEPS - 1 if len(imputed) > 1 else 0):
        sweeper.sweep(targets)
    return sweeper.recipients.draws


def donate_some(
    pool: DonorPool,
    old_draws: Table,
    new: Plan,
    columns: Collection[int],
    rates: dict[str, float],
    rng: np.random.Generator,
) -> Table:
    """As `donate`, for some columns. Only the rows that lack one of them are filled."""
    if new.clusters:  # whose rows share cells
        return donate(pool, old_draws, new, rates, rng)
    rows = np.unique(np.concatenate([v.targets for v in new.at(columns)]))
    donated = donate(pool, old_draws, taken(new, rows), rates, rng, wanted=columns)
    return {index: donated[index] for index in columns}


def mend(
    pool: DonorPool,
    plan: Plan,
    draws: Table,
    columns: Collection[int],
    rates: dict[str, float],
    rng: np.random.Generator,
    old_draws: Table | None = None,
) -> Table:
    """Fill some columns of a plan again. For rows other than the pool's, give its `old_draws`.

    Columns with no draws are first training in order, and then swept for their burn-in.
    """
    chosen = (v for v in pool.imputed if v.index in columns)
    wanted = [v for v in chosen if len(plan.variables[v.index].targets)]
    targets = pool.prepare(wanted, mending=True)
    fresh = [t for t in targets if t.terms.variable.index not in draws]
    start = draws | simple_draws(pool.plan, plan, rng, {t.terms.variable.index for t in fresh})
    sweeper = _sweeper(pool, start if old_draws is None else old_draws, plan, start, rates, rng)
    sweeper.model_draws = draws
    if fresh:
        sweeper.respect_children()
        sweeper.sweep(fresh, in_order=True)

    def needed(target: Target) -> int:
        variable = target.terms.variable
        burn_in = min(burn_in_sweeps(variable.missing_share), _MOST_SWEEPS) - 1
        if variable.index not in draws:
            return burn_in
        return max(burn_in if target.nonlinearity and len(targets) > 1 else 0, MENDING_SWEEPS)

    counts = list(map(needed, targets))
    if len(targets) == 1 and not sweeper.evidence.gates:  # no sweep then depends on the last
        counts = [0 if fresh else 1]
    for left in range(max(counts, default=MENDING_SWEEPS), 0, -1):
        sweeper.sweep([t for t, count in zip(targets, counts, strict=True) if count >= left])
    return sweeper.recipients.draws


def _sweeper(
    pool: DonorPool,
    old_draws: Table,
    new: Plan,
    draws: Table,
    rates: dict[str, float],
    rng: np.random.Generator,
) -> Sweeper:
    training = FilledRows(pool, pool.plan, old_draws)
    recipients = training if new is pool.plan else FilledRows(pool, new, draws)
    return make_sweeper(training, recipients, Evidence(new, rates, new is not pool.plan), rng)
