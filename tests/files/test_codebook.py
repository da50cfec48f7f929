"""What Stata and SPSS files say of their cells, from reading to analysis and export."""

import tomllib
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from checks import ENGINES, assert_same, impute_quietly

import gerbil
from gerbil.cli import main
from gerbil.plan.labels import wording

N = 600
AGREE = ["Strongly agree", "Agree", "Neither", "Disagree", "Strongly disagree"]
CODES = {"sav": (66, 77), "dta": ("i", "r")}


@pytest.fixture(scope="module")
def truth():
    rng = np.random.default_rng(3)
    x = rng.standard_normal(N)
    works, refused = rng.random(N) < 0.6, rng.random(N) < 0.2
    table = pd.DataFrame({"case": np.arange(N), "x": x, "works": 2 - works})
    table["hours"] = (38 + 4 * x + 3 * rng.standard_normal(N)).round()
    table["agree"] = 1 + np.digitize(x + rng.standard_normal(N), [-1.5, -0.5, 0.5, 1.5])
    return table.assign(sector=rng.integers(1, 4, N), unasked=~works, refused=works & refused)


def write(truth, path, label="Not applicable"):
    unasked, refused = CODES[kind := path.suffix[1:]]
    table = truth.drop(columns=["unasked", "refused"]).astype(float)
    labels = {"works": {1: "Yes", 2: "No"}, "agree": dict(enumerate(AGREE, 1))}
    labels |= {"hours": {}, "sector": {1: "Farming", 2: "Trade", 3: "Mining"}}
    for name in ("hours", "sector"):
        column = table[name].astype(object if kind == "dta" else float)
        table[name] = column.mask(truth["unasked"], unasked).mask(truth["refused"], refused)
        if kind == "dta":  # or pyreadstat may take it for text
            table[name] = pd.Categorical(table[name], table[name].unique(), ordered=True)
        labels[name] |= {unasked: label, refused: "Refusal"}
    table.loc[::7, "agree"] = np.nan
    missing = {name: [unasked, refused] for name in ("hours", "sector")}
    options = {"missing_ranges" if kind == "sav" else "missing_user_values": missing}
    getattr(pyreadstat, f"write_{kind}")(table, str(path), variable_value_labels=labels, **options)
    return path


@pytest.fixture
def survey(truth, tmp_path):
    return gerbil.read_table(write(truth, tmp_path / "survey.sav"))


def assert_only_unasked_are_blank(imputations, truth, columns=("hours", "sector")):
    for frame in imputations:
        unasked = truth["unasked"].to_numpy()[frame["case"].astype(int)]
        for name in columns:
            np.testing.assert_array_equal(frame[name].isna(), unasked)


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize("kind", CODES)
def test_not_applicable_stays_blank_and_refusals_are_filled(truth, tmp_path, kind, method):
    survey = gerbil.read_table(write(truth, tmp_path / f"survey.{kind}"))
    with pytest.warns(gerbil.GerbilWarning, match="'hours', 'sector'.*not applicable") as caught:
        imputations = gerbil.impute(survey, m=2, method=method, rng=1)
    assert len(caught) == 1
    assert_only_unasked_are_blank(imputations, truth)
    assert imputations.plan.loc["hours", "missing"] == truth["refused"].sum()
    assert gerbil.missingness(survey).rates.loc["hours", "skipped"] == truth["unasked"].sum()


CHANGES = {
    "columns": lambda t: t[["sector", "case", "hours"]],
    "filter": lambda t: t[t["x"] > -0.5],
    "sort": lambda t: t.sort_values("x"),
    "new index": lambda t: t[t["x"] > -0.5].sort_values("x").reset_index(drop=True),
    "id as index": lambda t: t.set_index(t["case"] * 3),
    "resample": lambda t: t.sample(N, replace=True, random_state=0, ignore_index=True),
    "recode": lambda t: t.sort_values("x", ignore_index=True).assign(x=lambda t: t["x"] * 2),
    "join": lambda t: pd.DataFrame({"case": np.arange(N)[::-1], "w": np.arange(N) % 2}).merge(t),
    "delete more": lambda t: t.assign(hours=t["hours"].mask(t["case"] % 5 == 0)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_marks_follow_the_rows(survey, truth, change):
    assert_only_unasked_are_blank(impute_quietly(CHANGES[change](survey)), truth)


def test_marks_follow_renamed_columns(survey, truth):
    renamed = survey.rename(columns={"hours": "h", "sector": "s"})
    assert_only_unasked_are_blank(impute_quietly(renamed), truth, ["h", "s"])


@pytest.mark.parametrize("how", ["rows lost", "parquet"])
def test_blanks_that_cannot_be_traced_stay_blank_with_a_warning(survey, tmp_path, how):
    if how == "parquet":
        survey.to_parquet(tmp_path / "copy.parquet")
        table = pd.read_parquet(tmp_path / "copy.parquet")
    else:
        table = survey.sort_values("x", ignore_index=True)[["hours", "agree"]]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = gerbil.impute(table, m=1, rng=1)[0]
    assert any("can no longer be traced" in str(w.message) for w in caught)
    assert frame["hours"].isna().equals(table["hours"].isna())
    assert frame["agree"].notna().all()


def test_unknown_code_is_pointed_out_and_can_be_declared(truth, tmp_path):
    path = write(truth, tmp_path / "survey.sav", "Geen werk")
    with pytest.warns(gerbil.GerbilWarning, match="'Geen werk'.*not_applicable"):
        gerbil.read_table(path)
    for given in (["Geen werk"], [66]):
        assert_only_unasked_are_blank(
            impute_quietly(gerbil.read_table(path, not_applicable=given)), truth
        )
    path = write(truth, tmp_path / "survey.sav")
    assert impute_quietly(gerbil.read_table(path, not_applicable=[]))[0].notna().all(axis=None)


@pytest.mark.parametrize("target", CODES)
@pytest.mark.parametrize("kind", CODES)
def test_exports_give_not_applicable_cells_their_code(truth, tmp_path, kind, target):
    truth = truth.sort_values("unasked", ascending=False, ignore_index=True)  # so codes come first
    impute_quietly(gerbil.read_table(write(truth, tmp_path / f"in.{kind}"))).export(
        path := tmp_path / f"out.{target}"
    )
    coded, meta = getattr(pyreadstat, f"read_{target}")(str(path), user_missing=True)
    unasked = np.tile(truth["unasked"], 3)
    for name in ("hours", "sector"):
        assert meta.readstat_variable_types[name] == "double"
        (code,) = set(coded[name][unasked])
        assert meta.variable_value_labels[name][code] == "Not applicable"
        assert kind != target or code == CODES[kind][0]
        np.testing.assert_array_equal(gerbil.read_table(path)[name].isna()[N:], unasked[N:])


def test_saved_run_and_new_rows_keep_the_codebook(survey, truth, tmp_path):
    first = impute_quietly(survey)
    first.save(tmp_path / "run.gerbil")
    second = gerbil.load(tmp_path / "run.gerbil")
    assert_same(second.extend(1), first.extend(1))
    assert_only_unasked_are_blank(second.transform(survey[100:200]), truth)
    assert second.mean("codes(agree)").params.equals(first.mean("codes(agree)").params)
    with pytest.warns(gerbil.GerbilWarning, match="do not say which blanks"):
        second.transform(pd.DataFrame(survey[:20].to_dict("list")))


def test_scale_is_used_by_its_codes(survey):
    imputations = impute_quietly(survey, m=3)
    numbers = [frame["agree"].cat.codes + 1 for frame in imputations]
    assert imputations.mean("codes(agree)").params.iloc[0] == pytest.approx(np.mean(numbers))
    assert len(imputations.mean("agree").params) == len(AGREE)
    slope = np.mean([np.polyfit(survey["x"], y, 1)[0] for y in numbers])
    for formula in ("agree ~ x", "codes(agree) ~ x"):
        assert imputations.fit(formula).params["x"] == pytest.approx(slope)
    back = np.mean([np.polyfit(y, survey["x"], 1)[0] for y in numbers])
    assert imputations.fit("x ~ codes(agree)").params["codes(agree)"] == pytest.approx(back)
    z = np.mean([np.arctanh(np.corrcoef(y, survey["x"])[0, 1]) for y in numbers])
    assert imputations.corr(["codes(agree)", "x"])["r"].iloc[0] == pytest.approx(np.tanh(z))
    with pytest.raises(gerbil.GerbilError, match="3 labels"):
        imputations.fit("sector ~ x")


def test_labels_without_codes_or_order_are_not_numbers(imputed):
    assert 1 < imputed.mean("codes(education)").params.iloc[0] < 3
    with pytest.raises(gerbil.GerbilError, match="'region' have no numeric codes"):
        imputed.fit("y ~ codes(region)")


def labelled(tmp_path, table, labels):
    pyreadstat.write_dta(table.astype(float), str(tmp_path / "t.dta"), variable_value_labels=labels)
    return gerbil.read_table(tmp_path / "t.dta")


def test_data_show_a_scale_in_any_language_and_no_order_among_names(rng, tmp_path):
    x, other = rng.standard_normal((2, 2000))
    level = np.digitize(x + rng.standard_normal(2000), [-1.5, -0.5, 0.5, 1.5])
    pulls = np.c_[x, other] @ [[1, 0, -1, 0, 0], [0, 1, 0, -1, 0]] + rng.gumbel(size=(2000, 5))
    table = pd.DataFrame({"x": x, "other": other, "scale": level, "party": pulls.argmax(axis=1)})
    table = table.assign(shuffled=np.array([1, 3, 0, 4, 2])[level], idle=rng.integers(5, size=2000))
    words = ["Zelden", "Soms", "Geregeld", "Vaak", "Altijd"]
    labels = {name: {k: f"{w} ({name})" for k, w in enumerate(words)} for name in table.columns[2:]}
    table.loc[:9, "scale"] = np.nan
    plan = impute_quietly(labelled(tmp_path, table, labels), m=1).plan
    assert plan["type"][2:].tolist() == ["ordinal", *["categorical"] * 3]


@pytest.mark.parametrize(
    ("labels", "ordered"),
    [
        (AGREE, True),
        (["No trust at all", *map(str, range(2, 10)), "Complete trust"], True),
        (["Under 10", "10 to 24", "25 to 99", "100 or more"], True),
        (["A - 1st fifth", "K - 2nd fifth", "C - 3rd fifth", "Z - 4th fifth"], True),
        (["1. Excellent", "2. Good", "3. Fair", "4. Poor"], True),
        (["1 child", "2 children", "3 or more children"], True),
        (["Catholic", "Protestant", "Jewish", "None"], False),
        (["1. White", "2. Black", "3. Asian"], False),
        (["1 North", "2 South", "3 West"], False),
        (["Region 1", "Region 2", "Region 3"], False),
        (["Very good", "Good", "Bad", "It depends"], False),
    ],
)
def test_labels_that_show_an_order(labels, ordered):
    assert wording.show_order(labels, range(1, len(labels) + 1)) is ordered


@pytest.mark.parametrize("form", ["labels", "numbers", "text"])
def test_dont_know_is_kept_and_never_drawn(rng, tmp_path, form):
    x = rng.standard_normal(N)
    answer = np.where(rng.random(N) < 0.15, 8, 1 + np.digitize(x, [-1, -0.3, 0.3, 1]))
    table = pd.DataFrame(
        {"x": x + rng.standard_normal(N), "q": np.where(rng.random(N) < 0.3, np.nan, answer)}
    )
    labels = dict(enumerate(AGREE, 1)) if form != "numbers" else {1: "Left", 5: "Right"}
    table = labelled(tmp_path, table, {"q": labels | {8: "Don't know"}})
    if form == "text":
        table = pd.DataFrame({"x": table["x"].to_numpy(), "q": table["q"].tolist()})
    odd = 8 if form == "numbers" else "Don't know"
    with pytest.warns(gerbil.GerbilWarning) as caught:
        imputations = gerbil.impute(table, m=2, rng=1)
    assert f"Spec(missing_codes={ {'q': [odd]}!r})" in str(caught[0].message)
    for frame in [*imputations, imputations.transform(table)[0]]:
        assert frame["q"].notna().all() and (frame["q"] == odd).equals(table["q"] == odd)
    declared = gerbil.impute(table, gerbil.Spec(missing_codes={"q": [odd]}), m=2, rng=1)
    assert not (declared[0]["q"] == odd).any()
    assert declared.plan.loc["q", "type"] == ("categorical" if form == "text" else "ordinal")
    if form == "numbers":
        with pytest.warns(gerbil.GerbilWarning, match="takes it as a number"):
            imputations.mean("q")
    else:
        with pytest.raises(gerbil.GerbilError, match="no point on its scale"):
            imputations.mean("codes(q)")
        kept = gerbil.impute(table, {"q": "categorical"}, m=2, rng=1)
        assert (kept[0]["q"] == odd).sum() > (table["q"] == odd).sum()


@pytest.mark.parametrize(("top", "code", "rows"), [(3, 9, 2), (3, 7, 1), (5, 7, 1), (7, 9, 2)])
def test_rare_code_is_noted(rng, top, code, rows):
    item = np.r_[[code] * rows, [np.nan] * 20, rng.integers(1, top + 1, 200)]
    with pytest.warns(gerbil.GerbilWarning, match=rf"missing_codes=\{{'item': \[{code}\]"):
        gerbil.impute(pd.DataFrame({"item": item}), m=1, rng=1)


def test_tick_boxes_are_left_blank_and_noted_in_the_spec(rng, tmp_path, capsys):
    ticked = rng.random(200) < 0.25
    table = pd.DataFrame({"age": rng.integers(18, 80, 200), "car": np.where(ticked, "Car", None)})
    with pytest.warns(gerbil.GerbilWarning, match="'car'.*tick box"):
        np.testing.assert_array_equal(gerbil.impute(table, m=1, rng=1)[0]["car"].notna(), ticked)
    table.to_csv(tmp_path / "ticks.csv", index=False)
    assert main(["spec", str(tmp_path / "ticks.csv")]) == 0
    text = capsys.readouterr().out
    assert tomllib.loads(text)["ignore"] == ["car"] and "tick box" in text


def test_attrs_are_not_copied_at_every_step(people):
    class Counted(dict):
        copies = 0

        def __deepcopy__(self, memo):
            Counted.copies += 1
            return self

    table = people.copy()
    table.attrs = {"value_labels": Counted()}
    gerbil.impute(table, m=2, rng=1).fit("y ~ x")
    assert Counted.copies == 1


def test_too_many_columns_are_refused_before_any_is_planned(rng, monkeypatch):
    table = pd.DataFrame(rng.standard_normal((100, 5001)))
    table.iloc[0, 0] = np.nan
    monkeypatch.delattr("gerbil.plan.build.stated_plan")
    with pytest.raises(gerbil.GerbilError, match="limit is 5,000"):
        gerbil.impute(table)
