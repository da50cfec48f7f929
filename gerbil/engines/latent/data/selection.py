"""Each equation's predictors in a wide table, by forward selection.

In clustered rows the search is within clusters, and then among the clusters' own residuals.
"""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import linalg

from gerbil.compute.runner import by_column, tick
from gerbil.engines.latent.data.layout import Blocks, lay_out
from gerbil.engines.latent.model.encodings.base import FROZEN
from gerbil.engines.latent.model.levels import Level
from gerbil.plan.analysis.design import Design, Response
from gerbil.plan.screening import Screen, entry_threshold

MOST_PREDICTORS = 40  # of one equation; an iteration's cost is linear in them
_FEWEST_PREDICTORS, _ROWS_A_PREDICTOR = 4, 8  # in a column with few rows' information
_FAINT = 0.15  # the variance of typical values, of a latent variance of one
_SAMPLE = 2000  # rows, which are enough to tell that
_MOST_BIAS = 1 / 3  # standard errors, that a link just under its threshold may cost
_MOST_BETWEEN = 0.99  # of a column's variance, so that one of the clusters is never all taken out


def select_predictors(levels: Sequence[Level], linked: Collection[int]) -> list[np.ndarray]:
    """For each level, from the lowest. The `linked` variables all keep each other."""
    chosen, outcomes = list[np.ndarray](), dict[int, np.ndarray]()
    for level in levels:
        terms, known = _typical_values(level, lay_out(level.plan, level.structure, np.float32))
        if level.depth in outcomes:
            terms[-len(outcomes[level.depth]) :] = outcomes[level.depth]
        uppers = [upper for upper in levels if upper.depth in level.effects]
        within = terms.copy() if uppers else terms
        for upper in uppers:
            _centre_in_part(within, known, level.parents(upper))
        chosen.append(_forward(level, within, known, _stated(level, linked)))
        if uppers:
            residuals = _residuals(level, chosen[-1], terms, within, known)
            outcomes |= {u.depth: _means(residuals, known, level.parents(u)) for u in uppers}
    return chosen


def selected_for_outcome(
    level: Level, blocks: Blocks, design: Design, response: Response, possible: np.ndarray
) -> np.ndarray:
    """Which of the `possible` fixed columns predict an outcome that has its own likelihood."""
    plan, p = level.plan, level.structure.p
    terms = blocks.z[blocks.layout.at(np.arange(plan.n), np.arange(p))].astype(np.float32)
    columns = plan.at(response.columns)
    seen = ~np.any([np.isnan(v.observed) for v in columns], axis=0)
    share = max(v.missing_share for v in (*columns, *plan.at(design.predictors)))
    forced = (_forced(level) | _stated(level, design.predictors))[:p]
    thresholds = np.where(forced, 0, entry_threshold(share, p, seen.sum()))
    thresholds[1:][~possible[1:]] = np.inf
    outcomes, most = terms[[k + 1 for k in response.outcome_terms]], MOST_PREDICTORS + forced.sum()
    chosen = Screen(terms).choose(outcomes, seen, thresholds, int(most))
    return possible & (forced | np.isin(np.arange(p), chosen))


def _stated(level: Level, linked: Collection[int]) -> np.ndarray:
    """The straight columns of those variables, their means and effects, and an analysis's own."""
    structure, variables = level.structure, level.plan.variables
    # A term or a random coefficient is no column of the table, so it has no codec.
    stated = [k in linked or variables[k].codec is None for k in level.sources]
    return np.array([*stated, False])[structure.owners] & ~structure.curves()


def _forced(level: Level) -> np.ndarray:
    """Into every equation that may have them."""
    plan, structure = level.plan, level.structure
    forced = structure.owners < 0
    forced[level.random_columns] = True
    if plan.spec.weights is not None:
        forced |= (structure.owners == plan[plan.spec.weights].index) & ~structure.curves()
    return forced


def _typical_values(level: Level, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """As [column, row], with blanks at their means; and which cells are known."""
    structure, rows = level.structure, np.arange(level.plan.n)
    terms = blocks.z[blocks.layout.at(rows, np.arange(structure.d))]
    known = np.ones(terms.shape, bool)
    known[structure.p :] = (
        blocks.layout.codes[blocks.layout.at(rows, np.arange(structure.q))] >= FROZEN
    )
    for column, seen in zip(terms[structure.p :], known[structure.p :], strict=True):
        column[:] = np.where(seen, column - column[seen].mean(), 0)
    terms[level.random_columns] = 0
    return terms, known


def _centre_in_part(terms: np.ndarray, known: np.ndarray, parents: np.ndarray) -> None:
    """z - (1 - (1 + n r / (1 - r))^-1/2) mean, which whitens an intraclass correlation r."""
    for column, seen in zip(terms[1:], known[1:], strict=True):
        sizes = np.bincount(parents, seen)
        means = np.bincount(parents, column) / sizes.clip(1)
        total, df = float(column @ column), seen.sum() - np.count_nonzero(sizes)
        if total and df:
            within = (total - sizes @ means**2) / df / (total / seen.sum())
            r = np.clip(1 - within, 0, _MOST_BETWEEN)
            column -= seen * (means * (1 - (1 + sizes * r / (1 - r)) ** -0.5))[parents]


def _forward(level: Level, terms: np.ndarray, known: np.ndarray, stated: np.ndarray) -> np.ndarray:
    plan, structure = level.plan, level.structure
    possible, forced, p = level.possible_predictors(True), _forced(level), structure.p
    screen = Screen(terms)
    shares = np.array([*(v.missing_share for v in plan.variables), 0])[structure.owners]

    strong = np.zeros((structure.d,) * 2, bool)  # [column, predictor]

    def strongest(j: int) -> np.ndarray:
        k = p + j
        thresholds = np.where(possible[j, :k], entry_threshold(0, k, screen.gram[k, k]), np.inf)
        thresholds[0] = 0
        return screen.choose(terms[k : k + 1], known[k], thresholds, 1 + _FEWEST_PREDICTORS)

    for j, columns in enumerate(by_column(strongest, range(structure.q), plan.n)):
        strong[p + j, columns] = True

    def choose(j: int) -> np.ndarray:
        tick()
        k = p + j
        information, share = screen.gram[k, k], np.maximum(shares[:k], shares[k])
        thresholds = entry_threshold(share, k, information)
        # An analysed column comes first, and each idle link to it would add noise to its draws.
        thresholds[forced[:k] | ((possible[j].sum() <= MOST_PREDICTORS) & ~stated[:k])] = 0
        # Dropping a strong predictor's own would bias its slope (Belloni and others 2014).
        confounding = strong[strong[k], :k].any(axis=0) & (share * np.sqrt(thresholds) > _MOST_BIAS)
        thresholds[confounding] = 0
        # A latent column that its cells hardly reveal in these rows is mostly noise.
        rows = np.flatnonzero(known[k])
        faint = terms[p:k, rows[:: -(-len(rows) // _SAMPLE)]].var(axis=1) < _FAINT
        thresholds[p:][faint] = entry_threshold(0, k, information)
        thresholds[stated[:k] & stated[k]] = 0
        thresholds[~possible[j, :k]] = np.inf
        most = np.clip(information / _ROWS_A_PREDICTOR, _FEWEST_PREDICTORS, MOST_PREDICTORS)
        most += (thresholds == 0).sum()
        return screen.choose(terms[k : k + 1], known[k], thresholds, int(most))

    # The search passes over a column that holds nothing yet, such as a random effect.
    is_random = np.isin(np.arange(structure.d), level.random_columns)
    chosen = possible & (is_random | np.outer(stated[p:], stated))
    for j, columns in enumerate(by_column(choose, range(structure.q), plan.n)):
        chosen[j, columns] = True
    # Unless the columns that tell of one keep each other, their evidence counts as independent.
    for k in p + np.flatnonzero(stated[p:] & (shares[p:] > 0)):
        children = np.flatnonzero(chosen[:, k])
        chosen[np.ix_(children, p + children)] = possible[np.ix_(children, p + children)]
    return chosen


def _residuals(
    level: Level, chosen: np.ndarray, terms: np.ndarray, within: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Of each latent column's known cells, under its slopes within clusters."""
    p, gram = level.structure.p, (within @ within.T).astype(float)
    slopes = np.zeros(chosen.shape, np.float32)
    for j, used in enumerate(map(np.flatnonzero, chosen)):
        seen = within[used] * known[p + j]
        square = (seen @ seen.T).astype(float) + np.eye(len(used))
        slopes[j, used] = linalg.solve(square, gram[p + j, used], assume_a="sym")
    return (terms[p:] - slopes @ terms) * known[p:]


def _means(residuals: np.ndarray, known: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Of each cluster, standardised."""
    pairs = zip(residuals, known[-len(residuals) :], strict=True)
    means = np.array([np.bincount(parents, r) / (np.bincount(parents, k) + 1) for r, k in pairs])
    means -= means.mean(axis=1, keepdims=True)
    return means / means.std(axis=1, keepdims=True).clip(1e-9)
