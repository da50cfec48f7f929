"""From predictions to donors."""

from dataclasses import dataclass

import numpy as np

from gerbil._ext.donors import cluster, cut_points, pick
from gerbil._ext.stream import Stream
from gerbil._ext.trees import Tree

_FEWEST_DONORS = 4
_FEWEST_IN_LEAF, _LEAF_SHARE = 3, 0.5  # of a cell's size, which a leaf may have up to twice
_PENALTY = 2.0


def cell_size(donors: int) -> int:
    """Small cells follow cliffs and gaps; large ones let imputations vary as they should."""
    return max(_FEWEST_DONORS, round(donors**0.3))


@dataclass
class Matching:
    """Cell c has the donors `order[starts[c]:starts[c + 1]]`."""

    order: np.ndarray
    starts: np.ndarray
    cells: np.ndarray  # of the recipients

    @classmethod
    def of_labels(cls, labels: np.ndarray, donors: int) -> "Matching":
        own = labels[:donors]
        starts = np.r_[0, np.cumsum(np.bincount(own))]
        return cls(np.argsort(own, kind="stable"), starts, labels[donors:])

    def draw(
        self, weights: np.ndarray, bootstrap: bool, stream: Stream, repeats: int
    ) -> np.ndarray:
        """The place among the donors of each recipient's donor, `repeats` times."""
        starts, cells = self.starts.astype(np.intp), np.tile(self.cells, repeats)
        places = pick(starts, cells, weights[self.order], bootstrap, stream)
        return self.order[places].reshape(repeats, -1)


def by_predictions(
    donors: np.ndarray, recipients: np.ndarray, groups: int | None, least: int
) -> Matching:
    """Cells are `groups` equal shares of all the rows, or else hold about `least` donors each."""
    if donors.shape[1] > 1:
        least = max(len(donors) // groups, 1) if groups else least
        return Matching.of_labels(
            cluster(np.vstack([donors, recipients]), len(donors), least), len(donors)
        )
    order, wanted = np.argsort(donors[:, 0]), recipients[:, 0]
    rising = donors[order, 0]
    if groups:
        cuts = cut_points(np.sort(np.concatenate([rising, wanted])), groups)
    else:
        cuts = cut_points(rising, len(rising) // least)
    starts = np.concatenate([[0], np.searchsorted(rising, cuts), [len(rising)]])
    cells = np.searchsorted(cuts, wanted, side="right")
    if (empty := starts[cells] == starts[cells + 1]).any():
        nearest = np.searchsorted(rising[1:] / 2 + rising[:-1] / 2, wanted[empty])
        cells[empty] = np.searchsorted(starts, nearest, side="right") - 1
    return Matching(order, starts, cells)


def by_tree(
    predictions: np.ndarray, features: np.ndarray, outcomes: np.ndarray, least: int
) -> Matching:
    """The donors' rows come first, and they alone have `outcomes`."""
    points = np.ascontiguousarray(np.c_[predictions, features].T, float)
    least = max(_FEWEST_IN_LEAF, round(_LEAF_SHARE * least))
    tree = Tree(
        points, np.ascontiguousarray(outcomes, float), predictions.shape[1], least, _PENALTY
    )
    return Matching.of_labels(np.asarray(tree.labels), len(outcomes))
