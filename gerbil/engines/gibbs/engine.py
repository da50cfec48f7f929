"""The one recipe: choose the model, sample it, decode the draws, and mend and complete them."""

from dataclasses import dataclass, replace

from gerbil.engines import features
from gerbil.engines.constraints.from_model import ModelRedrawer
from gerbil.engines.describing import describe
from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.fits import DonorFit, LatentFit
from gerbil.engines.gibbs import choosing
from gerbil.engines.gibbs.account import account_of
from gerbil.engines.hotdeck import HotDeck, HotDeckEngine
from gerbil.engines.interface import Account, Engine, Job, Log, Outcome
from gerbil.engines.latent.data.table import printed_table
from gerbil.engines.latent.model.levels import Level
from gerbil.engines.latent.model.structure import make_structure
from gerbil.engines.latent.posterior import Posterior
from gerbil.engines.latent.running.finishing import complete_all, decode_all, redraw_all
from gerbil.engines.latent.running.schedule import Effort, sample
from gerbil.engines.latent_summary import log_of
from gerbil.engines.memory import fit_workers
from gerbil.engines.mending.mender import mend_all
from gerbil.errors import check_count
from gerbil.plan import Plan

_PRINTED_BURN_IN = 60  # as in the paper's simulations


@dataclass(frozen=True, kw_only=True)
class Gibbs:
    """Posterior draws from the latent normal model of Robbins (2023). The default method.

    In a wide table, each column gets its best predictors. The data and the spec fix the model, and
    only `mend` and `as_printed` change it.

    Parameters
    ----------
    burn_in : int, optional
        Iterations before a chain's first imputation. By default the chains run until they converge.
    chains : int, optional
        Independent chains, at most m. By default 4, or 2 past 100,000 latent cells.
    spacing : int, optional
        Iterations between a chain's imputations. By default, enough to make them independent.
    max_iterations : int, optional
        The cap on an automatic run of each chain: 20,000, or 3,000 past 100,000 latent cells.
    mend : bool
        Whether columns that the latent model fits badly are finished with donors, and those of
        many levels are left to them; and whether products and curves are searched for.
    as_printed : bool
        Use the paper's sampler: its start, its flat prior, margins fixed from the observed values,
        no curves and no mending. `chains` then defaults to m, and `burn_in` to 60.
    """

    burn_in: int | None = None
    chains: int | None = None
    spacing: int | None = None
    max_iterations: int | None = None
    mend: bool = True
    as_printed: bool = False

    def __post_init__(self) -> None:
        for name in ("burn_in", "chains", "spacing", "max_iterations"):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name)

    def _effort(self, m: int) -> Effort:
        chains, burn_in = self.chains, self.burn_in
        if self.as_printed:
            chains, burn_in = chains or m, burn_in or _PRINTED_BURN_IN
        return Effort(m, chains, burn_in, self.spacing, self.max_iterations)


@dataclass(frozen=True)
class GibbsEngine(Engine):
    options: Gibbs

    name = "gibbs"

    @property
    def feature(self) -> str:
        return features.AS_PRINTED if self.options.as_printed else self.name

    def impute(self, job: Job) -> Outcome:
        plan, mend = job.plan, self.options.mend
        job.runner.progress.stage("choosing models")
        if self.options.as_printed:
            level = Level.flat(plan, make_structure(plan, "printed"))
            return self._run(job, Posterior.flat(printed_table(level)), None)
        chosen = choosing.choose(plan, mend, job.runner)
        return self._run(job, *chosen) if chosen else _by_donors_alone(job)

    def extend(self, job: Job, fitted: LatentFit | DonorFit, log: Log) -> Outcome:
        if isinstance(fitted, DonorFit):
            return _by_donors_alone(job)
        if self.options.as_printed:
            return self.impute(job)
        return self._run(job, choosing.start(fitted.model, job.plan, job.runner)[0], None)

    def _run(self, job: Job, posterior: Posterior, pool: DonorPool | None) -> Outcome:
        plan, model, runner = job.plan, posterior.model, job.runner
        _, chain_seed, seed = job.seed.spawn(3)
        if model.mended:
            pool = pool or DonorPool(plan, design=model.design)
        choices = describe(posterior, plan, pool)
        effort = self.options._effort(job.m)
        fit_workers(runner, plan, posterior, pool, job.m, effort.chains_held(posterior, runner))
        sampled = sample(posterior, effort, chain_seed, runner)
        log = log_of(posterior, sampled, plan)
        imputations = decode_all(posterior, sampled.draws, seed, runner)
        fitted = LatentFit(model, [imputation.parameters for imputation in imputations])
        redraws = plan.constraints and not self.options.as_printed
        if redraws and (redrawer := ModelRedrawer(model, plan, plan)):
            imputations = redraw_all(redrawer, plan, imputations, seed, runner)
        if pool and model.mended:
            cells = mend_all(pool, model, imputations, sampled.restarted, seed, runner)
        else:
            cells = complete_all(plan, imputations, seed, runner)
        return Outcome(cells, choices, log, fitted)

    def pinned_transforms(self, plan: Plan) -> dict[int, str]:
        if self.options.as_printed or plan.spec.trial:
            return {}
        return make_structure(plan, "all").transforms()

    def account(self, plan: Plan, fitted: LatentFit | DonorFit, log: Log) -> Account:
        if isinstance(fitted, DonorFit):
            return HotDeckEngine(HotDeck()).account(plan, fitted, log)
        options = self.options
        return account_of(plan, fitted.model, log, options.as_printed, bool(options.burn_in))


def _by_donors_alone(job: Job) -> Outcome:
    outcome = HotDeckEngine(HotDeck()).impute(job)
    return replace(outcome, log=replace(outcome.log, facts=outcome.log.facts | {"sampler": "none"}))
