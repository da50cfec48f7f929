"""Linear mixed models."""

import itertools
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.regression.mixed_linear_model import MixedLM
from statsmodels.tools import sm_exceptions

from gerbil.errors import GerbilError, check_count, listed
from gerbil.inference.estimates.estimate import Components, Estimate, criteria
from gerbil.inference.estimates.foreign import from_statsmodels
from gerbil.inference.models.base import Adapter, Data, Facts
from gerbil.inference.models.covariance import count_clusters
from gerbil.inference.models.library import check_converged
from gerbil.inference.models.scaling import Scaling
from gerbil.inference.models.variance_components import (
    RandomEffects,
    RandomIntercept,
    Solution,
    VarianceComponents,
    a_row_of_each,
)

_OWN = {"groups", "re_formula", "reml", "maxiter"}
_NO_VARIANCE = 1e-6  # of the residual's: the optimiser only nears a variance of zero


class Mixed(Adapter):
    """Any option beyond `_OWN` is for statsmodels' solver, which then makes the fit."""

    title, library, required, takes_codes = "Mixed linear", MixedLM, ("groups",), True
    extra = ("re_formula", "maxiter")

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        self._reml, self._most = self.fitting.get("reml", True), self.fitting.get("maxiter", 500)
        check_count(self._most, "maxiter")
        self._by_library = bool({*self.building, *self.fitting} - _OWN)
        self._variances: list[dict[str, float]] = []  # by data set, of the library's fits

    def check(self, data: Data) -> None:
        super().check(data)
        groups = _nested_groups(data.rows["groups"])
        if len(groups) > 1 and self._by_library:
            raise GerbilError("Nested groups take no options but re_formula, reml and maxiter.")
        counts = [len(data.outcome), *map(count_clusters, groups)]
        if counts[0] == counts[1]:
            raise GerbilError(
                "Every group has one row, so its variance cannot be told from the residual's. "
                "Use 'ols', or other groups."
            )
        if len(set(counts)) < len(counts):
            raise GerbilError("Each outer group has one inner group. List the outermost first.")

    def fit(self, data: Data) -> Estimate:
        estimate, trouble = self._solve(data)
        if self._by_library:
            return replace(self._library_fit(data), names=self._index(), df=estimate.df)
        if trouble:
            warnings.warn(trouble, sm_exceptions.ConvergenceWarning, stacklevel=1)
        return estimate

    def quick_fit(self, data: Data, near: Estimate | None) -> Estimate | None:
        if self._by_library:
            return None
        estimate, trouble = self._solve(data)
        return None if trouble else estimate

    def _solve(self, data: Data) -> tuple[Estimate, str]:
        """And what went wrong, if anything."""
        fixed, ones = Scaling.of(data.terms), np.ones((len(data.outcome), 1))
        random = Scaling.of(data.rows.get("effects", ones))
        inner, *outer = _nested_groups(data.rows["groups"])
        levels = [RandomEffects(inner, random.terms)]
        levels += [RandomEffects(groups, ones) for groups in outer]
        kind = VarianceComponents if outer or "effects" in data.rows else RandomIntercept
        found = kind(data.outcome, fixed.terms, levels, self._reml).solve(fixed.back, self._most)
        df = found.df
        for level, covariance in zip(levels, found.covariances, strict=True):
            if covariance.max() < _NO_VARIANCE * found.scale:
                df = np.minimum(df, between_df(data.terms, level.groups))
        components = self._components(found, levels, random.back, data.terms)
        estimate = Estimate(self._index(), found.params, found.cov, df, components=components)
        if not self._reml:  # restricted likelihoods cannot compare models with different terms
            size = len(found.params) + len(found.variance_cov)
            estimate.aic, estimate.bic = criteria(found.log_likelihood, size, len(ones))
        trouble = zero_variances(components.names, [c / found.scale for c in found.covariances])
        return estimate, trouble if found.converged else "no convergence"

    def _components(
        self, found: Solution, levels: list[RandomEffects], back: np.ndarray, terms: np.ndarray
    ) -> Components:
        """`back` turns the innermost level's scaled effects into the formula's."""
        groups = [str(name) for name in self.names.columns["groups"]][::-1]
        groups = groups or ["groups", "outer groups", "outermost groups"][: len(levels)]
        effects = self.names.effects or ["Intercept"]
        names = [groups[0] + f": {name}" * (effects != ["Intercept"]) for name in effects]
        names += [*groups[1:], "residual"]
        row, column = np.tril_indices(len(back))
        mixing = linalg.block_diag(
            back[:, row] * back[:, column] * np.where(row == column, 1, 2), np.eye(len(levels))
        )
        rest = [*(matrix[0, 0] for matrix in found.covariances[1:]), found.scale]
        values = mixing @ np.r_[found.covariances[0][row, column], rest]
        counts = np.array([len(terms), *(level.groups.max() + 1 for level in levels), 0])
        between = [between_df(terms, level.groups).min() for level in levels]
        df = np.minimum(-np.diff(counts), [np.inf, *between]).clip(1)
        df = np.r_[[df[1]] * len(effects), df[2:], df[0]]
        gradients, is_odds = np.eye(len(values)), np.zeros(len(values), bool)
        for k, name in enumerate(groups if effects == ["Intercept"] else ()):
            alike = (np.arange(len(levels) + 1) >= k) & (np.arange(len(levels) + 1) < len(levels))
            shared, unshared = (values[: len(alike)] @ part for part in (alike, ~alike))
            gradients = np.vstack([gradients, np.where(alike, 1, -shared / unshared) / unshared])
            values, is_odds = np.r_[values, shared / unshared], np.r_[is_odds, True]
            df = np.r_[df, 1 / (1 / df[k] + 1 / df[len(levels)])]
            names.append(f"ICC of {name}")
        gradients = gradients @ mixing
        errors = np.sqrt(np.einsum("ij,ij->i", gradients @ found.variance_cov, gradients).clip(0))
        return Components(names, values, errors, df, is_odds)

    def _library_fit(self, data: Data) -> Estimate:
        of_rows = {"groups": data.rows["groups"], "exog_re": data.rows.get("effects")}
        building = self.building | of_rows
        fitting = {name: value for name, value in self.fitting.items() if name != "re_formula"}
        # Starts and penalties are stated in the given terms.
        stated = {"start_params", "fe_pen", "free"} & set(fitting)
        scaling = Scaling.unchanged(data.terms) if stated else Scaling.of(data.terms)
        result = MixedLM(data.outcome, scaling.terms, **building).fit(**fitting)
        check_converged(result.converged)
        names = [*(self.names.effects or ["Intercept"]), "residual"]
        variances = [*np.asarray(result.cov_re).diagonal(), result.scale]
        self._variances.append(dict(zip(names, variances, strict=False)))
        found, back = from_statsmodels(result), scaling.back
        return replace(found, params=back @ found.params, cov=back @ found.cov @ back.T)

    def facts(self) -> Facts:
        return [
            ("Covariance Type", "nonrobust"),
            ("Complete-data df", "Satterthwaite"),
            ("Method", "REML" if self._reml else "ML"),
        ]

    def notes(self) -> list[str]:
        average = pd.DataFrame(self._variances).mean().items()
        text = ", ".join(f"{name} {value:.4g}" for name, value in average)
        return [f"Mean variances: {text}."] if text else []


def _nested_groups(codes: np.ndarray) -> list[np.ndarray]:
    """From columns with the outermost first. Each row's groups, the innermost first."""
    columns = codes.reshape(len(codes), -1)
    keys = itertools.accumulate(columns.T, lambda outer, inner: outer * (inner.max() + 1) + inner)
    return [pd.factorize(key)[0] for key in keys][::-1]


def zero_variances(names: list[str], covariances: list[np.ndarray]) -> str:
    """What to tell the user, if anything. A correlation of 1 also leaves an effect none."""
    sizes, axes = np.linalg.eigh(linalg.block_diag(*covariances))
    if not len(lost := np.unique(np.abs(axes).argmax(axis=0)[sizes < _NO_VARIANCE])):
        return ""
    return (
        f"the variance of {listed(names[k] for k in lost)} is estimated as zero"
        f"{', given the other effects' * (len(covariances[0]) > 1)}. That random term can be "
        "dropped"
    )


def between_df(terms: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For terms that are constant in clusters. At no variance, Satterthwaite would count rows."""
    chosen_rows = (chosen := a_row_of_each(groups))[groups]
    between = np.array([np.array_equal(term, term[chosen_rows]) for term in terms.T])
    return np.where(between, max(len(chosen) - between.sum(), 1), np.inf)
