"""Each column's best predictors, where there are too many to use them all."""

import numpy as np
from scipy import special

from gerbil.plan.thresholds import HANDFUL, REGRESSION_ROWS, thinned

_COLLINEAR = 1e-4  # the share of a predictor's variance that the chosen ones must leave
_TOLERATED_BIAS = 0.25  # standard errors, at which a 95% interval still covers 94%
_TOLERATED_OVERFIT = 0.05  # of the residual variance, which narrows the draws by under 3%
_LEAST_T, _MOST_T = 1.5, 3.5  # so that noise stays out, and a clear link enters, at any share


def entry_threshold(missing_share: np.ndarray | float, terms: int, rows: float) -> np.ndarray:
    """The F at which a link enters.

    Leaving one out costs about t times the share imputed. Letting idle ones in explains away
    terms * E[t^2; t^2 > F] / rows of the residual variance.
    """
    t = np.clip(_TOLERATED_BIAS / np.maximum(missing_share, 1e-9), _LEAST_T, _MOST_T)
    return np.maximum(t**2, special.chdtri(3, min(_TOLERATED_OVERFIT * rows / terms, 1)))


class Screen:
    """Forward selection among the rows of terms[term, row]. The first term is the intercept.

    Only the chosen terms' rows of a Gram matrix are formed, so a step is O(terms * rows).
    """

    def __init__(self, terms: np.ndarray) -> None:
        self.terms = terms
        self.gram = (terms @ terms.T).astype(float)
        # A term that a handful of rows make up fits those rows, whatever they hold.
        fourth = np.array([np.square(np.square(term)).sum(dtype=float) for term in terms])
        self.thin = self.gram.diagonal() ** 2 < HANDFUL * fourth

    def choose(
        self,
        outcomes: np.ndarray,
        seen: np.ndarray,
        thresholds: np.ndarray,
        most: int,
        products: np.ndarray | None = None,
    ) -> np.ndarray:
        """The terms that best predict outcomes[outcome, row] in the `seen` rows, in their order.

        A term enters while its F passes its threshold. A threshold of zero forces it in, and an
        infinite one keeps it out. With several outcomes, a term needs one that it predicts.
        The outcomes' `products` with the terms, in all the seen rows, may be known already.
        """
        count, rows = len(thresholds), np.flatnonzero(seen)
        terms, weights = self.terms[:count], outcomes * seen.astype(self.terms.dtype)
        by_rest = len(seen) - len(rows) < min(len(rows), REGRESSION_ROWS)
        if not by_rest:
            rows = thinned(rows, REGRESSION_ROWS)
        part = terms.take(np.flatnonzero(~seen) if by_rest else rows, axis=1)
        spare = np.einsum("ij,ij->i", part, part).astype(float)
        if by_rest:
            spare = self.gram.diagonal()[:count] - spare
        else:
            terms, weights = part, weights[:, rows]
        cross = (products if by_rest and products is not None else weights @ terms.T).astype(float)
        squares = (weights**2).sum(axis=1, dtype=float)
        least = _COLLINEAR * np.maximum(spare, 0.01 * self.gram.diagonal()[:count]) + 1e-12
        least_squares = 1e-6 * squares + 1e-12
        forced = np.flatnonzero(thresholds == 0).tolist()[::-1]
        with np.errstate(divide="ignore"):
            merit = np.where((thresholds > 0) & ~self.thin[:count], 1 / thresholds, 0)
        # A chance to enter through any of the outcomes raises the bar.
        merit = merit / (1 + 2 * np.log(len(outcomes)) * merit)
        factor, chosen = np.empty((max(most, len(forced)), count)), list[int]()
        while forced or len(chosen) < most:
            if forced:
                if spare[best := forced.pop()] <= least[best] and best:
                    continue
            else:
                shares = (cross**2 / np.maximum(squares, least_squares)[:, None]).max(axis=0)
                shares *= (spare > least) / np.maximum(spare, least)
                best = int((shares * merit).argmax())
                if shares[best] * merit[best] * (len(rows) - len(chosen) - 1) <= 1 - shares[best]:
                    break
            row, done = part @ part[best], len(chosen)
            row = self.gram[best, :count] - row if by_rest else row
            root = np.sqrt(spare[best])
            factor[done] = (row - factor[:done, best] @ factor[:done]) / root
            along = cross[:, best] / root
            cross -= np.outer(along, factor[done])
            spare, squares = spare - factor[done] ** 2, squares - along**2
            merit[best] = 0
            chosen.append(best)
        return np.sort(chosen)
