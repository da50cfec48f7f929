import numpy as np
import pandas as pd
import pytest
import scipy
from checks import ENGINES, with_holes
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import gerbil
from gerbil.sklearn import GerbilImputer


@pytest.mark.filterwarnings("ignore::gerbil.GerbilWarning")
@parametrize_with_checks([GerbilImputer(random_state=0)])
def test_estimator_checks(estimator, check, monkeypatch):
    if np.lib.NumpyVersion(scipy.__version__) >= "1.14.0":
        monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or one check skips itself
    check(estimator)


def test_pipeline_with_set_output_and_cross_validation(rng):
    x, e = rng.standard_normal((2, 600))
    data = with_holes({"x": x, "w": x + 0.3 * e}, rng)
    pipeline = make_pipeline(GerbilImputer(random_state=0), LinearRegression())
    pipeline.set_output(transform="pandas")
    assert cross_val_score(pipeline, data, x + 0.3 * e, cv=3).min() > 0.9
    assert pipeline.fit(data, x)[-1].feature_names_in_.tolist() == ["x", "w"]


def test_test_rows_teach_the_model_nothing(rng):
    x = rng.standard_normal(500)
    train = with_holes({"x": x, "y": x + 0.1 * rng.standard_normal(500)}, rng)
    imputer = GerbilImputer(random_state=0).fit(train)
    contrary = pd.DataFrame({"x": np.tile(x, 10), "y": -np.tile(x, 10)})
    contrary.loc[:99, "y"] = np.nan
    assert np.corrcoef(imputer.transform(contrary)[:100].T)[0, 1] > 0.98


@pytest.mark.filterwarnings("ignore:.*only one value is observed")
def test_column_of_one_value_is_filled(people):
    table = people[["x", "y"]].assign(flag=people["y"] * 0 + 1)
    assert GerbilImputer(random_state=0).fit_transform(table).notna().all(axis=None)


@pytest.mark.filterwarnings("ignore::gerbil.GerbilWarning")
@pytest.mark.parametrize("method", ENGINES)
def test_rows_draw_depends_on_the_row_and_the_seed_alone(people, method):
    table = people.assign(
        more=people["visits"].shift(), y=people["y"].mask(people["smoker"] == "no")
    )
    table = table.assign(total=table["visits"] + table["more"])
    spec = gerbil.Spec(asked_if={"y": "smoker == 'yes'"})
    imputer = GerbilImputer(spec, method=method, random_state=0).fit(table[100:])
    new = table[:16].assign(x=table["x"].mask(table.index % 5 == 0))
    together = imputer.transform(new)
    singly = pd.concat([imputer.transform(new[k : k + 1]) for k in range(len(new))])
    pd.testing.assert_frame_equal(singly, together, rtol=1e-9)
    pd.testing.assert_frame_equal(imputer.transform(new[::-2]), together[::-2], rtol=1e-9)
    assert together["y"].notna().equals(together["smoker"] == "yes")
    assert together.drop(columns="y").notna().all(axis=None)
    assert not imputer.set_params(random_state=1).fit(table[100:]).transform(new).equals(together)


@pytest.mark.parametrize("method", ENGINES)
def test_draws_have_the_spread_and_links_of_the_data(rng, method):
    def rows(n):
        x, e, f, g = rng.standard_normal((4, n))
        return pd.DataFrame(
            {"x": x, "y": x + e, "b": (x + e + 2 * g > 1) * 1.0, "w": np.exp(0.3 * (e + f))}
        )

    ids, imputer = np.arange(4000), GerbilImputer(method=method, random_state=0)
    imputer.fit(with_holes(rows(4000), rng).assign(id=ids))
    whole = rows(4000)
    filled = imputer.transform(with_holes(whole, rng, 0.5, keep=()).assign(id=ids)).drop(
        columns="id"
    )
    # Both tables and the fit each add an error of about 1 / sqrt(3000) standard deviations.
    tolerance = 3.5 * np.sqrt(2 / 3000)
    assert (np.abs(filled.mean() - whole.mean()) < tolerance * whole.std()).all()
    np.testing.assert_allclose(filled.std(), whole.std(), tolerance)
    np.testing.assert_allclose(filled.corr(), whole.corr(), 0, tolerance)
