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
from gerbil.plan.analysis.design import MODIFIED, Design, Response
from gerbil.plan.analysis.outcomes import COUNTS, HAZARDS, LOGISTIC
from gerbil.plan.trial.visits import Visits
from gerbil.spec.trial import STRATEGIES

_FAMILIES = {LOGISTIC: "logistic", COUNTS: "negative binomial", HAZARDS: "proportional hazards"}


def describe(posterior: Posterior, plan: Plan, pool: DonorPool | None = None) -> Choices:
    """The `pool` is needed if any column is mended."""
    model = posterior.model
    models = _of_levels(posterior.plan, [table.level for table in posterior.tables])
    priors = {k: text for table in posterior.tables for k, text in _of_priors(table).items()}
    links = _links(posterior.tables, len(plan.variables)) if model.sparse else {}
    curved = {k for s in model.structures.values() for k in s.owners[s.curves()].tolist()}
    curved &= set(range(len(plan.variables)))
    choices = Choices(models, links, frozenset(curved), priors=priors)
    if model.analysis:
        choices = _with_analyses(choices, plan, posterior.plan, model, model.analysis)
    if model.trial:
        choices = _with_trial(choices, Visits(plan))
    if pool and model.mended:
        choices = _with_donors(choices, model, pool)
    models = {k: text for k, text in choices.models.items() if k < len(plan.variables)}
    ruled = {v.index for rule in model.constraints for v in plan.members(rule) if len(v.targets)}
    for index in ruled & models.keys():
        models[index] += "; drawn again where it breaks a constraint"
    return replace(choices, models=models)


def _links(tables: Sequence[LatentTable], count: int) -> dict[int, list[int]]:
    """Among the table's `count` variables, whose means and effects stand for them."""
    links: dict[int, set[int]] = {}
    for table in tables:
        sources = table.level.sources
        for index, others in table.structure.links(table.equations.predictors).items():
            links.setdefault(sources[index], set()).update(sources[k] for k in others)
    return {k: sorted(i for i in own - {k} if i < count) for k, own in links.items() if k < count}


def _groupings(plan: Plan, depth: int) -> str:
    """The clusters that contain a level's units."""
    outer = (c for k, c in enumerate(plan.clusters, 1) if k != depth and plan.contains(k, depth))
    return " and ".join(repr(plan.variables[c.column].name) for c in outer)


def _of_levels(plan: Plan, levels: Sequence[Level]) -> dict[int, str]:
    names, models = [repr(plan.variables[c.column].name) for c in plan.clusters], {}
    for level in reversed(levels):
        structure, outer = level.structure, _groupings(plan, level.depth)
        for index, text in structure.describe().items():
            if index in structure.encodings:
                text += f", drawn once for each {names[level.depth - 1]}" if level.depth else ""
                text += f", with an effect for each {outer}" if outer else ""
                text += (
                    f", serially correlated in {plan.time.name!r}"
                    if level.serial and plan.time
                    else ""
                )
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


def _with_analyses(
    choices: Choices, plan: Plan, sampled: Plan, model: Model, analysis: AnalysisModel
) -> Choices:
    design, models, priors = analysis.design, dict(choices.models), dict(choices.priors)
    for index in (k for k in analysis.order if k in models):
        if index in analysis.incomplete_predictors and not sampled.variables[index].complete:
            models[index] += ", weighed by the analysis's outcome"
        elif (
            sampled.variables[index].complete
            and design.response_of(index) is None
            and not model.trial
        ):
            lead = "it carries the analysis's terms, so it follows the outcome"
            models[index] = f"{lead}: {models[index]}"
    own_priors = iter(model.outcome_priors)
    for response in design.responses:
        lead, slopes = _of_outcome(sampled, design, response), _random_slopes(response)
        for index in response.columns:
            law = _FAMILIES[response.family] if response.family else models.get(index, "")
            if sum(own.columns == response.columns for own in design.responses) > 1:
                law += " for each cause"
            if response.family and sampled.clusters:
                law += f", with an effect for each {_groupings(sampled, 0)}"
            models[index] = f"{lead}: {law}{slopes}"
        if response.family and (prior := next(own_priors, None)) and prior.cauchy.any():
            text = f"Cauchy, of scale {_span(prior.cauchy[prior.cauchy > 0])}"
            priors |= dict.fromkeys(response.columns, text)
    if model.is_found(plan):
        for index in models.keys() & {*design.outcome_columns, *analysis.incomplete_predictors}:
            models[index] += f"; in the found analysis {design.analyses[0]!r}"
    # An outcome with its own likelihood is no column of the equations, so its links are unknown.
    links = {k: sorted({*own, *analysis.left_out}) for k, own in choices.links.items()}
    return Choices(models, links, choices.curved, design.analyses, priors)


def _of_outcome(plan: Plan, design: Design, response: Response) -> str:
    text = "the analysis's outcome, on its terms"
    if len(design.analyses) > 1:
        earlier = design.responses[: design.responses.index(response)]
        given = [v.name for each in earlier for v in plan.at(each.columns)]
        text = "an outcome, on the analyses' terms" + f" and on {listed(given)}" * bool(given)
    modified = {index for k in design.places(MODIFIED) for index in design.program.reads[k]}
    if modifiers := [v.name for v in plan.at(sorted(modified)) if v.complete]:
        text += f" and their products with {listed(modifiers)}"
    return text + f", as in {response.analyses[0]!r}" * (len(response.analyses) > 1)


def _random_slopes(response: Response) -> str:
    formulas = [a.re_formula for a in response.analyses if a.re_formula]
    texts = dict.fromkeys(formula.lstrip("~ ") for formula in formulas)
    return f", and random slopes on {' + '.join(texts)}" * bool(texts and response.random_terms)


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
    return replace(choices, models=models, priors=priors)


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
        if (
            any(index in s.bases for s in model.structures.values())
            and not drawn
            and pool.plan.clusters
        ):
            models[index] += ", given its levels' shares in the row's cluster"
        if index not in shortlists:
            links.pop(index, None)
            continue
        models[index] += f", from a shortlist of {len(shortlists[index])} columns"
        if index in links or not drawn:
            links[index] = sorted({*links.get(index, ()), *shortlists[index]})
    return replace(choices, models=models, links=links)
