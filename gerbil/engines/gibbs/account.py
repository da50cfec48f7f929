"""A Gibbs run in words, for a paper's methods."""

from gerbil.engines import citations
from gerbil.engines.interface import Account, Log
from gerbil.engines.latent.analysis.stage import SELDOM_MOVED
from gerbil.engines.latent.model.description import Model
from gerbil.engines.latent_summary import MODEL, trace_key
from gerbil.plan import Plan
from gerbil.spec.analysis import Analysis, options_of

_OF_TRIALS = (
    " As in Carpenter, Roger and Kenward (2013), the visits were jointly normal given the "
    "baseline, with a mean for each arm and visit, and one unstructured covariance."
)


def account_of(plan: Plan, model: Model, log: Log, as_printed: bool, fixed_length: bool) -> Account:
    method, works = _sampling(model, log, as_printed) + log.verdict, [citations.ROBBINS]
    if model.design:
        works.append(citations.BARTLETT)
        method += _compatibility(model.design.analyses, model.is_found(plan), log)
    if model.trial:
        works.append(citations.CARPENTER)
        method += _OF_TRIALS
    if model.mended:
        works.append(citations.JUDKINS)
        method += (
            f" For {len(model.mended)} of the variables the final values came from matched "
            "donors, after Judkins and others (2007)."
        )
    if restarted := log.facts.get("restarted"):
        method += (
            f" The chains of {restarted} of those mixed slowly, so their donors were matched from "
            "a fresh start, for more sweeps, and they have no R-hat."
        )
    remedy = "Raise max_iterations."
    if fixed_length:
        remedy = "Leave out burn_in, so that the run lasts until it converges."
    needs_gibbs = plan.clusters or model.trial or model.design
    other = "gerbil.Gibbs(mend=False)" if needs_gibbs else "'hotdeck'"
    return Account(method, tuple(works), remedy, other, trace_key(plan, log))


def _sampling(model: Model, log: Log, as_printed: bool) -> str:
    facts, table = log.facts, log.convergence
    source = MODEL if as_printed else f"{MODEL}, as modified in gerbil"
    if model.sparse:
        source += ", with each variable's predictors chosen by forward selection where many"
    sampler = "collapsed Metropolis-within-Gibbs" if "sampler" in facts else "Gibbs"
    spacing = f", at least {facts['spacing']} iterations apart" if facts["spacing"] else ""
    text = (
        f"They were drawn from {source}, by {sampler} sampling in {facts['chains']} "
        f"chain{'s' * (facts['chains'] > 1)} of {facts['iterations']:,} iterations, from "
        f"iteration {facts['burn_in']:,} on{spacing}."
    )
    if spent := facts.get("dense iterations"):
        text += f" These followed {spent:,} slowly mixing Gibbs iterations under the same model."
    if table["rhat"].isna().all():
        return text
    return (
        f"{text} The largest rank-normalised split R-hat was {table['rhat'].max():.2f}, and "
        f"the smallest effective sample size {table['ess'].min():.0f}."
    )


def _compatibility(analyses: list[Analysis], found: bool, log: Log) -> str:
    stuck, several = log.facts[SELDOM_MOVED], len(analyses) > 1
    what = "the analyses" if several else "the analysis"
    what = "a regression that was found in the data" if found else what
    laws = "laws of the outcomes, each given those before it" if several else "law of the outcome"
    return (
        f" The imputation model held {what} {' and '.join(map(_stated, analyses))} as its {laws}, "
        "and Metropolis steps drew the incomplete predictors, in the manner of Bartlett and others "
        "(2015)."
    ) + f" {stuck:,} cells seldom moved in those steps." * bool(stuck)


def _stated(analysis: Analysis) -> str:
    options = "".join(f", {name} {value}" for name, value in options_of(analysis).items())
    return f"({analysis.formula}; model {analysis.model}{options})"
