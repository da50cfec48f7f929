import numpy as np
import pytest
import twins
from rig import stream
from scipy import stats

from gerbil._ext.donors import cluster, cut_points, forward_selection, pick
from gerbil._ext.trees import Tree


@pytest.mark.parametrize("most", [3, 12])
def test_forward_selection_matches_its_twin(rng, most):
    x = np.c_[np.ones(200), rng.standard_normal((200, 11)) + rng.standard_normal((200, 1))]
    y = x[:, 1:7] @ [1, -0.6, 0.4, 0.3, -0.2, 0.1] + rng.standard_normal(200)
    forced, both = np.isin(np.arange(12), [0, 9]), np.c_[x, y]
    found, squares = forward_selection(both.T @ both, forced.view(np.uint8), 200, 4.0, most, 1e-9)
    expected, rest = twins.forward_selection(x, y, forced, 4.0, most)
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert squares == pytest.approx(rest)


def test_cut_points_are_quantiles_that_split_no_tie(rng):
    rising = np.sort(rng.standard_normal(200))
    np.testing.assert_allclose(cut_points(rising, 10), (rising[19:-1:20] + rising[20::20]) / 2)
    tied = np.r_[-3, -2, np.zeros(50), 1:9]
    cells = np.searchsorted(cut_points(tied, 6), tied)
    assert np.array_equal(cells == cells[2], tied == 0)


def test_clusters_match_their_twin(rng):
    points = rng.standard_normal((400, 3)) * [1, 2, 0.5]
    labels, expected = cluster(points, 250, 7), np.empty(400, int)
    for label, rows in enumerate(twins.clusters(points, 250, 7)):
        expected[rows] = label
    np.testing.assert_array_equal(labels, expected)


def test_donors_are_picked_by_weight_within_their_cell():
    weights, cells = np.array([1.0, 3, 2, 2, 4]), np.tile([0, 1], 20_000)
    places = pick(np.array([0, 2, 5]), cells, weights, False, stream())
    np.testing.assert_array_equal(places >= 2, cells == 1)
    expected = 20_000 * weights / [4, 4, 8, 8, 8]
    assert stats.chisquare(np.bincount(places), expected, ddof=1).pvalue > 0.001


def test_an_empty_cell_is_refused():
    with pytest.raises(ValueError, match="hold a donor"):
        pick(np.array([0, 0, 2]), np.array([0]), np.ones(2), False, stream())


def twin_tree(features, responses, rows, least, penalty):
    """The leaves of `Tree` with one prediction, as sets of rows."""
    donors, best = rows[rows < len(responses)], (0, None)
    centred = responses[donors] - responses[donors].mean(axis=0)
    for k, x in enumerate(features):
        cuts = x[donors].mean() + x[donors].std() * np.linspace(-1.8, 1.8, 11)
        for cut in cuts:
            below = x[donors] < cut
            if least <= below.sum() <= len(donors) - least:
                gain = (
                    np.square(centred[below].sum(axis=0)).sum() / below.sum() / (1 - below.mean())
                )
                gain -= (k > 0) * penalty * (np.square(centred).sum() - gain) / len(donors)
                best = max(best, (gain, x[rows] < cut), key=lambda pair: round(pair[0], 9))
    if best[1] is None or len(donors) == len(rows):
        return {frozenset(rows.tolist())}
    sides = (
        twin_tree(features, responses, rows[own], least, penalty) for own in (best[1], ~best[1])
    )
    return set.union(*sides)


def test_tree_has_the_leaves_of_its_twin(rng):
    features = rng.standard_normal((3, 300))
    responses = np.c_[features[0] + np.sign(features[1]), features[2] ** 2][:200]
    tree = Tree(features.T.copy(), responses, 1, 6, 3.0)
    labels = np.asarray(tree.labels)
    leaves = {frozenset(np.flatnonzero(labels == k).tolist()) for k in np.unique(labels)}
    assert leaves == twin_tree(features, responses, np.arange(300), 6, 3.0)
    assert np.bincount(labels[:200]).min() >= 6
