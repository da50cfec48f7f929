"""The cyclic hot deck: sweep over a table's incomplete columns until it has converged."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gerbil.engines.donors.pool import DonorPool, Target
from gerbil.engines.donors.sweeper import FilledRows, burn_in_sweeps, make_sweeper, simple_draws
from gerbil.plan import Table
from gerbil.plan.completion import complete
from gerbil.plan.skips.evidence import Evidence

_PRINTED_SWEEPS = 10  # the cap under `as_printed`
_MOST_SWEEPS, _FEWEST_SWEEPS = 200, 3  # the burn-in has no bound as the missing share nears 1
_GATE_RATE = 0.7  # a gate's least rate of convergence, since its children's blank rate is redrawn


@dataclass
class Cycle:
    """The sweeps of one imputation, and when they stop."""

    pool: DonorPool
    targets: list[Target]
    evidence: Evidence
    groups: int | None
    bootstrap: bool
    max_sweeps: int | None

    @property
    def cap(self) -> int:
        return self.max_sweeps or (_PRINTED_SWEEPS if self.pool.as_printed else _MOST_SWEEPS)

    def needed(self) -> np.ndarray:
        """Each target's burn-in. Its rate of convergence is about its share of missing cells."""
        if self.pool.as_printed:
            return np.full(len(self.targets), 2)
        needed = []
        for target in self.targets:
            variable = target.terms.variable
            rate = 0.0 if len(self.targets) == 1 else variable.missing_share
            rate = max(rate, _GATE_RATE * (variable in self.evidence.gates))
            sweeps = burn_in_sweeps(rate)
            needed.append(min(max(sweeps, _FEWEST_SWEEPS if rate else 1), _MOST_SWEEPS // 2))
        return np.array(needed)

    def rising(self, rsquared: np.ndarray) -> np.ndarray:
        """Which targets' last R-squared tops all their earlier ones."""
        if len(rsquared) == 1:
            return np.zeros(len(self.targets), bool)
        last, best = rsquared[-1].clip(0, 1), rsquared[:-1].max(axis=0)
        if self.pool.as_printed:
            return (last > best + 1e-9) & [t.contrasts.shape[1] == 1 for t in self.targets]
        # Of many targets, some R-squared is a new maximum by chance, so allow for noise.
        n = np.array([len(target.donors) for target in self.targets])
        return last > best + 8 * (1 - last) * np.sqrt(last / n) + 0.005


@dataclass
class CycleResult:
    cells: Table
    rsquared: np.ndarray  # [sweep, target]
    most_used: dict[int, int]
    rates: dict[str, float]


def impute_once(cycle: Cycle, task: tuple[int, np.random.SeedSequence]) -> CycleResult:
    rng, plan = np.random.default_rng(task[1]), cycle.pool.plan
    filled = FilledRows(cycle.pool, plan, simple_draws(plan, plan, rng))
    sweeper = make_sweeper(filled, filled, cycle.evidence, rng, cycle.groups, cycle.bootstrap)
    sweeper.respect_children()
    if not cycle.pool.as_printed and len(cycle.targets) > 1:
        sweeper.sweep(cycle.targets, in_order=True)
    rsquared: list[list[float]] = []
    needed = cycle.needed().max()
    while len(rsquared) < cycle.cap:
        rsquared.append(sweeper.sweep(cycle.targets))
        if len(rsquared) >= needed and not cycle.rising(np.array(rsquared)).any():
            break
    rates = cycle.evidence.named(sweeper.rates) if cycle.evidence.gates else {}
    return CycleResult(complete(plan, filled.draws), np.array(rsquared), sweeper.most_used, rates)


def convergence(cycle: Cycle, results: list[CycleResult]) -> pd.DataFrame:
    rising = np.any([cycle.rising(result.rsquared) for result in results], axis=0)
    names = [target.terms.variable.name for target in cycle.targets]
    rsquared = np.mean([result.rsquared[-1] for result in results], axis=0)
    sweeps = max(len(result.rsquared) for result in results)
    converged = ~rising & (cycle.needed() <= cycle.cap)
    index = pd.Index(names, name="column", tupleize_cols=False)
    return pd.DataFrame({"rsquared": rsquared, "sweeps": sweeps, "converged": converged}, index)


def traces(targets: list[Target], results: list[CycleResult]) -> dict[int, np.ndarray]:
    shortest = min(len(result.rsquared) for result in results)
    traces = np.array([result.rsquared[:shortest] for result in results], np.float32)
    return {target.terms.variable.index: traces[:, :, k] for k, target in enumerate(targets)}
