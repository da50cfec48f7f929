"""Which missing cells move together in the collapsed sampler.

Columns that are missing in the same rows hold each other in place: the later one's imputed cells
vouch for the earlier one's, and so for its parameters. A *follower* keeps its residual as the
earlier cell moves, and so says nothing about it. At every other turn a tight one does so even where
both cells are observed, within their ranges.
"""

import numpy as np

from gerbil._ext.inputs import Descendants
from gerbil.engines.latent.network import Network
from gerbil.engines.latent.structure import Parameters

LOOSELY, TIGHTLY = 1, 2
_LEAST_HOLD = 0.03  # of the information in a column's observed cells
_TIGHT = 2.0  # times a cell's own precision
_MOST_FOLLOWERS = 12


def choose_followers(network: Network, parameters: Parameters) -> np.ndarray:
    """Whether column k follows column j, as [j, k]: 0, LOOSELY or TIGHTLY."""
    q, d = network.allowed.shape
    slopes, variances = parameters.coefficients[:, d - q :], parameters.variances
    together, known = network.missing_together, network.known
    responses, follows = np.eye(q), np.zeros((q, q), np.uint8)
    for k in range(q):
        parents = np.flatnonzero(slopes[k])
        response = responses[:k, parents] @ slopes[k, parents]
        hold = response**2 * variances[:k] / variances[k]
        tight = (hold > _TIGHT) & (network.movable_together[k, :k] > 0)
        held = hold * together[k, :k] > _LEAST_HOLD * known[:k]
        room = np.count_nonzero(follows[:k], axis=1) < _MOST_FOLLOWERS
        follows[:k, k] = room * np.where(tight, TIGHTLY, held * LOOSELY)
        responses[:k, k] = response * (follows[:k, k] > 0)
    return follows


def make_descendants(network: Network, follows: np.ndarray) -> Descendants:
    q, d = network.allowed.shape
    places = np.full(network.allowed.shape, -1, np.intp)
    places[network.allowed] = np.arange(network.starts[-1])
    places, rows, links, counts = places[:, d - q :], [], [], []
    for j in range(q):
        followers = np.flatnonzero(follows[j])
        slots = np.zeros(q, np.intp)
        slots[followers] = 1 + np.arange(len(followers))
        heard = places[:, followers]
        reached = np.flatnonzero((places[:, j] >= 0) | (heard >= 0).any(axis=1) | (slots > 0))
        rows.append(np.c_[np.arange(q), slots, places[:, j], follows[j] == TIGHTLY][reached])
        equations, movers = np.nonzero(heard[reached] >= 0)
        links.append(np.column_stack([movers + 1, heard[reached[equations], movers]]))
        counts.append(np.bincount(equations, minlength=len(reached)))
    return Descendants(
        np.cumsum([0, *map(len, rows)], dtype=np.intp),
        np.vstack(rows).astype(np.intp),
        np.r_[0, np.cumsum(np.concatenate(counts))].astype(np.intp),
        np.vstack(links).astype(np.intp),
    )
