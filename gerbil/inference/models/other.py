"""Any other statsmodels class."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError
from gerbil.inference.models.base import Data, Likelihood, no_likelihood, parameters
from gerbil.inference.models.library import QUIET, SandwichModel
from gerbil.inference.models.scaling import Scaling


class _Other(SandwichModel):
    def check(self, data: Data) -> None:
        """What outcomes it takes is for the class to say."""

    def _places(self, model: Any, size: int) -> np.ndarray:
        """Of the terms among the parameters. A model names its others, before or after them."""
        names = model.exog_names[:size]
        places = np.flatnonzero([n == "const" or (n[0] == "x" and n[1:].isdigit()) for n in names])
        if len(places) != len(self.names.terms):
            raise GerbilError(f"gerbil cannot name the parameters of {self.title}. Use analyze().")
        return places

    def scaled(self, data: Data) -> Scaling:
        # Before a fit, nothing says where a start's values go.
        has_start = "start_params" in self.fitting
        return Scaling.unchanged(data.terms) if has_start else super().scaled(data)

    def back(self, scaling: Scaling, model: Any, size: int) -> np.ndarray:
        if "start_params" in self.fitting:
            return np.eye(size)
        return scaling.within(size, self._places(model, size))

    def parameter_names(self, model: Any, size: int) -> pd.Index:
        names = np.array(model.exog_names[:size], object)
        names[self._places(model, size)] = self.names.terms
        return pd.Index(names.tolist())

    def cov_of(self, result: Any) -> np.ndarray:
        done = getattr(result, "cov_type", "nonrobust")
        if self.covariance.robust and str(done).lower() != self.covariance.name.lower():
            raise GerbilError(f"{self.title} ignores cov_type. Remove it, or use analyze().")
        is_least_squares = hasattr(result, "cov_HC3")
        return np.asarray(result.cov_params()) if is_least_squares else super().cov_of(result)

    def link(self) -> Any:
        raise GerbilError(f"gerbil cannot predict from {self.title}. Use analyze() instead.")

    def likelihood_of(self, model: Any) -> Likelihood:
        raise no_likelihood()


@functools.cache
def adapter_of(library: Any) -> type[_Other]:
    defaults = QUIET if "disp" in parameters(library.fit) else {}
    attributes = {"title": library.__name__, "library": library, "defaults": defaults}
    return type(library.__name__, (_Other,), attributes)
