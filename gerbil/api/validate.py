"""`validate`: cross-validation that imputes inside each fold."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from gerbil.api.imputations import Imputations
from gerbil.api.impute import impute
from gerbil.compute.runner import Runner, seed_sequence
from gerbil.errors import GerbilError, check_count, listed, quietly, warn
from gerbil.inference.formula.codes import Codes
from gerbil.inference.models import MODELS
from gerbil.inference.models.cox import event_code
from gerbil.inference.models.generalised import NegativeBinomial
from gerbil.inference.prediction.measures import HeldOut
from gerbil.inference.prediction.validation import Validation
from gerbil.inference.regression.fitting import Regression
from gerbil.inference.regression.prediction import linearise
from gerbil.inference.results.mi_results import MIResults
from gerbil.plan import Plan, plan_of
from gerbil.plan.clusters.grouping import grouped, names_of, nested
from gerbil.plan.frames import as_frame, blanked
from gerbil.plan.model import reachable
from gerbil.spec.declarations import Spec, as_spec

_UNMEASURED = ("multinomial", "ordinal", "quantile", "finegray", "conditionallogit")


def validate(
    data: Any,
    formula: str,
    model: Any = "ols",
    spec: Spec | dict[Any, Any] | None = None,
    folds: int = 10,
    *,
    m: int = 5,
    select: bool | Mapping[str, Any] = False,
    rng: Any = None,
    n_jobs: int = -1,
    progress: bool | str = "auto",
    **options: Any,
) -> Validation:
    """Cross-validate a regression's predictions, imputing inside each fold.

    Each fold's rows are imputed from a model of the other rows, with their own outcomes hidden.
    Clusters stay whole. Leave out any column that would not be known when you predict.

    Parameters
    ----------
    data, spec, rng, n_jobs, progress
        As in `impute`.
    formula, model, **options
        As in `Imputations.fit`, with one outcome that is an amount, a count, 0 or 1, or a time.
    folds : int
    m : int
        Imputations in each fold.
    select : bool or dict
        Choose the terms again in each fold, by `Imputations.select`. A dict holds its arguments.

    Returns
    -------
    Validation
    """
    check_count(folds, "folds", 2)
    check_count(m, "m", 2)
    table = data if isinstance(data, pd.DataFrame) else as_frame(data)
    plan = plan_of(table, spec := as_spec(spec))
    like = Regression(formula, model, None, None, options, plan.frame, Codes(plan.codebook, {}))
    _check(plan, like, options)
    spec = replace(spec, clusters=names_of(plan) if plan.clusters else [])
    outcomes = [*like.formula.outcome[0].columns, *like.row_options.columns.get("status", ())]
    known = ~np.any([np.isnan(plan[name].observed) for name in outcomes], axis=0)
    fold_seed, *seeds = seed_sequence(rng).spawn(folds + 1)
    units = _units(plan, like)
    numbers = _folds(units, plan[outcomes[-1]].observed, folds, np.random.default_rng(fold_seed))
    tied = _tied(table, spec, outcomes, numbers == 0)
    quiet: dict[str, Any] = {"n_jobs": n_jobs, "progress": False}
    parts, ratios, chosen, runner = [], [], Counter[str](), Runner(1, progress)
    with quietly() as warnings, runner.running("validating", folds):
        for k, seed in enumerate(seeds):
            try:
                imputed = impute(table[numbers != k], spec, m, rng=seed, **quiet)
                fit = imputed.fit(formula, model, **options)
                ratios.append(fit.fvalue)
                if select is not False:
                    fit = imputed.select(
                        formula, model, **options, **({} if select is True else select)
                    )
                chosen.update(
                    k for k in fit._regression("validate").formula.terms if k != "Intercept"
                )
                if len(rows := np.flatnonzero((numbers == k) & known)):
                    new = imputed.transform(
                        _hidden(table.iloc[rows], imputed._made("validate").plan, tied), **quiet
                    )
                    parts.append(
                        _held_out(fit, new, plan.frame.iloc[rows][outcomes]).set_axis(rows)
                    )
            except GerbilError as error:
                raise GerbilError(f"In fold {k + 1}: {error}") from error
            runner.progress.advance(1)
    for text in dict.fromkeys(str(w) for w in warnings if "take them as independent" not in str(w)):
        warn(text)
    held = pd.concat(parts).sort_index().dropna()
    if held.empty:
        raise GerbilError(f"No row has an outcome in {listed(outcomes)} and all the predictors.")
    status = None
    if "status" in like.row_options.columns:
        codes = like.row_options.recorded("status")
        status = codes[held.index] == (options.get("event") or event_code(codes, outcomes[-1]))
    figures = held["outcome"].to_numpy(), held["predicted"].to_numpy()
    noise = 1 / float(np.fmax(np.mean(ratios), 1))  # F is signal and noise, over noise
    result = HeldOut(*figures, numbers[held.index], units[held.index], _family(like), status, noise)
    facts = [*fit._origin.facts[:2], ("No. Observations", str(len(held))), ("Folds", str(folds))]
    notes = []
    if select is not False:
        counts = ", ".join(f"{term} {count}" for term, count in chosen.most_common())
        notes.append(f"Folds that chose each term: {counts or 'none'}.")
    if others := [name for name in table if name in tied and name not in outcomes]:
        notes.append(f"Hidden with the outcome, to which they are tied: {listed(others)}.")
    if plan.spec.weights is not None:
        notes.append(f"The measures do not use the weights in {plan.spec.weights!r}.")
    return Validation(result, table.index[held.index], [*facts, ("No. Imputations", str(m))], notes)


def _check(plan: Plan, like: Regression, options: Mapping[str, Any]) -> None:
    if type(like.model) in map(MODELS.get, _UNMEASURED) or len(like.formula.outcome) > 1:
        raise GerbilError(
            f"validate has no measures for {like.model.title} of this outcome. Predict one amount, "
            "count, 0/1 column or survival time."
        )
    if (
        "entry" in options
        or "strata" in options
        or plan.spec.trial
        or plan.spec.crossed is not None
    ):
        raise GerbilError("validate takes no entry, strata, trial or crossed clusters. Remove it.")
    if arrays := [name for name, columns in like.row_options.columns.items() if not columns]:
        raise GerbilError(f"In validate, {listed(arrays)} must be a column's name.")


def _family(like: Regression) -> Any:
    if "status" in like.row_options.columns:
        return None
    is_count = isinstance(like.model, NegativeBinomial)
    return like.model.family() or (families.Poisson() if is_count else families.Gaussian())


def _units(plan: Plan, like: Regression) -> np.ndarray:
    if groups := like.row_options.columns.get("groups"):
        codes = grouped(plan.frame, groups[:1])[0].codes
        if not plan.clusters or codes.max() < len(nested(plan)[-1]):
            return codes
    return nested(plan)[-1].codes if plan.clusters else np.arange(plan.n)


def _folds(
    units: np.ndarray, outcome: np.ndarray, folds: int, rng: np.random.Generator
) -> np.ndarray:
    """Units are dealt in turn, in the order of their outcomes, so that the folds are alike."""
    if (count := units.max() + 1) < folds:
        raise GerbilError(f"There are {count} rows or clusters for {folds} folds. Use fewer folds.")
    means = pd.Series(outcome).groupby(units).mean().to_numpy()
    turns = rng.permuted(np.tile(np.arange(folds), (count // folds + 1, 1)), axis=1).ravel()
    numbers = np.empty(count, np.intp)
    numbers[np.lexsort([rng.random(count), means])] = turns[:count]
    return numbers[units]


def _tied(
    table: pd.DataFrame, spec: Spec, outcomes: list[Hashable], rows: np.ndarray
) -> set[Hashable]:
    """The outcomes, and the columns that settle them. A plan looks only for ties with blanks."""
    with quietly():
        plan = plan_of(_blanked(table, {name: rows for name in outcomes if name in table}), spec)
    ties = [list(plan.at([pair.source, pair.copy])) for pair in plan.copies]
    ties += [plan.members(rule) for rule in plan.constraints if rule.tight or rule.found]
    ties += [[v, *plan.inputs(v.formula)] for v in plan.rules if v.formula and v.name in outcomes]
    starts = [plan[name] for name in outcomes]
    others = reachable(starts, lambda v: (k for tie in ties if v in tie for k in tie))
    return {v.name for v in (*starts, *others)}


def _hidden(rows: pd.DataFrame, trained: Plan, tied: set[Hashable]) -> pd.DataFrame:
    """Without the tied columns, or levels that the training rows lack."""
    discrete = (v.name for v in trained.variables if v.discrete and v.name in rows)
    cells = {name: ~rows[name].isin(trained.frame[name].unique()).to_numpy() for name in discrete}
    return _blanked(rows, cells | {name: np.ones(len(rows), bool) for name in tied if name in rows})


def _blanked(table: pd.DataFrame, cells: Mapping[Hashable, np.ndarray]) -> pd.DataFrame:
    table = table.copy()
    for name, rows in cells.items():
        if rows.any():
            table[name] = blanked(table[name], rows)
    return table


def _held_out(fit: MIResults, new: Imputations, outcomes: pd.DataFrame) -> pd.DataFrame:
    """Each row's outcome as the model takes it, and its mean prediction. Either may be NaN."""
    regression, each = fit._regression("validate"), []
    for frame, params in zip(new._frames(regression.columns), fit._estimates.params, strict=True):
        rows = regression.subset.rows(frame, regression.design.predictors)
        found = np.full((2, len(frame)), np.nan)
        for name, column in outcomes.items():
            frame[name] = column.array
        _, index, _, inverse = linearise(regression, params, params, frame[rows])
        outcome = regression.design.matrices(frame[rows])[0]
        found[:, rows] = outcome[:, -1], inverse(index)
        each.append(found)
    return pd.DataFrame(np.mean(each, axis=0).T, columns=["outcome", "predicted"])
