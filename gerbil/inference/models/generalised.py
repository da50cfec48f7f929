"""Generalised linear models, and their special cases for binary outcomes and counts."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.discrete import discrete_model
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from gerbil.compute.newton import maximise
from gerbil.errors import GerbilError
from gerbil.inference.estimates.estimate import Estimate, criteria
from gerbil.inference.models import canonical
from gerbil.inference.models.base import Data, Facts, Likelihood, no_likelihood
from gerbil.inference.models.families import (
    KNOWN_SCALE,
    as_shares,
    check_range,
    checked_family,
    family_label,
    has_trials,
)
from gerbil.inference.models.library import QUIET, SandwichModel, check_converged
from gerbil.inference.models.scaling import Scaling

_SEPARATED = 1e10  # a ratio of two scaled terms' variances that only separation gives
_CANONICAL = {
    (families.Binomial, families.links.Logit): canonical.logit,
    (families.Poisson, families.links.Log): canonical.poisson,
}
_PLAIN = {"family", "offset", "exposure", "maxiter"}  # any other option is for statsmodels


def _leverages(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (np.linalg.qr(terms * np.sqrt(weights)[:, None])[0] ** 2).sum(axis=1)


class _Generalised(SandwichModel):
    def check(self, data: Data) -> None:
        if not has_trials(self.family(), data):
            super().check(data)
        check_range(self.family(), data, self.names.outcome)

    def fit(self, data: Data) -> Estimate:
        if has_trials(self.family(), data):
            data = data.taken(data.outcome.sum(axis=1) > 0)
        return super().fit(data)

    def leverages(self, result: Any) -> np.ndarray:
        model = result.model
        given = getattr(model, "freq_weights", 1) * getattr(model, "var_weights", 1)
        return _leverages(model.exog, given * self.family().weights(result.predict()))

    def read(self, result: Any, data: Data) -> Estimate:
        estimate, family = super().read(result, data), self.family()
        if isinstance(family, KNOWN_SCALE):
            # Under separation the steps can die away, and pass for convergence.
            variances = np.asarray(result.normalized_cov_params).diagonal()
            check_converged(variances.max() < _SEPARATED * variances.min())
        is_binomial = isinstance(family, families.Binomial)
        shares = is_binomial and (data.outcome.ndim > 1 or (data.outcome % 1).any())
        quasi = isinstance(family, KNOWN_SCALE) and self.fitting.get("scale", 1) != 1
        unlikely = shares or quasi or isinstance(family, families.Tweedie)
        return replace(estimate, aic=np.nan, bic=np.nan) if unlikely else estimate

    def quick_fit(self, data: Data, near: Estimate | None) -> Estimate | None:
        family, given = self.family(), {*self.building, *self.fitting}
        likelihood = _CANONICAL.get((type(family), type(family.link)))
        if likelihood is None or given - _PLAIN or self.covariance.name != "nonrobust":
            return None
        if data.outcome.ndim > 1 or (data.outcome % 1).any():
            return None
        scaling, (n, size) = Scaling.of(data.terms), data.terms.shape
        at = functools.partial(
            likelihood, terms=scaling.terms, outcome=data.outcome * 1.0, offset=data.offset
        )
        start = np.zeros(size) if near is None else np.linalg.solve(scaling.back, near.params)
        params, point, converged = maximise(at, start, min(self.fitting.get("maxiter", 25), 25))
        if not converged:
            return None
        cov = scaling.back @ np.linalg.solve(point.information, scaling.back.T)
        aic, bic = criteria(point.log_likelihood, size, n)
        df = self.covariance.df(data, n - size)
        return Estimate(self._index(), scaling.back @ params, cov, df, aic=aic, bic=bic)


class Glm(_Generalised):
    title, library = "GLM", GLM

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        self._family = checked_family(self.building.get("family"))

    def family(self) -> Any:
        return self._family

    def build(self, data: Data) -> Any:
        return _glm(self._family, data)

    @property
    def label(self) -> str:
        return family_label(self.title, self.building.get("family"))

    def facts(self) -> Facts:
        scale = self.fitting.get("scale")
        return super().facts() + [("Scale", str(scale))] * (scale is not None)

    def likelihood_of(self, model: Any) -> Likelihood:
        scale, known = self.fitting.get("scale"), isinstance(self._family, KNOWN_SCALE)
        if scale is not None and (scale != 1 if known else not isinstance(scale, str)):
            raise no_likelihood()
        return _glm_likelihood(model)


def _glm(family: Any, data: Data) -> GLM:
    data = as_shares(data) if has_trials(family, data) else data
    given = {name: values for name, values in data.rows.items() if not name.startswith("cov_")}
    return GLM(data.outcome, data.terms, family, **given)


def _glm_likelihood(model: GLM) -> Likelihood:
    family, weights = model.family, model.var_weights * model.freq_weights

    def at(params: np.ndarray, scale: float) -> float:
        mean = model.predict(params)
        return family.loglike(model.endog, mean, model.var_weights, model.freq_weights, scale)

    def dispersion(params: np.ndarray) -> float:
        mean = model.predict(params)
        squares = weights @ ((model.endog - mean) ** 2 / family.variance(mean))
        return 1.0 if isinstance(family, KNOWN_SCALE) else squares / model.freq_weights.sum()

    return Likelihood(at, dispersion)


class _Binary(_Generalised):
    """statsmodels' own classes take only 0 and 1 rightly, so shares and trials go to its GLM."""

    defaults = QUIET

    def build(self, data: Data) -> Any:
        is_plain = data.outcome.ndim == 1 and np.isin(data.outcome, (0, 1)).all()
        return super().build(data) if is_plain else _glm(self.family(), data)

    def likelihood_of(self, model: Any) -> Likelihood:
        return _glm_likelihood(model) if isinstance(model, GLM) else super().likelihood_of(model)


class Logit(_Binary):
    title, library = "Logit", discrete_model.Logit

    def family(self) -> Any:
        return families.Binomial()


class Probit(_Binary):
    title, library = "Probit", discrete_model.Probit

    def family(self) -> Any:
        return families.Binomial(families.links.Probit())


class Poisson(_Generalised):
    title, library, defaults = "Poisson", discrete_model.Poisson, QUIET

    def family(self) -> Any:
        return families.Poisson()


class NegativeBinomial(SandwichModel):
    title, library = "Negative binomial", discrete_model.NegativeBinomial
    defaults: ClassVar[Mapping[str, Any]] = QUIET | {"method": "bfgs"}

    def check(self, data: Data) -> None:
        super().check(data)
        check_range(families.Poisson(), data, self.names.outcome)

    def link(self) -> Any:
        return families.links.Log()

    def parameter_names(self, model: Any, size: int) -> pd.Index:
        return self._index(*["alpha"][: size - len(self.names.terms)])

    def leverages(self, result: Any) -> np.ndarray:
        if result.model.loglike_method != "nb2":
            raise GerbilError("HC2 and HC3 need loglike_method='nb2'. Use 'HC1'.")
        mean = result.predict()
        return _leverages(result.model.exog, mean / (1 + result.params[-1] * mean))

    def likelihood_of(self, model: Any) -> Likelihood:
        model._transparams = False  # alpha is given as it is, not as its log
        return super().likelihood_of(model)
