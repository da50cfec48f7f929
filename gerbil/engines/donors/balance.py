"""Weights that make a column's observed rows resemble the rows that miss it.

A model of main effects is an average over the rows that it is fitted to. Where effects vary, say
with age, and the old answer less often, the average that suits the young is the wrong one to impute
with. Weighting by the odds of being missing takes the average over the right people.
"""

import numpy as np

from gerbil._ext.donors import forward_selection

_F_TO_ENTER = 16.0  # high, since bootstrap weights double the F of a term with no effect
MOST_BALANCING, _WIDEST_LOG_ODDS = 8, 2.5  # so that no few rows get most of the weight
_LEAST_EFFECTIVE = 0.5  # the effective share of rows, below which the odds are flattened


def missing_odds(
    terms: np.ndarray, gram: np.ndarray, missed: np.ndarray, columns: np.ndarray, rows: np.ndarray
) -> np.ndarray | None:
    """Each row's relative odds, by linear discriminant analysis; or None if they do not vary.

    `gram` is of both kinds of rows, and `missed` holds the sums of the missing ones' terms. The
    odds average one in the observed `rows`.
    """
    padded = np.append(columns, 0)
    gram = gram.take(padded, axis=0).take(padded, axis=1)
    gram[-1], n = missed[padded], gram[0, 0]
    forced = (columns == 0).view(np.uint8)
    slopes, squares = forward_selection(gram, forced, n, _F_TO_ENTER, MOST_BALANCING, 1e-5)
    if not len(used := np.flatnonzero(slopes[1:]) + 1) or squares <= 0:
        return None
    log_odds = terms[:, columns[used]] @ slopes[used] * n / squares
    log_odds = (log_odds - np.median(log_odds[rows])).clip(-_WIDEST_LOG_ODDS, _WIDEST_LOG_ODDS)
    while (odds := np.exp(log_odds[rows])).mean() ** 2 < _LEAST_EFFECTIVE * np.mean(odds**2):
        log_odds *= 0.9
    return np.exp(log_odds) / odds.mean()
