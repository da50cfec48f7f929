"""A latent model's run, in the terms of the engines' interface."""

from dataclasses import replace

from gerbil.engines.interface import Log, TraceKey
from gerbil.engines.latent.posterior import Posterior
from gerbil.engines.latent.running.schedule import Sampled
from gerbil.plan import Plan
from gerbil.plan.trial.visits import Visits

MODEL = "the latent joint normal model of Robbins (2023)"


def log_of(posterior: Posterior, sampled: Sampled, plan: Plan) -> Log:
    facts = sampled.facts | ({"restarted": len(sampled.restarted)} if sampled.restarted else {})
    for k, stage in enumerate(posterior.stages):
        facts |= stage.review([draw.stages[k] for draw in sampled.draws])
    log = Log(facts, sampled.convergence, sampled.traces)
    return _by_outcome(Visits(plan), log) if posterior.model.trial else log


def _by_outcome(visits: Visits, log: Log) -> Log:
    """In the long format, the slowest visit's checks stand for the outcome's."""
    traced = [v for v in visits.plan.at(visits.columns) if v.index in log.traces]
    if visits.trial.outcome is None or not traced:
        return log
    outcome, table = visits.whole[visits.trial.outcome], log.convergence
    slowest = min(traced, key=lambda v: (table["converged"][v.name], table["ess"][v.name]))
    others = [v.name for v in traced if v is not slowest]
    table = table.drop(others).rename({slowest.name: outcome.name})
    traces = {k: trace for k, trace in log.traces.items() if k not in visits.columns}
    traces[outcome.index] = log.traces[slowest.index]
    return replace(log, convergence=table, traces=traces)


def trace_key(plan: Plan, log: Log) -> TraceKey:
    table, burn_in = log.convergence, log.facts.get("burn_in", 0)
    slowest = sorted(plan.at(log.traces), key=lambda v: table["ess"][v.name])
    measures = {v.index: f"latent {table['slowest'][v.name]}, imputed cells" for v in slowest}
    steps = "iteration; a line for each chain" + "; burn-in shaded" * bool(burn_in)
    return TraceKey(steps, measures, burn_in)
