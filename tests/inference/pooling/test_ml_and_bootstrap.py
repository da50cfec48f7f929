import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from checks import with_holes

import gerbil
from gerbil.run import resamples


def regression(rng, n, rate=0.3):
    x = rng.standard_normal(n)
    return with_holes({"x": x, "y": 1 + 0.5 * x + rng.standard_normal(n)}, rng, rate)


def test_ml_recovers_the_observed_data_fit(rng):
    """With only the outcome missing, maximum likelihood is the fit to the complete cases."""
    data = regression(rng, 1000)
    result = gerbil.impute(data, m=300, method="ml", rng=1).fit("y ~ x")
    expected = smf.ols("y ~ x", data).fit()
    assert (
        np.abs(result.params - expected.params) < 3.5 * result.monte_carlo_errors()["estimate"]
    ).all()
    np.testing.assert_allclose(result.bse, expected.bse, rtol=0.06)
    assert "von Hippel" in str(result)


def test_stochastic_em_recovers_a_probit(rng):
    data = regression(rng, 2000)
    data["y"] = (data["y"] > 1).astype(float).where(data["y"].notna())
    result = gerbil.impute(data, m=100, method="ml", rng=1).fit("y ~ x", "probit")
    expected = smf.probit("y ~ x", data).fit(disp=False)
    assert (np.abs(result.params - expected.params) < 0.3 * expected.bse).all()
    np.testing.assert_allclose(result.bse, expected.bse, rtol=0.1)


def test_long_format_carries_the_rule(rng):
    long = gerbil.impute(regression(rng, 100), m=2, method="ml").long()
    assert gerbil.Imputations.from_long(long).rule == "ml"
    with pytest.raises(gerbil.GerbilError, match="need rule='ml'"):
        gerbil.Imputations.from_long(long, rule="rubin")


def test_unreliable_ml_rule_points_to_the_bootstrap(rng):
    imputations = gerbil.impute(regression(rng, 100, 0.67), method="ml", rng=1)
    with pytest.warns(gerbil.GerbilWarning, match="gerbil.bootstrap"):
        imputations.fit("y ~ x")


@pytest.mark.parametrize("method", ["ml", "hotdeck"])
def test_bootstrap_gives_the_observed_data_errors(rng, method):
    data = regression(rng, 600)
    result = gerbil.bootstrap(data, b=250, method=method, rng=1).fit("y ~ x")
    assert (result.rule, result.m) == ("bootstrap", 500)
    tolerance = 3.5 / np.sqrt(2 * result.df.min())
    np.testing.assert_allclose(result.bse, smf.ols("y ~ x", data).fit().bse, rtol=tolerance)


def test_bootstrap_resamples_clusters_within_strata(rng):
    unit = np.arange(1200) // 20
    y = rng.standard_normal(60)[unit] + 3 * (unit // 2) + rng.standard_normal(1200)
    data = pd.DataFrame({"y": y, "unit": unit, "stratum": unit // 2, "w": rng.uniform(1, 2, 1200)})
    design = gerbil.SurveyDesign(weights="w", strata="stratum", clusters="unit")
    expected = gerbil.impute(data, m=2).mean("y", design=design)
    found = gerbil.bootstrap(data, b=300, design=design, rng=1).mean("y")
    assert found.bse["y"] == pytest.approx(expected.bse["y"], rel=3.5 / np.sqrt(600))
    assert found.df["y"] < 30


def test_bootstrap_draws_the_same_tables_again_a_batch_at_a_time(rng, monkeypatch):
    data, made, resample = regression(rng, 100), [], resamples._resample
    expected = [frame["y"].sum() for frame in gerbil.bootstrap(data, b=6, rng=1, n_jobs=2)]
    monkeypatch.setattr(resamples, "_BATCH_CELLS", 1)
    monkeypatch.setattr(resamples, "_resample", lambda *a: made.append(1) or resample(*a))
    for k, frame in enumerate(gerbil.bootstrap(data, b=6, rng=1, n_jobs=1)):
        assert (frame["y"].sum(), len(made)) == (expected[k], k // 2 + 1)
