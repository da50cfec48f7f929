"""A paragraph for a paper's methods section."""

from collections import Counter

from gerbil.diagnostics.view import View
from gerbil.engines import citations
from gerbil.plan import Plan
from gerbil.plan.clusters.grouping import nested
from gerbil.plan.trial.visits import Visits

_POOLING = {
    "rubin": ("the rules of Rubin (1987)", citations.RUBIN),
    "ml": ("the rule of von Hippel and Bartlett (2021)", citations.VON_HIPPEL),
}


def methods(view: View) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites."""
    plan, record = view.plan, view.record
    imputed = plan.imputed
    n, in_sample = view.sampled_from or plan.n, view.sampled_from is not None
    if not imputed:
        return f"No value in the {n:,} rows needed imputing.", []
    kinds = ", ".join(f"{count} {kind}" for kind, count in Counter(v.kind for v in imputed).items())
    low, high = (f"{end(v.missing_share for v in imputed):.1%}" for end in (min, max))
    versions = dict(record.versions)
    software = f"gerbil {versions.pop('gerbil')}"
    software += f" ({', '.join(f'{name} {number}' for name, number in versions.items())})"
    assumed = view.cells.assumption
    sentences = [
        f"In {n:,} rows, {len(imputed)} of the {sum(v.modelled for v in plan.variables)} "
        f"variables in the imputation model had missing values ({kinds}), from {low} to {high}"
        f"{f' in a sample of {plan.n:,} rows' * in_sample}.",
        f"Assuming {'at first ' * bool(assumed)}that these were missing at random, we made "
        f"{view.cells.m} imputations with {software}, from the seed {_seed(view)}.",
        record.account.method,
    ]
    if (parts := record.log.facts.get("partitions", 1)) > 1:
        sentences.insert(
            -1,
            f"The rows were imputed apart in {parts:,} consecutive partitions. The next details "
            "are of the first, and R-hat and the effective sample size are the worst of any.",
        )
    if assumed:
        sentences.append(f"We then departed from that assumption. {assumed}")
    if (units := Visits(plan).plan if plan.spec.trial else plan).clusters:
        sentences.append(_clusters(units, not in_sample))
    if later := record.log.facts.get("added later"):
        sentences.append(f"{later} of the imputations came from further runs of the same model.")
    if gated := sum(bool(v.condition) or v.name in plan.spec.ineligible for v in imputed):
        sentences.append(f"Skip logic decided where {gated} of the variables were imputed.")
    if plan.spec.infer_skips and plan.skips:
        sentences.append(f"{len(plan.skips)} of those rules were inferred from the blanks.")
    if count := len(plan.constraints):
        found = sum(rule.found for rule in plan.constraints)
        sentences.append(
            f"The imputed values obeyed {count} constraint{'s' * (count > 1)} among the variables"
            + (f", {found} of which were inferred from the observed rows." if found else ".")
        )
    if plan.codebook.not_applicable:
        sentences.append("Values that the data file coded as not applicable were not imputed.")
    if plan.spec.weights is not None:
        sentences.append("The survey weights were among the predictors.")
    rule, source = _POOLING[record.engine.rule]
    sentences.append(f"Estimates were pooled by {rule}.")
    return " ".join(sentences), sorted([*record.account.works, source])


def _clusters(plan: Plan, counted: bool) -> str:
    counts = {
        c: f"{len(c):,} " * counted + f"clusters ({plan.variables[c.column].name})"
        for c in plan.clusters
    }
    crossed = "".join(f", crossed with {text}" for c, text in counts.items() if c.crossed)
    serial = (
        f" Each also had an exponential serial correlation in {plan.time.name}."
        if plan.time
        else ""
    )
    shared = sum(bool(v.depth and len(v.blank)) for v in plan.variables if v.modelled)
    return (
        f"The {'subjects' if plan.spec.trial else 'rows'} lay in "
        f"{' within '.join(counts[c] for c in nested(plan))}{crossed}, and the model gave each "
        f"incomplete variable a random intercept for each.{serial}"
        + f" {shared} incomplete variable{'s' * (shared > 1)} had one value for each cluster."
        * bool(shared)
    )


def _seed(view: View) -> str:
    seed = view.record.seed
    return f"{seed.entropy}" + (f" with spawn key {seed.spawn_key}" if seed.spawn_key else "")
