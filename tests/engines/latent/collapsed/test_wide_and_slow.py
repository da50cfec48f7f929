"""The tables that go to the collapsed sampler, and the columns that it hands to donors."""

import numpy as np
import pandas as pd
import pytest
from checks import assert_filled, assert_same, assert_same_model, impute_quietly
from scipy import special

import gerbil
from gerbil.engines.gibbs import choosing
from gerbil.engines.latent.running import rounds
from gerbil.plan.screening import Screen


def sampler(imputations):
    return imputations._record.log.facts.get("sampler", "dense")


@pytest.fixture
def collapsed(monkeypatch):
    monkeypatch.setattr(choosing, "is_wide", lambda *_: True)


@pytest.fixture(scope="module")
def wide():
    """y has three predictors among 250 columns, and is missing at random given one of them."""
    rng, n = np.random.default_rng(2), 800
    full = pd.DataFrame(rng.standard_normal((n, 250))).add_prefix("u")
    full["group"] = np.array(list("abcdefgh"))[
        (full["u3"] + rng.standard_normal(n)).rank().astype(int) * 8 // (n + 1)
    ]
    full["y"] = full["u0"] + 0.5 * full["u1"] + 0.25 * full["u2"] + rng.standard_normal(n)
    data = full.copy()
    data["y"] = full["y"].mask(rng.random(n) < special.expit(full["u0"] - 0.7))
    for name in ["u1", "group", *full.columns[10:30]]:
        data[name] = full[name].mask(rng.random(n) < 0.15)
    return full, data, gerbil.impute(data, m=10, rng=1)


def test_wide_table_keeps_its_slopes(wide):
    _, data, imputations = wide
    assert sampler(imputations) == "collapsed"
    assert_filled(data, imputations[:1])
    result = imputations.fit("y ~ u0 + u1 + u2")
    assert (np.abs(result.params - [0, 1, 0.5, 0.25]) < 3 * result.bse).all()


def test_plan_names_the_chosen_predictors_and_the_donors_columns(wide):
    full, data, imputations = wide
    predictors = imputations.plan.loc["y", "predictors"]
    assert predictors.startswith("only 'u0', 'u1', 'u2'")
    assert "would stall the sampler" in imputations.plan.loc["group", "model"]
    gone = data["group"].isna()

    def link(frame):
        return frame["group"][gone].map(ord).corr(frame["u3"][gone])

    assert np.mean([link(frame) for frame in imputations]) == pytest.approx(
        link(full), abs=3 * 0.55 / gone.sum() ** 0.5
    )


def test_wide_run_is_saved_reused_and_reported(wide, tmp_path):
    _, data, first = wide
    first.save(tmp_path / "run.gerbil")
    second = gerbil.load(tmp_path / "run.gerbil")
    assert_filled(data, second.extend(1)[10:])
    second.report(tmp_path / "report.html")
    assert "collapsed" in (tmp_path / "report.html").read_text()
    second._cells.m = 1  # each imputation of new rows prepares its own donors
    assert_filled(data[:40], second.transform(data[:40]))


def test_one_seed_gives_one_result_for_any_n_jobs(people, collapsed):
    assert_same(*(gerbil.impute(people, m=4, rng=3, n_jobs=k) for k in (1, 3)))


def test_collapsed_and_dense_samplers_agree(people, monkeypatch):
    method, m = gerbil.Gibbs(mend=False), 200
    monkeypatch.setattr("gerbil.engines.latent.running.schedule.PATIENCE", np.inf)  # no switch
    runs = [gerbil.impute(people, m=m, method=method, rng=1)]
    monkeypatch.setattr(choosing, "is_wide", lambda *_: True)
    runs.append(gerbil.impute(people, m=m, method=method, rng=1))
    assert list(map(sampler, runs)) == ["dense", "collapsed"]
    a, b = (run.fit("y ~ x + smoker + education + visits").to_frame() for run in runs)
    noise = a["std_error"] * np.sqrt(2 * a["fmi"] / m)
    assert (np.abs(a["estimate"] - b["estimate"]) < 4 * noise).all()
    # The between variance has a relative error of sqrt(2 / m) in each run.
    assert (np.abs(np.log(b["std_error"] / a["std_error"])) < 4 * a["fmi"] / np.sqrt(m)).all()


def test_column_that_children_were_never_asked_converges_at_once(rng):
    age = rng.uniform(0, 80, 8000)
    items = 0.02 * age[:, None] + rng.standard_normal((8000, 1)) + rng.standard_normal((8000, 4))
    hidden = (age < 55)[:, None] | (rng.random(items.shape) < 0.1)
    data = pd.DataFrame(np.digitize(items, [0.5, 1.5, 2.5])).mask(hidden).assign(age=age)
    data["height"] = np.where(rng.random(8000) < 0.05, np.nan, rng.standard_normal(8000))
    imputations = impute_quietly(data, m=5)
    assert sampler(imputations) == "collapsed"
    assert imputations.convergence()["converged"].all() and len(imputations.convergence()) == 6
    assert imputations._record.log.facts["iterations"] < 1000


def stall_y(monkeypatch):
    """Make the chains of `y` disagree, and its latent cells far too high."""
    advance = rounds.advance

    def stuck(posterior, segment):
        (state, statistics, draws), table = advance(posterior, segment), posterior.tables[0]
        j = table.structure.columns(table.plan["y"])[0] - table.structure.p
        statistics[:, j] += np.arange(len(statistics))[:, None] + 1e3 * state.kernels[0].iteration
        for draw in draws:
            draw.levels[0].cells[slice(*table.reported[1][j : j + 2])] += 20
        return state, statistics, draws

    monkeypatch.setattr(rounds, "advance", stuck)


@pytest.mark.parametrize(("mend", "cap"), [(True, 400), (False, 400), (True, 60)])
def test_stalled_column_warns_and_keeps_its_model(people, collapsed, monkeypatch, mend, cap):
    steady = gerbil.impute(people, m=5, method=gerbil.Gibbs(mend=mend), rng=1)
    stall_y(monkeypatch)
    with pytest.warns(gerbil.ConvergenceWarning, match="'y'"):
        stalled = gerbil.impute(
            people, m=5, method=gerbil.Gibbs(mend=mend, max_iterations=cap), rng=1
        )
    assert_same_model(stalled, steady)


def test_draws_of_a_stalled_column_that_donors_finish_are_not_used(people, collapsed, monkeypatch):
    monkeypatch.setattr(choosing, "misfitting", lambda *_: [people.columns.get_loc("y")])
    steady = gerbil.impute(people, m=5, rng=1)
    stall_y(monkeypatch)
    imputations = gerbil.impute(people, m=5, rng=1)
    assert_same_model(imputations, steady)
    assert "y" in steady.convergence().index and "y" not in imputations.convergence().index
    assert "donors were matched from a fresh start" in imputations._record.account.method
    mean = imputations.mean("y")
    assert abs(mean.params["y"] - people["y"].mean()) < 2 * mean.bse["y"]


@pytest.mark.parametrize("mend", [True, False])
def test_rare_levels_are_drawn_at_their_rates(rng, mend, tmp_path):
    chances = np.r_[0.5, 0.3, np.full(40, 0.005)]
    place = pd.Series(rng.choice(42, 1500, p=chances)).map("place {}".format)
    data = pd.DataFrame(
        {"x": rng.standard_normal(1500), "place": place.mask(rng.random(1500) < 0.3)}
    )
    first = gerbil.impute(data, m=10, method=gerbil.Gibbs(mend=mend), rng=1)
    assert sampler(first) == ("none" if mend else "dense")
    first.save(tmp_path / "run.gerbil")
    imputations = gerbil.load(tmp_path / "run.gerbil").extend(2)
    drawn = pd.concat(frame["place"][data["place"].isna()] for frame in imputations)
    rare = ~drawn.isin(["place 0", "place 1"])
    assert rare.mean() == pytest.approx(0.2, abs=4 * np.sqrt(0.16 / 1000))
    assert drawn[rare].nunique() >= 38
    imputations.report(tmp_path / "report.html")


@pytest.mark.parametrize("seen_share", [0.3, 0.9])
def test_screen_chooses_as_plain_forward_selection_does(rng, seen_share):
    terms = np.vstack([np.ones(400), rng.standard_normal((30, 400)) + rng.standard_normal(400)])
    y = rng.normal(0, 0.2, 31) @ terms + rng.standard_normal(400)
    seen, thresholds = rng.random(400) < seen_share, np.r_[0, np.full(30, 4.0)]

    def squares(columns):
        return np.linalg.lstsq(terms[columns][:, seen].T, y[seen], rcond=None)[1][0]

    chosen = [0]
    while True:
        best = min(set(range(31)) - set(chosen), key=lambda k: squares([*chosen, k]))
        if (squares(chosen) / squares([*chosen, best]) - 1) * (seen.sum() - len(chosen) - 1) <= 4:
            break
        chosen.append(best)
    assert 3 < len(chosen) < 25
    assert Screen(terms).choose(y[None], seen, thresholds, 31).tolist() == sorted(chosen)
