"""In a wide table, each column's terms are chosen once, and every imputation fits only those."""

import numpy as np

from gerbil.engines.donors.balance import MOST_BALANCING
from gerbil.plan import Variable
from gerbil.plan.screening import Screen, entry_threshold
from gerbil.plan.thresholds import FEWEST_ROWS

MOST_TERMS, ROWS_A_TERM = 60, 8  # these bound a step's cost, and its overfitting
_MOST_LEVELS = 10  # only common levels guide the choice
_F_TO_BALANCE = 10.0  # of the terms that predict blanks, for balance.py


def shortlist(
    screen: Screen, variable: Variable, columns: np.ndarray, usable: np.ndarray, forced: np.ndarray
) -> np.ndarray:
    """The terms that predict the variable, and those that predict where it is missing.

    `columns` are the screen's terms to predict, which are zero in the variable's blank rows.
    """
    seen = ~np.isnan(variable.observed)
    if len(columns) > 1:
        counts = (screen.terms[columns][:, seen] > 0).sum(axis=1)
        commonest = np.argsort(-counts, kind="stable")[:_MOST_LEVELS]
        columns = columns[commonest[: max((counts >= FEWEST_ROWS).sum(), 1)]]
    missed = np.zeros((1, len(seen)), screen.terms.dtype)
    missed[0, variable.targets] = 1

    def thresholds(f: np.ndarray | float) -> np.ndarray:
        return np.where(forced, 0, np.where(usable, f, np.inf))

    enter = entry_threshold(variable.missing_share, usable.sum(), seen.sum())
    most = min(MOST_TERMS - MOST_BALANCING, max(seen.sum() // ROWS_A_TERM, 2))
    outcomes, products = screen.terms[columns], screen.gram[columns]
    chosen = screen.choose(outcomes, seen, thresholds(enter), most, products)
    asked, sums = seen | (missed[0] > 0), screen.terms.take(variable.targets, axis=1).sum(axis=1)
    balancing = screen.choose(missed, asked, thresholds(_F_TO_BALANCE), MOST_BALANCING, sums[None])
    return np.union1d(chosen, balancing)
