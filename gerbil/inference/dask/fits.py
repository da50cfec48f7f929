"""Linear and generalised linear models."""

import ast
import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.genmod import families

from gerbil.compute.newton import maximise
from gerbil.errors import GerbilError, listed, optional
from gerbil.inference.dask.irls import GlmRows, Sums, sums_at
from gerbil.inference.dask.rows import DaskDataSets, example_of, numbered
from gerbil.inference.estimates.each import on_each
from gerbil.inference.estimates.estimate import Estimate, Estimates, align, criteria
from gerbil.inference.formula.codes import Codes
from gerbil.inference.formula.design import caller_namespace
from gerbil.inference.models import MODELS, model_kind
from gerbil.inference.models.covariance import count_clusters
from gerbil.inference.models.families import KNOWN_SCALE, is_linear
from gerbil.inference.models.library import check_converged
from gerbil.inference.regression.fitting import Regression
from gerbil.inference.survey.design import SurveyDesign, weights_of
from gerbil.spec.random_terms import random_terms

_MODELS = ("ols", "wls", "glm", "logit", "probit", "poisson")
_OPTIONS = {"family", "offset", "exposure", "weights", "cov_type", "cov_kwds", "maxiter"}
_COVARIANCES = ("nonrobust", "HC0", "HC1", "cluster")
_SAMPLED = "Knots, centres and scales in the formula come from a sample of {:,} rows."


@dataclass(frozen=True)
class _Request:
    """A `Regression` cannot be pickled, so each task makes its own from this."""

    arguments: tuple[Any, ...]
    orders: Mapping[Hashable, Sequence[Any]]
    example: pd.DataFrame | None = None

    def regression(self) -> Regression:
        regression = Regression(*self.arguments)
        if self.example is not None:
            regression.learn([self.example], self.orders)
        return regression

    def choose(self, frame: pd.DataFrame) -> np.ndarray:
        regression = Regression(*self.arguments)
        weights = weights_of(regression.survey or SurveyDesign(), frame)
        return regression.fitted_rows(frame) & (weights > 0)


class DaskFit:
    def __init__(
        self,
        imputed: DaskDataSets,
        formula: str,
        model: Any,
        subset: str | None,
        design: SurveyDesign | None,
        options: Mapping[str, Any],
        codes: Codes,
    ) -> None:
        _check_model(formula, model, options)
        names = caller_namespace()
        columns = imputed.example.iloc[:0]
        first = Regression(formula, model, subset, design, options, columns, codes, names)
        if (name := first.model.covariance.name) not in _COVARIANCES:  # type: ignore[attr-defined]
            raise GerbilError(f"On a Dask frame cov_type is {listed(_COVARIANCES)}, not {name!r}.")
        used = {name: names[name] for name in _names_in(first) if name in names}
        arguments = formula, model, subset, design, dict(options), columns, codes, used
        request = _Request(arguments, codes.orders)
        needed = [*first.columns, *(design.columns if design else ())]
        self.example = example_of(imputed, request.choose, needed)
        self._imputed, self._request = imputed, replace(request, example=self.example)
        self.regression = self._request.regression()
        self._family = self.regression.model.family() or families.Gaussian()
        self._back = _whitening(self._check_rows_apart())
        self._last: np.ndarray | None = None

    @property
    def notes(self) -> list[str]:
        return [_SAMPLED.format(len(self.example))] * self.regression.design.right.has_transforms

    def _check_rows_apart(self) -> np.ndarray:
        """The example's terms. A partition's must not depend on which other rows it has."""
        whole = self.regression.data_of(self.example)
        if whole.outcome.ndim > 1:
            raise GerbilError(
                "On a Dask frame the outcome is one column. Use a row for each trial."
            )
        for rows in (slice(0, None, 3), slice(len(self.example) // 2, None)):
            part = self.regression.data_of(self.example.iloc[rows])
            pairs = (part.terms, whole.terms[rows]), (part.outcome, whole.outcome[rows])
            if not all(np.allclose(a, b, 1e-12, 0) for a, b in pairs):
                raise GerbilError(
                    f"A term of {self.regression.formula.text!r} depends on other rows, as "
                    "x - x.mean() does, and each partition would give another. Write its constants "
                    "as numbers, or use center(x)."
                )
        return whole.terms

    def estimates(self) -> Estimates:
        shared = self._imputed.partitions.share((self._request, self._back))
        return align(on_each([shared] * self._imputed.m, self._estimate))

    def _estimate(self, shared: Any, number: int) -> Estimate:
        partitions, family = self._imputed.partitions, self._family
        held = partitions.started(self._imputed.tasks(_rows, shared, number - 1))
        delayed = optional("dask", "dask").delayed

        def at(params: np.ndarray | None, family: Any = family) -> Sums:
            task = functools.partial(sums_at, family=family, params=params)
            first, *rest = partitions.gathered([delayed(task)(rows) for rows in held])
            return sum(rest, first)

        start = at(None)
        self._check_rank(start, number)
        linear = is_linear(family)
        params = np.linalg.solve(start.information, start.score)
        if self._last is not None and not linear:
            params = self._last
        most = self.regression.model.fitting.get("maxiter", 50)
        params, sums, converged = maximise(at, params, most)
        check_converged(converged or linear)  # an exact line has only rounding left
        self._last = params if converged else None
        estimate = self._with_errors(params, sums)
        if type(self.regression.model) in (MODELS["ols"], MODELS["wls"]):
            return self._with_rsquared(estimate, params, sums)
        return estimate

    def _check_rank(self, sums: Sums, number: int) -> None:
        information = sums.information
        self.regression.check_rows(sums.n, len(information), number)
        factor, failed = linalg.lapack.dpotrf(information, lower=True)
        least = 1e-10 * information.diagonal() + 1e-14 * information.diagonal().max()
        lost = factor.diagonal() ** 2 <= least
        lost[failed - 1] |= failed > 0
        if lost.any():
            raise self.regression.lost_term(int(lost.argmax()), number)

    def _with_errors(self, params: np.ndarray, sums: Sums) -> Estimate:
        model, n, size = self.regression.model, sums.n, len(params)
        kind: str = model.covariance.name  # type: ignore[attr-defined]
        known, design = isinstance(self._family, KNOWN_SCALE), self.regression.survey
        # statsmodels' GLM alone reports the expected information.
        expected = design is not None or (type(model) is MODELS["glm"] and kind == "nonrobust")
        cov = np.linalg.inv(sums.information if expected else sums.observed)
        if design is not None:
            cov = cov @ sums.meat @ cov / (1 - 1 / self._imputed.partitions.n)
        elif kind == "cluster":
            count_clusters(np.arange(min(sums.units, 2)))
            cov = cov @ sums.meat @ cov * sums.units / (sums.units - 1) * (n - 1) / (n - size)
        elif kind != "nonrobust":
            cov = cov @ sums.meat @ cov * (n / (n - size) if kind == "HC1" else 1)
        elif not known:
            cov = cov * sums.pearson / (n - size)
        names, back = model.parameter_names(None, size), self._back
        df = sums.units - (1 if kind == "cluster" else size)
        estimate = Estimate(names, back @ params, back @ cov @ back.T, df, n)
        if known and design is None:
            estimate.aic, estimate.bic = criteria(sums.full_log_likelihood, size, n)
        return estimate

    def _with_rsquared(self, estimate: Estimate, params: np.ndarray, sums: Sums) -> Estimate:
        model, n, size = self.regression.model, sums.n, len(params)
        if self.regression.survey is not None or model.names.terms[0] != "Intercept":
            return estimate
        slopes, gram = params[1:], sums.information
        explained = slopes @ gram[1:, 1:] @ slopes - (slopes @ gram[0, 1:]) ** 2 / gram[0, 0]
        rest = sums.pearson / (sums.pearson + explained)
        estimate.rsquared, estimate.rsquared_adj = 1 - rest, 1 - rest * (n - 1) / (n - size)
        if type(model) is MODELS["ols"]:
            likelihood = -n / 2 * (np.log(2 * np.pi * sums.pearson / n) + 1)
            estimate.aic, estimate.bic = criteria(likelihood, size, n)
        return estimate


def _check_model(formula: Any, model: Any, options: Mapping[str, Any]) -> None:
    is_mixed = isinstance(formula, str) and random_terms(formula)
    if is_mixed or model_kind(model) not in map(MODELS.get, _MODELS):
        raise GerbilError(
            f"On a Dask frame, fit takes the models {listed(_MODELS)}, with no random effects. For "
            "another, compute the columns that you need from each imp[k], and use gerbil.pool."
        )
    if extra := sorted(set(options) - _OPTIONS):
        raise GerbilError(f"On a Dask frame, fit takes no {listed(extra)}. Remove it.")
    for name in options.keys() & {"offset", "exposure", "weights"}:
        if pd.api.types.is_list_like(options[name]):
            raise GerbilError(f"On a Dask frame, {name} must be a column's name.")


def _names_in(regression: Regression) -> set[str]:
    formula = regression.formula
    nodes = (node for factor in formula.factors for node in ast.walk(factor.tree))
    return {n.id for n in nodes if isinstance(n, ast.Name)} - set(map(str, formula.columns))


def _whitening(terms: np.ndarray) -> np.ndarray:
    """What makes them about orthonormal, so that their Gram matrix loses no digits."""
    sizes = np.linalg.norm(terms, axis=0)
    ridge = np.diag(np.where(sizes > 0, 1e-7 * sizes, 1))
    root = np.linalg.qr(np.vstack([terms, ridge]), mode="r") / np.sqrt(len(terms))
    return np.asarray(linalg.solve_triangular(root, np.eye(len(root))))


def _rows(shared: tuple[_Request, np.ndarray], frame: pd.DataFrame) -> GlmRows:
    request, back = shared
    regression, frame = request.regression(), frame[request.choose(frame)]
    if frame.empty:
        return GlmRows(np.zeros((0, len(back))), *np.zeros((3, 0)))
    data = regression.data_of(numbered(frame))
    weights = weights_of(regression.survey or SurveyDesign(), frame) * data.rows.get("weights", 1)
    groups = pd.factorize(data.rows["cov_groups"].ravel())[0] if "cov_groups" in data.rows else None
    return GlmRows(data.terms @ back, data.outcome.astype(float), data.offset, weights, groups)
