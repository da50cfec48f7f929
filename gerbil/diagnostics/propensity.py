"""Compare a column's imputed cells with the observed cells of similar rows.

Under MAR the two kinds of rows may differ, but given the other columns their values should not.
So each comparison is a score test in a logistic model of being imputed, which already holds the
terms that predict that, and a curve of the column's own prediction.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from gerbil._ext.donors import forward_selection
from gerbil.compute.newton import maximise
from gerbil.diagnostics.bins import binned, whitened
from gerbil.diagnostics.view import View, is_nominal
from gerbil.inference.models.canonical import logit
from gerbil.plan import Variable
from gerbil.plan.scales import normal_scores
from gerbil.plan.thresholds import HANDFUL

# The rows that are compared. A sample bounds the time, and more than four observed rows for each
# imputed one add little power.
_MOST_IMPUTED, _OBSERVED_FOR_EACH, _FEWEST_OBSERVED = 10_000, 4, 4000
_CANDIDATES, _MOST_TERMS, _F_TO_ENTER = 40, 12, 6.0  # a short search, that admits few by chance


@dataclass
class Comparison:
    """One column in the first imputation, in a sample of the rows where it applies."""

    variable: Variable
    values: np.ndarray
    imputed: np.ndarray
    chances: np.ndarray  # of being imputed
    controls: np.ndarray
    groups: np.ndarray  # the other columns' whitened groups
    owners: np.ndarray  # the variable of each of those
    strongest: int | None  # the variable that best predicts being imputed

    @property
    def weights(self) -> np.ndarray:
        return self.chances * (1 - self.chances)

    @property
    def overlap(self) -> float:
        """1 where the two kinds of rows are alike, and 0 where the other columns separate them."""
        return float(self.weights.mean() / self.imputed.var())

    def fitted(self, outcomes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        weighted = self.controls.T * weights
        slopes = np.linalg.lstsq(weighted @ self.controls, weighted @ outcomes, rcond=1e-10)[0]
        return self.controls @ slopes


def comparisons(view: View) -> Iterator[Comparison]:
    """Of each imputed column that has a few cells of both kinds."""
    if not view.imputed:
        return
    values = {v: view.completed(v, 0) for v in view.partners}
    groups = {v: _groups(v, values[v]) for v in view.partners}
    lines = {v: _lines(values[v]) for v in view.partners if not is_nominal(v)}
    parts = [*groups.items(), *lines.items()]
    terms = np.hstack([part for _, part in parts])
    owners = np.repeat([v.index for v, _ in parts], [part.shape[1] for _, part in parts])
    grouped = sum(part.shape[1] for part in groups.values())
    del parts, groups, lines
    rng = np.random.default_rng(view.run.rng(2) if view.run else 0)
    for variable in (v for v in view.imputed if not v.depth):  # the tests count rows
        seen = np.flatnonzero(~np.isnan(variable.observed))
        drawn = variable.targets[~np.isnan(values[variable][variable.targets])]
        if min(len(seen), len(drawn)) < HANDFUL:
            continue
        drawn = rng.permutation(drawn)[:_MOST_IMPUTED]
        seen = rng.permutation(seen)[: max(_OBSERVED_FOR_EACH * len(drawn), _FEWEST_OBSERVED)]
        rows = np.r_[drawn, seen]
        cells, imputed = values[variable][rows], np.arange(len(rows)) < len(drawn)
        sample = terms[rows]
        sample -= sample.mean(axis=0)
        sample[:, np.isin(owners, [v.index for v in view.related(variable)])] = 0
        sizes = np.sqrt(np.einsum("ij,ij->j", sample, sample)) + 1e-3
        chosen, _ = _select(sample, sizes, imputed * 1.0)
        outcome = binned(cells, True)[:, 0] * 1.0 if is_nominal(variable) else normal_scores(cells)
        used, slopes = _select(sample, sizes, outcome)
        score = normal_scores((sample[:, used] @ slopes).astype(float))
        hinges = np.maximum(score[:, None] - [-1.5, -0.5, 0.5, 1.5], 0) * (len(rows) >= 200)
        controls = np.c_[sample[:, chosen], score, hinges]
        ones = np.ones(len(rows))
        controls = np.c_[ones, whitened(controls - controls.mean(axis=0), ones)]
        propensity, strata = _logistic(controls, imputed), (sample[:, :grouped], owners[:grouped])
        strongest = int(owners[chosen[0]]) if len(chosen) else None
        yield Comparison(variable, cells, imputed, propensity, controls, *strata, strongest)


def _groups(variable: Variable, values: np.ndarray) -> np.ndarray:
    members, known = binned(values, is_nominal(variable)), ~np.isnan(values)
    shares = members.sum(axis=0) / max(known.sum(), 1)
    return whitened(members - np.outer(known, shares), known).astype(np.float32)


def _lines(values: np.ndarray) -> np.ndarray:
    """A many-valued column and its normal scores, which groups alone follow only roughly."""
    known = np.isfinite(values)
    if len(np.unique(values[known])) <= 8:
        return np.zeros((len(values), 0), np.float32)
    centred = np.where(known, values - values[known].mean(), 0) / np.ptp(values[known])
    return np.column_stack([centred / centred.std(), normal_scores(values)]).astype(np.float32)


def _select(terms: np.ndarray, sizes: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The terms that predict y, strongest first, and their slopes."""
    y = y - y.mean()
    best = np.argsort(-np.abs(y.astype(np.float32) @ terms) / sizes, kind="stable")[:_CANDIDATES]
    if not len(best):
        return best, np.zeros(0)
    both, most = np.c_[terms[:, best], y], min(_MOST_TERMS, len(y) // 20)
    unforced = np.zeros(len(best), np.uint8)
    slopes, _ = forward_selection(both.T @ both, unforced, len(y), _F_TO_ENTER, most, 1e-4)
    return best[slopes != 0], slopes[slopes != 0]


def _logistic(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Fitted chances. The first column is the intercept; a slight ridge holds the others."""
    ridge = np.r_[1e-9, np.full(x.shape[1] - 1, 0.1)]
    start = np.r_[special.logit(y.mean()), np.zeros(x.shape[1] - 1)]
    beta, _, _ = maximise(lambda at: logit(at, x, y).penalised(at, ridge), start, 40)
    return special.expit(x @ beta)
