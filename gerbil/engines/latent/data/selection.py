"""Each equation's predictors in a wide table, by forward selection."""

import numpy as np

from gerbil.compute.runner import by_column, tick
from gerbil.engines.latent.data.layout import Blocks
from gerbil.engines.latent.model.encodings.base import FROZEN
from gerbil.engines.latent.model.structure import Structure
from gerbil.plan import Plan
from gerbil.plan.detect.screening import Screen, entry_threshold

MOST_PREDICTORS = 40  # of one equation; an iteration's cost is linear in them
_FEWEST_PREDICTORS, _ROWS_A_PREDICTOR = 4, 8  # in a column with few rows' information
_FAINT = 0.15  # the variance of typical values, of a latent variance of one
_SAMPLE = 2000  # rows, which are enough to tell that


def selected_predictors(
    plan: Plan, structure: Structure, blocks: Blocks, possible: np.ndarray
) -> np.ndarray:
    """From blocks that still hold typical values."""
    layout, p, owners = blocks.layout, structure.p, structure.owners
    terms = blocks.z.swapaxes(0, 1)[:, layout.valid].copy()
    known = (layout.codes >= FROZEN).swapaxes(0, 1)[:, layout.valid].copy()
    for column, seen in zip(terms[p:], known, strict=True):
        column[:] = np.where(seen, column - column[seen].mean(), 0)
    screen = Screen(terms)
    shares = np.array([*(v.missing_share for v in plan.variables), 0])[owners]
    forced = owners < 0
    if plan.spec.weights is not None:
        forced |= (owners == plan[plan.spec.weights].index) & ~structure.curves()

    def choose(j: int) -> np.ndarray:
        tick()
        k = p + j
        information = screen.gram[k, k]
        thresholds = entry_threshold(np.maximum(shares[:k], shares[k]), k, information)
        thresholds[forced[:k] | (possible[j].sum() <= MOST_PREDICTORS)] = 0
        # A latent column that its cells hardly reveal in these rows is mostly noise.
        rows = np.flatnonzero(known[j])
        faint = terms[p:k, rows[:: -(-len(rows) // _SAMPLE)]].var(axis=1) < _FAINT
        thresholds[p:][faint] = entry_threshold(0, k, information)
        thresholds[~possible[j, :k]] = np.inf
        most = np.clip(information / _ROWS_A_PREDICTOR, _FEWEST_PREDICTORS, MOST_PREDICTORS)
        most += (thresholds == 0).sum()
        return screen.choose(terms[k : k + 1], known[j], thresholds, int(most))

    chosen = np.zeros_like(possible)
    for j, columns in enumerate(by_column(choose, range(structure.q), plan.n)):
        chosen[j, columns] = True
    return chosen
