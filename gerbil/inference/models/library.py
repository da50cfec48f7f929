"""The part that adapters of statsmodels' models share."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from statsmodels.tools import sm_exceptions

from gerbil.errors import GerbilError
from gerbil.inference.estimates.estimate import Estimate
from gerbil.inference.estimates.foreign import from_statsmodels
from gerbil.inference.models.base import Adapter, Data, Facts, Likelihood, no_likelihood
from gerbil.inference.models.covariance import Covariance
from gerbil.inference.models.scaling import Scaling

QUIET = {"disp": False, "maxiter": 500}
_SHORT_SEARCH = 25  # iterations, which end before separation has flattened the likelihood
# The usual tolerance leaves the fourth digit to chance. Rounding may stop a fit between the two.
_THOROUGH, _ENOUGH = {"gtol": 1e-7, "warn_convergence": False}, 1e-5


class LibraryModel(Adapter):
    """Fitted to a scaled design, with the estimates turned back into the given one's."""

    defaults: ClassVar[Mapping[str, Any]] = {}

    def build(self, data: Data) -> Any:
        by_row = {name: values for name, values in data.rows.items() if name in self.building}
        # A copy, since GEE's cov_struct keeps state.
        rest = copy.deepcopy({k: value for k, value in self.building.items() if k not in by_row})
        return self.library(data.outcome, data.terms, **rest, **by_row)

    def fit(self, data: Data) -> Estimate:
        scaling = self.scaled(data)
        model, options = self.build(data.with_terms(scaling.terms)), self.fit_options(data)
        if "start_params" in options:
            start = np.asarray(options["start_params"], float).ravel(order="F")
            options["start_params"] = np.linalg.solve(self.back(scaling, model, len(start)), start)
        # Under separation, a long search can end with no curvature, or with no number.
        is_long = options.get("maxiter", 0) > _SHORT_SEARCH
        try:
            result = model.fit(**options)
            failed = not np.isfinite(result.params).all()
        except np.linalg.LinAlgError:
            if not is_long:
                raise
            failed = True
        if is_long and failed:
            result = model.fit(**options | {"maxiter": _SHORT_SEARCH})
        check_converged(_has_converged(result))
        estimate = self.read(result, data)
        back = self.back(scaling, model, len(estimate.params))
        estimate.params, estimate.cov = back @ estimate.params, back @ estimate.cov @ back.T
        estimate.names = self.parameter_names(model, len(estimate.params))
        return estimate

    def scaled(self, data: Data) -> Scaling:
        return Scaling.of(data.terms, centred=not self.intercept)

    def fit_options(self, data: Data) -> dict[str, Any]:
        options = {**self.defaults, **self.fitting}
        return options | _THOROUGH if options.get("method") == "bfgs" else options

    def read(self, result: Any, data: Data) -> Estimate:
        return from_statsmodels(result)

    def back(self, scaling: Scaling, model: Any, size: int) -> np.ndarray:
        """From all the parameters of the scaled design to those of the given one."""
        return scaling.within(size)


class SandwichModel(LibraryModel):
    """A model that takes `cov_type`."""

    extra = ("cov_type", "cov_kwds", "use_t")

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        self.covariance = Covariance(self.fitting)

    def row_options(self) -> dict[str, Any]:
        return super().row_options() | self.covariance.row_options()

    def fit(self, data: Data) -> Estimate:
        return super().fit(self.covariance.arranged(data))

    def fit_options(self, data: Data) -> dict[str, Any]:
        return super().fit_options(data) | self.covariance.options(data)

    def read(self, result: Any, data: Data) -> Estimate:
        estimate = from_statsmodels(result)
        estimate.cov, estimate.df = self.cov_of(result), self.covariance.df(data, estimate.df)
        return estimate

    def cov_of(self, result: Any) -> np.ndarray:
        return self.covariance.corrected(result, lambda: self.leverages(result))

    def leverages(self, result: Any) -> np.ndarray:
        raise GerbilError(
            f"{self.title} has no leverages, which cov_type={self.covariance.name!r} needs. Use "
            "'HC1'."
        )

    @property
    def needs_order(self) -> bool:
        return "maxlags" in self.covariance.keywords

    def facts(self) -> Facts:
        return self.covariance.facts()

    def likelihood(self, data: Data) -> Likelihood:
        if self.covariance.robust:
            raise no_likelihood()
        return self.likelihood_of(self.build(data))

    def likelihood_of(self, model: Any) -> Likelihood:
        return Likelihood(lambda params, _: model.loglike(params))


def _has_converged(result: Any) -> bool:
    status = getattr(result, "mle_retvals", None) or {}
    if "Hinv" in status:
        return bool(np.abs(status["gopt"]).max() < _ENOUGH)
    return getattr(result, "converged", True) and status.get("converged", True)


def check_converged(converged: bool) -> None:
    if not converged:
        warnings.warn("no convergence", sm_exceptions.ConvergenceWarning, stacklevel=1)
