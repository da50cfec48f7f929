"""Each model's estimating equations under survey weights, in scaled terms."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from statsmodels.genmod.generalized_linear_model import GLM

from gerbil.compute.newton import Point, maximise
from gerbil.inference.models.base import Data
from gerbil.inference.models.categorical import CURVES, Multinomial, Ordered
from gerbil.inference.models.cox import Cox
from gerbil.inference.models.families import as_shares, has_trials, is_linear
from gerbil.inference.models.scaling import Scaling


class EstimatingEquations(ABC):
    """Weights have a mean near 1, so that the solver's tolerances mean what they usually do."""

    back: np.ndarray  # from the scaled parameters to the formula's

    @abstractmethod
    def at(self, params: np.ndarray, weights: np.ndarray) -> Point: ...

    @abstractmethod
    def scores(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each row's part of the score."""

    def start(self, weights: np.ndarray) -> np.ndarray:
        return np.zeros(len(self.back))

    def solve(self, weights: np.ndarray, most: int) -> tuple[np.ndarray, bool]:
        params, _, converged = maximise(lambda at: self.at(at, weights), self.start(weights), most)
        return params, converged

    def reported(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters as the summary gives them, and their derivatives."""
        return self.back @ params, self.back


class GlmEquations(EstimatingEquations):
    def __init__(self, model: Any, data: Data) -> None:
        self._family = model.family()
        data = as_shares(data) if has_trials(self._family, data) else data
        self._outcome, self._offset, scaling = data.outcome, data.offset, Scaling.of(data.terms)
        self._trials = data.rows.get("var_weights", np.ones(len(data.outcome)))
        self._terms, self.back = scaling.terms, scaling.back

    def solve(self, weights: np.ndarray, most: int) -> tuple[np.ndarray, bool]:
        """statsmodels knows where each family may start. Its fit then sets the outcome's unit."""
        prior = weights * self._trials
        if is_linear(self._family):
            point = self.at(self.start(weights), weights)
            params, converged = np.linalg.solve(point.information, point.score), True
        else:
            model = GLM(self._outcome, self._terms, self._family, self._offset, var_weights=prior)
            result = model.fit(maxiter=most, tol=1e-12, tol_criterion="params", rtol=1e-10)
            params, converged = result.params, result.converged
        mean, _, curvatures = self._parts(params, weights)
        squares = prior * (self._outcome - mean) ** 2 / self._family.variance(mean)
        dispersion = squares.mean() or 1
        unit, self._trials = np.sqrt(dispersion / curvatures.mean()), self._trials / dispersion
        self._terms, self.back = self._terms * unit, self.back * unit
        return params / unit, converged

    def _parts(self, params: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each row's mean, and its multipliers in the score and in the expected information."""
        mean = self._family.link.inverse(self._terms @ params + self._offset)
        slope = 1 / self._family.link.deriv(mean)
        weight = weights * self._trials * slope / self._family.variance(mean)
        return mean, weight * (self._outcome - mean), weight * slope

    def at(self, params: np.ndarray, weights: np.ndarray) -> Point:
        (mean, pulls, curvatures), terms = self._parts(params, weights), self._terms
        deviance = self._family.deviance(self._outcome, mean, weights * self._trials)
        return Point(-deviance / 2, pulls @ terms, (terms.T * curvatures) @ terms)

    def scores(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._terms * self._parts(params, weights)[1][:, None]


class CoxEquations(EstimatingEquations):
    def __init__(self, model: Cox, data: Data) -> None:
        scaling = Scaling.of(data.terms, centred=True)
        self._model, self._data, self.back = model, data.with_terms(scaling.terms), scaling.back

    def start(self, weights: np.ndarray) -> np.ndarray:
        start, partial = super().start(weights), self._model.partial(self._data, weights)
        self._model.check_contrasts(partial, partial.at(start))
        return start

    def at(self, params: np.ndarray, weights: np.ndarray) -> Point:
        return self._model.partial(self._data, weights).at(params)

    def scores(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._model.partial(self._data, weights).scores(params)


class MultinomialEquations(EstimatingEquations):
    def __init__(self, model: Multinomial, data: Data) -> None:
        scaling, self._model = Scaling.of(data.terms), model
        self._terms, self.back = scaling.terms, model.back(scaling, None, 0)
        self._chosen = np.eye(len(model.levels), dtype=bool)[data.outcome]

    def _chances(self, params: np.ndarray) -> np.ndarray:
        return self._model.probabilities(params, self._terms, np.zeros(1))

    def at(self, params: np.ndarray, weights: np.ndarray) -> Point:
        chances, terms = self._chances(params), self._terms
        others = list(enumerate(chances.T))[1:]
        slopes = ([weights * p * ((j == k) - q) for k, q in others] for j, p in others)
        blocks = [[(terms.T * w) @ terms for w in row] for row in slopes]
        score = ((self._chosen - chances)[:, 1:].T * weights) @ terms
        value = weights @ np.log(chances[self._chosen].clip(1e-300))
        return Point(value, score.ravel(), np.block(blocks))

    def scores(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        pulls = (self._chosen - self._chances(params))[:, 1:] * weights[:, None]
        return (pulls[:, :, None] * self._terms[:, None]).reshape(len(weights), -1)


class OrdinalEquations(EstimatingEquations):
    """In the slopes and the cut points themselves, in which the likelihood is concave."""

    def __init__(self, model: Ordered, data: Data) -> None:
        scaling, cuts = Scaling.of(data.terms, centred=True), len(model.levels) - 1
        self._size, self._outcome, self._offset = len(scaling.back), data.outcome, data.offset
        self._curve, self.back = CURVES[model.curve], scaling.within(self._size + cuts)
        self.back[self._size :, : self._size] = scaling.means @ scaling.back
        # A row's latent value lies between two ends, each linear in the parameters.
        marks = np.eye(cuts + 2)[:, 1:-1]
        self._ends = [np.c_[-scaling.terms, marks[data.outcome + side]] for side in (0, 1)]
        self._open = [data.outcome == 0, data.outcome == cuts]

    def start(self, weights: np.ndarray) -> np.ndarray:
        below = np.cumsum(np.bincount(self._outcome, weights))[:-1] / weights.sum()
        cuts = self._curve.quantile(below) + self._offset.mean()
        return np.r_[np.zeros(self._size), cuts]

    def _parts(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Each row's chance, the gradient of its log, and the density's slope at each end."""
        curve, places = self._curve, [end @ params - self._offset for end in self._ends]
        low, high = np.where(self._open, [[-np.inf], [np.inf]], places)
        cdf = curve.cdf
        chance = np.where(low > 0, cdf(-low) - cdf(-high), cdf(high) - cdf(low))
        sides = zip(places, self._open, strict=True)
        heights = [curve.density(at) * ~out / chance for at, out in sides]
        gradient = self._ends[1] * heights[1][:, None] - self._ends[0] * heights[0][:, None]
        slopes = [h * curve.log_slope(at) for h, at in zip(heights, places, strict=True)]
        return chance, gradient, slopes

    def at(self, params: np.ndarray, weights: np.ndarray) -> Point:
        chance, gradient, slopes = self._parts(params)
        low, high = ((e.T * (weights * b)) @ e for e, b in zip(self._ends, slopes, strict=True))
        information = (gradient.T * weights) @ gradient + low - high
        return Point(weights @ np.log(chance), weights @ gradient, information)

    def scores(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._parts(params)[1] * weights[:, None]

    def reported(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cut point after the first becomes the log of its step."""
        (values, slopes), k = super().reported(params), self._size
        steps = np.diff(values[k:])
        slopes = np.r_[slopes[: k + 1], np.diff(slopes[k:], axis=0) / steps[:, None]]
        return np.r_[values[: k + 1], np.log(steps)], slopes
