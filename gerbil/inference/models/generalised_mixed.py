"""Mixed models for 0/1 outcomes and counts."""

import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.tools import sm_exceptions

from gerbil.compute.newton import central_differences
from gerbil.errors import GerbilError, check_count, suggestion
from gerbil.inference.estimates.estimate import Components, Estimate, criteria
from gerbil.inference.models import marginal_likelihood
from gerbil.inference.models.base import Adapter, Data, Facts
from gerbil.inference.models.covariance import count_clusters
from gerbil.inference.models.families import check_range
from gerbil.inference.models.marginal_likelihood import MarginalLikelihood
from gerbil.inference.models.mixed import between_df, zero_variances
from gerbil.inference.models.scaling import Scaling

_STEP, _LONGEST_STEP = 1e-4, 2.0  # in scaled terms: of a difference, and of Newton's method
_DECREMENT = 1e-10  # the squared length of the last step, in standard errors
_SEPARATED = 1e5  # a scaled term's variance


class _GeneralisedMixed(Adapter):
    library = None
    options: ClassVar[tuple[str, ...]] = ("groups", "re_formula", "offset", "laplace", "maxiter")
    likelihood_family: ClassVar[marginal_likelihood.Family]
    latent_variance: ClassVar[float | None] = None  # of a row, where the model has an ICC

    def __init__(self, options: Mapping[str, Any]) -> None:
        for name in (name for name in options if name not in self.options):
            raise GerbilError(
                f"{self.title} has no option {name!r}. {suggestion(name, self.options)}"
            )
        self.building, self.fitting = {k: v for k, v in options.items() if v is not None}, {}
        self._most = self.building.get("maxiter", 100)
        self._laplace = bool(self.building.get("laplace"))
        check_count(self._most, "maxiter")
        self._first: tuple[np.ndarray, np.ndarray] | None = None  # its estimate and information

    def check(self, data: Data) -> None:
        super().check(data)
        check_range(self.family(), data, self.names.outcome)
        if (data.outcome % 1).any():
            raise GerbilError(
                f"{self.title} needs whole numbers, and {self.names.outcome!r} has fractions. "
                "Round it, or use 'gee'."
            )
        if count_clusters(data.rows["groups"]) == len(data.outcome) and self.latent_variance:
            raise GerbilError(
                "Every group has one row, so its variance is unknown. Use other groups."
            )

    def fit(self, data: Data) -> Estimate:
        estimate, trouble = self._solve(data)
        if trouble:
            warnings.warn(trouble, sm_exceptions.ConvergenceWarning, stacklevel=1)
        return estimate

    def _solve(self, data: Data) -> tuple[Estimate, str]:
        """And what went wrong, if anything."""
        (n, size), groups = data.terms.shape, data.rows["groups"]
        fixed, random = (
            Scaling.of(data.terms),
            Scaling.of(data.rows.get("effects", np.ones((n, 1)))),
        )
        rows = data.outcome, fixed.terms, data.offset, random.terms, groups
        likelihood = MarginalLikelihood(self.likelihood_family, *rows, self._laplace)
        start, known = self._first or (self._start(data, fixed, len(random.back)), None)
        params, value, information, converged = _maximise(likelihood, start, known, self._most)
        cov = _inverse(information)
        if self.latent_variance is None:
            value -= special.gammaln(data.outcome + 1).sum()
        aic, bic = criteria(value, len(params), n)
        estimate = Estimate(
            self._index(),
            fixed.back @ params[:size],
            fixed.back @ cov[:size, :size] @ fixed.back.T,
            np.minimum(between_df(data.terms, groups), max(n - len(params), 1)),
            components=self._components(likelihood, params, cov, random.back, data),
            aic=aic,
            bic=bic,
        )
        trouble = self._trouble(likelihood.factor(params), cov.diagonal()[:size], converged)
        if not trouble:
            self._first = self._first or (params, information)
        return estimate, trouble

    def _start(self, data: Data, fixed: Scaling, count: int) -> np.ndarray:
        index = self.family().link((data.outcome + data.outcome.mean()) / 2 + 1e-9) - data.offset
        slopes = np.linalg.lstsq(fixed.terms, index.clip(-20, 20), rcond=None)[0]
        return np.r_[slopes, 0.7 * np.eye(count)[np.tril_indices(count)]]

    def _effects(self) -> list[str]:
        group, effects = str(next(iter(self.names.columns["groups"]), "groups")), self.names.effects
        return (
            [group] if effects in ([], ["Intercept"]) else [f"{group}: {name}" for name in effects]
        )

    def _trouble(self, factor: np.ndarray, variances: np.ndarray, converged: bool) -> str:
        if not converged or variances.max() > _SEPARATED:
            return "no convergence"
        return zero_variances(self._effects(), [factor @ factor.T])

    def _components(
        self,
        likelihood: MarginalLikelihood,
        params: np.ndarray,
        cov: np.ndarray,
        back: np.ndarray,
        data: Data,
    ) -> Components:
        def variances(at: np.ndarray) -> np.ndarray:
            return np.square(back @ likelihood.factor(at)).sum(axis=1)

        values, names = variances(params), self._effects()
        slopes = central_differences(variances, params, np.full(len(params), _STEP))
        # The second term is the variance of a square at zero, where the first one vanishes.
        spread = np.array([variances(column) for column in np.linalg.cholesky(cov).T]).sum(axis=0)
        errors = np.sqrt(np.einsum("ij,ij->j", slopes, cov @ slopes) + 2 * spread**2)
        df = min(between_df(data.terms, data.rows["groups"]).min(), data.rows["groups"].max() + 1)
        is_odds = np.zeros(len(names), bool)
        if self.latent_variance and self.names.effects in ([], ["Intercept"]):
            values, errors = (np.r_[own, own / self.latent_variance] for own in (values, errors))
            names, is_odds = [*names, f"ICC of {names[0]}"], np.array([False, True])
        return Components(names, values, errors, np.full(len(names), df), is_odds)

    def facts(self) -> Facts:
        by_laplace = self._laplace or len(self.names.effects) > 1
        return [
            ("Covariance Type", "nonrobust"),
            ("Complete-data df", "between-within"),
            ("Method", "Laplace" if by_laplace else "adaptive quadrature"),
            ("Predictions", "random effects at 0"),
        ]


class MixedLogit(_GeneralisedMixed):
    title, likelihood_family, latent_variance = (
        "Mixed logit",
        marginal_likelihood.LOGIT,
        np.pi**2 / 3,
    )

    def family(self) -> Any:
        return families.Binomial()


class MixedProbit(_GeneralisedMixed):
    title, likelihood_family, latent_variance = "Mixed probit", marginal_likelihood.PROBIT, 1.0

    def family(self) -> Any:
        return families.Binomial(families.links.Probit())


class MixedPoisson(_GeneralisedMixed):
    title, likelihood_family = "Mixed Poisson", marginal_likelihood.POISSON
    options = (*_GeneralisedMixed.options, "exposure")

    def family(self) -> Any:
        return families.Poisson()


def _inverse(information: np.ndarray) -> np.ndarray:
    """Positive definite, so that a step rises even where the likelihood is not concave."""
    sizes, axes = np.linalg.eigh(information)
    return (axes / np.abs(sizes).clip(1e-9)) @ axes.T


def _maximise(
    likelihood: MarginalLikelihood, params: np.ndarray, information: np.ndarray | None, most: int
) -> tuple[np.ndarray, float, np.ndarray, bool]:
    """Newton's method, which keeps its `information` for as long as that gives fast progress."""

    def information_at(at: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        changes = np.array(
            [gradient - likelihood(at + move)[1] for move in _STEP * np.eye(len(at))]
        )
        return (changes + changes.T) / (2 * _STEP)

    (value, gradient), before, decrement = likelihood(params), np.inf, np.inf
    for _ in range(most):
        if information is None or gradient @ _inverse(information) @ gradient > 0.1 * before:
            information = information_at(params, gradient)
        step = _inverse(information) @ gradient
        if (before := (decrement := gradient @ step)) < _DECREMENT:
            break
        step *= min(1, _LONGEST_STEP / np.abs(step).max())
        while (
            not (new := likelihood(params + step))[0] >= value - 1e-5 and np.abs(step).max() > 1e-12
        ):
            step /= 2
        params, (value, gradient) = params + step, new
    return params, value, information_at(params, gradient), bool(decrement < 1e4 * _DECREMENT)
