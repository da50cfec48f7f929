"""Which cells are drawn in the non-centred parametrisation (Papaspiliopoulos and others 2007).

Where two columns are missing in the same rows, the later one's imputed cells restrict the earlier
one's, and so its parameters. A non-centred cell keeps its residual as the earlier cell moves, and
so says nothing about it. At every other turn, a tightly linked one does so even where both cells
are observed, within their ranges.
"""

import numpy as np

from gerbil._ext.inputs import Descendants
from gerbil.engines.latent.collapsed.network import Graph
from gerbil.engines.latent.model.structure import Parameters

WHERE_MISSING, WHERE_MOVABLE = 1, 2  # codes of `choose_noncentred`
_LEAST_FEEDBACK = 0.03  # of the information in a column's observed cells
_TIGHT = 2.0  # times a cell's own precision
_MOST_NONCENTRED = 12  # for one column, since each adds a pass over the rows


def choose_noncentred(graph: Graph, parameters: Parameters) -> np.ndarray:
    """[j, k] is where k keeps its residual as j moves: 0, WHERE_MISSING or WHERE_MOVABLE."""
    q, d = graph.predictors.shape
    slopes, variances = parameters.coefficients[:, d - q :], parameters.variances
    together, known = graph.missing_together, graph.known
    responses, noncentred = np.eye(q), np.zeros((q, q), np.uint8)
    for k in range(q):
        parents = np.flatnonzero(slopes[k])
        response = responses[:k, parents] @ slopes[k, parents]
        feedback = response**2 * variances[:k] / variances[k]
        tight = (feedback > _TIGHT) & (graph.movable_together[k, :k] > 0)
        restricted = feedback * together[k, :k] > _LEAST_FEEDBACK * known[:k]
        room = np.count_nonzero(noncentred[:k], axis=1) < _MOST_NONCENTRED
        noncentred[:k, k] = room * np.where(tight, WHERE_MOVABLE, restricted * WHERE_MISSING)
        responses[:k, k] = response * (noncentred[:k, k] > 0)
    return noncentred


def make_descendants(graph: Graph, noncentred: np.ndarray) -> Descendants:
    q, d = graph.predictors.shape
    places = np.full(graph.predictors.shape, -1, np.intp)
    places[graph.predictors] = np.arange(graph.starts[-1])
    places, rows, links, counts = places[:, d - q :], [], [], []
    for j in range(q):
        carried = np.flatnonzero(noncentred[j])
        slots = np.zeros(q, np.intp)
        slots[carried] = 1 + np.arange(len(carried))
        inputs = places[:, carried]
        reached = np.flatnonzero((places[:, j] >= 0) | (inputs >= 0).any(axis=1) | (slots > 0))
        movable = noncentred[j] == WHERE_MOVABLE
        rows.append(np.c_[np.arange(q), slots, places[:, j], movable][reached])
        equations, movers = np.nonzero(inputs[reached] >= 0)
        links.append(np.column_stack([movers + 1, inputs[reached[equations], movers]]))
        counts.append(np.bincount(equations, minlength=len(reached)))
    starts, link_starts = np.cumsum([0, *map(len, rows)]), np.cumsum([0, *np.concatenate(counts)])
    parts = starts, np.vstack(rows), link_starts, np.vstack(links)
    return Descendants(*(part.astype(np.intp) for part in parts))
