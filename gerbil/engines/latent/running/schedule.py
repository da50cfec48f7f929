"""How long the chains run, and under which kernel. Nothing here changes the model."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.compute.runner import Runner
from gerbil.engines.latent.data.selection import MOST_PREDICTORS
from gerbil.engines.latent.interface import ChainState
from gerbil.engines.latent.posterior import Posterior
from gerbil.engines.latent.running.chain import Draw
from gerbil.engines.latent.running.convergence import Diagnosis
from gerbil.engines.latent.running.rounds import Rounds
from gerbil.engines.latent.running.spacing import LEAST_GROWTH, spaced, spread_out, worth_holding
from gerbil.engines.latent.running.traces import Traces
from gerbil.errors import ConvergenceWarning, listed, warn
from gerbil.plan import Plan, Table

_LARGE = 100_000  # latent cells, past which an iteration is no longer almost free
_ESS_PER_IMPUTATION = 1.5  # leaves neighbouring imputations a correlation of about 0.05
LEAST_ESS = 40  # below which R-hat and the size itself are too noisy to trust
_LEAST_GAP = 5  # iterations between imputations, since over-relaxed draws alternate
PATIENCE = 4  # first rounds, which is about what the collapsed kernel would cost


@dataclass(frozen=True)
class Defaults:
    """Of a run's length. The first round is a burn-in and a window."""

    chains: int
    burn_in: int
    window: int
    good_rhat: float
    cap: int


# Vehtari and others (2021) ask for four chains. A large table has fewer, and Gelman's older limit.
SMALL, LARGE = Defaults(4, 70, 210, 1.05, 20_000), Defaults(2, 40, 120, 1.1, 3000)


def defaults_for(posterior: Posterior) -> Defaults:
    table = posterior.tables[0]
    rows = table.plan.n if table.start is None else max(table.plan.n, table.start.gram[0, 0])
    return LARGE if rows * table.structure.q >= _LARGE else SMALL


@dataclass(frozen=True)
class Effort:
    """How much to sample. What is None is left to the checks of convergence."""

    m: int
    chains: int | None = None
    burn_in: int | None = None
    spacing: int | None = None
    cap: int | None = None
    options: str = "Gibbs"  # the public class through which users raise the cap

    def chains_for(self, posterior: Posterior) -> int:
        return min(self.chains, self.m) if self.chains else defaults_for(posterior).chains

    def chains_held(self, posterior: Posterior, runner: Runner) -> int:
        """At once. A chain that has one round under a flat prior is dropped when that ends."""
        chains = self.chains_for(posterior)
        resumes = posterior.tables[0].equations.prior is not None or runner.checkpoint
        is_short = self.burn_in and chains == self.m and not resumes
        return min(chains, runner.n_jobs) if is_short else chains


@dataclass
class Sampled:
    draws: list[Draw]
    convergence: pd.DataFrame
    traces: Table  # each variable's slowest statistic, [chain, iteration]
    facts: dict[str, Any]
    restarted: set[int]  # mended variables whose draws are too slow to start the donors from


class _Stalled(Exception):
    """The collapsed kernel would be quicker than going on."""


def restartable(plan: Plan, variables: Collection[int]) -> set[int]:
    """Those that donors can impute from any start. Gates and censored cells need the sampler."""
    free = (v for v in plan.sequence if v.ranges is None and not v.dependent)
    return {v.index for v in free if v.index in variables} - {v.index for v in plan.gates()}


def sample(
    posterior: Posterior,
    effort: Effort,
    seed: np.random.SeedSequence,
    runner: Runner,
    origins: list[Any] | None = None,
) -> Sampled:
    """The chains start from the `origins`, if there are any, and otherwise from seeds."""
    first = _Schedule(posterior, effort, seed, runner, origins)
    try:
        return first.run()
    except _Stalled:
        spent, states = len(first.traces), first.rounds.origins
    for state in states:
        state.kernels[0] = replace(state.kernels[0], iteration=0, tuning={})
    sampled = _Schedule(posterior.collapsed(), effort, seed, runner, states).run()
    sampled.facts |= {"sampler": "collapsed", "dense iterations": spent}
    return sampled


class _Schedule:
    """Runs the chains in rounds, until the checks pass on all but their first quarter."""

    def __init__(
        self,
        posterior: Posterior,
        effort: Effort,
        seed: np.random.SeedSequence,
        runner: Runner,
        origins: list[ChainState] | None,
    ) -> None:
        self.posterior = posterior
        self.effort = effort
        self.runner = runner
        table = posterior.tables[0]
        self.defaults = defaults = defaults_for(posterior)
        self.large, self.first_round = defaults is LARGE, defaults.burn_in + defaults.window
        self.chains = effort.chains_for(posterior)
        seeds = seed.spawn(self.chains)
        self.rounds = Rounds(posterior, list(origins or seeds), seeds[0], runner)
        self.traces = Traces(posterior, self.chains, defaults.good_rhat)
        self.traces.ignored |= posterior.model.restarted
        self.each = math.ceil(effort.m / self.chains)
        self.may_collapse = posterior.is_dense and table.equations.prior is not None
        switched = not (posterior.is_dense or posterior.model.sparse)
        self.stage = "sampling" + " with the collapsed kernel" * switched

    def run(self) -> Sampled:
        return self._fixed(self.effort.burn_in) if self.effort.burn_in else self._automatic()

    def _automatic(self) -> Sampled:
        spacing, cap = self.effort.spacing, self.effort.cap or self.defaults.cap
        lead, window = self.defaults.burn_in, self.defaults.window
        least_ess = max(LEAST_ESS, _ESS_PER_IMPUTATION * self.effort.m)
        gap = spacing or max(_LEAST_GAP, math.ceil(window / self.each))
        if lead + gap * self.each > cap:
            lead, gap = cap // 4, spacing or max((cap - cap // 4) // self.each, 1)
            window = cap - lead
        lead += max(window - gap * self.each, 0)
        kept: dict[int, list[Draw]] = {}  # each chain's draw, by iteration
        times = spaced(lead, gap, self.each)
        first_total = times[-1]
        self.runner.progress.stage(self.stage)
        if self.large and self.runner.executor is None:
            self.rounds.begin()
        self.runner.progress.expect(self.chains * first_total, self.chains, certain=True)
        while True:
            kept |= self._round(times)
            total = len(self.traces)
            window = total - total // 4
            diagnosis = self._judge(window, least_ess, first_total)
            failing, shortfall = diagnosis.failing(least_ess), diagnosis.shortfall(least_ess)
            if not failing.any() or cap - total < self.each * (spacing or 1):
                break
            # The least effective size is too noisy a guide to risk a long round of a large run on.
            growth = 1.1 * least_ess / np.nanmin([*diagnosis.ess, np.inf]) - 1
            growth = np.clip(growth, LEAST_GROWTH, LEAST_GROWTH if self.large else 1)
            more = min(int(total * growth), cap - total)
            gap = spacing or max(more // self.each, 1)
            lead = max(more - gap * self.each, 0) if spacing else 0
            times = spaced(total + lead, gap, self.each)
            expected = min(max(times[-1], int(total * shortfall.max())), cap)
            slowest = f"slowest: {listed(self.traces.slowest(shortfall), 3)}"
            self.runner.progress.expect(self.chains * expected, self.chains, False, slowest)
            usable = [at for at in kept if at > (total + more) // 4 and not spacing] + times
            if self.large:
                usable = worth_holding(usable, self.each)
            kept = {at: kept[at] for at in usable if at <= total}
            times = usable[len(kept) :]
        times = spread_out(list(kept), self.each)
        gap = min(np.diff(times).tolist(), default=0)
        remedy = (
            f"Sampling stopped at its cap of {cap:,} iterations a chain. Raise it with "
            f"method=gerbil.{self.effort.options}(max_iterations=...), merge rare levels, or "
            "give those columns fewer predictors."
        )
        return self._result({at: kept[at] for at in times}, diagnosis, failing, gap, remedy)

    def _fixed(self, burn_in: int) -> Sampled:
        spacing = self.effort.spacing
        self.runner.progress.stage("burning in", self.chains * burn_in)
        draws = self._round([burn_in], last=self.each == 1 and not self.may_collapse)
        diagnosis = self._judge(burn_in // 2, 0, self.first_round)
        if self.each > 1:
            if spacing is None:
                slowest = self.chains * (burn_in // 2) / np.nanmin([*diagnosis.ess, np.inf])
                spacing = max(_LEAST_GAP, math.ceil(_ESS_PER_IMPUTATION * slowest))
            self.runner.progress.stage(self.stage, self.chains * spacing * (self.each - 1))
            draws |= self._round(spaced(burn_in, spacing, self.each - 1), last=True)
            diagnosis = self.traces.diagnose(len(self.traces) - burn_in + burn_in // 2)
        remedy = "Raise burn_in, or leave it out so that the run lasts until it converges."
        return self._result(draws, diagnosis, diagnosis.failing(0), spacing or 0, remedy)

    def _round(self, times: list[int], last: bool = False) -> dict[int, list[Draw]]:
        """Each chain's draw, by its iteration."""
        done = self.rounds.run(len(self.traces), times, last)
        self.traces.add(done.statistics)
        return {at: [draws[k] for draws in done.draws] for k, at in enumerate(times)}

    def _judge(self, window: int, least_ess: float, first_total: int) -> Diagnosis:
        """Diagnose, and act on statistics that would need too many times the first round."""
        diagnosis, total = self.traces.diagnose(window), len(self.traces)
        rounds = diagnosis.multiple_needed(least_ess) * total / first_total
        if total < self.first_round or rounds.max() <= PATIENCE:  # a short run shows no stall
            return diagnosis
        if self.may_collapse:
            # Its cost grows with the predictors. The rounds since the first are spent either way.
            predictors = self.posterior.tables[0].equations.predictors.sum(axis=1).mean()
            left = rounds.max() - max(total / first_total - 1, 0)
            if left > PATIENCE * max(predictors / MOST_PREDICTORS, 1):
                raise _Stalled
            return diagnosis
        slow = self.posterior.model.mended.keys() & self.traces.owners[rounds > PATIENCE / 2]
        self.traces.ignored |= restartable(self.posterior.plan, slow)
        return self.traces.diagnose(window)

    def _result(
        self,
        draws: dict[int, list[Draw]],
        diagnosis: Diagnosis,
        failing: np.ndarray,
        spacing: int,
        remedy: str,
    ) -> Sampled:
        table, traces = self.traces.summary(diagnosis, failing)
        if diagnosis.too_short:
            warn(f"The chains are too short to show convergence. {remedy}", ConvergenceWarning)
        elif failing.any():
            worst = table[~table["converged"]].sort_values("ess").index
            problem = f"The imputations of {listed(worst)} have not converged."
            warn(f"{problem} {remedy}", ConvergenceWarning)
        facts: dict[str, Any] = {"chains": self.chains, "iterations": len(self.traces)}
        facts |= {"burn_in": min(draws), "spacing": spacing}
        facts |= {"sampler": "collapsed"} if self.posterior.model.sparse else {}
        in_order = [draw for each in draws.values() for draw in each][: self.effort.m]
        return Sampled(in_order, table, traces, facts, self.traces.ignored)
