import numpy as np
import pandas as pd
import pytest
from checks import with_holes
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from gerbil.sklearn import GerbilImputer


@pytest.mark.filterwarnings("ignore::gerbil.GerbilWarning")
@parametrize_with_checks([GerbilImputer(random_state=0)])
def test_estimator_checks(estimator, check):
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
