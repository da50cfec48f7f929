"""A model under a survey design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gerbil.compute.newton import maximise
from gerbil.errors import GerbilError, listed
from gerbil.inference.estimates.estimate import Estimate
from gerbil.inference.models import weighted
from gerbil.inference.models.base import Adapter, Data, Facts
from gerbil.inference.models.categorical import CURVES, Multinomial, Ordered
from gerbil.inference.models.cox import Cox
from gerbil.inference.models.library import check_converged
from gerbil.inference.survey.design import SurveyDesign, covariance_type
from gerbil.inference.survey.replicates import ReplicatedSample
from gerbil.inference.survey.sampling import DesignSample

_EQUATIONS: dict[type[Adapter], Any] = {
    Cox: weighted.CoxEquations,
    Multinomial: weighted.MultinomialEquations,
    Ordered: weighted.OrdinalEquations,
}
_OPTIONS = {"family", "offset", "exposure", "maxiter", "distr", "status", "entry", "strata", "ties"}


@dataclass(frozen=True)
class Solved:
    params: np.ndarray
    moves: np.ndarray  # each replicate's parameters, or else each row's influence on them


def check_options(model: Adapter, options: Mapping[str, Any]) -> None:
    if model.family() is None and type(model) not in _EQUATIONS:
        raise GerbilError(
            "A survey design works with the models 'ols', 'glm', 'logit', 'probit', 'poisson', "
            "'multinomial', 'ordinal' and 'cox' only."
        )
    if extra := set(options) - _OPTIONS:
        raise GerbilError(f"A survey design sets the weights and errors. Remove {listed(extra)}.")
    if isinstance(model, Ordered) and model.curve not in CURVES:
        raise GerbilError("Under a survey design, distr must be 'logit' or 'probit'.")


def facts(model: Adapter, design: SurveyDesign) -> Facts:
    replaced = {"Covariance Type": covariance_type(design), "Complete-data df": "design"}
    return list((dict(model.facts()) | replaced).items())


def solve(model: Adapter, data: Data, sample: DesignSample, rows: np.ndarray) -> Solved:
    """`rows` are the data's places in the sample."""
    if not (kept := sample.weights[rows] > 0).any():
        raise GerbilError("Every row of this model has a weight of zero. Check the subset.")
    equations = _EQUATIONS.get(type(model), weighted.GlmEquations)(
        model, data if kept.all() else data.taken(kept)
    )
    unit = sample.weights[rows[kept]].mean()
    weights, most = sample.weights[rows[kept]] / unit, model.fitting.get("maxiter", 100)
    params, converged = equations.solve(weights, most)
    check_converged(converged)
    reported, slopes = equations.reported(params)
    if isinstance(sample, ReplicatedSample):
        each = enumerate(sample.replicates[rows[kept]].T / unit)
        found = [_replicated(equations, params, w, most, sample, k) for k, w in each]
        return Solved(reported, np.array(found))
    influence = np.zeros((len(rows), len(params)))
    information = equations.at(params, weights).information
    influence[kept] = equations.scores(params, weights) @ np.linalg.solve(information, slopes.T)
    return Solved(reported, influence)


def _replicated(
    equations: weighted.EstimatingEquations,
    start: np.ndarray,
    weights: np.ndarray,
    most: int,
    sample: ReplicatedSample,
    number: int,
) -> np.ndarray:
    first = equations.at(start, weights)
    sizes = np.linalg.eigvalsh(first.information)
    if sizes[0] < 1e-12 * sizes[-1]:
        raise sample.too_thin(number)
    params, _, converged = maximise(lambda at: equations.at(at, weights), start, most, first)
    check_converged(converged)
    return equations.reported(params)[0]


def fit(model: Adapter, data: Data, sample: DesignSample, rows: np.ndarray) -> Estimate:
    found = solve(model, data, sample, rows)
    if isinstance(sample, ReplicatedSample):
        cov = sample.covariance(found.moves, found.params)
    else:
        cov = sample.covariance(found.moves, rows)
    df, names = sample.df(rows) + 1 - data.terms.shape[1], model.parameter_names(None, len(cov))
    return Estimate(names, found.params, cov, df if df > 0 else sample.df(rows))
