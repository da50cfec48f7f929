"""Tables that break imputation packages."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from checks import ENGINES, assert_filled, assert_same, impute_quietly, with_holes

import gerbil

N = 120
both_engines = pytest.mark.parametrize("method", ["gibbs", "hotdeck"])


@pytest.fixture
def base(rng):
    x = rng.standard_normal(N)
    return with_holes({"x": x, "y": x + rng.standard_normal(N)}, rng)


def filled(data, spec=None, left=(), **options):
    before = data.copy(deep=True)
    imputations = gerbil.impute(data, spec, 3, rng=1, **options)
    pd.testing.assert_frame_equal(data, before, check_exact=True)
    assert_filled(data, imputations, left)
    return imputations


def reported(data, column, words, **options):
    with pytest.warns(gerbil.GerbilWarning, match=words):
        imputations = filled(data, **options)
    assert words in imputations.plan.loc[column, "warning"]
    return imputations


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([7] * N),
        pd.Index([f"r{k}" for k in range(N)], name="who"),
        pd.MultiIndex.from_product([range(N // 2), ["a", "b"]]),
    ],
)
@pytest.mark.parametrize("names", [[0, 1], ["a b", "c.d"], ["it's", '"q"'], [("a", 1), ("a", 2)]])
def test_index_and_names_come_back(base, index, names):
    assert len(filled(base.set_axis(index).set_axis(pd.Index(names), axis=1)).plan) == 2


@pytest.mark.parametrize("method", ENGINES)
def test_dtypes_come_back(rng, method):
    n = 400

    def counts():
        return pd.Series(rng.integers(0, 30, n))

    def labels():
        return pd.Series(rng.choice(["a", "b", "c"], n))

    def days():
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(counts(), "D")

    columns = {f"n{k}": counts().astype(k) for k in ["Int8", "UInt16", "float32", "int64[pyarrow]"]}
    columns |= {f"s{k}": labels().astype(k) for k in ["category", "object", "string"]}
    columns["python"] = labels().astype("string[python]")
    columns |= {
        "arrow": labels().astype(pd.ArrowDtype(pyarrow.string())),
        "boolean": (counts() > 9).astype("boolean"),
        "flag": (counts() > 9).astype(object),
        "time": days(),
        "zoned": days().dt.tz_localize("Europe/Paris"),
        "span": pd.to_timedelta(counts(), "h"),
        "date": days().map(lambda day: datetime.date(day.year, day.month, day.day)),
        "money": counts().map(lambda k: decimal.Decimal(k) / 4),
    }
    data = with_holes(columns, rng, 0.1).assign(plain=counts(), yes=counts() > 9)
    data.loc[:3, "sobject"] = [None, np.nan, pd.NA, pd.NaT]
    filled(data, method=method)


@both_engines
def test_level_that_nobody_chose_is_never_drawn(base, rng, method):
    levels = ["low", "unused", "middle", "high"]
    for ordered in (False, True):
        answers = rng.choice(["low", "middle", "high", None], N)
        for frame in filled(base.assign(g=pd.Categorical(answers, levels, ordered)), method=method):
            assert "unused" not in set(frame["g"])


@both_engines
def test_renaming_labels_and_moving_columns_changes_no_draw(people, method):
    names = {"low": "z", "middle": "a", "high": "m", "north": "3", "south": "2", "east": "1"}
    renamed = people.assign(
        education=people["education"].cat.rename_categories(names),
        region=people["region"].map(names),
    )
    first = gerbil.impute(people, m=2, method=method, rng=1)[1]
    second = gerbil.impute(renamed.iloc[:, ::-1], m=2, method=method, rng=1)[1]
    assert second["education"].cat.categories.tolist() == ["z", "a", "m"]
    for name in ("education", "region"):
        assert first[name].map(names).tolist() == second[name].tolist()
    assert first["y"].equals(second["y"])


def test_id_and_free_text_are_carried_through(base):
    text = [None, *(f"note {k}" for k in range(N - 1))]
    reported(base.assign(text=text), "text", "carried through", left=["text"])
    reported(base.assign(person_id=np.arange(N) // 2 * 7), "person_id", "carried through")


@pytest.mark.parametrize("ids", [np.arange(N) * 7, [f"case {k}" for k in range(N)]])
def test_id_of_every_row_is_carried_through_and_is_no_concern(base, ids):
    imputations = gerbil.impute(base.assign(person_id=ids), m=2, rng=1)
    assert imputations.plan.loc["person_id", "role"] == "carried through"
    assert "person_id" not in imputations.concerns().index


def test_spellings_of_one_answer_are_reported(base):
    reported(base.assign(g=["Yes", "yes.", "no"] * (N // 3)), "g", "'Yes', 'yes.' differ only")


@both_engines
def test_eighty_levels_some_seen_once(rng, method):
    codes = np.r_[np.arange(80), rng.integers(50, size=520)]
    data = pd.DataFrame({"x": rng.standard_normal(600), "g": [f"g{k}" for k in codes]})
    data.loc[500:, "g"] = None
    assert filled(data, method=method).plan.loc["g", "type"] == "categorical"


@both_engines
def test_extreme_scales(base, rng, method):
    data = with_holes({"big": 1e12 * base["x"], "small": 1e-9 * rng.normal(base["x"], 0.3)}, rng)
    assert filled(data, method=method)[0].corr().iloc[0, 1] > 0.85


@both_engines
def test_whole_and_never_negative_columns_stay_so(base, rng, method):
    more = {"whole": (20 * base["x"]).round(), "positive": np.abs(rng.standard_normal(N))}
    for frame in filled(with_holes(more, rng).assign(y=base["y"]), method=method):
        assert (frame["whole"] % 1 == 0).all()
        assert (frame["positive"] >= 0).all()


@both_engines
def test_one_missing_cell_none_and_whole_rows(people, rng, method):
    whole = people.dropna()
    whole = whole.assign(spend=rng.standard_normal(len(whole)).clip(0))
    filled(whole, method=method)
    filled(whole.mask(np.eye(*whole.shape, dtype=bool)), method=method)
    filled(whole.reindex([*whole.index, -1, -2]), method=method)


@both_engines
def test_empty_and_constant_columns_are_reported(base, method):
    reported(base.assign(e=np.nan), "e", "no observed value", left=["e"], method=method)
    constant = base.assign(c=[None, *["no"] * (N - 1)])
    assert set(reported(constant, "c", "only one value", method=method)[0]["c"]) == {"no"}


@both_engines
def test_copies_and_sums_hold(rng, method):
    a, b, c = rng.standard_normal((3, 300))
    g = rng.integers(3, size=300)
    labels = {"g": np.array([*"pqr"])[g], "h": np.array([*"PQR"])[g]}
    data = with_holes({"a": a, "b": b, "total": a + b, "c": c, "copy": c, **labels}, rng, 0.2)
    for frame in filled(data, method=method):
        np.testing.assert_allclose(frame["a"] + frame["b"], frame["total"], atol=1e-9)
        np.testing.assert_allclose(frame["c"], frame["copy"], atol=1e-9)
        assert frame["g"].str.upper().equals(frame["h"])


def test_dates_more_nanoseconds_apart_than_an_integer_holds(base):
    years = 1700 + 5 * (base.index % 100)  # 292 years fill an int64
    days = pd.to_datetime([f"{year}-01-01" for year in years]).as_unit("ns")
    full = base.assign(year=years, day=days + pd.to_timedelta(base.index, "ns"))
    frame = impute_quietly(full.assign(day=full["day"].mask(base.index % 7 == 0)))[0]
    assert (frame["day"].dt.year - years).abs().max() < 50  # an overflow is centuries out


@both_engines
def test_values_that_differ_only_by_rounding(base, method):
    z = np.resize([-2, -1.5, -1, -0.5, 0, 0, 0, 1e-300], N)
    filled(base.assign(z=z), {"z": "continuous"}, method=method)


def test_near_copies_stay_near(rng):
    a = rng.standard_normal(500)
    data = with_holes({"a": a, "b": a + 0.02 * rng.standard_normal(500)}, rng)
    for frame in filled(data):
        assert (frame["a"] - frame["b"]).std() == pytest.approx(0.02, rel=0.15)


@both_engines
def test_columns_never_observed_together(base, rng, method):
    early, noise = np.arange(N) < N // 2, rng.standard_normal(N)
    data = pd.DataFrame({"x": base["x"], "a": (base["x"] + noise).where(early)})
    data["b"] = (base["x"] - noise).mask(early)
    reported(data, "a", "never observed together", method=method)


@both_engines
def test_empty_cell_of_a_table_mostly_stays_empty(rng, method):
    man = rng.random(1000) < 0.5
    data = with_holes({"man": man * 1.0, "pregnant": ~man * (rng.random(1000) < 0.4) * 1.0}, rng)
    for frame in filled(data, method=method):
        assert (frame["man"] * frame["pregnant"]).sum() < 10  # independence would give about 45
        assert frame["pregnant"].mean() == pytest.approx(0.2, abs=0.05)


@both_engines
@pytest.mark.parametrize("shape", [(8, 3), (20, 30)])
def test_thin_data_are_filled_with_a_warning(rng, method, shape):
    data = with_holes(rng.standard_normal(shape), rng, 0.15)
    with pytest.warns(gerbil.GerbilWarning, match="too thin"):
        imputations = filled(data, method=method)
    assert imputations[0].abs().max().max() < 20


@pytest.mark.parametrize(
    ("change", "spec", "message"),
    [
        (lambda d: d.assign(y=np.inf), None, "'y' holds infinity.*Replace it"),
        (lambda d: d.set_axis(["x", "x"], axis=1), None, "Duplicate column names: 'x'"),
        (lambda d: d.iloc[:0], None, "no rows"),
        (lambda d: d.rename(columns={"y": "income"}), {"incme": "count"}, "mean 'income'"),
        (lambda d: d, {"y": "continous"}, "'y'.*Did you mean 'continuous'"),
        (lambda d: d, {"y": "binary"}, "'y' is declared binary, but has"),
        (lambda d: d, {"y": "count"}, "'y' is declared count, but has negative"),
        (lambda d: "data.csv", None, "read_table"),
    ],
)
def test_bad_input_names_the_cause(base, change, spec, message):
    with pytest.raises(gerbil.GerbilError, match=message):
        gerbil.impute(change(base), spec)


def test_polars_arrow_and_numpy_give_the_same_imputations(base):
    expected = impute_quietly(base)
    assert_same(impute_quietly(polars.from_pandas(base)), expected)
    assert_same(impute_quietly(pyarrow.table(base)), expected)
    np.testing.assert_array_equal(impute_quietly(base.to_numpy())[1], expected[1])
