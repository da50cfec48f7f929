"""Imputations changed as DataFrames are: each result equals pandas' on each imputation."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure

import gerbil
from gerbil import GerbilError, GerbilWarning, Spec, SurveyDesign, plot

DESIGN = SurveyDesign(weights="w", strata="stratum", clusters="psu")
REGIONS = pd.DataFrame({"stratum": range(5), "north": [1, 0, 0, 1, 1], "name": list("abcde")})


def survey(n=400):
    rng = np.random.default_rng(0)
    age, x = rng.uniform(10, 80, n).round(1), rng.standard_normal(n)
    race = rng.integers(1, 4, n)
    table = pd.DataFrame(
        {
            "id": np.arange(n),
            "age": age,
            "x": x,
            "race": race * 1.0,
            "arm": 1 * (x + rng.logistic(size=n) > 0),
            "smokes": pd.Categorical(rng.choice(["no", "yes"], n)),
            "y": x + (race == 2) + 0.02 * age + rng.standard_normal(n),
            "w": rng.uniform(1, 3, n),
            "stratum": rng.integers(6, size=n),
            "psu": rng.integers(4, size=n),
        },
        index=pd.Index([f"r{k}" for k in range(n)], name="row"),
    )
    for name in ("age", "x", "race", "smokes", "y"):
        table[name] = table[name].mask(rng.random(n) < 0.15)
    table.attrs["value_labels"] = {"race": {1: "White", 2: "Black", 3: "Asian"}}
    return table


@pytest.fixture(scope="module")
def imp():
    return gerbil.impute(survey(), {"race": "categorical"}, m=4, rng=1)


def matched(d):
    """With replacement, so that a control may repeat."""
    treated, controls = d[d["arm"] == 1], d[d["arm"] == 0]
    nearest = np.abs(treated["x"].to_numpy()[:, None] - controls["x"].to_numpy()).argmin(axis=1)
    pair = np.arange(len(treated))
    return pd.concat([treated.assign(pair=pair), controls.iloc[nearest].assign(pair=pair)])


FUNCTIONS = {
    "filter": lambda d: d[d["age"] > 40],
    "reset": lambda d: d[d["age"] > 40].reset_index(drop=True),
    "sort": lambda d: d.sort_values("y"),
    "sort and recode": lambda d: d.sort_values("y", ignore_index=True).assign(x=lambda e: -e["x"]),
    "melt": lambda d: d.melt(["id", "race"], ["x", "y"]),
    "pivot": lambda d: d.pivot_table("y", "stratum", "arm"),
    "groups": lambda d: d.groupby(["stratum", "race"], as_index=False)[["y", "w"]].mean(),
    "rare groups": lambda d: d.groupby([d["age"].round(), "smokes"], observed=True)[["y"]].max(),
    "rename": lambda d: d.rename(columns={"race": "group"}).set_index("id"),
    "match": matched,
    "dummies": lambda d: pd.get_dummies(d, columns=["smokes"]),
    "types": lambda d: d.assign(
        band=pd.cut(d["age"], [-99, 40, 199]),
        text=np.where(d["y"] > 1, "high", "low"),
        count=(d["y"] > 1) * 2,
        when=pd.Timestamp("2020") + pd.to_timedelta(d["age"].round(), "D"),
    ),
}


def assert_each(new, old, function):
    assert len(new) == len(old)
    for ours, given in zip(new, old, strict=True):
        pd.testing.assert_frame_equal(ours, function(given))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_map_gives_what_pandas_does_and_survives_saving(imp, name, tmp_path):
    before, new = list(imp), imp.map(FUNCTIONS[name])
    assert_each(new, imp, FUNCTIONS[name])
    new.save(tmp_path / "new.gerbil")
    assert_each(gerbil.load(tmp_path / "new.gerbil"), imp, FUNCTIONS[name])
    assert_each(new.map(lambda d: d.iloc[::2]), new, lambda d: d.iloc[::2])
    assert_each(imp, before, lambda d: d)


def test_assign_takes_functions_texts_and_values_in_turn(imp):
    new = imp.assign(
        half=lambda d: d.y / 2, old="age >= 65", both="half + old", one=1, y=np.arange(400)
    )
    assert_each(
        new,
        imp,
        lambda d: d.assign(
            half=d.y / 2, old=d.age >= 65, both=d.y / 2 + (d.age >= 65), one=1, y=np.arange(400)
        ),
    )
    missing = new.summary()["missing"]
    assert missing["half"] == survey()["y"].isna().sum() and "y" not in missing
    assert 0 < missing["old"] < missing["age"]
    assert new.plan.loc["half", "role"] == "computed after imputing"
    assert new.plan.loc["race", "type"] == "categorical"


@pytest.mark.parametrize(
    "condition", ["age >= 40", "smokes == 'yes' & x > 0", "age > @cut", "x.abs() < 1"]
)
def test_query_gives_what_pandas_does(imp, condition):
    cut = 50
    assert_each(imp.query(condition), imp, lambda d: d.query(condition, local_dict={"cut": cut}))


def test_columns_follow_a_selection_and_a_new_name(imp):
    new = imp[["race", "y", "w"]].rename(columns={"race": "group"}).drop(columns="w")
    assert list(new.columns) == list(new.plan.index) == ["group", "y"]
    np.testing.assert_allclose(new.fit("y ~ group").bse, imp.fit("y ~ C(race)").bse)
    assert "group[T.Black]" in str(new.fit("y ~ group").summary())
    assert list(new.convergence().index) == ["group", "y"]


@pytest.mark.parametrize("square", ["w ** 2", lambda d: d.w**2])
def test_margins_do_not_move_a_column_without_its_square(imp, square):
    with pytest.raises(GerbilError, match="ties it to 'square'"):
        imp.assign(square=square).fit("y ~ w + square").marginal_effects("w")


def test_bands_are_printed_as_intervals(imp):
    banded = imp.assign(band=lambda d: pd.cut(d.w, [0, 2, 3]))
    assert "band[T.(2, 3]]" in str(banded.fit("y ~ band").summary())


def test_labelled_scales_are_scored_and_stacked(rng):
    labels = {0: "Never", 1: "Sometimes", 2: "Often", 3: "Always"}
    codes = pd.DataFrame(rng.integers(4, size=(200, 2)), columns=["a", "b"])
    table = codes.mask(rng.random((200, 2)) < 0.1).apply(lambda column: column.map(labels))
    table.attrs["value_labels"] = dict.fromkeys("ab", labels)
    imp = gerbil.impute(table, dict.fromkeys("ab", gerbil.Ordinal([*labels.values()])), 3, rng=1)
    known = table.notna().all(axis=1)
    scored = imp.assign(total="codes(a) + codes(`b`)")[0]["total"]
    np.testing.assert_array_equal(scored[known], codes.sum(axis=1)[known])
    stacked = imp.map(lambda d: d.melt(var_name="item", value_name="answer"))
    expected = imp.mean(["codes(a)", "codes(b)"]).params
    np.testing.assert_allclose(stacked.mean("codes(answer)", "item").params, expected)


def test_declared_analysis_follows_a_new_name():
    table = survey()[["y", "x", "age"]]
    declared = gerbil.impute(table, Spec(analysis=gerbil.Analysis("y ~ x * age")), 3, rng=1)
    renamed = declared.rename(columns={"x": "test score"}).fit()
    np.testing.assert_allclose(renamed.params, declared.fit().params)


@pytest.mark.parametrize("name", ["query", "filter", "reset"])
@pytest.mark.parametrize("design", [None, DESIGN, SurveyDesign(weights="w")])
def test_filter_is_a_domain(imp, name, design):
    new = imp.query("age > 40") if name == "query" else imp.map(FUNCTIONS[name])
    for analysis in (
        lambda own, **k: own.fit("y ~ x + race", design=design, **k),
        lambda own, **k: own.mean(["y", "race"], "smokes", design=design, **k),
        lambda own, **k: own.total("y", design=design, **k),
        lambda own, **k: own.quantile("y", design=design, **k),
        lambda own, **k: own.describe(["y", "race"], "arm", design=design, p_values=True, **k),
    ):
        ours, theirs = analysis(new), analysis(imp, subset="age > 40")
        pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame())
    sizes = [len(frame) for frame in new]
    assert f"{min(sizes)} to {max(sizes)}" in str(new.fit("y ~ x").summary())
    assert f"{min(sizes)} to {max(sizes)}" in str(gerbil.summary_col([new.fit("y ~ x")]))


def test_replicates_follow_a_filter_and_a_sort(imp):
    factors = np.random.default_rng(0).exponential(size=(30, 400))
    weighted = imp.assign(**{f"w{k}": survey()["w"] * factors[k] for k in range(30)})
    names = [f"w{k}" for k in range(30)]
    design = SurveyDesign(weights="w", replicates=names, replication="bootstrap")
    ours = weighted.query("age > 40").map(FUNCTIONS["sort"]).mean("y", design=design)
    np.testing.assert_allclose(ours.bse, weighted.mean("y", subset="age > 40", design=design).bse)


def test_arrays_are_for_the_rows_that_are_left(imp):
    new, kept = imp.query("arm == 1"), survey().query("arm == 1")
    ours = new.fit("y ~ x", "wls", weights=kept["w"], subset=(kept["psu"] > 0).to_numpy())
    theirs = imp.fit("y ~ x", "wls", weights="w", subset="arm == 1 and psu > 0")
    np.testing.assert_allclose(ours.bse, theirs.bse)
    with pytest.raises(GerbilError, match=r"rows differ.*assign"):
        imp.query("age > 40").fit("y ~ x", "wls", weights=np.ones(400))


def inverse_chances(d):
    chances = smf.logit("arm ~ x", d).fit(disp=False).predict()
    return np.where(d["arm"] == 1, 1 / chances, 1 / (1 - chances))


def test_weights_and_groups_from_each_imputation(imp):
    weighted, pairs = imp.assign(ipw=inverse_chances), imp.map(matched)
    expected = weighted.analyze(
        lambda d: smf.wls("y ~ arm", d, weights=d["ipw"]).fit(cov_type="HC0")
    )
    for own in (weighted, gerbil.Imputations.from_long(weighted.long())):
        ours = own.fit("y ~ arm", "wls", weights="ipw", cov_type="HC0")
        np.testing.assert_allclose([ours.params, ours.bse], [expected.params, expected.bse])
    alone = [
        gerbil.Imputations.from_long(pd.concat([d.assign(**{"_Imputation_": k}) for k in (1, 2)]))
        for d in pairs
    ]
    design = SurveyDesign(clusters="pair")
    each = [own.fit("y ~ arm", design=design) for own in alone]
    expected = gerbil.pool([(fit.params, fit.cov_params()) for fit in each])
    np.testing.assert_allclose(pairs.fit("y ~ arm", design=design).bse, expected.bse)
    with pytest.raises(GerbilError, match="'age' is blank"):
        weighted.fit("y ~ arm", "wls", weights="age")


@pytest.mark.parametrize("how", ["left", "inner", "outer", "right"])
def test_merge_gives_what_pandas_does(imp, how):
    other = pd.concat([REGIONS, pd.DataFrame({"stratum": [9], "north": [0], "name": ["z"]})])
    other = other.assign(w=0.5)
    new = imp.merge(other, "stratum", how)
    assert_each(new, imp, lambda d: d.merge(other, how, "stratum"))
    with pytest.warns(GerbilWarning, match="never saw 'north'.*Merge before"):
        assert "race[T.Black]" in str(new.fit("y ~ north + race").summary())


def test_merge_of_imputations_pairs_them_and_keeps_their_marks(imp):
    left, right = imp[["id", "y"]], imp[["id", "smokes", "race"]].map(lambda d: d.iloc[::-1])
    new = left.merge(right, "id")
    assert_each(new, imp, lambda d: d[["id", "y", "smokes", "race"]].reset_index(drop=True))
    assert new.summary()["missing"].equals(imp.summary()["missing"][["y", "smokes", "race"]])
    np.testing.assert_allclose(new.fit("y ~ race").bse, imp.fit("y ~ race").bse)


@pytest.mark.parametrize(
    ("columns", "kind"),
    [
        ({"t": lambda d: d.x * d.age}, "product"),
        ({"t": "(x - 1) * (arm - 0.5)"}, "product"),
        ({"t": lambda d: 100 * d.w / (d.age.abs() + 0) ** 2}, "product"),
        ({"t": lambda d: d.x**2}, "power"),
        ({"t": lambda d: d.x + d.age + d.w}, None),
        ({"t": lambda d: np.log(d.age)}, None),
        ({"t": "age >= 40"}, None),
        ({"t": inverse_chances}, None),
    ],
)
def test_term_that_the_imputation_lacked_is_warned_of(imp, columns, kind):
    new = imp.assign(**columns)
    if kind:
        with pytest.warns(GerbilWarning, match=f"'t' is a {kind}"):
            new.fit("y ~ t")
    else:
        assert not any("lacked" in note for note in new.fit("y ~ t").summary().notes)


@pytest.mark.filterwarnings("ignore:.*written as text|.*renamed|.*labels")
@pytest.mark.parametrize("suffix", ["csv", "parquet", "dta", "sav", "xlsx", None])
def test_rows_that_differ_are_exported_and_read_back(imp, suffix, tmp_path):
    new = imp.query("age > 40").assign(z="x + y")[["z", "x"]]
    if suffix:
        with pytest.warns(GerbilWarning, match="only the rows where mi_included is 1"):
            new.export(tmp_path / f"new.{suffix}")
        back = gerbil.load(tmp_path / f"new.{suffix}")
    else:
        assert len(new.long(False)) == sum(map(len, new))
        back = gerbil.Imputations.from_long(new.long())
    pd.testing.assert_frame_equal(back.fit("z ~ x").to_frame(), new.fit("z ~ x").to_frame())


def test_plots_work_and_the_model_is_refused_with_a_reason(imp):
    new = imp.query("age > 30").assign(z="x + y", ipw=inverse_chances)
    for column in ("z", "ipw", "smokes"):
        assert plot.distribution(new, column, ax=Figure().subplots()).has_data()
    ticks = plot.distribution(new, "race", ax=Figure().subplots()).get_yticklabels()
    assert {tick.get_text() for tick in ticks} == {"White", "Black", "Asian"}
    assert plot.pair(new, "x", "z", ax=Figure().subplots()).has_data()
    assert plot.missingness(new, ax=Figure().subplots()).has_data()
    assert plot.correlations(new, ax=Figure().subplots()).has_data()
    for refused in (
        lambda: new.extend(2),
        lambda: new.transform(survey()),
        lambda: new.shift("y", 1),
        new.concerns,
        new.overimpute,
        new.audit,
        lambda: plot.trace(new),
    ):
        with pytest.raises(GerbilError, match="before it was changed by query and assign"):
            refused()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda i: i.assign(z=lambda d: d["agee"]), "'z' failed on imputation 1: KeyError"),
        (lambda i: i.assign(z="agee + 1"), "Did you mean 'age'"),
        (lambda i: i.assign(z=lambda d: None), "returned nothing"),
        (lambda i: i.assign(z=lambda d: pd.qcut(d.y, 3)), "'z' has other categories.*labels="),
        (lambda i: i.query("age > 1000"), "No row of imputation 1"),
        (lambda i: i.query("age + 1"), "True or False"),
        (lambda i: i.map(lambda d: d.y), "must return a DataFrame.*Series"),
        (lambda i: i.map(lambda d: d.assign(**{f"c{d.y.sum()}": 1})), "only one of imputations"),
        (lambda i: i.merge(pd.concat([REGIONS] * 2)), "'stratum' repeats in the other table"),
        (lambda i: i.merge(REGIONS.assign(stratum=lambda d: d.stratum + 9)), "no value of"),
        (lambda i: i.merge(i.extend(1), "id"), "4 imputations here and 5"),
        (lambda i: i.rename(columns={"x": "y"}), "two columns the name 'y'"),
        (lambda i: i.drop("x"), "columns="),
        (lambda i: i[["x", "nothing"]], "'nothing', which is not a column"),
    ],
)
def test_bad_input_is_named(imp, change, message):
    with pytest.raises(GerbilError, match=message):
        change(imp)


@pytest.mark.filterwarnings("ignore:The ML rule is unreliable")
def test_other_variance_rules_are_kept():
    table, spec = survey()[["y", "x", "age", "w", "psu"]], Spec(weights="w")
    design = SurveyDesign(weights="w")
    for own in (
        gerbil.impute(table, spec, 10, method="ml", rng=1),
        gerbil.bootstrap(table, spec, 12, design=design, rng=1),
    ):
        new = own.assign(z="2 * x").query("age > 40").rename(columns={"y": "v"})
        ours, theirs = (
            new.fit("v ~ z", design=design),
            own.fit("y ~ I(2 * x)", subset="age > 40", design=design),
        )
        assert ours.rule == theirs.rule != "rubin"
        np.testing.assert_allclose(ours.bse, theirs.bse)


def test_censored_times_stay_as_recorded():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(300)
    event, end = rng.exponential(np.exp(-x)), rng.exponential(2, 300)
    table = pd.DataFrame({"t": np.minimum(event, end), "d": 1 * (event < end), "x": x})
    imp = gerbil.impute(table, {"t": gerbil.Censored(event="d")}, 3, rng=1)
    twice = imp.map(lambda d: pd.concat([d, d])).rename(columns={"t": "time"})
    ours = twice.fit("time ~ x", "cox", status="d", ties="breslow")
    np.testing.assert_allclose(
        ours.params, imp.fit("t ~ x", "cox", status="d", ties="breslow").params
    )
    with pytest.raises(GerbilError, match="'years' was computed after censored"):
        imp.assign(years="t / 365").fit("years ~ x", "cox", status="d")


def test_skips_and_derived_columns_keep_their_shares_imputed():
    table = survey()[["y", "x", "arm"]].assign(y=lambda d: d["y"].where(d["arm"] == 1))
    imp = gerbil.impute(table, Spec(asked_if={"y": "arm == 1"}, derived={"z": "x + 1"}), 3, rng=1)
    new = imp.assign(twice="2 * y")
    pd.testing.assert_frame_equal(
        new.describe(["y", "z"]).to_frame(), imp.describe(["y", "z"]).to_frame()
    )
    assert new.mean("twice").nobs == new.fit("twice ~ 1").nobs == table["arm"].sum()


def test_only_what_changed_is_stored():
    rng, n = np.random.default_rng(0), 40_000
    table = pd.DataFrame(rng.standard_normal((n, 6)), columns=list("abcdef"))
    imp = gerbil.impute(table.mask(rng.random((n, 6)) < [0.1, 0, 0, 0, 0, 0]), m=10, rng=1)
    imp.assign(z="a + b").query("a > 0")  # loads what it needs
    for change, cells in (
        (lambda: imp.assign(z="a + b"), 8 * 2 * n),
        (lambda: imp.query("a > 0"), n),
    ):
        tracemalloc.start()
        kept = change()
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert len(kept) == 10 and held < 2 * cells
