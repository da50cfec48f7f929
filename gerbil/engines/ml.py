"""Imputation from one maximum likelihood estimate: estimate, draw, decode and complete."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gerbil.compute.runner import Runner
from gerbil.engines import citations
from gerbil.engines.describing import describe
from gerbil.engines.fits import LatentFit
from gerbil.engines.interface import Account, Choices, Engine, Job, Log, Outcome
from gerbil.engines.latent.data.table import LatentTable, likelihood_table
from gerbil.engines.latent.interface import ParameterDraw
from gerbil.engines.latent.model.description import Model
from gerbil.engines.latent.model.levels import Level
from gerbil.engines.latent.model.structure import Parameters, make_structure
from gerbil.engines.latent.posterior import Posterior, conditional_of
from gerbil.engines.latent.running.conditional import draw_many
from gerbil.engines.latent.running.em import expectation_maximisation, is_normal
from gerbil.engines.latent.running.finishing import complete_all, decode_all
from gerbil.engines.latent.running.schedule import Effort, sample
from gerbil.engines.latent.running.starting import first_state
from gerbil.engines.latent.running.traces import ALL_COLUMNS
from gerbil.engines.latent_summary import MODEL, trace_key
from gerbil.engines.memory import fit_workers
from gerbil.errors import ConvergenceWarning, check_count, listed, warn
from gerbil.plan import Plan

_MOST_EM_ITERATIONS = 10_000  # enough where 99.9% of the information is missing
_AVERAGED = 48  # nearly independent states of stochastic EM
_EVENTS_A_PREDICTOR = 3  # with fewer, maximum likelihood overfits a level


@dataclass(frozen=True, kw_only=True)
class ML:
    """Draw every imputation from one maximum likelihood estimate of the latent normal model.

    This is von Hippel's method. Rubin's rules do not fit these imputations; `fit` uses his rule.

    Parameters
    ----------
    max_iterations : int, optional
        The cap on EM: 10,000 by default. Where columns are discrete EM is stochastic, and has the
        cap of `Gibbs`.
    """

    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if self.max_iterations is not None:
            check_count(self.max_iterations, "max_iterations")


@dataclass(frozen=True)
class MLEngine(Engine):
    options: ML

    name = "ml"
    rule = "ml"

    def impute(self, job: Job) -> Outcome:
        start_seed, estimate_seed, *seeds = job.seed.spawn(4)
        level = Level.flat(job.plan, make_structure(job.plan, "evident"))
        table = likelihood_table(level, start_seed)
        _warn_of_rare_levels(table)
        posterior, cap = Posterior.flat(table), self.options.max_iterations
        if is_normal(table):
            estimate, log = _by_em(table, cap or _MOST_EM_ITERATIONS)
        else:
            estimate, log = _by_stochastic_em(posterior, cap, estimate_seed, job.runner)
        model, choices = posterior.model, describe(posterior, job.plan)
        del table, posterior  # their cells are as large as those that are laid out next
        return _draw(job, model, ParameterDraw([estimate]), choices, log, *seeds)

    def extend(self, job: Job, fitted: LatentFit, log: Log) -> Outcome:
        seeds = job.seed.spawn(4)[2:]
        return _draw(job, fitted.model, fitted.parameters[0], Choices(), log, *seeds)

    def pinned_transforms(self, plan: Plan) -> dict[int, str]:
        return make_structure(plan, "evident").transforms()

    def account(self, plan: Plan, fitted: LatentFit, log: Log) -> Account:
        method = (
            f"All were drawn from one maximum likelihood estimate of {MODEL}, as modified in "
            f"gerbil, found by {log.facts['estimator']} in {log.facts['iterations']:,} "
            f"iterations.{log.verdict}"
        )
        works, remedy = (citations.ROBBINS,), "Raise max_iterations."
        return Account(method, works, remedy, "'hotdeck'", trace_key(plan, log))


def _draw(
    job: Job,
    model: Model,
    estimate: ParameterDraw,
    choices: Choices,
    log: Log,
    draw_seed: np.random.SeedSequence,
    finish_seed: np.random.SeedSequence,
) -> Outcome:
    plan, runner = job.plan, job.runner
    conditional = conditional_of(model, plan, plan, estimate, np.random.default_rng(0), new=False)
    imputations = decode_all(
        conditional, draw_many(conditional, job.m, draw_seed, runner), finish_seed, runner
    )
    fitted = LatentFit(model, [imputation.parameters for imputation in imputations])
    return Outcome(complete_all(plan, imputations, finish_seed, runner), choices, log, fitted)


def _by_em(latent: LatentTable, cap: int) -> tuple[Parameters, Log]:
    estimate, distances = expectation_maximisation(latent, cap)
    iterations, converged = len(distances), distances[-1] < 1
    if not converged:
        warn(
            f"EM had not converged after {iterations:,} iterations. Raise it with "
            "method=gerbil.ML(max_iterations=...), or use method='gibbs'.",
            ConvergenceWarning,
        )
    table = pd.DataFrame(
        {"iterations": iterations, "converged": converged}, pd.Index([ALL_COLUMNS], name="column")
    )
    return estimate, Log({"estimator": "EM", "iterations": iterations}, table)


def _by_stochastic_em(
    posterior: Posterior, cap: int | None, seed: np.random.SeedSequence, runner: Runner
) -> tuple[Parameters, Log]:
    posterior.start = first_state(posterior, seed)
    effort = Effort(_AVERAGED, cap=cap, options="ML")
    fit_workers(runner, posterior.plan, posterior, None, effort.m, effort.chains_for(posterior))
    sampled = sample(posterior, effort, seed, runner)
    states = [draw.levels[0].parameters for draw in sampled.draws]
    estimate = Parameters(
        np.mean([state.coefficients for state in states], axis=0),
        np.mean([state.variances for state in states], axis=0),
        {k: np.mean([state.knots[k] for state in states], axis=0) for k in states[0].knots},
    )
    facts = {
        "estimator": "stochastic EM",
        "chains": sampled.facts["chains"],
        "iterations": sampled.facts["iterations"],
    }
    return estimate, Log(facts, sampled.convergence, sampled.traces)


def _warn_of_rare_levels(table: LatentTable) -> None:
    rare = []
    for variable in table.plan.sequence:
        if variable.kind in ("binary", "categorical") and len(variable.targets):
            values = variable.observed[~np.isnan(variable.observed)]
            equation = table.structure.columns(variable)[0] - table.structure.p
            predictors = table.equations.predictors[equation].sum() - 1
            if np.unique(values, return_counts=True)[1].min() < _EVENTS_A_PREDICTOR * predictors:
                rare.append(variable.name)
    if rare:
        warn(
            f"{listed(rare)} has a level with under {_EVENTS_A_PREDICTOR} rows for each predictor. "
            "Maximum likelihood overfits such a level, and imputes it too often. Use "
            "method='gibbs'."
        )
