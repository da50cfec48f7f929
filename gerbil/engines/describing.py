"""A latent model in words, for the plan's table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.interface import Choices
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.model.analysis import AnalysisModel
from gerbil.engines.latent.model.description import Model
from gerbil.engines.latent.model.levels import Level
from gerbil.engines.latent.posterior import Posterior
from gerbil.errors import listed
from gerbil.plan import Plan
from gerbil.plan.analysis.design import MODIFIED
from gerbil.plan.analysis.outcomes import COUNTS, HAZARDS, LOGISTIC
from gerbil.plan.clusters.grouping import names_of
from gerbil.plan.trial.visits import Visits
from gerbil.spec.trial import STRATEGIES

_FAMILIES = {LOGISTIC: "logistic", COUNTS: "negative binomial", HAZARDS: "proportional hazards"}


def describe(posterior: Posterior, plan: Plan, pool: DonorPool | None = None) -> Choices:
    """The `pool` is needed if any column is mended."""
    model, lowest = posterior.model, posterior.tables[0]
    models = _of_levels(posterior.plan, [table.level for table in posterior.tables])
    priors = {k: text for table in posterior.tables for k, text in _of_priors(table).items()}
    links = lowest.structure.links(lowest.equations.predictors) if model.sparse else {}
    curved = {k for s in model.structures.values() for k in s.owners[s.curves()].tolist()}
    curved &= set(range(len(plan.variables)))
    choices = Choices(models, links, frozenset(curved), priors=priors)
    if model.analysis:
        choices = _with_analysis(choices, plan, model, model.analysis)
    if model.trial:
        choices = _with_trial(choices, Visits(plan))
    if pool and model.mended:
        choices = _with_donors(choices, model, pool)
    models = {k: text for k, text in choices.models.items() if k < len(plan.variables)}
    for index in {
        v.index for rule in model.constraints for v in plan.members(rule) if len(v.targets)
    } & models.keys():
        models[index] += "; drawn again where it breaks a constraint"
    return replace(choices, models=models)


def _of_levels(plan: Plan, levels: Sequence[Level]) -> dict[int, str]:
    names, models = list(map(repr, names_of(plan)[::-1] if plan.clusters else ())), {}
    for level in reversed(levels):
        structure, outer = level.structure, " and ".join(names[level.depth :])
        for index, text in structure.describe().items():
            if index in structure.encodings:
                text += f", drawn once for each {names[level.depth - 1]}" if level.depth else ""
                text += f", with an effect for each {outer}" if outer else ""
            if index < len(plan.variables):
                models[index] = text
    added = {level.sources[k] for level in levels for k in level.structure.bases if k not in models}
    for variable in (v for v in plan.variables if v.index in added and v.complete):
        text = models.get(variable.index, "")
        models[variable.index] = f"{f'{text}, and' if text else 'predicts'} by its cluster mean"
    return models


def _of_priors(table: LatentTable) -> dict[int, str]:
    """Of each variable's slopes, over its residual sd."""
    structure, equations, prior, texts = table.structure, table.equations, table.equations.prior, {}
    for index in structure.encodings:
        rows = structure.owners[structure.p :] == index
        slopes = equations.predictors & rows[:, None] & (structure.owners >= 0)
        if prior is None or not slopes.any():
            texts[index] = "flat"
        elif prior.cauchy[slopes].any():
            texts[index] = f"Cauchy, of scale {_span(prior.cauchy[slopes])}"
        else:
            texts[index] = f"normal, of sd {_span(prior.ridge[slopes] ** -0.5)}, from a pilot run"
        texts[index] += "; so is its margin" * (index in equations.fixed_knots)
    return texts


def _span(values: np.ndarray) -> str:
    ends = (f"{float(f'{end:.2g}'):g}" for end in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(ends))


def _with_analysis(choices: Choices, plan: Plan, model: Model, analysis: AnalysisModel) -> Choices:
    design, models, priors = analysis.design, dict(choices.models), dict(choices.priors)
    modified = {index for k in design.places(MODIFIED) for index in design.program.reads[k]}
    outcome = "the analysis's outcome, on its terms"
    if modifiers := [v.name for v in plan.at(sorted(modified)) if v.complete]:
        outcome += f" and their products with {listed(modifiers)}"
    for v in plan.at(index for index in analysis.order if index in models):
        if v.index in analysis.incomplete_predictors:
            models[v.index] += ", weighed by the analysis's outcome"
        elif v.index in design.outcome_columns:
            models[v.index] = f"{outcome}: {models[v.index]}"
        elif v.complete:
            models[v.index] = (
                f"it carries the analysis's terms, so it follows the outcome: {models[v.index]}"
            )
    if design.family and model.outcome_prior:
        models |= dict.fromkeys(design.outcome_columns, f"{outcome}: {_FAMILIES[design.family]}")
        if len(scales := model.outcome_prior.cauchy[model.outcome_prior.cauchy > 0]):
            priors |= dict.fromkeys(design.outcome_columns, f"Cauchy, of scale {_span(scales)}")
    if plan.spec.analysis is None:
        for index in models.keys() & {*design.outcome_columns, *analysis.incomplete_predictors}:
            models[index] += f"; in the found analysis {design.analysis!r}"
    left_out = set(analysis.left_out) - set(design.outcome_columns)
    kept = [v.index for v in plan.variables if v.modelled and v.index not in left_out]
    links = {index: [k for k in kept if k != index] for index in kept} if left_out else {}
    return Choices(models, links, choices.curved, design.analysis, priors)


def _with_trial(choices: Choices, visits: Visits) -> Choices:
    """In the long format, the last visit stands for the outcome."""
    models, priors = dict(choices.models), dict(choices.priors)
    for place, index in enumerate(visits.columns):
        left = visits.strategies[visits.attended <= place]
        tally = zip(*np.unique(left, return_counts=True), strict=True)
        counts = (f"{STRATEGIES[name]} for {count:,}" for name, count in tally)
        text = f"{models[index]}, linear in the baseline and the earlier visits, with no mending"
        shown = index if visits.trial.outcome is None else visits.whole[visits.trial.outcome].index
        models[shown] = text + f"; of those who have left, {', '.join(counts)}" * bool(len(left))
        priors[shown] = priors[index]
    return Choices(models, priors=priors)


def _with_donors(choices: Choices, model: Model, pool: DonorPool) -> Choices:
    models, links = dict(choices.models), dict(choices.links)
    targets = pool.prepare(pool.plan.at(model.mended), mending=True)
    shortlists = pool.links(targets)
    for (index, reason), target in zip(model.mended.items(), targets, strict=True):
        if not (drawn := model.draws(index)):
            lead = f"{reason}, so imputed with"
        else:
            why = f"{reason}, so " * (target.ceiling is None)
            lead = f"{models.get(index)}; {why}finished with"
        models[index] = f"{lead} {pool.describe(target)}"
        if index not in shortlists:
            links.pop(index, None)
            continue
        models[index] += f", from a shortlist of {len(shortlists[index])} columns"
        if index in links or not drawn:
            links[index] = sorted({*links.get(index, ()), *shortlists[index]})
    return replace(choices, models=models, links=links)
