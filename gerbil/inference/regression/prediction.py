"""Predictions for new rows, with intervals."""

import numpy as np
import pandas as pd
from scipy import special

from gerbil.compute.newton import central_differences
from gerbil.errors import GerbilError, listed
from gerbil.inference.models.base import Curve
from gerbil.inference.regression.fitting import Regression


def linearise(
    regression: Regression, params: np.ndarray, errors: np.ndarray, rows: pd.DataFrame
) -> tuple[pd.Index, np.ndarray, np.ndarray, Curve]:
    """The predictions' index, values and gradients on the link scale, and the inverse link."""
    model, inverse = regression.model, regression.model.link().inverse
    terms, offset = _terms_and_offset(regression, rows)
    if not model.takes_levels:
        gradient = np.pad(terms, [(0, 0), (0, len(params) - terms.shape[1])])
        return rows.index, gradient @ params + offset, gradient, inverse

    def log_odds(at: np.ndarray) -> np.ndarray:
        return special.logit(model.probabilities(at, terms, offset).clip(1e-15, 1 - 1e-15)).ravel()

    gradient = central_differences(log_odds, params, 1e-5 * errors).T
    levels = regression.design.outcome_levels
    index = pd.MultiIndex.from_product([rows.index.to_flat_index(), levels], names=["row", "level"])
    return index, log_odds(params), gradient, special.expit


def _terms_and_offset(regression: Regression, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    options, needed = regression.row_options, list(regression.design.predictors)
    shifts = [option for option in ("offset", "exposure") if option in options.columns]
    for option in shifts:
        if not options.columns[option]:
            raise GerbilError(
                f"The {option} was given as an array, so new rows have none. Put it in a column, "
                f"and fit again with {option}= that column's name."
            )
        needed += options.columns[option]
    if lacking := [name for name in needed if name not in rows.columns or rows[name].isna().any()]:
        raise GerbilError(f"To predict, every new row needs a value of {listed(lacking)}.")
    offset = np.zeros(len(rows))
    for option in shifts:
        values = options.values(option, rows)
        offset += np.log(values) if option == "exposure" else values
    return regression.design.matrices(rows, outcome=False)[0][:, regression.kept], offset
