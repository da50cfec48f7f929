import numpy as np
import pandas as pd
import pytest
from checks import with_holes
from designs import checkerboard, strange_pop

import gerbil
from gerbil._ext.stream import Stream
from gerbil.engines.donors.matching import by_predictions

PRINTED = gerbil.HotDeck(groups=200, max_sweeps=10, bootstrap=False, as_printed=True)


@pytest.mark.parametrize("method", ["hotdeck", PRINTED])
def test_cliffs_and_gaps_are_kept(rng, method):
    data = with_holes(strange_pop(rng, 8000), rng, 0.3)
    spec = gerbil.Spec(bounds={"X": (-1, 1), "Y": (-8, 8)})
    rows = gerbil.impute(data, spec, 5, method=method, rng=1).long(False)
    assert rows["Y"][rows["X"] > 0.75].mean() == pytest.approx(3.287, rel=0.03)
    assert rows["Y"][rows["X"].abs() < 0.45].std() == pytest.approx(0.2, rel=0.15)


def test_three_way_table_is_kept(rng):
    full = checkerboard(rng, 8000)
    spec = dict.fromkeys("YZ", "categorical")
    rows = gerbil.impute(with_holes(full, rng, 0.3), spec, 5, method="hotdeck", rng=1).long(False)
    truth = full.value_counts(normalize=True).sort_index()
    error = rows[list(full)].value_counts(normalize=True).sort_index() - truth
    assert (error.abs() < 4 * np.sqrt(truth / 8000)).all()


def test_bootstrap_gives_the_variance_of_the_observed_mean(rng):
    data = with_holes({"y": rng.uniform(size=1000)}, rng, 0.5)

    def error(bootstrap):
        method = gerbil.HotDeck(bootstrap=bootstrap)
        return gerbil.impute(data, m=400, method=method, rng=1).mean("y").bse.iloc[0]

    assert error(True) == pytest.approx(data["y"].sem(), rel=0.06)
    assert error(False) == pytest.approx(data["y"].sem() * np.sqrt(0.75), rel=0.06)


def test_cell_without_donors_borrows_from_the_nearest():
    donors, recipients = np.array([[0.0], [10.0]]), np.array([[-5.0], [1], [2], [8], [9], [30]])
    places = by_predictions(donors, recipients, 8, 1).draw(
        np.ones(2), False, Stream(np.random.SeedSequence(0)), 1
    )
    assert places[0].tolist() == [0, 0, 0, 1, 1, 1]


def test_heavy_reuse_of_a_donor_is_reported(rng):
    x = np.sort(rng.standard_normal(1000))
    y = x + 0.1 * rng.standard_normal(1000)
    data = pd.DataFrame({"x": x, "y": np.where(x > 0.5, np.nan, y)})
    with pytest.warns(gerbil.GerbilWarning, match="only where x <= 0.5"):
        imputations = gerbil.impute(data, m=2, method="hotdeck", rng=1)
    assert imputations.summary().loc["y", "heavy_donor_reuse"]
    assert "One donor gave" in imputations.concerns().loc["y", "finding"]
    even = gerbil.impute(with_holes({"x": x, "y": y}, rng), m=2, method="hotdeck", rng=1)
    assert not even.summary().loc["y", "heavy_donor_reuse"]
