"""Strong products and curves that involve an incomplete column.

Columns are taken as normal scores, in which the latent model is linear. A term is tested in the
rows that have all of its columns, beside the main effects of the response's closest columns.
"""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from gerbil.plan.model import Plan, Variable
from gerbil.plan.scales import normal_scores
from gerbil.plan.thresholds import SCREENED_ROWS, SHARE_FOR_NONLINEARITY, stride, thinned

_MOST_ROWS, _MOST_CELLS = 10_000, 1_000_000  # these bound the time, and still show a weak term
_FEWEST_TESTED = 60  # rows, below which a robust standard error is too rough to test with
CLOSEST = 8  # a response's most correlated columns, whose pairs grow as their square
_MOST_TESTED, _MOST_FOUND = 4, 3  # terms for each response, which bound the time and the model
_SCREENING_T = 2.0  # low, since it only saves the full test
_LEAST_EXPLAINED = 0.02  # of the residual variance: a weaker term is not worth a slower model
_FALSE_ALARMS = 0.05  # the chance of any; an idle term costs far less than a missed one
_LEAST_MINORITY = 0.05  # of a column's rows off its median, or its products rest on a few rows


@dataclass(frozen=True)
class NonlinearTerm:
    """The response depends on the product of a and b, which are the same for a curve."""

    response: int
    a: int
    b: int
    share: float  # of the residual variance that it explains

    @property
    def members(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys((self.response, self.a, self.b)))

    def is_in_splines(self, plan: Plan) -> bool:
        """Every model has a complete column's curves."""
        return self.a == self.b and plan.variables[self.a].complete

    def describe(self, plan: Plan) -> str:
        response, a, b = (v.name for v in plan.at((self.response, self.a, self.b)))
        return f"{response} ~ {a} ** 2" if self.a == self.b else f"{response} ~ {a} * {b}"


def find_nonlinear_terms(plan: Plan, without: Collection[int] = ()) -> list[NonlinearTerm]:
    modelled = (v for v in (*plan.covariates, *plan.sequence) if v.index not in without)
    variables = [v for v in modelled if _is_plain(v)]
    blank = np.array([v.missing_share >= SHARE_FOR_NONLINEARITY for v in variables])
    if len(variables) < 2 or not blank.any():
        return []
    step = stride(plan.n, max(min(_MOST_ROWS, _MOST_CELLS // len(variables)), SCREENED_ROWS))
    values = np.array([v.observed[::step] for v in variables])
    scores, known = np.array([normal_scores(column) for column in values]), ~np.isnan(values)
    scores -= known * (scores.sum(axis=1) / known.sum(axis=1).clip(1))[:, None]
    scores /= np.sqrt(np.square(scores).sum(axis=1) / known.sum(axis=1).clip(1)).clip(1e-9)[:, None]
    gram, found = scores @ scores.T, []
    units = (plan.clusters[0].codes if plan.clusters else np.arange(plan.n))[::step]
    closeness = np.abs(gram) / np.sqrt(gram.diagonal().clip(1e-9))
    closest = min(len(variables) - 1, CLOSEST)
    bar = special.chdtri(1, _FALSE_ALARMS / (len(variables) * closest * (closest + 1) / 2))
    for k, response in ((k, v) for k, v in enumerate(variables) if not v.depth):
        banned = [j for j, v in enumerate(variables) if j == k or v.index in response.unlinked]
        closeness[k, banned] = -1
        ranked = np.argsort(-closeness[k], kind="stable")
        near = [j for j in ranked[:CLOSEST] if closeness[k, j] >= 0]
        pairs = [
            (a, b)
            for a, b in itertools.combinations_with_replacement(sorted(near), 2)
            if blank[[k, a, b]].any() and not (a == b and variables[a].kind == "binary")
            # A term of the clusters alone has far fewer cases than rows.
            if not (variables[a].depth and variables[b].depth)
        ]
        search = _Search(scores, known, units, k, near, response.kind != "continuous", bar)
        for a, b, share in search.among(pairs):
            factors = variables[a].index, variables[b].index
            found.append(NonlinearTerm(response.index, *factors, share))
    return found


def _is_plain(variable: Variable) -> bool:
    """Whether it has one scale, on which more than a few rows differ from the rest."""
    known = thinned(variable.observed, _MOST_ROWS)
    known = known[~np.isnan(known)]
    if variable.kind in ("categorical", "censored") or len(known) < _FEWEST_TESTED:
        return False
    return bool(np.mean(known != np.median(known)) >= _LEAST_MINORITY)


class _Search:
    def __init__(
        self,
        scores: np.ndarray,
        known: np.ndarray,
        units: np.ndarray,
        response: int,
        near: list[int],
        coarse: bool,
        bar: float,
    ) -> None:
        """The standard errors allow for ties between the rows of one of the `units`."""
        self.scores, self.known, self.units, self.seen = scores, known, units, known[response]
        design = np.vstack([np.ones(len(self.seen)), scores[near]]) * self.seen
        fitted = _slopes(design, scores[response]) @ design
        self.residuals = scores[response] - fitted
        # A probit's mean levels off, which would pass for products of its predictors.
        self.coarse, self.bar, self.allowed_for = coarse, bar, [fitted]
        if coarse and self.seen.any():
            self.allowed_for.append(_probit_mean(scores[response][self.seen], fitted, self.seen))

    def among(self, pairs: list[tuple[int, int]]) -> Iterator[tuple[int, int, float]]:
        if not pairs:
            return
        first, second = np.array(pairs).T
        products = self.scores[first] * self.scores[second]
        rows = self.known[first] & self.known[second] & self.seen
        means = (products * rows).sum(axis=1) / rows.sum(axis=1).clip(1)
        products = rows * (products - means[:, None])
        products *= self.residuals
        t = np.abs(products.sum(axis=1)) / np.sqrt(np.einsum("ij,ij->i", products, products) + 1e-9)
        ranked = np.argsort(-t, kind="stable")
        likely = (pairs[k] for k in ranked[:_MOST_TESTED] if t[k] > _SCREENING_T)
        held = ((a, b, share) for a, b in likely if (share := self._explained(a, b)))
        yield from itertools.islice(held, _MOST_FOUND)

    def _explained(self, a: int, b: int) -> float:
        """0 unless the term is strong and clear."""
        rows = self.known[a] & self.known[b] & self.seen
        if rows.sum() < _FEWEST_TESTED:
            return 0
        x, w = self.scores[a], self.scores[b]
        lower = [x] if a == b else [x, w] if self.coarse else [x, w, x * x, w * w]
        design = np.array([np.ones(len(x)), *self.allowed_for, *lower])[:, rows]
        both = np.array([self.residuals, x * w])[:, rows]
        rest, term = both - _slopes(design, both.T).T @ design
        if (size := term @ term) < 1e-3 * rows.sum():
            return 0
        gain = (term @ rest) ** 2 / size
        sums = np.bincount(self.units[rows], term * (rest - term * (term @ rest) / size))
        robust = sums @ sums / size
        if gain < _LEAST_EXPLAINED * (rest @ rest) or gain < self.bar * max(robust, rest.var()):
            return 0
        self.allowed_for.append(x * w)
        return float(gain / (rest @ rest))


def _probit_mean(scores: np.ndarray, fitted: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """sum_k (s_k+1 - s_k) Phi((index - cut_k) / sd), where the index is a multiple of `fitted`."""
    levels, counts = np.unique(scores, return_counts=True)
    steps, cuts = np.diff(levels), special.ndtri(np.cumsum(counts)[:-1] / len(scores))
    index = fitted / max(steps @ np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi), 1e-9)
    sd, grid = np.sqrt(max(1 - index[seen].var(), 0.05)), np.linspace(index.min(), index.max(), 60)
    return np.interp(index, grid, special.ndtr((grid[:, None] - cuts) / sd) @ steps)


def _slopes(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    gram = design @ design.T
    return np.linalg.solve(gram + 1e-8 * gram[0, 0] * np.eye(len(gram)), design @ values)
