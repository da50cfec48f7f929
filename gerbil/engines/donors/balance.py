"""Weights that make a column's observed rows resemble the rows that miss it.

A model of main effects is an average over the rows that it is fitted to. Where effects vary, say
with age, and the old answer less often, the average that suits the young is the wrong one to impute
with. Weighting by the odds of being missing takes the average over the right people.
"""

from dataclasses import dataclass

import numpy as np

from gerbil._ext.donors import forward_selection
from gerbil._ext.submatrix import gathered

_F_TO_ENTER = 16.0  # high, since bootstrap weights double the F of a term with no effect
MOST_BALANCING, _WIDEST_LOG_ODDS = 8, 2.5  # so that no few rows get most of the weight
_LEAST_EFFECTIVE = 0.5  # the effective share of rows, below which the odds are flattened


@dataclass
class MissingOdds:
    """Its log is linear in some columns, up to a bound."""

    columns: np.ndarray
    slopes: np.ndarray
    centre: float = 0.0
    flattening: float = 1.0

    def logs(self, terms: np.ndarray, rows: np.ndarray) -> np.ndarray:
        linear = gathered(terms, rows, self.columns) @ self.slopes - self.centre
        return self.flattening * linear.clip(-_WIDEST_LOG_ODDS, _WIDEST_LOG_ODDS)

    def of(self, terms: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The observed rows' odds, which average one, as a column of the whole table."""
        odds, own = np.zeros(len(terms)), np.exp(self.logs(terms, rows))
        odds[rows] = own / own.mean()
        return odds


def missing_odds(
    terms: np.ndarray, gram: np.ndarray, missed: np.ndarray, columns: np.ndarray, rows: np.ndarray
) -> MissingOdds | None:
    """By linear discriminant analysis; or None if they do not vary. `rows` are the observed ones.

    `gram` is of the `columns` in both kinds of rows, and `missed` holds their sums in the missing
    ones. The first column is the intercept.
    """
    padded, n = np.pad(gram.astype(float), (0, 1)), gram[0, 0]
    padded[-1] = np.r_[missed, missed[0]]
    forced = (columns == 0).view(np.uint8)
    slopes, squares = forward_selection(padded, forced, n, _F_TO_ENTER, MOST_BALANCING, 1e-5)
    if not len(used := np.flatnonzero(slopes[1:]) + 1) or squares <= 0:
        return None
    odds = MissingOdds(columns[used], slopes[used] * n / squares)
    odds.centre = float(np.median(gathered(terms, rows, odds.columns) @ odds.slopes))
    logs = odds.logs(terms, rows)
    while (own := np.exp(odds.flattening * logs)).mean() ** 2 < _LEAST_EFFECTIVE * np.mean(own**2):
        odds.flattening *= 0.9
    return odds
