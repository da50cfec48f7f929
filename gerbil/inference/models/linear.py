"""Least squares and quantile regression."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from statsmodels.genmod import families
from statsmodels.regression import linear_model
from statsmodels.regression.quantile_regression import QuantReg

from gerbil.inference.estimates.estimate import Estimate
from gerbil.inference.models.base import Data, Facts, Likelihood
from gerbil.inference.models.library import LibraryModel, SandwichModel
from gerbil.inference.models.scaling import unit_of


class _LeastSquares(SandwichModel):
    takes_codes = True

    def cov_of(self, result: Any) -> np.ndarray:
        return np.asarray(result.cov_params())

    def likelihood_of(self, model: Any) -> Likelihood:
        def squares(params: np.ndarray) -> float:
            return float(np.sum((model.wendog - model.wexog @ params) ** 2))

        return Likelihood(
            lambda params, scale: -(squares(params) / scale + model.nobs * np.log(scale)) / 2,
            lambda params: squares(params) / model.nobs,
        )


class Ols(_LeastSquares):
    title, library = "OLS", linear_model.OLS

    def family(self) -> Any:
        return families.Gaussian()


class Wls(_LeastSquares):
    title, library, required = "WLS", linear_model.WLS, ("weights",)


class Quantile(LibraryModel):
    title, library, extra, takes_codes = "Quantile", QuantReg, ("maxiter",), True
    defaults: ClassVar[Mapping[str, Any]] = {"max_iter": 5000}

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        if "maxiter" in self.fitting:
            self.fitting["max_iter"] = self.fitting.pop("maxiter")

    def fit(self, data: Data) -> Estimate:
        unit = unit_of(data.outcome)  # the solver's tolerances are absolute
        estimate = super().fit(replace(data, outcome=data.outcome / unit))
        return replace(estimate.times(unit), rsquared=np.nan)

    @property
    def label(self) -> str:
        return f"{self.title} (q = {self.fitting.get('q', 0.5)})"

    def facts(self) -> Facts:
        kind = "iid" if self.fitting.get("vcov") == "iid" else "robust"
        return [("Covariance Type", f"{kind}, by kernel"), ("Complete-data df", "residual")]
