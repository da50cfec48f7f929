"""A paragraph for a paper's methods section."""

from collections import Counter

from gerbil.diagnostics.view import View
from gerbil.plan import Role

_ROBBINS = (
    "Robbins, M. W. (2023). Joint imputation of general data. Journal of Survey Statistics and "
    "Methodology. doi:10.1093/jssam/smad034"
)
_JUDKINS = (
    "Judkins, D., Piesse, A. and Krenzke, T. (2008). Multiple semi-parametric imputation. "
    "Proceedings of the Section on Survey Research Methods, American Statistical Association."
)
_VON_HIPPEL = (
    "von Hippel, P. T. and Bartlett, J. W. (2021). Maximum likelihood multiple imputation: faster "
    "imputations and consistent standard errors without posterior draws. Statistical Science. "
    "doi:10.1214/20-STS793"
)
_RUBIN = "Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley."


def methods(view: View) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites."""
    plan, record = view.plan, view.record
    imputed = [v for v in plan.variables if v.role == Role.IMPUTED]
    if not imputed:
        return f"No value in the {plan.n:,} rows needed imputing.", []
    kinds = ", ".join(f"{n} {kind}" for kind, n in Counter(v.kind for v in imputed).items())
    low, high = (f"{end(v.missing_share for v in imputed):.1%}" for end in (min, max))
    versions = dict(record.versions)
    software = f"gerbil {versions.pop('gerbil')}"
    software += f" ({', '.join(f'{name} {number}' for name, number in versions.items())})"
    how, cited = _engine(view)
    sentences = [
        f"In {plan.n:,} rows, {len(imputed)} of the {sum(v.modelled for v in plan.variables)} "
        f"variables in the imputation model had missing values ({kinds}), from {low} to {high}.",
        f"Assuming that these were missing at random, we made {view.cells.m} imputations with "
        f"{software}, from the seed {_seed(view)}.",
        how,
    ]
    if later := record.run.facts.get("added later"):
        sentences.append(f"{later} of the imputations came from further runs of the same model.")
    if gated := sum(bool(v.condition) or v.name in plan.spec.ineligible for v in imputed):
        sentences.append(f"Skip logic decided where {gated} of the variables were imputed.")
    if plan.spec.infer_skips and plan.skips:
        sentences.append(f"{len(plan.skips)} of those rules were inferred from the blanks.")
    if plan.codebook.not_applicable:
        sentences.append("Values that the data file coded as not applicable were not imputed.")
    if plan.spec.weights is not None:
        sentences.append("The survey weights were among the predictors.")
    if record.run.rule == "ml":
        sentences.append("Estimates were pooled by the rule of von Hippel and Bartlett (2021).")
    else:
        sentences.append("Estimates were pooled by the rules of Rubin (1987).")
    return " ".join(sentences), sorted([*cited, _VON_HIPPEL if record.run.rule == "ml" else _RUBIN])


def _seed(view: View) -> str:
    seed = view.record.seed
    return f"{seed.entropy}" + (f" with spawn key {seed.spawn_key}" if seed.spawn_key else "")


def _engine(view: View) -> tuple[str, list[str]]:
    engine, run = view.record.engine, view.record.run
    facts, table = run.facts, run.convergence
    changes = "" if getattr(engine, "as_printed", False) else ", as modified in gerbil"
    failed = sum(not ok for ok in table.get("converged", ()))
    verdict = f" {failed} of the convergence checks failed." if failed else ""
    if "sweeps" in facts:
        resampled = ", a Bayesian bootstrap of the donors" * getattr(engine, "bootstrap", True)
        return (
            f"We used the cyclic hot deck of Judkins, Piesse and Krenzke (2008){changes}, with an "
            f"independent run for each imputation{resampled} and up to {facts['sweeps']} sweeps."
            f"{verdict}"
        ), [_JUDKINS]
    model = f"the latent joint normal model of Robbins (2023){changes}"
    if engine._name == "ml":
        return (
            f"All were drawn from one maximum likelihood estimate of {model}, found by "
            f"{facts['estimator']} in {facts['iterations']:,} iterations.{verdict}"
        ), [_ROBBINS]
    spacing = f", at least {facts['spacing']} iterations apart" if facts["spacing"] else ""
    if facts.get("sampler"):
        model += ", with each variable's predictors chosen by forward selection where many"
    sampling = "collapsed Metropolis-within-Gibbs" if facts.get("sampler") else "Gibbs"
    text = (
        f"They were drawn from {model}, by {sampling} sampling in {facts['chains']} "
        f"chain{'s' * (facts['chains'] > 1)} of {facts['iterations']:,} iterations, from iteration "
        f"{facts['burn_in']:,} on{spacing}."
    )
    if table["rhat"].notna().any():
        text += (
            f" The largest rank-normalised split R-hat was {table['rhat'].max():.2f}, and the "
            f"smallest effective sample size {table['ess'].min():.0f}."
        )
    if not (mended := len(getattr(run.fitted, "mended", ()))):
        return text + verdict, [_ROBBINS]
    return (
        f"{text}{verdict} For {mended} of the variables the final values came from matched donors, "
        "after Judkins, Piesse and Krenzke (2008)."
    ), [_ROBBINS, _JUDKINS]
