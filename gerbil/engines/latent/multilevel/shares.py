"""Each cluster's shares of the levels of a column that donors alone impute.

They stand in for its random effects. The model is Dirichlet-multinomial, fitted by moments.
"""

import numpy as np

from gerbil.plan import Plan

_MOST_LEVELS = 10  # the commonest, since each adds a term to the donors' regressions
_CORRELATIONS = 1e-3, 0.9  # the range within clusters, which keeps the prior proper


def draw_shares(fitted: Plan, plan: Plan, index: int, rng: np.random.Generator) -> np.ndarray:
    """[cluster of `plan`, level but the first], less the overall shares, from their posterior."""
    counts = _counts(fitted, index)
    sizes, overall = counts.sum(axis=1), (counts.sum(axis=0) + 0.5) / (counts.sum() + 0.5)
    expected = np.outer(sizes, overall)[sizes > 0]
    # E[chi-square] = (levels - 1) sum(1 + (n - 1) rho), over the clusters
    excess = np.sum((counts[sizes > 0] - expected) ** 2 / expected) / (len(overall) - 1)
    rho = np.clip((excess - len(expected)) / max(sizes.sum() - len(expected), 1), *_CORRELATIONS)
    gammas = rng.standard_gamma(overall * (1 / rho - 1) + _counts(plan, index)) + 1e-300
    shares = (gammas / gammas.sum(axis=1, keepdims=True) - overall)[:, 1:]
    shares[:, np.argsort(-overall[1:], kind="stable")[_MOST_LEVELS:]] = 0
    return shares


def _counts(plan: Plan, index: int) -> np.ndarray:
    variable, clusters = plan.variables[index], plan.clusters[0]
    seen = np.isin(variable.observed, variable.support)
    counts = np.zeros((len(clusters), len(variable.support)))
    levels = np.searchsorted(variable.support, variable.observed[seen])
    np.add.at(counts, (clusters.codes[seen], levels), 1)
    return counts
