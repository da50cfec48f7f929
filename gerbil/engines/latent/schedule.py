"""How long the chains run."""

import bisect
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
import pandas as pd

from gerbil.compute.machine import release_memory
from gerbil.compute.runner import Runner
from gerbil.engines.latent import handover
from gerbil.engines.latent.chain import Draw
from gerbil.engines.latent.convergence import STATISTICS, Diagnosis, diagnose
from gerbil.engines.latent.model import Model
from gerbil.engines.latent.rounds import Rounds
from gerbil.errors import ConvergenceWarning, listed, warn
from gerbil.plan import Plan, Table

_LARGE = 100_000  # latent cells, past which an iteration is no longer almost free
_ESS_PER_IMPUTATION = 1.5  # leaves neighbouring imputations a correlation of about 0.05
_LEAST_ESS = 40
_LEAST_GAP = 5
_LEAST_GROWTH = 0.3  # of a run, in one more round
_PATIENCE = 4  # first rounds, which is about what the collapsed sampler would cost
ALL_COLUMNS, _AMONG_MATES = "(all columns)", "covariance within clusters"

_OF_TERMS = ("term's mean", "term's mean square", "term's product with the outcome")


class Stalled(Exception):
    """The chains mix too slowly to be worth going on with."""


class OnStall(Enum):
    WAIT = auto()
    GIVE_UP = auto()  # raise Stalled
    HAND_OVER = auto()  # leave the slow columns to donors, and go on with the rest


@dataclass
class Sampled:
    model: Model
    draws: list[Draw]
    convergence: pd.DataFrame
    traces: Table  # each variable's slowest statistic, [chain, iteration]
    iterations: int
    chains: int
    burn_in: int
    spacing: int
    handed_over: set[int]  # variables that have no usable draws


class Schedule:
    """Runs the chains in rounds, until the checks pass on all but their first quarter."""

    def __init__(
        self,
        plan: Plan,
        model: Model,
        m: int,
        chains: int | None,
        seed: np.random.SeedSequence,
        runner: Runner,
        on_stall: OnStall = OnStall.WAIT,
    ) -> None:
        self.plan, self.model, self.m = plan, model, m
        self.runner, self.on_stall = runner, on_stall
        self.handed_over = set(model.structure.handed_over(model.plan))
        self.large = model.plan.n * model.structure.q >= _LARGE
        self.chains = min(chains, m) if chains else 2 if self.large else 4
        self.rounds = Rounds(model, seed.spawn(self.chains), runner)
        self.traces = np.zeros((self.chains, 0, len(model.monitored), 3), np.float32)
        self.each = math.ceil(m / self.chains)
        self.first_round = (40, 120) if self.large else (70, 210)  # a lead, and a window

    def automatic(self, spacing: int | None, cap: int | None, options: str) -> Sampled:
        """`options` names the public class through which users raise the cap."""
        cap = cap or (3000 if self.large else 20_000)
        lead, window = self.first_round
        least_ess = max(_LEAST_ESS, _ESS_PER_IMPUTATION * self.m)
        gap = spacing or max(_LEAST_GAP, math.ceil(window / self.each))
        if lead + gap * self.each > cap:
            lead, gap = cap // 4, spacing or max((cap - cap // 4) // self.each, 1)
            window = cap - lead
        lead += max(window - gap * self.each, 0)
        kept: dict[int, list[Draw]] = {}  # each chain's draw, by iteration
        times = _spaced(lead, gap, self.each)
        first_total = times[-1]
        self.runner.progress.stage("sampling")
        if self.large and self.runner.executor is None:
            self.rounds.begin()
        self.runner.progress.expect(self.chains * first_total, self.chains, certain=True)
        while True:
            kept |= self._timed_round(times)
            total = self.traces.shape[1]
            window = total - total // 4
            diagnosis = self._judge(window, least_ess, first_total)
            failing, shortfall = diagnosis.failing(least_ess), diagnosis.shortfall(least_ess)
            if not failing.any() or cap - total < self.each * (spacing or 1):
                break
            # The least effective size is too noisy a guide to risk a long round of a large run on.
            growth = 1.1 * least_ess / np.nanmin(diagnosis.ess) - 1
            growth = np.clip(growth, _LEAST_GROWTH, _LEAST_GROWTH if self.large else 1)
            more = min(int(total * growth), cap - total)
            gap = spacing or max(more // self.each, 1)
            lead = max(more - gap * self.each, 0) if spacing else 0
            times = _spaced(total + lead, gap, self.each)
            expected = min(max(times[-1], int(total * shortfall.max())), cap)
            slowest = f"slowest: {listed(self._slowest(shortfall), 3)}"
            self.runner.progress.expect(self.chains * expected, self.chains, False, slowest)
            usable = [at for at in kept if at > (total + more) // 4 and not spacing] + times
            if self.large:
                usable = _worth_holding(usable, self.each)
            # Only the last round's rows are checked.
            kept = {
                at: [replace(draw, checked_rows=None) for draw in kept[at]]
                for at in usable
                if at <= total
            }
            times = usable[len(kept) :]
        times = spread_out(list(kept), self.each)
        draws = [draw for at in times for draw in kept[at]]
        gap = min(np.diff(times).tolist(), default=0)
        remedy = (
            f"Sampling stopped at its cap of {cap:,} iterations a chain. Raise it with "
            f"method=gerbil.{options}(max_iterations=...), merge rare levels, or give those "
            "columns fewer predictors."
        )
        return self._result(draws, diagnosis, failing, times[0], gap, remedy)

    def _timed_round(self, times: list[int]) -> dict[int, list[Draw]]:
        """Each chain's draw, by its iteration."""
        draws, chains = self._round(times), self.chains
        return {at: draws[k * chains :][:chains] for k, at in enumerate(times)}

    def fixed(self, burn_in: int, spacing: int | None) -> Sampled:
        self.runner.progress.stage("burning in", self.chains * burn_in)
        draws = self._round([burn_in], last=self.each == 1)
        diagnosis = self._judge(burn_in // 2, 0, sum(self.first_round))
        if self.each > 1:
            if spacing is None:
                slowest = self.chains * (burn_in // 2) / np.nanmin([*diagnosis.ess, np.inf])
                spacing = max(_LEAST_GAP, math.ceil(_ESS_PER_IMPUTATION * slowest))
            self.runner.progress.stage("sampling", self.chains * spacing * (self.each - 1))
            draws += self._round(_spaced(burn_in, spacing, self.each - 1), last=True)
            diagnosis = self._diagnose(self.traces.shape[1] - burn_in + burn_in // 2)
        remedy = "Raise burn_in, or leave it out so that the run lasts until it converges."
        return self._result(draws, diagnosis, diagnosis.failing(0), burn_in, spacing or 0, remedy)

    def _judge(self, window: int, least_ess: float, first_total: int) -> Diagnosis:
        """Diagnose, and act on statistics that would need too many times the first round."""
        diagnosis, total = self._diagnose(window), self.traces.shape[1]
        rounds = diagnosis.failing(least_ess) * diagnosis.shortfall(least_ess) * total / first_total
        too_soon = total < sum(self.first_round)  # a run that the user cut short shows no stall
        if self.on_stall is OnStall.WAIT or too_soon or rounds.max() <= _PATIENCE:
            return diagnosis
        if self.on_stall is OnStall.GIVE_UP:
            # The rounds since the first are spent, whichever sampler goes on.
            if rounds.max() - max(total / first_total - 1, 0) > _PATIENCE:
                raise Stalled
            return diagnosis
        wanted = {*self.handed_over, *self._owners()[rounds > _PATIENCE / 2].tolist()}
        self.handed_over = handover.possible(self.plan, wanted)
        return self._diagnose(window)

    def _round(self, times: list[int], last: bool = False) -> list[Draw]:
        done = self.rounds.run(self.traces.shape[1], times, last)
        self.traces = np.concatenate([self.traces, done.statistics], axis=1)
        release_memory(self.model.plan.n * self.model.structure.d)
        return [draws[k] for k in range(len(times)) for draws in done.draws]

    def _diagnose(self, window: int) -> Diagnosis:
        """Of each column's statistics, and then of their averages, which show a shared drift."""
        traces = self.traces[:, self.traces.shape[1] - window :]
        if self.handed_over:  # a statistic that never changes is not judged
            traces = traces * ~np.isin(
                self._owners()[: -len(STATISTICS)], [*self.handed_over]
            ).reshape(-1, len(STATISTICS))
        standard = traces
        if window:
            centre = traces.mean(axis=(0, 1), dtype=float)
            standard = (traces - centre) / np.maximum(traces.std(axis=(0, 1), dtype=float), 1e-12)
            standard[..., 2] *= np.sign(centre[:, 2])
        both = np.concatenate([traces, standard.mean(axis=2, keepdims=True)], axis=2)
        good_rhat = 1.1 if self.large else 1.05
        diagnosis = diagnose(both.reshape(self.chains, window, both.shape[2] * 3), good_rhat)
        diagnosis.ess_allowance[-len(STATISTICS) :] = 1
        return diagnosis

    def _owners(self) -> np.ndarray:
        """The variable of each statistic, and -1 for the averages."""
        return np.repeat([*self.model.monitored, -1], len(STATISTICS))

    def _measure(self, statistic: int) -> str:
        column, kind = divmod(statistic, len(STATISTICS))
        if self.model.analysed and column >= len(self.model.monitored) - len(
            self.model.analysed.cells
        ):
            return _OF_TERMS[kind]
        return _AMONG_MATES if column in self.model.monitored_effects else STATISTICS[kind]

    def _slowest(self, shortfall: np.ndarray) -> list[Hashable]:
        order = np.argsort(-shortfall)[: np.count_nonzero(shortfall > 1)]
        names = [*(v.name for v in self.plan.variables), ALL_COLUMNS]
        return list(dict.fromkeys(names[index] for index in self._owners()[order]))

    def _result(
        self,
        draws: list[Draw],
        diagnosis: Diagnosis,
        failing: np.ndarray,
        burn_in: int,
        spacing: int,
        remedy: str,
    ) -> Sampled:
        plan, owners = self.plan, self._owners()
        rows: dict[Hashable, tuple[float, float, str, bool]] = {}
        traces, iterations = {}, self.traces.shape[1]
        for index in [*np.unique(self.model.monitored).tolist(), -1]:
            own = np.flatnonzero((owners == index) & ~np.isnan(diagnosis.rhat))
            if index < 0 and diagnosis.too_short:
                rows[ALL_COLUMNS] = np.nan, np.nan, "", False
            elif len(own):
                slowest = own[diagnosis.ess[own].argmin()]
                if index >= 0:
                    column, statistic = divmod(slowest, len(STATISTICS))
                    traces[index] = self.traces[:, :, column, statistic].copy()
                rows[ALL_COLUMNS if index < 0 else plan.variables[index].name] = (
                    diagnosis.rhat[own].max(),
                    diagnosis.ess[slowest],
                    self._measure(slowest),
                    not failing[own].any(),
                )
        table = pd.DataFrame(
            list(rows.values()),
            index=pd.Index(list(rows), name="column", tupleize_cols=False),
            columns=["rhat", "ess", "slowest", "converged"],
        )
        if diagnosis.too_short:
            warn(f"The chains are too short to show convergence. {remedy}", ConvergenceWarning)
        elif failing.any():
            worst = table[~table["converged"]].sort_values("ess").index
            warn(
                f"The imputations of {listed(worst)} have not converged. {remedy}",
                ConvergenceWarning,
            )
        return Sampled(
            self.model,
            draws[: self.m],
            table,
            traces,
            iterations,
            self.chains,
            burn_in,
            spacing,
            self.handed_over,
        )


def _spaced(after: int, gap: int, count: int) -> list[int]:
    return [after + gap * (k + 1) for k in range(count)]


def _worth_holding(times: list[int], count: int) -> list[int]:
    """Those that would be used if the run stopped at the last, or after one more round.

    So a long run holds few more draws than it returns.
    """
    later = _spaced(times[-1], max(int(times[-1] * _LEAST_GROWTH) // count, 1), count)
    then = spread_out([at for at in times if at > later[-1] // 4] + later, count)
    return sorted({*spread_out(times, count), *then} - {*later})


def spread_out(times: list[int], count: int) -> list[int]:
    """`count` of the rising times, with the smallest gap between them as wide as it can be."""

    def latest(gap: int) -> list[int]:
        chosen = [times[-1]]
        for at in reversed(times[:-1]):
            if chosen[-1] - at >= gap:
                chosen.append(at)
        return chosen

    widest = bisect.bisect_left(range(times[-1]), True, key=lambda gap: len(latest(gap)) < count)
    return latest(widest - 1)[:count][::-1]
