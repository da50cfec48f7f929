import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from checks import assert_filled, assert_same, impute_quietly
from clustered_tables import FORMULA, deleted, simulated

import gerbil
from gerbil import Spec
from gerbil.cli import main
from gerbil.plan import plan_of
from gerbil.plan.detect.nonlinear import find_nonlinear_terms

BY_ID = Spec(clusters="id")


def tables(rng, count=150, size=6, icc=0.5):
    whole = simulated(rng, count, size, icc)
    return whole, deleted(whole, ["y", "x", "b", "w"], "z", "id", rng)


def variances(frame, name="y", cluster="id"):
    """Between and within clusters of one size, by the analysis of variance."""
    groups = frame.groupby(cluster)[name]
    within = groups.var().mean()
    return np.array([groups.mean().var() - within / groups.size().mean(), within])


def assert_like(whole, imputed, statistic):
    """The complete data's statistic is like one more imputation's."""
    draws = np.array([statistic(frame) for frame in imputed])
    assert (np.abs(draws.mean(axis=0) - statistic(whole)) < 4 * draws.std(axis=0, ddof=1)).all()


def is_shared(frame, name, cluster="id"):
    return frame.groupby(cluster)[name].nunique().max() == 1


@pytest.fixture(scope="module")
def run():
    whole, table = tables(np.random.default_rng(1))
    return whole, table, gerbil.impute(table, BY_ID, 10, rng=1)


@pytest.mark.parametrize(
    ("count", "size", "icc"), [(3000, 2, 0.5), (300, 10, 0.0), (60, 50, 0.7), (400, 6, 0.95)]
)
@pytest.mark.usefixtures("no_mixing_check")
def test_variances_between_and_within_are_kept(rng, count, size, icc):
    whole, table = tables(rng, count, size, icc)
    imputed = gerbil.impute(table, BY_ID, 12, rng=1)
    assert_filled(table, imputed)
    assert all(is_shared(frame, "w") for frame in imputed)
    assert_like(whole, imputed, lambda frame: np.r_[variances(frame), variances(frame, "b")])


def test_flat_model_fails_that_check(rng):
    whole, table = tables(rng, 400, 6, 0.5)
    with pytest.raises(AssertionError):
        assert_like(whole, gerbil.impute(table, Spec(clusters=[], ignore="id"), rng=1), variances)


def test_slopes_within_and_between_may_differ(rng):
    who = np.repeat(np.arange(400), 8)
    shared, own = rng.standard_normal(400)[who], rng.standard_normal(len(who))
    y = own - shared + 0.5 * rng.standard_normal(400)[who] + rng.standard_normal(len(who))
    whole = pd.DataFrame({"id": who, "x": shared + own, "y": y, "z": rng.standard_normal(len(who))})

    def slopes(frame):
        design = np.c_[np.ones(len(who)), frame["x"], frame.groupby("id")["x"].transform("mean")]
        return np.linalg.lstsq(design, frame["y"], rcond=None)[0]

    for names in (["x", "y"], ["y"]):
        table = deleted(whole, names, "z", "id", rng)
        assert_like(whole, gerbil.impute(table, BY_ID, 12, rng=1), slopes)


def test_three_levels_with_labels_that_repeat_across_schools(rng):
    room, school = np.repeat(np.arange(400), 6), np.repeat(np.arange(80), 30)
    size, age = rng.standard_normal(80)[school], rng.standard_normal(400)[room]
    y = size + age + rng.standard_normal(80)[school] + rng.standard_normal(400)[room]
    whole = pd.DataFrame({"school": school, "room": room % 5, "size": size, "age": age})
    whole = whole.assign(y=y + rng.standard_normal(2400))
    table = whole.assign(
        y=whole["y"].mask((rng.random(2400) < 0.3) | (room % 7 == 0)),
        size=whole["size"].mask(school % 4 == 0),
        age=whole["age"].mask(room % 3 == 0),
    )
    imputed = gerbil.impute(table, Spec(clusters=["school", "room"]), 12, rng=1)
    assert is_shared(imputed[0], "size", "school")
    assert is_shared(imputed[0], "age", ["school", "room"])

    def statistic(frame):
        rooms = frame.groupby(["school", "room"], as_index=False).mean()
        links = rooms.corr()["y"][["size", "age"]]
        return np.r_[
            variances(rooms, "y", "school"), variances(frame, "y", ["school", "room"]), links
        ]

    assert_like(whole, imputed, statistic)
    fit = imputed.fit("y ~ size + age", "mixed", groups=["school", "room"]).variance_components()
    truth = pd.Series(
        [1, 1, 1, 2 / 3, 1 / 3], ["room", "school", "residual", "ICC of room", "ICC of school"]
    )
    assert ((fit["estimate"] - truth).abs() < 3.5 * fit["std_error"]).all()


def test_column_that_is_missing_for_whole_clusters(rng):
    whole = simulated(rng, 120, 30, 0.5)
    lost = whole["id"] % 3 == 0
    imputed = gerbil.impute(whole.assign(y=whole["y"].mask(lost)), BY_ID, 12, rng=1)
    assert imputed.convergence()["converged"].all()
    assert_like(whole, imputed, lambda frame: variances(frame[lost]))


def test_spreads_that_differ_among_clusters_are_kept(rng):
    whole = simulated(rng, 100, 40, 0.3)
    wide = whole["id"] % 2 == 0
    whole["y"] = whole["x"] + np.where(wide, 2, 0.5) * rng.standard_normal(len(whole))
    lost = rng.random(len(whole)) < 0.3
    frame = gerbil.impute(whole.assign(y=whole["y"].mask(lost)), BY_ID, 1, rng=1)[0]
    spreads = (frame["y"] - frame["x"])[lost].groupby(wide).std()
    # An effect's error has the pooled variance, 2.125 / 28, and enters the mean and the spread.
    expected = np.sqrt(np.array([0.25, 4]) + 2 * 2.125 / 28)
    np.testing.assert_allclose(spreads, expected, rtol=0.15)


def test_every_type_at_every_level_with_clusters_of_one_or_two(rng):
    who = np.sort(rng.integers(400, size=900))

    def columns(z):
        return {
            "label": np.array([*"abc"])[np.digitize(z[0], [-0.5, 0.5])],
            "flag": pd.array(z[1] > 0, "boolean"),
            "scale": 1.0 * np.digitize(z[2], [-1, 0, 1]),
            "count": np.floor(np.exp(1 + z[3])),
            "spent": np.exp(z[4]) * (z[4] > -0.5),
            "day": np.datetime64("2020-01-01") + (90 * z[5]).astype("m8[D]"),
            "dose": z[6].clip(-1),
        }

    rows = pd.DataFrame(columns(rng.standard_normal((7, 900)) + rng.normal(0, 0.5, 400)[who]))
    shared = pd.DataFrame(columns(rng.standard_normal((7, 400))[:, who])).add_prefix("its ")
    table = rows.join(shared).mask(rng.random((900, 14)) < 0.25).assign(id=who)
    types = dict.fromkeys(["dose", "its dose"], gerbil.Censored(limit=-1, side="left"))
    imputed = gerbil.impute(table, Spec(clusters="id", types=types), 2, rng=1)
    for frame in [*imputed, *imputed.transform(table[::3])]:
        assert frame.notna().all(axis=None)
        assert all(is_shared(frame, name) for name in shared)


def test_only_a_column_of_the_clusters_is_incomplete(rng):
    whole = simulated(rng, 300, 5, 0.5)
    table = whole.assign(w=whole["w"].mask(whole["id"] % 3 == 0))
    imputed = gerbil.impute(table, BY_ID, 12, rng=1)
    assert_like(whole, imputed, lambda frame: frame.groupby("id").mean().corr().loc["w", "y"])
    assert is_shared(imputed.transform(table)[0], "w")


def visits(rng):
    who = np.repeat(np.arange(300), 4)
    sex, y = rng.choice([*"fm"], 300)[who], 2 * rng.standard_normal(300)[who]
    whole = pd.DataFrame({"subject": who + 1, "time": np.tile(range(4), 300), "sex": sex})
    whole["y"] = y + 0.5 * whole["time"] + rng.standard_normal(1200)
    return whole, whole.mask((rng.random(whole.shape) < 0.25) & whole.columns.isin(["sex", "y"]))


@pytest.mark.parametrize("spec", [None, {"subject": "categorical"}])
def test_subjects_are_found_and_keep_their_sex(rng, spec):
    whole, table = visits(rng)
    imputed = gerbil.impute(table.sample(frac=1, random_state=1), spec, 10, rng=1)
    assert imputed.plan.loc["subject", "role"] == "clusters"
    assert "300 clusters, found" in imputed.plan.loc["subject", "reason"]
    told = table.groupby("subject")["sex"].transform("count") > 0
    assert imputed[0].sort_index()["sex"][told].equals(whole["sex"][told])
    assert is_shared(imputed[0], "sex", "subject")
    fit = imputed.fit("y ~ time", "mixed", groups="subject").variance_components()
    assert ((fit["estimate"] - [4, 1, 0.8]).abs() < 3.5 * fit["std_error"]).all()


def test_measure_that_the_rows_are_sorted_by_is_no_cluster(rng):
    score = np.sort(rng.integers(20, 80, 2000))
    table = pd.DataFrame({"score": score, "high": score > 50, "y": rng.normal(score / 10)})
    table.loc[::5, "y"] = np.nan
    assert "clusters" not in gerbil.impute(table, m=1, rng=1).plan["role"].tolist()


@pytest.mark.parametrize("method", ["ml", "hotdeck", gerbil.Gibbs(as_printed=True)])
def test_other_engines_refuse_declared_clusters_and_warn_of_found_ones(rng, method):
    _, table = visits(rng)
    with pytest.raises(gerbil.GerbilError, match=r"clusters 'subject'. Use method='gibbs'"):
        gerbil.impute(table, Spec(clusters="subject"), method=method)
    with pytest.warns(
        gerbil.GerbilWarning, match=r"Spec\(clusters='subject'\) with method='gibbs'"
    ):
        gerbil.impute(table, m=1, method=method, rng=1)
    assert len(gerbil.impute(table, Spec(clusters=[]), 1, method=method, rng=1)) == 1


@pytest.mark.parametrize(
    ("clusters", "message"),
    [
        ("z", "puts each row on its own"),
        ("idd", "Did you mean 'id'"),
        (["id", "half"], "List the outermost first"),
        (["half", "id", "z"], "two nested ones"),
    ],
)
def test_bad_clusters_are_refused(run, clusters, message):
    with pytest.raises(gerbil.GerbilError, match=message):
        gerbil.impute(run[1].assign(half=run[1]["id"] // 10), Spec(clusters=clusters))


def test_rows_with_no_cluster_are_kept(run):
    table = run[1].assign(id=run[1]["id"].mask(run[1].index < 9))
    with pytest.warns(gerbil.GerbilWarning, match="9 rows have no cluster"):
        assert_filled(table, gerbil.impute(table, BY_ID, 1, rng=1), left=["id"])


@pytest.mark.filterwarnings("ignore:.*estimated as zero")
def test_fit_warns_of_clusters_that_the_imputation_lacked(run):
    _, table, imputed = run
    flat = gerbil.impute(table, Spec(clusters=[], ignore="id"), 2, rng=1)
    for options in [
        {"model": "mixed", "groups": "id"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "id"}},
        {"design": gerbil.SurveyDesign(clusters="id")},
    ]:
        assert imputed.fit(FORMULA, **options).m == 10
        with pytest.warns(gerbil.GerbilWarning, match=r"again with Spec\(clusters='id'\)"):
            flat.fit(FORMULA, **options)
    with pytest.warns(gerbil.GerbilWarning, match="no random slope on 'z'"):
        imputed.fit(FORMULA, "mixed", groups="id", re_formula="z")


def test_new_rows_of_old_and_new_clusters(rng, tmp_path):
    whole = simulated(rng, 200, 12, 0.7)
    is_new = (whole["id"] >= 150) | (whole.index % 12 >= 8)
    table = whole.assign(
        y=whole["y"].mask(rng.random(2400) < 0.3), w=whole["w"].mask(whole["id"] % 4 == 0)
    )
    old = gerbil.impute(table[~is_new], BY_ID, 10, rng=1)
    old.save(tmp_path / "run.gerbil")
    rows = table[is_new].assign(y=lambda t: t["y"].mask(t["id"] < 150))[::-1]
    new = gerbil.load(tmp_path / "run.gerbil").transform(rows)
    assert_same(new, old.transform(rows))
    both = [pd.concat(pair).sort_index() for pair in zip(old, new, strict=True)]
    assert all(is_shared(frame, "w") for frame in both)
    for part in (whole["id"] < 150, whole["id"] >= 150):
        assert_like(whole, both, lambda frame, part=part: variances(frame[part]))
    with pytest.raises(gerbil.GerbilError, match="lack the column 'id'"):
        old.transform(rows.drop(columns="id"))


def test_run_is_the_same_anywhere_and_is_extended_and_checked(run, tmp_path):
    whole, table, imputed = run
    with ThreadPoolExecutor(2) as pool:
        assert_same(gerbil.impute(table, BY_ID, 10, rng=1, n_jobs=1, executor=pool), imputed)
    assert is_shared(imputed.extend(1)[10], "w")
    replicas = imputed.synthetic(10)
    assert not replicas[0]["w"].equals(imputed[0]["w"]) and is_shared(replicas[0], "w")
    assert_like(whole, replicas, variances)
    assert not imputed.concerns()["flagged"].any()
    assert imputed.overimpute()["p_value"].min() > 0.001
    imputed.report(tmp_path / "page.html")
    assert "The rows lay in 150 clusters (id)" in (tmp_path / "page.html").read_text("utf-8")


def test_written_spec_names_found_clusters(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    visits(rng)[1].to_csv("table.csv", index=False)
    assert main(["spec", "table.csv", "-o", "spec.toml"]) == 0
    assert '\nclusters = ["subject"]' in (tmp_path / "spec.toml").read_text()
    common = ["impute", "table.csv", "-m1", "--seed=1", "-o"]
    assert main([*common, "a.gerbil"]) == main([*common, "b.gerbil", "--spec=spec.toml"]) == 0
    assert_same(gerbil.load("a.gerbil"), gerbil.load("b.gerbil"))


@pytest.mark.parametrize("condition", ["sex == 'f'", "sex == 'f' and y > 0"])
def test_skip_logic_behind_a_gate_of_the_cluster(rng, condition):
    whole, table = visits(rng)
    table["sex"] = table["sex"].mask(table["subject"] % 3 == 0)
    table["cycle"] = pd.Series(rng.normal(28, 2, 1200)).where(whole.eval(condition))
    table.loc[::3, "cycle"] = np.nan
    imputed = gerbil.impute(
        table, Spec(clusters="subject", asked_if={"cycle": condition}), 3, rng=1
    )
    for frame in imputed:
        assert is_shared(frame, "sex", "subject")
        assert frame["cycle"].notna().equals(frame.eval(condition))
    if "y" not in condition:  # a third lack it, so without the blank children 92% would be right
        assert (imputed[0]["sex"] == whole["sex"]).mean() > 0.95


def test_another_rows_answer_does_not_prove_a_gate(rng):
    whole, _ = visits(rng)
    works, lost = rng.random(1200) < 0.5, rng.random(1200) < 0.3
    trade = pd.Series(rng.choice([*"ab"], 301)[whole["subject"]])
    table = whole.assign(works=pd.Series(1.0 * works).mask(lost), trade=trade.mask(lost | ~works))
    frame = gerbil.impute(table, Spec(asked_if={"trade": "works == 1"}), 1, rng=1)[0]
    assert frame["works"][lost].mean() == pytest.approx(0.5, abs=4 * np.sqrt(0.5 / lost.sum()))
    assert frame["trade"].notna().equals(frame["works"] == 1)


def test_constraints_on_cells_of_rows_and_of_clusters(rng):
    whole, table = tables(rng, 200, 5)
    first = 40 + 5 * whole["w"]
    ages = {"first": first, "age": first + rng.exponential(2, 1000), "total": whole.eval("x + y")}
    table = table.drop(columns="w").assign(
        first=first.mask(table["w"].isna()),
        age=ages["age"].mask(rng.random(1000) < 0.2),
        total=ages["total"].mask(rng.random(1000) < 0.2),
    )
    imputed = gerbil.impute(table, Spec(clusters="id", constraints="age >= first"), 12, rng=1)
    for frame in [*imputed, *imputed.transform(table[::2])[:2]]:
        assert is_shared(frame, "first")
        assert frame.eval("age >= first and abs(x + y - total) < 1e-9").all()
    assert_like(whole, imputed, variances)


def test_bootstrap_resamples_whole_clusters(rng):
    whole, table = tables(rng, 40, 8)
    short = gerbil.Gibbs(burn_in=30, spacing=5, chains=1)
    with warnings.catch_warnings(action="ignore", category=gerbil.ConvergenceWarning):
        fit = gerbil.bootstrap(table[["id", "y"]], BY_ID, 60, method=short, rng=1).fit("y ~ 1")
    expected = whole.groupby("id")["y"].mean().sem()
    assert fit.bse.iloc[0] == pytest.approx(expected, rel=3.5 / np.sqrt(2 * 60))
    resamples = gerbil.bootstrap(table, BY_ID, 4, rng=1)
    assert all(
        (frame.groupby("id").size() == 8).all() and is_shared(frame, "w") for frame in resamples
    )
    assert "Resampled By" in str(resamples.fit("y ~ x", "mixed", groups="id"))


def test_table_with_no_blank_still_fills_new_rows_by_cluster(run):
    whole, table, _ = run
    new = impute_quietly(whole, BY_ID).transform(table.assign(id=table["id"] + 75))[0]
    assert is_shared(new, "w") and new.notna().all(axis=None)


def test_ties_within_clusters_do_not_pass_for_a_product(rng):
    alarms = np.zeros(2)
    for _ in range(20):
        whole = simulated(rng, 100, 12, 0.8)
        plan = plan_of(whole.assign(y=whole["y"].mask(rng.random(len(whole)) < 0.3)), BY_ID)
        alarms += [bool(find_nonlinear_terms(own)) for own in (plan, plan.changed(clusters=()))]
    assert alarms[0] <= 2 < alarms[1]  # at a rate of 2%, three have a chance of under 1%


def test_column_of_the_clusters_converges_beside_random_slopes(rng):
    whole = simulated(rng, 150, 8, 0.7)
    table = whole.assign(w=whole["w"].mask(whole["id"] % 4 == 0))
    analysis = gerbil.Analysis("y ~ z + x * w", "mixed", groups="id", re_formula="~ z + x")
    imputed = gerbil.impute(table, Spec(clusters="id", analysis=analysis), 10, rng=1)
    assert imputed.convergence()["converged"].all()
