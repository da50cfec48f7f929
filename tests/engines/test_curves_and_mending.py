import pytest
from checks import with_holes
from designs import strange_pop

import gerbil
from gerbil import Spec


@pytest.fixture
def curved(rng):
    x, w, e = rng.standard_normal((3, 2000))
    table = {"x": x, "w": w, "y": x - 0.5 * x**2 + e, "v": x * w + rng.standard_normal(2000)}
    return with_holes(table, rng, 0.4, keep=["x", "w"])


def test_curve_of_a_complete_column_is_kept_quietly(curved):
    result = gerbil.impute(curved[["x", "y"]], m=10, rng=1).fit("y ~ x + I(x ** 2)")
    assert abs(result.params.iloc[2] + 0.5) < 3 * result.bse.iloc[2]


def test_derived_product_is_a_predictor(curved):
    result = gerbil.impute(curved, Spec(derived={"xw": "x * w"}), 10, rng=1).fit("v ~ x * w")
    assert abs(result.params["x:w"] - 1) < 3 * result.bse["x:w"]


def test_misfitting_columns_are_mended_and_others_left(rng):
    data = with_holes(strange_pop(rng, 6000).assign(Z=rng.standard_normal(6000)), rng, 0.3)
    mended = gerbil.impute(data, m=5, rng=1)
    assert mended.plan["model"].str.contains("donors").tolist() == [True, True, False]
    plain = gerbil.impute(data, m=5, method=gerbil.Gibbs(mend=False), rng=1)
    assert not plain.plan["model"].str.contains("donors").any()
    spreads = [imp.long(False).query("abs(X) < 0.45")["Y"].std() for imp in (mended, plain)]
    assert abs(spreads[0] - 0.2) < abs(spreads[1] - 0.2) / 2


@pytest.mark.parametrize(
    ("spec", "formula", "message"),
    [
        (Spec(ignore=["w"]), "y ~ x + w", "'w' was left out.*ignore"),
        (Spec(exclude={"y": ["w"]}), "y ~ w", "'y' and 'w' were not linked"),
        (Spec(), "y ~ x * w", "interaction 'x:w'.*Analysis.'y ~ x . w'"),
        (Spec(), "x ~ I(y ** 2)", "lacked the curve"),
    ],
)
def test_analysis_that_outruns_the_imputation_warns(curved, spec, formula, message):
    imputations = gerbil.impute(curved, spec, 2, rng=1)
    with pytest.warns(gerbil.GerbilWarning, match=message):
        assert "biased" in str(imputations.fit(formula))
    assert "biased" not in str(imputations.fit("np.exp(y) ~ x + center(v)"))
