"""Whatever the table, `impute` fills it and changes nothing else, or says why it cannot."""

import numpy as np
import pandas as pd
import pytest
from checks import assert_filled, assert_same, impute_quietly
from hypothesis import given, settings
from hypothesis import strategies as st

import gerbil

CELLS = {
    "float64": st.floats(-1e12, 1e12) | st.sampled_from([0.0, 1.0, 1e-9]),
    "float32": st.floats(width=32, allow_nan=False),
    "Float64": st.floats(0, 100),
    "Int8": st.integers(-128, 127),
    "Int64": st.integers(0, 4) | st.integers(-(2**63), 2**63 - 1),
    "boolean": st.booleans(),
    "category": st.sampled_from("abcd"),
    "string": st.text("ab =", max_size=2),
    "object": st.sampled_from(["a", 1, 2.5, True, (1, 2)]),
    "datetime64[ns]": st.datetimes(pd.Timestamp("1900"), pd.Timestamp("2100")),
    "timedelta64[s]": st.integers(-5, 5000).map(lambda s: pd.Timedelta(seconds=s)),
    "double[pyarrow]": st.floats(-5, 5),
}
METHODS = [
    gerbil.Gibbs(max_iterations=200),
    gerbil.ML(max_iterations=200),
    gerbil.HotDeck(max_sweeps=4),
]


@st.composite
def frames(draw):
    n, columns = draw(st.sampled_from([1, 2, 5, 12, 40, 150])), {}
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    for k, dtype in enumerate(draw(st.lists(st.sampled_from(list(CELLS)), min_size=1, max_size=5))):
        pool = pd.Series(
            [None, *draw(st.lists(CELLS[dtype], min_size=1, max_size=25))], dtype=dtype
        )
        seen = rng.random(n) >= draw(st.sampled_from([0, 0.1, 0.3, 0.9]))
        columns[f"c{k}"] = pool.iloc[rng.integers(1, len(pool), n) * seen].reset_index(drop=True)
    return pd.DataFrame(columns)


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
@settings(max_examples=60)
@given(data=frames())
def test_filled_or_refused(method, data, tmp_path_factory):
    before = data.copy(deep=True)
    try:
        imputations = impute_quietly(data, method=method, n_jobs=1)
    except gerbil.GerbilError as error:
        assert "infinity" in str(error) or "no prior" in str(error)
    else:
        plan, path = imputations.plan, tmp_path_factory.getbasetemp() / "any.gerbil"
        left = plan.index[plan["role"] == "carried through"]
        assert_filled(data, imputations, left)
        assert (plan.loc[left, "warning"] != "").all()
        imputations.save(path)
        assert_same(gerbil.load(path), imputations)
    pd.testing.assert_frame_equal(data, before, check_exact=True)


@settings(max_examples=25)
@given(data=frames().filter(lambda data: len(data) > 5), nested=st.booleans())
def test_clustered_table_is_filled(data, nested):
    """The first column belongs to the clusters."""
    rows = np.arange(len(data))
    data = data.assign(c0=data["c0"].array[rows // 2], inner=rows // 2, outer=rows // 4)
    spec = gerbil.Spec(clusters=["outer", "inner"] if nested else "inner")
    try:
        imputations = impute_quietly(data, spec, method=METHODS[0], n_jobs=1)
    except gerbil.GerbilError as error:
        assert "infinity" in str(error)
    else:
        plan = imputations.plan
        assert_filled(data, imputations, plan.index[plan["role"] == "carried through"])
