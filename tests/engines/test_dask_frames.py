"""Rows that stay on a cluster."""

import functools
import os
import pickle
import signal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from scipy import special
from statsmodels.genmod import families
from statsmodels.tools import numdiff

import gerbil
from gerbil import GerbilError, Spec, SurveyDesign
from gerbil.compute import worker_states
from gerbil.compute.newton import maximise
from gerbil.compute.partitions import _cut
from gerbil.inference.dask import irls
from gerbil.plan.rows import sampled

SHORT = gerbil.Gibbs(burn_in=40, spacing=4)
N = 12_000
CLUSTER = {
    "n_workers": 2,
    "threads_per_worker": 1,
    "memory_limit": None,
    "dashboard_address": "127.0.0.1:0",
}
pytestmark = [
    pytest.mark.filterwarnings("ignore:.*The (imputations of|chains):gerbil.ConvergenceWarning"),
]


@pytest.fixture(scope="module")
def client():
    with Client(processes=False, **CLUSTER) as client:
        yield client


def census(n=N):
    """Sorted by x, so that no partition is like another."""
    rng = np.random.default_rng(0)
    x, (u, v, w, e) = np.sort(rng.standard_normal(n)), rng.standard_normal((4, n))
    works = x + u > -0.5
    whole = pd.DataFrame(
        {
            "x": x,
            "y": 1 + x + 0.5 * u + v,
            "pay": np.exp(0.5 * x + 0.3 * v + 0.4 * w) + (x + w) ** 2,
            "works": np.where(works, "yes", "no"),
            "hours": np.where(works, (35 + 4 * x + 5 * e).clip(20, 50), np.nan),
            "grade": np.digitize(x + e, [-1, 0, 0.7, 1.5]),
            "visits": rng.poisson(np.exp(0.3 + 0.3 * x)),
            "region": pd.Categorical(rng.choice(list("nesw"), n)),
            "w": rng.uniform(0.5, 2, n),
        },
        index=pd.RangeIndex(100, 100 + n),
    )
    data = whole.copy()
    for name in ("y", "pay", "works", "hours"):
        data[name] = whole[name].mask(rng.logistic(size=n) < 0.7 * x - 1.2)
    data["grade"] = whole["grade"].where(rng.logistic(size=n) > x - 1.2, -9)
    return whole, data


SPEC = Spec(
    asked_if={"hours": "works == 'yes'"}, bounds={"hours": (20, 50)}, missing_codes={"grade": [-9]}
)


def spread(data, spec=None, m=3, partitions=5, **options):
    frame = dd.from_pandas(data, npartitions=partitions)
    return gerbil.impute(frame, spec, m, **{"method": SHORT, "rng": 1} | options)


@pytest.fixture(scope="module")
def imputed(client):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampled, "_SAMPLE_ROWS", (2000, 2000))
        return spread(census()[1], SPEC, 8, method="gibbs", executor=client)


@pytest.fixture(scope="module")
def gathered(imputed, tmp_path_factory):
    imputed.export(folder := tmp_path_factory.mktemp("export") / "long")
    return gerbil.Imputations.from_long(pd.read_parquet(folder))


def test_frames_are_lazy_and_keep_cells_rules_and_partitions(imputed):
    data, lazy = census()[1], imputed[-1]
    assert isinstance(lazy, dd.DataFrame) and len(imputed) == 8
    assert lazy.divisions == dd.from_pandas(data, npartitions=5).divisions
    frame = lazy.compute()
    assert frame.dtypes.equals(lazy.dtypes) and frame["grade"].dtype == np.int64
    assert frame.index.equals(data.index) and frame.equals(imputed[7].compute())
    seen = data.notna() & (data != -9)
    assert (frame.astype(object)[seen].fillna(0) == data.astype(object)[seen].fillna(0)).all(
        axis=None
    )
    assert frame["hours"].notna().equals(frame["works"].eq("yes").astype(bool))
    assert frame["hours"].dropna().between(20, 50).all()
    assert frame.drop(columns="hours").notna().all(axis=None) and frame["grade"].min() == 0
    assert not frame["y"].equals(imputed[0].compute()["y"])
    assert imputed.plan["missing"]["y"] == data["y"].isna().sum()
    assert "nearby rows" in imputed.plan["model"]["pay"]
    assert imputed.convergence()["converged"].all()


def test_estimates_agree_with_one_machines(imputed):
    alone = gerbil.impute(census()[1], SPEC, 8, rng=1)
    for ask in (
        lambda own: own.mean(["y", "pay", "hours", "works", "grade"]),
        lambda own: own.fit("y ~ x + pay + works + grade"),
    ):
        ours, theirs = ask(imputed), ask(alone)
        noise = theirs.bse * np.sqrt(2 * theirs.fmi.clip(0.2) / 8)
        assert ((ours.params - theirs.params).abs() < 4 * noise).all()
        # Each run's between-imputation variance has 7 degrees of freedom.
        between = np.maximum(ours.lambda_, theirs.lambda_).clip(0.2)
        assert (np.log(ours.bse / theirs.bse).abs() < 3 * between / np.sqrt(7)).all()


def test_export_holds_the_original_and_every_imputation(imputed, gathered):
    assert len(gathered) == 8
    assert np.array_equal(gathered[2]["pay"], imputed[2]["pay"].compute())
    assert gathered.summary()["missing"]["grade"] == (census()[1]["grade"] == -9).sum()


WEIGHTED = SurveyDesign(weights="w")


def test_diagnostics_read_the_samples_own_imputations(imputed, tmp_path):
    view = imputed._checked.view
    rows = view.plan.frame.index
    assert 1500 < len(rows) < 3000
    whole = imputed[3].compute().iloc[rows].set_axis(rows)
    pd.testing.assert_frame_equal(view.cells.frame(3), whole, check_dtype=False)
    assert imputed.summary()["missing"]["y"] == census()[1]["y"].isna().sum()
    assert "y" in imputed.concerns().index and len(imputed.distributions())
    imputed.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "sampled from 12,000" in page and "In 12,000 rows" in page


def test_saved_run_opens_whole(imputed, tmp_path):
    imputed.save(tmp_path / "run")
    again = gerbil.load(tmp_path / "run")
    for k in (0, 7):
        pd.testing.assert_frame_equal(again[k].compute(), imputed[k].compute())
    pd.testing.assert_frame_equal(again.plan, imputed.plan)
    pd.testing.assert_frame_equal(again.distributions(), imputed.distributions())
    same(again.mean("hours"), imputed.mean("hours"))
    again.export(tmp_path / "long")
    assert len(pd.read_parquet(tmp_path / "long")) == 9 * N
    (tmp_path / "run" / "part-000001.gerbil").unlink()
    with pytest.raises(GerbilError, match=r"part-000001\.gerbil: There is no such file"):
        gerbil.load(tmp_path / "run")


def same(ours, theirs):
    assert list(ours.params.index) == list(theirs.params.index) and ours.nobs == theirs.nobs
    assert np.allclose(ours.params, theirs.params, rtol=0, atol=1e-3 * theirs.bse.min())
    assert np.allclose(ours.cov_params(), theirs.cov_params(), 1e-4, 1e-6 * theirs.bse.min() ** 2)
    assert np.allclose(ours.df, theirs.df, rtol=1e-3)


@pytest.fixture
def two(imputed, gathered, monkeypatch):
    """The first two imputations of each."""
    monkeypatch.setattr(imputed._cells, "m", 2)
    long = gathered.long()
    return imputed, gerbil.Imputations.from_long(long[long[".imp"] <= 2])


@pytest.mark.parametrize(
    ("formula", "model", "options"),
    [
        ("hours ~ I(x + 1e5) + region + C(grade)", "ols", {}),
        ("y ~ x + np.log(pay)", "wls", {"weights": "w", "cov_type": "HC1"}),
        ("works ~ x + y", "logit", {"design": WEIGHTED, "subset": "x > 0.5"}),
        ("works ~ x + y", "probit", {}),
        ("visits ~ y", "poisson", {"exposure": "w", "cov_type": "HC0"}),
        ("pay ~ y", "glm", {"family": families.Gamma(families.links.Log())}),
    ],
)
def test_fits_are_those_of_the_gathered_rows(two, formula, model, options):
    ours, theirs = (own.fit(formula, model, **options) for own in two)
    same(ours, theirs)
    for name in ("rsquared", "rsquared_adj", "mean_aic")[: 3 * (model in ("ols", "probit"))]:
        assert np.allclose(getattr(ours, name), getattr(theirs, name), equal_nan=True)


@pytest.mark.parametrize("far", [7.0, 9.0, 30.0])
@pytest.mark.parametrize(
    ("link", "log_chance"),
    [(families.links.Probit(), special.log_ndtr), (families.links.Logit(), special.log_expit)],
)
def test_binary_fit_is_exact_with_a_very_unlikely_outcome(rng, far, link, log_chance):
    x = np.c_[np.ones(5000), np.r_[rng.standard_normal(4999), far]]
    y = np.r_[x[:-1, 1] + rng.standard_normal(4999) > 0, False] * 1.0
    rows = irls.GlmRows(x, y, np.zeros(5000), np.ones(5000))
    at = functools.partial(irls.sums_at, rows, families.Binomial(link))
    params, sums, converged = maximise(at, np.zeros(2), 50)

    def log_likelihood(params):
        return log_chance((2 * y - 1) * (x @ params)).sum()

    assert converged and sums.log_likelihood == pytest.approx(log_likelihood(params))
    assert np.abs(numdiff.approx_fprime(params, log_likelihood, centered=True)).max() < 0.01
    assert np.allclose(sums.observed, -numdiff.approx_hess(params, log_likelihood), 1e-4, 0.1)


@pytest.mark.parametrize(
    "options",
    [{}, {"by": ["region", "grade"], "design": WEIGHTED}, {"by": "works", "subset": "x < 0"}],
)
def test_means_are_those_of_the_gathered_rows(two, options):
    columns = ["y", "region"] if "subset" in options else ["y", "hours", "works"]
    same(*(own.mean(columns, **options) for own in two))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda imp: imp.fit("y ~ x", "cox", status="works"), "takes the models"),
        (lambda imp: imp.fit("y ~ I(x - x.mean())"), "depends on other rows"),
        (lambda imp: imp.fit("y ~ x + I(2 * x)"), "combination of other terms"),
        (lambda imp: imp.fit("y ~ x", cov_type="HC3"), "cov_type"),
        (lambda imp: imp.fit("y ~ x", "wls", weights="pay"), "cannot be imputed"),
        (lambda imp: imp.mean("y", design=SurveyDesign(strata="region")), "weights alone"),
        (lambda imp: imp.mean("y", subset="x > 99"), "No row"),
        (lambda imp: imp.export("out.csv"), "Parquet alone"),
        (lambda imp: imp.export(os.path.dirname(__file__)), "is taken"),
        (lambda imp: imp.extend(2), "needs the rows in memory"),
        (lambda imp: imp.synthetic(), "no parameters"),
        (lambda imp: imp.fit("y ~ x", cov_type="cluster", cov_kwds={"groups": "w"}), "outermost"),
    ],
)
def test_analyses_that_cannot_work_are_refused(imputed, ask, message):
    with pytest.raises(GerbilError, match=message):
        ask(imputed)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "hotdeck"},
        {"by": "region"},
        {"spec": Spec(trial=gerbil.Trial("works", "no", ["x", "y"]))},
    ],
)
def test_models_that_cannot_work_are_refused_before_any_row_is_read(client, options):
    frame = dd.from_pandas(census(50)[1], npartitions=2)
    unreadable = frame.map_partitions(lambda rows: 1 / 0, meta=frame._meta)
    with pytest.raises(GerbilError, match="cannot be imputed with"):
        gerbil.impute(unreadable, executor=client, **options)


def test_plan_knows_what_the_sample_missed(client, monkeypatch, rng):
    monkeypatch.setattr(sampled, "_SAMPLE_ROWS", (500, 500))
    a, b, c = rng.standard_normal((3, N))
    data = pd.DataFrame(
        {"a": a, "b": b.round(3), "c": np.exp(c), "kind": rng.choice(["u", "v"], N)}
    )
    data = data.assign(copy=2 * a, total=data["b"] + data["c"])
    data.loc[rng.random(N) < 0.2, ["a", "b"]] = np.nan
    data.loc[[7, 9000], "kind"] = "rare", None
    data.loc[8000, ["a", "copy"]] = 1.0, -1.0
    data.loc[8001, ["b", "c", "total"]] = np.nan, np.nan, 3.0
    imputed = spread(data, m=2)
    assert imputed.plan["role"][["a", "kind", "c"]].eq("imputed").all()
    assert imputed.plan["type"]["kind"] == "categorical" and "copy" not in set(imputed.plan["role"])
    frame = imputed[0].compute()
    assert frame.notna().all(axis=None) and np.allclose(frame["b"] + frame["c"], frame["total"])


def test_margin_comes_from_every_row(client, monkeypatch, rng):
    monkeypatch.setattr(sampled, "_SAMPLE_ROWS", (150, 150))
    whole = pd.DataFrame({"x": rng.standard_normal(40_000), "y": rng.pareto(3, 40_000)})
    data = whole.assign(y=whole["y"].mask(rng.random(len(whole)) < 0.5))
    method = gerbil.Gibbs(burn_in=20, spacing=2, mend=False)
    imputed = spread(data, Spec(transforms={"y": "empirical"}), 4, method=method)
    drawn = np.array([frame["y"].compute()[data["y"].isna()] for frame in imputed])
    assert abs(drawn.mean() - data["y"].mean()) < 4 * data["y"].sem() * np.sqrt(2 / 4)
    assert len(np.unique(drawn)) > 150


def test_partitions_hold_every_row_once_and_in_order():
    lengths = [0, 7, 300, 1, 0, 45, 2]
    cut = _cut(lengths, 40)
    rows = [(k, i) for pieces in cut for k, start, stop in pieces for i in range(start, stop)]
    assert rows == [(k, i) for k, length in enumerate(lengths) for i in range(length)]
    assert all(40 <= sum(stop - start for _, start, stop in pieces) <= 160 for pieces in cut)


def test_rows_that_are_moved_in_mid_iteration_change_no_draw(client, monkeypatch):
    data, obey = census(3000)[1], worker_states.WorkerState.catch_up
    before = spread(data, SPEC, 2)[1].compute()

    def after_a_move(self, first, orders):
        self.__setstate__(pickle.loads(pickle.dumps(self.__getstate__())))
        obey(self, first, orders)
        return obey(self, first, orders)  # and an order may come twice

    monkeypatch.setattr(worker_states.WorkerState, "catch_up", after_a_move)
    assert spread(data, SPEC, 2)[1].compute().equals(before)


def test_killed_client_resumes_from_its_checkpoint(client, monkeypatch, tmp_path):
    data, ask, iterations = census(3000)[1], worker_states.WorkerStates.ask, []
    before = spread(data, SPEC, 2)[1].compute()

    def asking(self, order):
        iterations.append(getattr(order, "iteration", 0))
        if iterations[-1] == 42 and iterations.count(42) == 1:
            raise KeyboardInterrupt
        return ask(self, order)

    monkeypatch.setattr(worker_states.WorkerStates, "ask", asking)
    with pytest.raises(KeyboardInterrupt):
        spread(data, SPEC, 2, checkpoint=tmp_path)
    once = iterations.count(20)
    assert spread(data, SPEC, 2, checkpoint=tmp_path)[1].compute().equals(before)
    assert iterations.count(20) == once


def test_killed_workers_change_no_draw(client, monkeypatch):
    data, ask, killed = census(4000)[1], worker_states.WorkerStates.ask, []
    before = spread(data, SPEC, 2, executor=client)[1].compute(scheduler=client)
    with Client(**CLUSTER) as other:

        def kill(key):
            (home, *_), pids = other.who_has()[key], other.run(os.getpid)
            os.kill(pids[home], getattr(signal, "SIGKILL", signal.SIGTERM))
            killed.append(home)

        def asking(self, order):
            if len(self._requests) == 60:
                kill(self._futures[0].key)
            return ask(self, order)

        monkeypatch.setattr(worker_states.WorkerStates, "ask", asking)
        imputed = spread(data, SPEC, 2, executor=other)
        kill(imputed._cells._cells[1][0].key)
        assert imputed[1].compute(scheduler=other).equals(before) and len(killed) == 2


def test_every_kind_of_column_goes_from_parquet_to_parquet(client, tmp_path, rng):
    n, x = 3000, rng.standard_normal(3000)
    data = pd.DataFrame(
        {
            "id": [f"r{k}" for k in range(n)],
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta((50 * x).round(), "D"),
            "count": pd.array(rng.poisson(np.exp(0.5 + 0.5 * x)), "Int64"),
            "flag": pd.array(rng.logistic(size=n) < x, "boolean"),
            "spent": np.exp(rng.normal(x)) * (rng.random(n) < 0.6),
            "dose": np.maximum(rng.normal(x), -1),
            "late": np.where(np.arange(n) < 2400, np.nan, rng.normal(x)),
            "state": np.repeat(["a", "b", "c"], n // 3),
            "town": rng.integers(900, size=n).astype(str),
        }
    )
    for name in ("day", "count", "flag", "spent", "state"):
        data[name] = data[name].mask(rng.random(n) < 0.15)
    dd.from_pandas(data, npartitions=7).to_parquet(tmp_path / "in")
    frame = dd.read_parquet(tmp_path / "in").astype({"state": "category", "town": "category"})
    types = {"dose": gerbil.Censored(limit=-1, side="left")}
    spec = Spec(types=types, derived={"each": "spent / (count + 1)"}, ignore=["town"])
    with pytest.warns(gerbil.GerbilWarning, match="only where state == 'c'"):
        imputed = gerbil.impute(frame, spec, 2, method=SHORT, rng=1)
    first = imputed[0].compute()
    assert first.notna().all(axis=None) and (first["dose"][data["dose"] == -1] < -1).all()
    assert np.allclose(first["each"], first["spent"] / (first["count"] + 1).astype(float))
    assert first.dtypes.astype(str).equals(imputed[0].dtypes.astype(str))
    imputed.export(tmp_path / "out")
    back = gerbil.Imputations.from_long(pd.read_parquet(tmp_path / "out"))
    assert back[0].reset_index(drop=True).astype(str).equals(first.astype(str))
    assert np.array_equal(back.long()["dose"][:n], data["dose"])


def test_table_with_nothing_missing_comes_back_as_it_is(client):
    whole = census(500)[0].drop(columns=["hours", "works"])
    assert spread(whole, m=2)[1].compute().equals(whole)
