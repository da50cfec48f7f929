"""Imputation by cyclic hot deck: prepare the targets, and sweep until the cells settle."""

from dataclasses import dataclass

from gerbil.engines import citations, features
from gerbil.engines.donors.cycle import Cycle, CycleResult, convergence, impute_once, traces
from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.fits import DonorFit
from gerbil.engines.interface import Account, Choices, Engine, Job, Log, Outcome, TraceKey
from gerbil.engines.memory import donor_bytes, result_bytes
from gerbil.errors import ConvergenceWarning, check_count, listed, warn
from gerbil.plan import Plan
from gerbil.plan.skips.evidence import Evidence


@dataclass(frozen=True, kw_only=True)
class HotDeck:
    """The semi-parametric hot deck of Judkins and others (2007), run once for each imputation.

    Parameters
    ----------
    groups : int, optional
        How many equal groups the predictions are coarsened into. By default each holds a handful
        of donors.
    max_sweeps : int, optional
        The cap on sweeps. By default they last until the start is forgotten and no R-squared
        rises, up to 200.
    bootstrap : bool
        Resample the donors and the models' rows, so that Rubin's rules apply.
    as_printed : bool
        Use the paper's start, straight main effects and stopping rule, with a cap of 10 sweeps.
        With ``bootstrap=False`` and a number of `groups`, this is the paper's algorithm.
    """

    groups: int | None = None
    max_sweeps: int | None = None
    bootstrap: bool = True
    as_printed: bool = False

    def __post_init__(self) -> None:
        for name in ("groups", "max_sweeps"):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name)


@dataclass(frozen=True)
class HotDeckEngine(Engine):
    options: HotDeck

    name = "hotdeck"

    def impute(self, job: Job) -> Outcome:
        plan, options = job.plan, self.options
        _refuse_censoring(plan)
        pool = DonorPool(plan, options.as_printed)
        job.runner.fit_in_memory(result_bytes(plan, job.m), donor_bytes(pool), "Use a smaller m.")
        targets = pool.prepare(pool.imputed)
        matching = options.groups, options.bootstrap
        cycle = Cycle(pool, targets, Evidence(plan), *matching, options.max_sweeps)
        job.runner.progress.stage("matching donors", job.m)
        tasks = enumerate(job.seed.spawn(job.m))
        results = list(job.runner.remembered(impute_once, cycle, tasks, job.m))
        fitted = DonorFit(*matching, options.as_printed, [r.rates for r in results])
        return Outcome([r.cells for r in results], _choices(cycle), _log(cycle, results), fitted)

    def account(self, plan: Plan, fitted: DonorFit, log: Log) -> Account:
        changes = "" if self.options.as_printed else ", as modified in gerbil"
        resampled = ", a Bayesian bootstrap of the donors" * self.options.bootstrap
        method = (
            f"We used the cyclic hot deck of Judkins and others (2007){changes}, with an "
            f"independent run for each imputation (Judkins, Piesse and Krenzke 2008){resampled} "
            f"and up to {log.facts['sweeps']} sweeps.{log.verdict}"
        )
        most_missing = sorted(plan.at(log.traces), key=lambda v: -v.missing_share)
        measures = {v.index: "R-squared" for v in most_missing}
        key = TraceKey("sweep; a line for each imputation", measures)
        works = citations.JUDKINS, citations.JUDKINS_MULTIPLE
        return Account(method, works, "Raise max_sweeps.", "'gibbs'", key)


def _refuse_censoring(plan: Plan) -> None:
    if censored := [v.name for v in plan.variables if v.kind == "censored"]:
        features.check([features.HOTDECK, features.CENSORING], censored)


def _choices(cycle: Cycle) -> Choices:
    pool, targets = cycle.pool, cycle.targets
    models = {index: f"predicts {terms.basis.describe()}" for index, terms in pool.terms.items()}
    models |= {target.terms.variable.index: pool.describe(target) for target in targets}
    return Choices(models, pool.links(targets), frozenset(pool.curved()))


def _log(cycle: Cycle, results: list[CycleResult]) -> Log:
    table = convergence(cycle, results)
    if not table["converged"].all() and not cycle.pool.as_printed:
        warn(
            f"The imputations of {listed(table.index[~table['converged']])} had not settled after "
            f"{cycle.cap} sweeps. Raise max_sweeps, or use method='gibbs'.",
            ConvergenceWarning,
        )
    facts = {"sweeps": max(len(result.rsquared) for result in results)}
    use = {index: max(r.most_used[index] for r in results) for index in results[0].most_used}
    return Log(facts, table, traces(cycle.targets, results), donor_use=use)
