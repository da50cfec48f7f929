"""One large sample of each type. benchmarks/variable_types.py measures coverage."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special
from variable_types import KINDS, complete, recorded, statistics

import gerbil


def sample(kind, rng, n):
    full = complete(kind, rng, n)
    hidden = rng.random(n) < special.expit(-1 + 0.8 * full["x"])
    return full, *recorded(kind, full.assign(y=full["y"].mask(hidden)), rng)


@pytest.mark.parametrize("kind", KINDS)
def test_mean_and_slope_are_recovered_under_mar(rng, kind):
    full, data, declared = sample(kind, rng, 6000)
    pooled = gerbil.impute(data, {"y": declared}, rng=1).analyze(statistics)
    added = pooled.bse * np.sqrt(pooled.lambda_)  # the error against the complete sample
    assert (np.abs(pooled.params - statistics(full)[0]) < 3.5 * added).all()


def counted(rng, n=20_000):
    """An overdispersed count, mostly missing where it is high, and an outcome that it predicts."""
    x = rng.standard_normal(n)
    count = 1.0 * rng.poisson(np.exp(0.7 + 0.5 * x) * rng.gamma(2, 0.5, n))
    full = pd.DataFrame({"x": x, "count": count, "y": 0.3 * count + rng.standard_normal(n)})
    return full, rng.random(n) < special.expit(-1 + 1.2 * x)


@pytest.mark.parametrize(
    ("columns", "formula"), [(["x", "count"], "count ~ x"), (["x", "count", "y"], "y ~ count + x")]
)
@pytest.mark.usefixtures("no_mixing_check")
def test_count_keeps_its_slope_as_outcome_and_as_predictor(rng, columns, formula):
    full, hidden = counted(rng)
    data = full.assign(count=full["count"].mask(hidden))[columns]
    imputed = gerbil.impute(data, {"count": "count"}, 40, rng=1)  # fewer leave the limit noisy
    model = imputed.plan.loc["count", "model"]
    assert ("found analysis" if "y" in columns else "rescaled") in model
    pooled, truth = imputed.fit(formula), smf.ols(formula, full).fit().params
    assert (np.abs(pooled.params - truth) < 3.5 * pooled.bse * np.sqrt(pooled.lambda_)).all()


@pytest.mark.filterwarnings("ignore:Some columns seem to have been asked")
def test_count_passes_its_observed_top_only_if_declared_and_never_its_bounds(rng):
    full, _ = counted(rng, 1500)
    data = full.assign(count=1 + full["count"].mask(full["x"] > 0.8))[["x", "count"]]
    top = data["count"].max()

    def drawn(data, **spec):
        return gerbil.impute(data, gerbil.Spec(**spec), 5, rng=1).long(False)["count"]

    declared = drawn(data, types={"count": "count"})
    assert declared.max() > top and declared.min() == 1 and (declared % 1 == 0).all()
    assert drawn(data, types={"count": "count"}, bounds={"count": (1, top + 1)}).max() <= top + 1
    assert drawn(data - 1).max() == top - 1


@pytest.mark.parametrize("favourite", ["tens", "zeros"])
def test_favourite_counts_are_not_blurred(rng, favourite):
    x, chosen = rng.standard_normal(1500), rng.random(1500) < 0.4
    count = rng.poisson(np.exp(3 + 0.2 * x))
    count = np.where(chosen, count.round(-1) if favourite == "tens" else 0, count)
    data = pd.DataFrame({"x": x, "count": np.where(rng.random(1500) < 0.3, np.nan, count)})
    imputed = gerbil.impute(data, {"count": "count"}, 5, rng=1)
    drawn = imputed.long(False)["count"][np.tile(data["count"].isna(), 5)]
    assert "rescaled" not in imputed.plan.loc["count", "model"]
    assert abs((drawn % 10 == 0).mean() - (count % 10 == 0).mean()) < 0.06  # 3.5 standard errors


def test_censored_cells_are_drawn_in_their_ranges(rng):
    _, data, declared = sample("right-censored", rng, 500)
    drawn, cut = gerbil.impute(data, {"y": declared}, 1, rng=1)[0]["y"], ~data["event"]
    assert (drawn > data["y"])[cut & data["y"].notna()].all()
    assert drawn[~cut].equals(data["y"][~cut])
    _, data, declared = sample("interval-censored", rng, 500)
    frame = gerbil.impute(data, {"y": declared}, 1, rng=1)[0].dropna()
    assert frame["y"].between(frame["low"], frame["high"]).all()
    with pytest.raises(gerbil.GerbilError, match="hot deck cannot impute the censored column 'y'"):
        gerbil.impute(data, {"y": declared}, method="hotdeck")
