import numpy as np
import pandas as pd
import pytest
from checks import as_imputations
from scipy import stats

import gerbil


def balanced(rng, count, size, between):
    who = np.repeat(np.arange(count), size)
    y = rng.normal(0, between**0.5, count)[who] + rng.standard_normal(len(who))
    return pd.DataFrame({"id": who, "y": y, "x": rng.standard_normal(len(who))})


def test_balanced_design_has_the_analysis_of_variance(rng):
    table = balanced(rng, 60, 5, 0.8)
    groups = table.groupby("id")["y"]
    between, within = 5 * groups.mean().var(), groups.var().mean()
    found = as_imputations(table).fit("y ~ 1", "mixed", groups="id").variance_components()
    variance = (between - within) / 5
    expected = [variance, within, variance / (variance + within)]
    np.testing.assert_allclose(found["estimate"], expected, 1e-4)
    errors = [np.sqrt(2 * between**2 / 59 + 2 * within**2 / 240) / 5, within * np.sqrt(2 / 240)]
    np.testing.assert_allclose(found["std_error"][:2], errors, 0.01)
    ratios = between / within / stats.f(59, 240).ppf([0.975, 0.025])
    exact = [240 * within / stats.chi2(240).ppf([0.975, 0.025]), (ratios - 1) / (ratios + 4)]
    np.testing.assert_allclose(found[["lower", "upper"]][1:], exact, atol=0.01)


def test_variance_estimated_as_zero_still_has_an_interval(rng):
    table = balanced(rng, 40, 4, 0)
    table["y"] -= 0.5 * table.groupby("id")["y"].transform("mean")
    with pytest.warns(gerbil.ConvergenceWarning, match="estimated as zero"):
        found = as_imputations(table).fit("y ~ 1", "mixed", groups="id").variance_components()
    assert found.loc["id", "estimate"] < 1e-6
    assert found.loc["id", "lower"] == 0 and 0.05 < found.loc["id", "upper"] < 0.4


def test_random_slope_has_its_variance_in_its_own_units(rng):
    table = balanced(rng, 300, 10, 1.0)
    table["y"] += rng.normal(0, 0.7, 300)[table["id"]] * table["x"]
    imputed = as_imputations(table.assign(x=10 * table["x"]))
    found = imputed.fit("y ~ x", "mixed", groups="id", re_formula="x").variance_components()
    assert found.index.tolist() == ["id: Intercept", "id: x", "residual"]
    assert ((found["estimate"] - [1, 0.0049, 1]).abs() < 3.5 * found["std_error"]).all()
    assert found.loc["id: x", "std_error"] == pytest.approx(0.006 * np.sqrt(2 / 300), rel=0.2)


def test_imputations_that_differ_widen_the_interval(rng):
    frames = [
        balanced(rng, 50, 4, 1.0).assign(**{".imp": k + 1, ".id": range(200)}) for k in range(6)
    ]
    each = [as_imputations(f[["id", "y"]]).fit("y ~ 1", "mixed", groups="id") for f in frames]
    values, errors = np.array([fit.variance_components().iloc[1, :2] for fit in each]).T
    pooled = gerbil.Imputations.from_long(pd.concat(frames)).fit("y ~ 1", "mixed", groups="id")
    by_hand = gerbil.pool(np.log(values), (errors / values) ** 2).bse.iloc[0] * values.mean()
    found = pooled.variance_components().loc["residual"]
    assert (found["estimate"], found["std_error"]) == pytest.approx((values.mean(), by_hand), 0.01)
    assert "ICC of id" in str(pooled)


def test_other_models_have_none_and_take_one_group(rng):
    imputed = as_imputations(balanced(rng, 20, 4, 1.0).assign(outer=lambda t: t["id"] // 5))
    with pytest.raises(gerbil.GerbilError, match="needs a fit with random effects"):
        imputed.fit("y ~ x").variance_components()
    with pytest.raises(gerbil.GerbilError, match="groups= takes one column"):
        imputed.fit("y ~ x", "gee", groups=["outer", "id"])
    with pytest.raises(gerbil.GerbilError, match="outermost first"):
        imputed.fit("y ~ x", "mixed", groups=["id", "outer"])
