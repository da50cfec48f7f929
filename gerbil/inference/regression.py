"""One regression, set up once and then fitted to each data set."""

import copy
import itertools
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.tools import sm_exceptions

from gerbil.errors import GerbilError, listed
from gerbil.inference.codes import Codes
from gerbil.inference.estimates import Estimate, from_result
from gerbil.inference.formula import Formula, caller_namespace, is_labelled
from gerbil.inference.models import MODELS, ROW_OPTIONS, model_kind
from gerbil.inference.selection import ROW, Subset, design_columns, known_columns, per_row
from gerbil.inference.survey import Sample, SurveyDesign

_CODES = "_gerbil_codes"  # a name that no user's function hides
_LINEAR = [MODELS[name] for name in ("ols", "wls", "quantile", "mixed")]


class Regression:
    def __init__(
        self,
        text: str,
        model: Any,
        subset: Any,
        design: SurveyDesign | None,
        options: Mapping[str, Any],
        original: pd.DataFrame,
        codes: Codes,
    ) -> None:
        namespace, self.codes = caller_namespace() | {_CODES: codes}, codes
        if not callable(namespace.get("codes")):
            namespace["codes"] = codes
        self.kind, self.survey, self.original = model_kind(model), design, original
        self.formula = Formula(text, original.columns, namespace)
        if not self.formula.outcome:
            raise GerbilError(f"The formula {text!r} has no outcome. Write it like 'y ~ x'.")
        self.building, self.fitting = self.kind.split(options)
        if design is not None:
            self._check_survey(options)
        effects = self.building.pop("re_formula", None)
        self.random = None if effects is None else Formula(effects, original.columns, namespace)
        self.subset = Subset(subset, original)
        self._per_row = {k: self.building.pop(k) for k in ROW_OPTIONS if k in self.building}
        for owner in (self.fitting, self.fitting.get("cov_kwds") or {}):
            if "groups" in owner:
                self._per_row["cov_groups"] = owner["groups"]
        self.named: dict[str, Hashable] = {}
        for option, value in self._per_row.items():
            if pd.api.types.is_list_like(value):
                self._per_row[option] = per_row(value, original, option)
            else:
                self.named[option] = known_columns([value], original.columns, option)[0]
        effect_columns = self.random.columns if self.random else []
        self.needed = list(
            dict.fromkeys([*self.formula.columns, *effect_columns, *self.named.values()])
        )
        extra = [*self.subset.columns, *design_columns(design, original.columns)]
        self.columns = list(dict.fromkeys([*self.needed, *extra]))
        self.components: list[dict[str, float]] = []  # a mixed model's variances, by data set

    def _check_survey(self, options: Mapping[str, Any]) -> None:
        if self.kind.family is None:
            usable = [name for name, kind in MODELS.items() if kind.family]
            raise GerbilError(f"A survey design works with the models {listed(usable)} only.")
        if extra := set(options) - {"family", "offset", "exposure"}:
            raise GerbilError(
                f"A survey design sets the weights and errors. Remove {listed(extra)}."
            )

    def learn(
        self, frames: Iterable[pd.DataFrame], orders: Mapping[Hashable, Sequence[Any]]
    ) -> None:
        fitted = [self._rows(frame, number)[1] for number, frame in enumerate(frames, 1)]
        self.codes.check(fitted[0], self.formula.columns)
        self.design = self.formula.learn(fitted, orders, "C" if self.kind.levels else None)
        self.outcome = self.formula.text.split("~")[0].strip()
        on_scale = (
            self.formula.outcome[0].is_column and self.formula.outcome[0].columns[0] in orders
        )
        if on_scale and self.kind in _LINEAR and len(self.design.outcome_levels or ()) > 2:
            self.design = self.formula.learn(fitted, orders, _CODES)
            self.outcome = f"codes({self.outcome})"
        self.random_design = self.random.learn(fitted, orders) if self.random else None
        terms, levels = self.design.right.column_names, self.design.outcome_levels
        self.kept = [k for k, t in enumerate(terms) if self.kind.intercept or t != "Intercept"]
        self.terms = [terms[k] for k in self.kept]
        if levels is not None and len(levels) < 2:
            raise GerbilError(f"The outcome {self.outcome!r} has only one value in these rows.")
        if levels is not None and not self.kind.levels:
            if len(levels) > 2:
                raise GerbilError(
                    f"The outcome {self.outcome!r} has {len(levels)} labels. Use "
                    "model='multinomial' or 'ordinal', or turn it into numbers, as codes() does."
                )
            self.outcome += f" = {levels[1]}"
        for name in self.formula.outcome[0].columns if self.kind is MODELS["ordinal"] else ():
            column = fitted[0][name]
            if (
                is_labelled(column)
                and name not in orders
                and not getattr(column.dtype, "ordered", 0)
            ):
                raise GerbilError(
                    f"The labels of {name!r} have no order. Make it an ordered Categorical, or "
                    "declare it with gerbil.Ordinal([...])."
                )

    @property
    def title(self) -> str:
        """The kind of model, with the option that most changes its meaning."""
        detail = ""
        if family := self.building.get("family"):
            detail = f"{type(family).__name__}, {type(family.link).__name__}"
        elif self.kind is MODELS["ordinal"]:
            detail = str(getattr(d := self.building.get("distr", "probit"), "name", d))
        elif self.kind is MODELS["quantile"]:
            detail = f"q = {self.fitting.get('q', 0.5)}"
        return f"{self.kind.title} ({detail})" if detail else self.kind.title

    def notes(self, frame: pd.DataFrame) -> list[str]:
        """What a reader of the fitted table should know."""
        notes, levels = [], self.design.outcome_levels or []
        if lost := (self.subset.rows(frame, []) & ~self.subset.rows(frame, self.needed)).sum():
            blank = [name for name in self.needed if frame[name].isna().any()]
            notes.append(f"About {lost:,} rows are left out, where {listed(blank)} is blank.")
        if self.kind is MODELS["multinomial"]:
            notes.append(f"The base outcome is {listed(levels[:1])}.")
        if self.kind is MODELS["ordinal"] and len(levels) > 2:
            notes.append(
                "Each cut point after the first is the log of its step, as in statsmodels."
            )
        if self.components:
            average = pd.DataFrame(self.components).mean().items()
            notes.append(f"Mean variances: {', '.join(f'{k} {v:.4g}' for k, v in average)}.")
        return notes

    def _rows(self, frame: pd.DataFrame, number: int) -> tuple[np.ndarray, pd.DataFrame]:
        rows = self.subset.rows(frame, self.needed)
        if not rows.any():
            if empty := [name for name in self.needed if frame[name].isna().all()]:
                raise GerbilError(f"Column {listed(empty)} is empty. Leave it out of the model.")
            raise GerbilError(
                f"In imputation {number} no row is in the subset and has all of "
                f"{listed(self.needed)}. Check the subset, and the skip logic."
            )
        return rows, frame if rows.all() else frame[rows]

    def row_values(self, option: str, frame: pd.DataFrame) -> np.ndarray:
        if option not in self.named:
            values = self._per_row[option][frame[ROW].to_numpy()]
        else:
            values = frame[self.named[option]].to_numpy()
        if option in ("groups", "cov_groups", "strata"):
            return np.apply_along_axis(lambda column: pd.factorize(column)[0], 0, values)
        try:
            return values.astype(float)
        except (TypeError, ValueError):
            raise GerbilError(f"{option} must hold numbers or booleans. Recode it.") from None

    def build(self, frame: pd.DataFrame, number: int) -> tuple[Any, dict[str, Any], np.ndarray]:
        """The statsmodels model, its options for `fit`, and the mask of its rows."""
        rows, used = self._rows(frame, number)
        outcome, terms = self.design.matrices(used)
        terms = terms[:, self.kept]
        self._check_rank(terms, number)
        levels = self.design.outcome_levels
        if levels is not None:
            if not (seen := outcome.any(axis=0)).all():
                raise GerbilError(
                    f"The outcome's level {listed(np.array(levels, object)[~seen])} is absent from "
                    f"imputation {number}. Merge it with another level."
                )
            outcome = outcome.argmax(axis=1)
        elif outcome.shape[1] == 1:
            outcome = outcome[:, 0]
        values = {option: self.row_values(option, used) for option in self._per_row}
        fitting = dict(self.fitting)
        if (groups := values.pop("cov_groups", None)) is not None:
            if "groups" in fitting:
                fitting["groups"] = groups
            else:
                fitting["cov_kwds"] = fitting["cov_kwds"] | {"groups": groups}
        if self.random_design:
            values["exog_re"] = self.random_design.matrices(used, outcome=False)[0]
        building = copy.deepcopy(self.building) | values  # GEE's cov_struct keeps state
        if self.survey is None:
            return self.kind.model(outcome, terms, **building), fitting, rows
        assert self.kind.family is not None
        weights = Sample(self.survey, frame).weights[rows]
        building.setdefault("family", self.kind.family())
        return GLM(outcome, terms, var_weights=weights / weights.mean(), **building), {}, rows

    def _check_rank(self, terms: np.ndarray, number: int) -> None:
        if len(terms) <= terms.shape[1]:
            raise GerbilError(
                f"The model has {terms.shape[1]} terms, and imputation {number} has {len(terms)} "
                "rows for it. Use fewer terms."
            )
        lengths = np.sqrt(np.einsum("ij,ij->j", terms, terms))
        rest = np.abs(np.diagonal(np.linalg.qr(terms, mode="r")))
        if (lost := rest <= 1e-10 * lengths).any():
            raise GerbilError(
                f"In imputation {number} the term {self.terms[lost.argmax()]!r} is absent, or is a "
                "combination of other terms. Drop it, or merge rare levels."
            )

    def estimate(self, frame: pd.DataFrame, number: int) -> Estimate:
        model, fitting, rows = self.build(frame, number)
        if self.survey is not None:
            return self._survey_estimate(model, Sample(self.survey, frame), rows)
        result = model.fit(**fitting)
        estimate = from_result(result)
        estimate.names, estimate.nobs = self._names(model, len(estimate.params)), rows.sum()
        if self.kind is MODELS["gee"]:
            estimate.df = model.num_group - 1
        if self.kind is MODELS["mixed"]:
            names = self.random_design.right.column_names if self.random_design else ["Intercept"]
            variances = dict(zip(names, np.diag(result.cov_re), strict=True))
            self.components.append(variances | {"residual": result.scale})
        if self.kind is MODELS["quantile"]:
            estimate.rsquared = np.nan
        status = getattr(result, "mle_retvals", None) or {}
        if not (getattr(result, "converged", True) and status.get("converged", True)):
            warnings.warn("no convergence", sm_exceptions.ConvergenceWarning, stacklevel=1)
        return estimate

    def _names(self, model: Any, count: int) -> pd.Index:
        levels = self.design.outcome_levels or []
        if self.kind is MODELS["multinomial"]:
            return pd.MultiIndex.from_product([levels[1:], self.terms], names=["equation", "term"])
        if self.kind is MODELS["ordinal"]:
            return pd.Index(self.terms + [f"{a}/{b}" for a, b in itertools.pairwise(levels)])
        # Other models name their extra parameters, before or after the terms.
        names = list(model.exog_names[:count])
        own = iter(self.terms)
        return pd.Index([next(own) if _is_placeholder(name) else name for name in names])

    def _survey_estimate(self, model: GLM, sample: Sample, rows: np.ndarray) -> Estimate:
        result = model.fit(tol=1e-12, tol_criterion="params", rtol=1e-10)
        if not result.converged:
            warnings.warn("no convergence", sm_exceptions.ConvergenceWarning, stacklevel=1)
        mean, terms = result.mu, model.exog
        slope = 1 / model.family.link.deriv(mean)
        weight = model.var_weights * slope / model.family.variance(mean)
        information = terms.T @ (terms * (weight * slope)[:, None])
        scores = terms * (weight * (model.endog - mean))[:, None]
        cov = sample.covariance(np.linalg.solve(information, scores.T).T, rows)
        df = sample.df(rows) + 1 - terms.shape[1]
        df = df if df > 0 else sample.df(rows)
        return Estimate(pd.Index(self.terms), result.params, cov, df, rows.sum())


def _is_placeholder(name: str) -> bool:
    return name == "const" or (name[0] == "x" and name[1:].isdigit())
