"""From predictions to donors."""

from dataclasses import dataclass

import numpy as np

from gerbil._ext.donors import cluster, cut_points, pick
from gerbil._ext.stream import Stream
from gerbil._ext.trees import Tree

TIE_BREAK = 1e-7  # noise that orders equal predictions, whose scale is about one
_FEWEST_DONORS, _FEWEST_IN_LEAF = 4, 3  # so that a recipient's imputations can differ
_LEAF_SHARE = 0.5  # of a cell's size, since a leaf may have twice its least size
_FAR = 0.1  # residual standard deviations between two predictions, which bounds the bias


def cell_size(donors: int) -> int:
    """Small cells follow discontinuities; large ones let imputations vary as they should."""
    return max(_FEWEST_DONORS, round(donors**0.3))


@dataclass
class Matching:
    """Cell c has the donors `order[starts[c]:starts[c + 1]]`."""

    order: np.ndarray
    starts: np.ndarray
    cells: np.ndarray  # of the recipients

    @classmethod
    def of_labels(cls, labels: np.ndarray, donors: int) -> "Matching":
        starts = np.append(0, np.cumsum(np.bincount(labels[:donors])))
        narrow = labels[:donors].astype(np.min_scalar_type(len(starts)))  # for a radix sort
        return cls(np.argsort(narrow, kind="stable"), starts, labels[donors:])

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
        labels = cluster(np.vstack([donors, recipients]), len(donors), least)
        return Matching.of_labels(labels, len(donors))
    order, yhat_mis = np.argsort(donors[:, 0]), recipients[:, 0]
    rising = donors[order, 0]
    if groups:
        cuts = cut_points(np.sort(np.concatenate([rising, yhat_mis])), groups)
    else:
        cuts = cut_points(rising, len(rising) // least)
    starts = np.concatenate([[0], np.searchsorted(rising, cuts), [len(rising)]])
    cells = np.searchsorted(cuts, yhat_mis, side="right")
    if (empty := starts[cells] == starts[cells + 1]).any():
        nearest = np.searchsorted(rising[1:] / 2 + rising[:-1] / 2, yhat_mis[empty])
        cells[empty] = np.searchsorted(starts, nearest, side="right") - 1
    return Matching(order, starts, cells)


def beyond_donors(
    donors: np.ndarray, recipients: np.ndarray, places: np.ndarray, outcomes: np.ndarray
) -> np.ndarray:
    """Which recipients have under a cell of donors past their prediction, and a distant donor.

    Such a donor's value falls short. `places` are the recipients' donors.
    """
    k, far = min(cell_size(len(donors)), len(donors)) - 1, np.zeros(len(recipients), bool)
    for given, wanted, outcome in zip(donors.T, recipients.T, outcomes.T, strict=True):
        low, high = np.sort(given)[[k, -k - 1]]
        if low <= wanted.min() and wanted.max() <= high:
            continue
        gaps, least = wanted - given.take(places), _FAR * ((outcome - given).std() + 1e-9)
        far |= ((wanted > high) & (gaps > least)) | ((wanted < low) & (gaps < -least))
    return far


def by_tree(
    predictions: np.ndarray,
    features: np.ndarray,
    outcomes: np.ndarray,
    least: int,
    growing: np.ndarray,
) -> Matching:
    """The donors' rows come first, and they alone have `outcomes`. The `growing` choose splits."""
    order = np.append(np.argsort(~growing, kind="stable"), np.arange(len(growing), len(features)))
    points = np.hstack([predictions, features], dtype=float).take(order, axis=0)
    least = max(_FEWEST_IN_LEAF, round(_LEAF_SHARE * least))
    tree = Tree(points, np.ascontiguousarray(outcomes[growing], float), points.shape[1], least, 0)
    labels = np.empty(len(points), np.intp)
    labels[order] = tree.labels
    return Matching.of_labels(labels, len(outcomes))
