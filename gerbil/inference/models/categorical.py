"""Models whose outcome is one of several levels."""

import itertools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from statsmodels.discrete.discrete_model import MNLogit
from statsmodels.miscmodels.ordinal_model import OrderedModel

from gerbil.errors import check_choice, listed
from gerbil.inference.models.base import Curve
from gerbil.inference.models.library import QUIET, SandwichModel
from gerbil.inference.models.scaling import Scaling


class Latent(NamedTuple):
    """A symmetric distribution behind an ordinal outcome."""

    cdf: Curve
    quantile: Curve
    density: Curve
    log_slope: Curve  # the slope of the log density


CURVES = {
    "probit": Latent(special.ndtr, special.ndtri, stats.norm.pdf, np.negative),
    "logit": Latent(special.expit, special.logit, stats.logistic.pdf, lambda z: -np.tanh(z / 2)),
}


class _OfLevels(SandwichModel):
    takes_levels = True

    @property
    def levels(self) -> list[Any]:
        return list(self.names.levels or ())


class Multinomial(_OfLevels):
    title, library, defaults = "Multinomial logit", MNLogit, QUIET

    def back(self, scaling: Scaling, model: Any, size: int) -> np.ndarray:
        return np.kron(np.eye(len(self.levels) - 1), scaling.back)

    def parameter_names(self, model: Any, size: int) -> pd.Index:
        parts = [self.levels[1:], self.names.terms]
        return pd.MultiIndex.from_product(parts, names=["equation", "term"])

    def notes(self) -> list[str]:
        return [f"The base outcome is {listed(self.levels[:1])}."]

    def probabilities(
        self, params: np.ndarray, terms: np.ndarray, offset: np.ndarray
    ) -> np.ndarray:
        odds = terms @ params.reshape(-1, terms.shape[1]).T
        return special.softmax(np.c_[np.zeros(len(terms)), odds], axis=1)

    def gradients(
        self, params: np.ndarray, terms: np.ndarray, offset: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        chances = self.probabilities(params, terms, offset)
        unit = np.eye(len(self.levels))
        each = [((row - chances)[:, 1:].T * (weights * (chances @ row))) @ terms for row in unit]
        return np.reshape(each, (len(unit), -1))


class Ordered(_OfLevels):
    title, library, intercept = "Ordinal", OrderedModel, False
    defaults: ClassVar[Mapping[str, Any]] = QUIET | {"method": "bfgs"}

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        self.curve = self.building.get("distr", "probit")
        if not hasattr(self.curve, "cdf"):
            check_choice(self.curve, CURVES, "distr")

    def back(self, scaling: Scaling, model: Any, size: int) -> np.ndarray:
        back, count = scaling.within(size), len(scaling.back)
        back[count, :count] = scaling.means @ scaling.back  # the other cut points are steps
        return back

    def parameter_names(self, model: Any, size: int) -> pd.Index:
        return self._index(*(f"{a}/{b}" for a, b in itertools.pairwise(self.levels)))

    @property
    def label(self) -> str:
        return f"{self.title} ({getattr(self.curve, 'name', self.curve)})"

    def notes(self) -> list[str]:
        note = "Each cut point after the first is the log of its step, as in statsmodels."
        return [note] * (len(self.levels) > 2)

    def probabilities(
        self, params: np.ndarray, terms: np.ndarray, offset: np.ndarray
    ) -> np.ndarray:
        cdf = CURVES[self.curve].cdf if self.curve in CURVES else self.curve.cdf
        return np.diff(cdf(self._ends(params, terms, offset)), axis=1, prepend=0, append=1)

    def gradients(
        self, params: np.ndarray, terms: np.ndarray, offset: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        density = CURVES[self.curve].density if self.curve in CURVES else self.curve.pdf
        heights = density(self._ends(params, terms, offset)).T * weights
        steps = np.tri(len(heights)) * np.r_[1, np.exp(params[terms.shape[1] + 1 :])]
        below = np.c_[-heights @ terms, heights.sum(axis=1)[:, None] * steps]
        return np.diff(below, axis=0, prepend=0, append=0)

    def _ends(self, params: np.ndarray, terms: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Each cut point, less each row's index."""
        k = terms.shape[1]
        cuts = np.cumsum(np.r_[params[k], np.exp(params[k + 1 :])])
        return cuts - (terms @ params[:k] + offset)[:, None]
