"""One regression, set up once and then fitted to each data set."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.compute.runner import Runner
from gerbil.errors import GerbilError, listed
from gerbil.inference.estimates.each import naming_failure, on_each
from gerbil.inference.estimates.estimate import Estimate
from gerbil.inference.formula.codes import Codes
from gerbil.inference.formula.design import Formula, caller_namespace, is_labelled
from gerbil.inference.formula.idioms import check_idioms
from gerbil.inference.models import MODELS, design_based, model_kind
from gerbil.inference.models.base import Data, Facts, Names, no_likelihood
from gerbil.inference.models.scaling import triangular_factor
from gerbil.inference.regression.quick import quick_fits
from gerbil.inference.regression.random_effects import with_random_effects
from gerbil.inference.regression.row_options import RowOptions
from gerbil.inference.regression.separation import checked_fit
from gerbil.inference.survey.design import SurveyDesign
from gerbil.inference.survey.samples import PlainSample
from gerbil.inference.survey.sampling import DesignSample, Sampling
from gerbil.inference.survey.selection import PerRow, Subset, per_row

_CODES = "_gerbil_codes"  # a name that no user's function hides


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
        namespace: dict[str, Any] | None = None,
        per_row: PerRow = per_row,
    ) -> None:
        """The formula's `namespace` is by default the caller's."""
        namespace = (caller_namespace() if namespace is None else namespace) | {_CODES: codes}
        self.codes = codes
        if not callable(namespace.get("codes")):
            namespace["codes"] = codes
        text, kind, options = with_random_effects(text, model_kind(model), options, original)
        self.survey = design
        self.formula = Formula(text, original.columns, namespace, codes.unordered)
        if not self.formula.outcome:
            raise GerbilError(f"The formula {text!r} has no outcome. Write it like 'y ~ x'.")
        check_idioms(self.formula, original)
        self.model = kind(options)
        if design is not None:
            design_based.check_options(self.model, options)
        effects = options.get("re_formula")
        self.random = effects and Formula(effects, original.columns, namespace, codes.unordered)
        self.subset = Subset(subset, original, per_row)
        self.row_options = RowOptions(self.model.row_options(), original, per_row)
        if self.row_options.width("groups") > (3 if kind is MODELS["mixed"] else 1):
            raise GerbilError(
                "groups= takes one column, or in a linear mixed model up to three nested ones."
            )
        effect_columns = self.random.columns if self.random else []
        needed = *self.formula.columns, *effect_columns, *self.row_options.needed
        self.needed = list(dict.fromkeys(needed))
        self._sampling = Sampling(design, original)
        extra = [*self.subset.columns, *self._sampling.columns]
        self.columns = list(dict.fromkeys([*self.needed, *extra]))

    def learn(
        self, frames: Iterable[pd.DataFrame], orders: Mapping[Hashable, Sequence[Any]]
    ) -> list[pd.DataFrame]:
        """Settle the design from all data sets together. Returns their fitted rows."""
        fitted = [self._rows(frame, number)[1] for number, frame in enumerate(frames, 1)]
        model, formula, self.example = self.model, self.formula, fitted[0]
        self.codes.check(fitted[0], formula.columns)
        self.design = formula.learn(fitted, orders, "C" if model.takes_levels else None)
        self.outcome = name = formula.text.split("~")[0].strip()
        on_scale = formula.outcome[0].is_column and formula.outcome[0].columns[0] in orders
        if on_scale and model.takes_codes and len(self.design.outcome_levels or ()) > 2:
            self.design = formula.learn(fitted, orders, _CODES)
            self.outcome = name = f"codes({name})"
        self.random_design = self.random.learn(fitted, orders) if self.random else None
        terms, levels = self.design.right.names, self.design.outcome_levels
        self.kept = [k for k, term in enumerate(terms) if model.intercept or term != "Intercept"]
        effects = self.random_design.right.names if self.random_design else []
        kept = [terms[k] for k in self.kept]
        names = Names(name, levels, kept, effects, self.row_options.columns)
        model.learn(names, self.row_options.recorded)
        if levels is not None:
            self._check_levels(levels, fitted[0], orders)
            self.outcome += "" if model.takes_levels else f" = {levels[1]}"
        return fitted

    def _check_levels(
        self, levels: list[Any], frame: pd.DataFrame, orders: Mapping[Hashable, Sequence[Any]]
    ) -> None:
        if len(levels) < 2:
            raise GerbilError(f"The outcome {self.outcome!r} has only one value in these rows.")
        if len(levels) > 2 and not self.model.takes_levels:
            raise GerbilError(
                f"The outcome {self.outcome!r} has {len(levels)} labels. Use model='multinomial' "
                "or 'ordinal', or turn it into numbers, as codes() does."
            )
        is_ordinal = type(self.model) is MODELS["ordinal"]
        for name in self.formula.outcome[0].columns if is_ordinal else ():
            ordered = name in orders or getattr(frame[name].dtype, "ordered", False)
            if is_labelled(frame[name]) and not ordered:
                raise GerbilError(
                    f"The labels of {name!r} have no order. Make it an ordered Categorical, or "
                    "declare it with gerbil.Ordinal([...])."
                )

    def slopes(self, names: pd.Index) -> np.ndarray | None:
        """The parameters that the overall test sets to zero, if the model has a constant."""
        terms = self.model.names.terms
        if self.model.intercept and "Intercept" not in terms:
            return None
        return names.get_level_values(-1).isin(set(terms) - {"Intercept"})

    def facts(self) -> Facts:
        stated = design_based.facts(self.model, self.survey) if self.survey else self.model.facts()
        return [("Dep. Variable", self.outcome), ("Model", self.model.label), *stated]

    def notes(self, frame: pd.DataFrame) -> list[str]:
        """What a reader of the fitted table should know."""
        notes = []
        if lost := (self.subset.rows(frame, []) & ~self.subset.rows(frame, self.needed)).sum():
            blank = [
                name for name in self.needed if frame[name][self.subset.rows(frame, [])].hasnans
            ]
            notes.append(f"About {lost:,} rows are left out, where {listed(blank)} is blank.")
        return notes + self.model.notes()

    def fitted_rows(self, frame: pd.DataFrame) -> np.ndarray:
        return self.subset.rows(frame, self.needed) & self.row_options.weighted(frame)

    def _rows(self, frame: pd.DataFrame, number: int) -> tuple[np.ndarray, pd.DataFrame]:
        if not (rows := self.fitted_rows(frame)).any():
            if empty := [name for name in self.needed if frame[name].isna().all()]:
                raise GerbilError(f"Column {listed(empty)} is empty. Leave it out of the model.")
            raise GerbilError(
                f"In imputation {number} no row is in the subset and has all of "
                f"{listed(self.needed)}. Check the subset, and the skip logic."
            )
        return rows, frame if rows.all() else frame[rows]

    def data(self, frame: pd.DataFrame, number: int) -> tuple[Data, np.ndarray]:
        """What the model is fitted to, and the mask of its rows."""
        rows, used = self._rows(frame, number)
        data = self.data_of(used)
        self._check_rank(data.terms, number)
        if (levels := self.design.outcome_levels) is not None and not (
            seen := np.bincount(data.outcome, minlength=len(levels)) > 0
        ).all():
            raise GerbilError(
                f"The outcome's level {listed(np.array(levels, object)[~seen])} is absent from "
                f"imputation {number}. Merge it with another level."
            )
        return data, rows

    def data_of(self, used: pd.DataFrame) -> Data:
        """Of some fitted rows, which need not be enough for a fit."""
        outcome, terms = self.design.matrices(used)
        terms = terms if len(self.kept) == terms.shape[1] else terms[:, self.kept]
        if self.design.outcome_levels is not None:
            outcome = outcome.argmax(axis=1)
        elif outcome.shape[1] == 1:
            outcome = outcome[:, 0]
        values = {name: self.row_options.values(name, used) for name in self.row_options.columns}
        if self.random_design:
            values["effects"] = self.random_design.matrices(used, outcome=False)[0]
        self.model.check(data := Data(outcome, terms, values))
        return data

    def check_rows(self, n: int, size: int, number: int) -> None:
        if n <= size:
            raise GerbilError(
                f"The model has {size} terms, and imputation {number} has {n} rows for it. Use "
                "fewer terms."
            )

    def _check_rank(self, terms: np.ndarray, number: int) -> None:
        self.check_rows(len(terms), terms.shape[1], number)
        implied = int(not self.model.intercept)  # a baseline or cut points stand for one
        whole = np.vstack([np.ones(len(terms)), terms.T]).T if implied else terms
        lengths = np.sqrt(np.einsum("ij,ij->j", whole, whole))
        rest = np.abs(triangular_factor(whole).diagonal())
        if (lost := (rest <= 1e-10 * lengths)[implied:]).any():
            raise self.lost_term(int(lost.argmax()), number)

    def lost_term(self, place: int, number: int) -> GerbilError:
        return GerbilError(
            f"In imputation {number} the term {self.model.names.terms[place]!r} is absent, or is "
            "a combination of other terms. Drop it, or merge rare levels."
        )

    def sample(self, frame: pd.DataFrame) -> DesignSample | None:
        sample = self._sampling.of(frame)
        return None if isinstance(sample, PlainSample) else sample

    def estimate(self, frame: pd.DataFrame, number: int) -> Estimate:
        data, rows = self.data(frame, number)
        if (sample := self.sample(frame)) is None:
            fit = self.model.fit
        else:
            fit = functools.partial(
                design_based.fit, self.model, sample=sample, rows=np.flatnonzero(rows)
            )
        estimate = checked_fit(self.model, data, fit)
        estimate.nobs = int(np.count_nonzero(rows if sample is None else sample.weights[rows]))
        return estimate

    def estimates(self, frames: Iterable[pd.DataFrame], runner: Runner) -> list[Estimate]:
        if self.survey is not None:
            return on_each(frames, self.estimate)

        def data_of(frame: pd.DataFrame, number: int) -> Data:
            with naming_failure(number):
                return self.data(frame, number)[0]

        def finished(tried: tuple[Data, Estimate | None], _: int) -> Estimate:
            data, estimate = tried
            estimate = estimate or checked_fit(self.model, data, self.model.fit)
            return replace(estimate, nobs=len(data.terms))

        each = map(data_of, frames, itertools.count(1))
        return on_each(quick_fits(self.model, each, runner), finished)

    def log_likelihoods(
        self, frames: Callable[[], Iterable[pd.DataFrame]], params: np.ndarray
    ) -> np.ndarray:
        """Each data set's at its own estimates, and each one's at their average."""
        if self.survey is not None:
            raise no_likelihood()

        def pairs() -> Iterable[Any]:
            each = (self.data(frame, k)[0] for k, frame in enumerate(frames(), 1))
            return zip(map(self.model.likelihood, each), params, strict=True)

        scales = [likelihood.dispersion(fitted) for likelihood, fitted in pairs()]
        pooled = params.mean(axis=0), float(np.mean(scales))
        both = [
            (likelihood.at(fitted, scale), likelihood.at(*pooled))
            for (likelihood, fitted), scale in zip(pairs(), scales, strict=True)
        ]
        return np.array(both).T
