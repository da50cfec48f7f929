"""Known truth where the missing rows are unlike the observed ones."""

import extrapolation
import missing_gates
import numpy as np
import pandas as pd
import pytest

import gerbil


@pytest.mark.filterwarnings("ignore:Some columns seem")
@pytest.mark.parametrize("method", ["gibbs", "hotdeck"])
def test_rows_beyond_the_donors_keep_rising(method):
    """The nearest donors' values would give them no slope at all."""
    whole, table = extrapolation.tables("ordinal", "cut off", 0)
    imputed, missing = gerbil.impute(table, m=5, method=method, rng=1), table["y"].isna()
    assert "donors" in imputed.plan.loc["y", "model"]
    x = table["x"][missing]
    slopes = [np.polyfit(x, frame["y"][missing], 1)[0] for frame in (whole, *imputed)]
    assert np.mean(slopes[1:]) > 0.4 * slopes[0]


def test_missing_gate_is_unbiased_where_its_child_s_blanks_depend_on_another_column():
    biases = pd.DataFrame([missing_gates.one((0.7, seed)) for seed in range(5)])["Intercept"]
    # One sample's error is about 0.5 standard errors. One chance for all rows gave a bias of 1.
    assert abs(biases.mean()) < 3 * 0.5 / np.sqrt(5)
