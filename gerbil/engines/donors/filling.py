"""Donors for given rows: new ones, or those whose columns are mended."""

from collections.abc import Collection

import numpy as np

from gerbil.engines.donors.pool import DonorPool, Target
from gerbil.engines.donors.sweeper import (
    FilledRows,
    Sweeper,
    forgetting_sweeps,
    make_sweeper,
    simple_draws,
)
from gerbil.plan import Plan, Role, Table
from gerbil.plan.skips.evidence import Evidence

_SWEEPS = 5  # for new rows
_MENDING_SWEEPS = 2
_MOST_SWEEPS = 6  # of a column that donors alone impute, the one in order included


def donate(
    pool: DonorPool,
    old_draws: Table,
    new: Plan,
    rates: dict[str, float],
    rng: np.random.Generator,
    groups: int | None = None,
    bootstrap: bool = True,
) -> Table:
    """Draws for the targets of `new`, from models and donors of the pool's own rows alone."""
    sweeper = _sweeper(pool, old_draws, new, simple_draws(pool.plan, new, rng), rates, rng)
    sweeper.groups, sweeper.bootstrap = groups, bootstrap
    sweeper.respect_children()
    imputed = [v for v in new.sequence if v.role == Role.IMPUTED]
    targets = pool.prepare([pool.plan.variables[v.index] for v in imputed])
    for number in range(_SWEEPS if len(targets) > 1 else 1):
        sweeper.sweep(targets, in_order=number == 0)
    return sweeper.recipients.draws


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

    Columns with no draws are first filled in order, and then swept until little of that is left.
    """
    wanted = [
        v for v in pool.imputed if v.index in columns and len(plan.variables[v.index].targets)
    ]
    targets = pool.prepare(wanted, mending=True)
    fresh = [t for t in targets if t.terms.variable.index not in draws]
    start = draws | simple_draws(pool.plan, plan, rng, {t.terms.variable.index for t in fresh})
    sweeper = _sweeper(pool, start if old_draws is None else old_draws, plan, start, rates, rng)
    if fresh:
        sweeper.respect_children()
        sweeper.sweep(fresh, in_order=True)

    def needed(target: Target) -> int:
        variable = target.terms.variable
        own = min(forgetting_sweeps(variable.missing_share), _MOST_SWEEPS) - 1
        if variable.index not in draws:
            return own
        return max(own, _MENDING_SWEEPS) if target.local and len(targets) > 1 else _MENDING_SWEEPS

    counts = list(map(needed, targets))
    if len(targets) == 1 and not sweeper.evidence.gates:  # no sweep then depends on the last
        counts = [0 if fresh else 1]
    for left in range(max(counts, default=_MENDING_SWEEPS), 0, -1):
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
    filled = FilledRows(pool, pool.plan, old_draws)
    recipients = filled if new is pool.plan else FilledRows(pool, new, draws)
    return make_sweeper(filled, recipients, Evidence(new, rates), rng)
