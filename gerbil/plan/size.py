"""A model's width, against its limit and against the data."""

import numpy as np
import pandas as pd

from gerbil.compute import limits
from gerbil.errors import GerbilError, listed
from gerbil.plan.model import Clusters, Plan, Role, Variable
from gerbil.plan.thresholds import FEWEST_ROWS
from gerbil.spec import Spec

# A model is wide past this many columns, unless every equation has this many rows for each.
# Regressions on all of them would then be slow, and would overfit.
_WIDE_COLUMNS, _ROWS_A_COLUMN = 100, 15
_MANY_PATCHY = 10  # columns; with fewer, a full model's chains can still converge
_ENOUGH_OBSERVED = 50  # to learn from the best few predictors, however many others there are


def latent_width(variable: Variable) -> int:
    return len(variable.support) - 1 if variable.kind == "categorical" else 1


def _widths(plan: Plan) -> dict[Variable, int]:
    return {v: latent_width(v) for v in plan.variables if v.modelled}


def is_wide(plan: Plan, rows: int | None = None, added: int = 0) -> bool:
    """With some `added` columns. By default `rows` are the fewest that any column is known in."""
    columns = sum(_widths(plan).values()) + added
    if columns <= _WIDE_COLUMNS:
        return False
    known = (np.count_nonzero(~np.isnan(v.recorded)) for v in plan.variables if v.modelled)
    return int(min(known) if rows is None else rows) < _ROWS_A_COLUMN * columns


def has_many_effects(plan: Plan, clusters: Clusters) -> bool:
    """Whether the clusters' own table, with an effect for each latent column, is wide."""
    effects = sum(latent_width(v) for v in plan.variables if v.modelled and not v.complete)
    return is_wide(plan, len(clusters), effects)


def is_patchy(plan: Plan) -> bool:
    """Whether many columns are mostly blank, as where each row has a few modules of a survey."""
    patchy = sum(np.isnan(v.recorded).mean() > 0.5 for v in plan.sequence)
    return bool(patchy >= max(_MANY_PATCHY, len(plan.sequence) / 4))


def with_thin_data_noted(plan: Plan) -> Plan:
    widths, thin = _widths(plan), []
    total = sum(widths.values())
    for variable in plan.sequence:
        predictors = total - sum(
            widths.get(plan.variables[k], 0) for k in {variable.index, *variable.unlinked}
        )
        observed = np.count_nonzero(~np.isnan(variable.recorded))
        if variable.role == Role.IMPUTED and (
            observed < FEWEST_ROWS or observed <= min(predictors, _ENOUGH_OBSERVED)
        ):
            thin.append(variable)
    note = (
        "the data are too thin, with under 10 observed values or fewer than there are predictors, "
        "so its imputations are little more than draws from its margin"
    )
    return plan.changed(variable.noted(note) for variable in thin)


def check_columns(frame: pd.DataFrame, spec: Spec) -> None:
    """Refuse before planning, if the numeric columns alone are too many."""
    if frame.shape[1] <= limits.MODEL_COLUMNS:
        return
    numbers = frame.drop(columns=list(spec.ignore), errors="ignore").select_dtypes("number")
    total = (numbers.min() < numbers.max()).sum()
    if total > limits.MODEL_COLUMNS and numbers.isna().any(axis=None):
        raise _too_wide(total, ".")


def _too_wide(total: int, advice: str) -> GerbilError:
    return GerbilError(
        f"The model would have {total:,} latent columns and dummies, and the limit is "
        f"{limits.MODEL_COLUMNS:,}. Put some columns in ignore{advice}"
    )


def check_width(plan: Plan) -> None:
    widths = _widths(plan)
    if (total := sum(widths.values())) > limits.MODEL_COLUMNS:
        widest = sorted(widths, key=widths.__getitem__, reverse=True)[:3]
        raise _too_wide(total, f"; the widest are {listed(v.name for v in widest)}.")
    limits.check_memory(20.0 * total * (plan.n + 10 * total), "Impute fewer rows or columns.")
