"""What a column's donors are matched on, where one linear prediction is not enough.

Found products join the prediction. A second prediction, of the column's first nonlinear term, tells
a row in either tail from one in the middle. And a regression tree may split the donors on other
columns, which keeps a real table's modes and discontinuities.
"""

from dataclasses import dataclass

import numpy as np

from gerbil._ext.submatrix import gathered
from gerbil._ext.trees import MAX_RESPONSES, Tree
from gerbil.engines.donors.strata import stratified
from gerbil.engines.donors.terms import Terms
from gerbil.plan import Plan, Variable
from gerbil.plan.detect.nonlinear import NonlinearTerm, find_nonlinear_terms
from gerbil.plan.thresholds import LEAF_ROWS, SHARE_FOR_NONLINEARITY, TREE_ROWS, stride

_PILOT_ROWS, _PILOT_SHARE = (4000, 20_000), 0.11  # see `pilot_step`
_PILOT_PENALTY = 9.0  # the F of a split on another column, which is high to keep out chance
_MOST_LEAVES = 400  # bounds the cost of the pilot tree
_MOST_CANDIDATES, _MOST_FEATURES = 16, 8  # columns tried once, and split on in every sweep
_CLEAR_Z = 2.5  # of its gain over that of a tree of shuffled residuals
_LEAST_EXPLAINED = 0.01  # of the residual variance, beyond chance


@dataclass(frozen=True)
class Nonlinearity:
    nonlinear: list[NonlinearTerm]  # that the column is a member of
    products: np.ndarray  # pairs of columns
    features: np.ndarray  # columns that a tree may split on
    curved: bool  # whether its first nonlinear term is predicted too
    clumpy: bool = False  # whether a tree clearly explains much that the prediction leaves

    def __bool__(self) -> bool:
        return bool(len(self.features))


LINEAR = Nonlinearity([], np.zeros((0, 2), np.intp), np.zeros(0, np.intp), False)


def pilot_step(n: int) -> int:
    """A tree explains about 1% by chance in the fewest rows, and a tall table can afford more."""
    return stride(n, int(np.clip(_PILOT_SHARE * n, *_PILOT_ROWS)))


class NonlinearityFinder:
    """Chooses each column's, from every `step`-th row's terms with the blanks at their means."""

    def __init__(
        self, plan: Plan, terms: dict[int, Terms], pilot: np.ndarray, step: int, declared: set[int]
    ) -> None:
        """A declared analysis has said what the products and curves among its columns are."""
        self._plan, self._terms, self._pilot, self._step = plan, terms, pilot, step
        found = (term for term in find_nonlinear_terms(plan) if not term.is_in_splines(plan))
        self._found = [term for term in found if not set(term.members) <= declared]
        # A tree could send a row to donors that have other choices.
        self._stratified = stratified(plan)
        # A split on a column of the clusters would give each cluster's noise to all its recipients.
        of_rows = (t for t in terms.values() if not t.variable.depth)
        splitting = [k for t in of_rows for k in t.start + np.flatnonzero(~t.curves())]
        self._splitting = np.array(splitting, np.intp)
        self._children: dict[Variable, list[int]] = {}
        for child in plan.rules:
            for parent in plan.ancestors(child):
                self._children.setdefault(parent, []).append(child.index)

    def of(self, terms: Terms, predictors: np.ndarray, contrasts: np.ndarray) -> Nonlinearity:
        variable, seen = terms.variable, ~np.isnan(terms.variable.observed)
        few = variable.missing_share < SHARE_FOR_NONLINEARITY or seen.sum() < TREE_ROWS
        if few or variable.depth or variable.index in self._stratified:
            return LINEAR
        banned = {*variable.unlinked, *self._children.get(variable, ())}
        found = [t for t in self._found if variable.index in t.members]
        found = [t for t in found if banned.isdisjoint(t.members)]
        rest = ([k for k in t.members if k != variable.index] for t in found)
        others = {tuple(sorted(self._terms[k].start for k in members)) for members in rest}
        products = np.array(sorted(pair for pair in others if len(pair) == 2), np.intp)
        curved = bool(terms.curves().any()) and any(variable.index in (t.a, t.b) for t in found)
        rows, own = np.flatnonzero(seen[:: self._step]), np.r_[terms.columns]
        design, splitting = (
            gathered(self._pilot, rows, predictors),
            np.isin(predictors, self._splitting),
        )
        outcomes = gathered(self._pilot, rows, own) @ contrasts
        places, clumpy = _useful_features(design, outcomes, np.flatnonzero(splitting))
        partners = np.intersect1d([k for columns in others for k in columns], self._splitting)
        features = np.union1d(predictors[places], partners).astype(np.intp)
        return Nonlinearity(found, products.reshape(-1, 2), features, curved, clumpy)


def least_squares(
    design: np.ndarray, outcomes: np.ndarray, weights: np.ndarray | float = 1.0
) -> np.ndarray:
    weighted = design.T * weights
    gram = weighted @ design
    return np.linalg.solve(gram + 1e-4 * gram[0, 0] * np.eye(len(gram)), weighted @ outcomes)


def _useful_features(
    design: np.ndarray, outcomes: np.ndarray, candidates: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The `candidates` on which a tree explains what a regression left, and whether clearly."""
    if (
        not len(candidates)
        or len(design) < 2 * design.shape[1]
        or outcomes.shape[1] > MAX_RESPONSES
    ):
        return candidates[:0], False
    fitted = design @ least_squares(design, outcomes)
    features = design[:, candidates] - design[:, candidates].mean(axis=0)
    relevance = np.square(features.T @ outcomes).sum(axis=1)
    relevance /= np.square(features).sum(axis=0).clip(1e-9)
    best = np.argsort(-relevance, kind="stable")[:_MOST_CANDIDATES]
    residuals, count = np.ascontiguousarray(outcomes - fitted), outcomes.shape[1]
    points = np.ascontiguousarray(np.c_[fitted, features[:, best]])
    leaf = max(LEAF_ROWS, len(design) // _MOST_LEAVES)
    shuffled = np.random.default_rng(0).permutation(residuals)
    gains, by_chance = (
        np.asarray(Tree(points, own, count, leaf, _PILOT_PENALTY).gains)[count:]
        / (np.square(residuals).mean() * count + 1e-300)
        for own in (residuals, shuffled)
    )
    # A chance split's F passes the penalty by an exponential amount whose mean is 2, so the sum
    # of such gains has a variance of 4 times its mean.
    excess = gains.sum() - by_chance.sum()
    clear = excess > _CLEAR_Z * np.sqrt(4 * (gains.sum() + by_chance.sum() + 2))
    kept = np.argsort(-gains, kind="stable")[: _MOST_FEATURES * (excess > 0)]
    return np.sort(candidates[best[kept]]), bool(clear and excess > _LEAST_EXPLAINED * len(design))
