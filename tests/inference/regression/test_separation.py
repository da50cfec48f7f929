"""An infinite estimate or a variance of zero is named, with its remedy."""

import numpy as np
import pandas as pd
import pytest

import gerbil


@pytest.fixture(scope="module")
def imp():
    rng, n = np.random.default_rng(1), 300
    table = pd.DataFrame({"x": rng.standard_normal(n), "id": np.arange(n) // 6})
    table["g"], table["t"] = rng.choice([*"abc"], n, p=[0.5, 0.45, 0.05]), rng.exponential(size=n)
    table["y"] = 1 * ((rng.random(n) < 0.5) & (table["g"] != "c"))
    table["k"], table["e"] = table["y"] * rng.integers(1, 3, n), rng.standard_normal(n)
    table["e"] -= table.groupby("id")["e"].transform("mean")
    table["year"], table["far"] = (
        rng.integers(2000, 2010, n),
        table["x"].mask(table.index == 0, 1e7),
    )
    return gerbil.Imputations.from_long(
        pd.concat(table.assign(**{"_Imputation_": k}) for k in (1, 2))
    )


@pytest.mark.parametrize(
    ("formula", "model", "options"),
    [
        ("y ~ x + g", "logit", {}),
        ("y ~ x + g", "logit", {"cov_type": "HC1"}),
        ("y ~ x + g", "logit", {"design": gerbil.SurveyDesign(clusters="id")}),
        ("y ~ x + g", "probit", {}),
        ("k ~ x + g", "poisson", {}),
        ("k ~ x + g", "ordinal", {}),
        ("k ~ x + g", "multinomial", {}),
        ("y ~ x + g + (1 | id)", "logit", {}),
        ("y ~ x + g", "conditionallogit", {"groups": "id"}),
        ("t ~ x + g", "cox", {"status": "y"}),
        ("t ~ x + g", "finegray", {"status": "k"}),
    ],
)
def test_separating_term_is_named(imp, formula, model, options):
    with pytest.warns(gerbil.ConvergenceWarning, match=r"1, 2, .*: 'g\[T.c\]' predicts .* Merge"):
        imp.fit(formula, model, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("terms", ["year + I(year ** 2)", "I(x / 1e6)", "far"])
def test_large_errors_alone_are_no_separation(imp, terms):
    assert np.isfinite(imp.fit(f"k ~ {terms}", "ordinal").bse).all()


@pytest.mark.parametrize("term", ["(1 | id)", "(1 + x | id)"])
def test_variance_of_zero_is_named(imp, term):
    with pytest.warns(gerbil.ConvergenceWarning, match="variance of 'id.* zero.* can be dropped"):
        imp.fit(f"e ~ x + {term}")
