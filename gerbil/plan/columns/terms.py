"""The terms through which a column predicts others on its observed scale."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import special

from gerbil.plan.columns.levels import places_in
from gerbil.plan.model import Variable
from gerbil.plan.scales import POWERS, mid_scores, raised, shape
from gerbil.plan.thresholds import SPLINE_ROWS, TAIL_ROWS, thinned

_MOST_LEVELS = 7  # an ordinal column with more gets a spline, which has fewer terms
_MOST_CURVE_TERMS = 300  # in one model, which bounds the time that they add
_CLOSEST_KNOTS = 1e-12  # of the range; closer ones coincide once they are scaled
_HAZARD_FLOOR = 0.002  # of the whole hazard, added so that the earliest times have a log
_SKEWED, _HEAVY = 1.0, 8.0  # a skewness and a kurtosis, past which a few rows would rule a spline


@dataclass
class Basis:
    """The terms are (features - centre) @ mixing. The first `straight` are not curves."""

    form: str  # "levels", "scores", a power's name, or a curve: "steps", "spline", "score spline",
    # or "hazard", whose `scores` are a survival time's cumulative hazard
    points: np.ndarray  # the levels, or the quantiles at which `scores` are known
    scores: np.ndarray
    knots: np.ndarray
    centre: np.ndarray
    mixing: np.ndarray
    straight: int

    @property
    def width(self) -> int:
        return self.mixing.shape[1]

    def features(self, variable: Variable, values: np.ndarray) -> np.ndarray:
        if self.form in ("levels", "steps"):
            places = places_in(self.points, values, variable)
            dummies = places[:, None] == np.arange(len(self.points))
            return dummies[:, 1:] if self.form == "levels" else np.c_[values, dummies[:, 1:-1]]
        if self.form in POWERS:
            return raised(values, POWERS[self.form])[:, None]
        if self.form == "spline":
            return _beside(values, *_natural_spline(values, self.knots))
        scores = np.interp(values, self.points, self.scores)
        if self.form == "scores":
            return scores[:, None]
        if self.form == "hazard":
            logs = np.log(scores + _HAZARD_FLOOR * self.scores[-1])
            return _beside(values, scores, logs, *_natural_spline(logs, self.knots))
        heaped_floor = (values <= self.points[0]) & (self.scores[0] > -2)
        return _beside(values, scores, *_natural_spline(scores, self.knots), heaped_floor)

    def terms(self, variable: Variable, values: np.ndarray | None = None) -> np.ndarray:
        """A blank cell's terms are zero, which is their mean."""
        values = variable.observed if values is None else values
        if (blank := np.isnan(values)).any():
            terms, known = np.zeros((len(values), self.width)), np.flatnonzero(~blank)
            terms[known] = self.terms(variable, values[known])
            return terms
        centred = self.features(variable, values) - self.centre
        if self.form == "levels":
            return 2 * centred  # a balanced binary then has unit variance
        return floored(centred) @ self.mixing

    def without_curves(self) -> "Basis":
        return dataclasses.replace(self, mixing=self.mixing[:, : self.straight])

    def describe(self) -> str:
        if self.form == "levels":
            return "as a dummy" if self.width == 1 else f"as {self.width} dummies"
        if self.width == 1:
            return {"scores": "as normal scores", "log": "as its log", "sqrt": "as its root"}.get(
                self.form, "as a straight line"
            )
        if self.form == "hazard":
            return "as a line and its Nelson-Aalen hazard" + ", with curves" * (self.width > 2)
        curve = {"steps": "a step for each level", "spline": "a spline"}
        return f"as a line and {curve.get(self.form, 'a spline of its normal scores')}"


def floored(terms: np.ndarray) -> np.ndarray:
    """A blank is at the mean, and a new row's zero on a log scale is far below it."""
    return terms if np.isfinite(terms).all() else np.nan_to_num(terms, neginf=-8)


def _beside(*columns: np.ndarray) -> np.ndarray:
    """Each column stays whole in memory, since NumPy is slow along a short axis."""
    return np.array(columns).T


def _natural_spline(x: np.ndarray, knots: np.ndarray) -> list[np.ndarray]:
    """The nonlinear terms of a cubic spline that is straight beyond its outer knots."""
    x, knots = ((v - knots[0]) / (knots[-1] - knots[0]) for v in (x, knots))
    *past, beyond = (np.square(reach) * reach for reach in (np.maximum(x - k, 0) for k in knots))
    cubes = [(cube - beyond) / (1 - k) for cube, k in zip(past, knots[:-1], strict=True)]
    return [cube - cubes[-1] for cube in cubes[:-1]]


def make_basis(variable: Variable, as_printed: bool = False) -> Basis:
    values = variable.observed[~np.isnan(variable.observed)]
    support, counts = np.unique(values, return_counts=True)
    scores, knots = mid_scores(counts), np.zeros(0)
    if variable.kind in ("binary", "categorical") or (as_printed and variable.discrete):
        commonest_first = np.argsort(-counts, kind="stable")
        shares = counts[commonest_first][1:] / len(values)
        size = len(shares)
        levels = support[commonest_first]
        return Basis("levels", levels, knots, knots, shares, np.zeros((0, size)), size)
    if variable.survival is not None and not as_printed:
        form, (support, scores) = "hazard", variable.survival.hazard
        logs = np.log(np.interp(values, support, scores) + _HAZARD_FLOOR * scores[-1])
        knots = np.unique(np.quantile(logs, [0, 0.33, 0.67, 1]))
        knots = knots if len(knots) > 1 else knots + np.arange(2)
    elif variable.transform in POWERS:
        form = variable.transform
    elif variable.transform == "empirical" or as_printed:
        form = "scores"
    elif variable.discrete and len(support) <= _MOST_LEVELS:
        form = "steps"
    else:
        skewness, kurtosis = shape(values)
        form = "score spline" if abs(skewness) > _SKEWED or kurtosis > _HEAVY else "spline"
        along = scores if form == "score spline" else support
        inner = np.searchsorted(np.cumsum(counts), np.array([0.25, 0.5, 0.75]) * len(values))
        knots = np.unique(along[[0, *inner, -1]])
        knots = knots[np.r_[np.diff(knots) > _CLOSEST_KNOTS * np.ptp(knots), True]]
        values = thinned(values, TAIL_ROWS)
        if len(support) > 1000:
            kept = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], 1000)))
            support, scores = support[kept], scores[kept]
    basis = Basis(form, support, scores, knots, np.zeros(0), np.zeros(0), 1)
    features = basis.features(variable, values).astype(float)
    basis.centre = features.mean(axis=0)
    basis.mixing = _orthonormaliser(features - basis.centre)
    basis.straight = min(1 + (form == "hazard"), basis.width)
    return basis


def _orthonormaliser(features: np.ndarray) -> np.ndarray:
    """Gram-Schmidt, so that the first term stays straight. Redundant features are dropped."""
    scale = np.abs(features).max(axis=0)
    scale[scale == 0] = 1
    gram = (features / scale).T @ (features / scale) / len(features)
    kept = np.zeros((len(gram), 0))
    for k, unit in enumerate(np.eye(len(gram))):
        rest = unit - kept @ (kept.T @ gram[k])
        if (variance := rest @ gram @ rest) > 1e-8 * gram[k, k]:
            kept = np.c_[kept, rest / np.sqrt(variance)]
    return kept / scale[:, None]


def choose_bases(
    covariates: list[Variable], scores: np.ndarray, known: np.ndarray, rows: np.ndarray, mode: str
) -> dict[int, Basis]:
    """Each covariate's basis, given the incomplete columns' scores in a sample of rows.

    Under mode "all" the prior shrinks idle curves, so they are kept while the data can afford
    them. Under "evident" there is no such prior. Under "printed" there are no curves.
    """
    bases = {v.index: make_basis(v, mode == "printed") for v in covariates}
    curved = [v for v in covariates if bases[v.index].width > bases[v.index].straight]
    room = min(len(rows) // 10, _MOST_CURVE_TERMS) if len(rows) >= SPLINE_ROWS else 0
    if mode == "all" and sum(bases[v.index].width - 1 for v in curved) <= room:
        return bases
    evidence = {v: _curvature(bases[v.index].terms(v)[rows], scores, known) for v in curved}
    for variable in sorted(curved, key=evidence.__getitem__):
        basis = bases[variable.index]
        wanted = mode == "all" or evidence[variable] * len(scores) < 0.001
        if wanted and basis.width - 1 <= room:
            room -= basis.width - 1
        else:
            bases[variable.index] = basis.without_curves()
    return bases


def _curvature(terms: np.ndarray, scores: np.ndarray, known: np.ndarray) -> float:
    """The smallest p-value of the curve terms, over the incomplete columns."""
    terms = np.c_[np.ones(len(terms)), terms]
    size = terms.shape[1]
    products = (terms[:, :, None] * terms[:, None, :]).reshape(len(terms), -1)
    grams = (known @ products).reshape(-1, size, size) + 1e-6 * np.eye(size)
    parts = np.linalg.solve(np.linalg.cholesky(grams), (scores @ terms)[:, :, None])[:, :, 0] ** 2
    df = np.maximum(known.sum(axis=1) - size, 1)
    noise = np.maximum(np.einsum("ij,ij->i", scores, scores) - parts.sum(axis=1), 1e-9) / df
    return float(special.fdtrc(size - 2, df, parts[:, 2:].mean(axis=1) / noise).min())
