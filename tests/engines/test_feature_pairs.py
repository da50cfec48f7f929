"""Every pair of features is refused as the table says, or runs with both halves in effect.

Most features add a strong term to y. A model that lost one would miss it in the imputed cells.
"""

import itertools
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from checks import impute_quietly
from distributed import Client

import gerbil
from gerbil import Analysis, Censored, GerbilError, Spec, Trial
from gerbil.engines import features as f

N, M, LIMIT = 360, 2, 0.5
SHORT = {"burn_in": 40, "chains": 2}
METHODS = {
    f.GIBBS: gerbil.Gibbs(**SHORT),
    f.AS_PRINTED: gerbil.Gibbs(**SHORT, as_printed=True),
    f.ML: gerbil.ML(),
    f.HOTDECK: gerbil.HotDeck(),
}
PAIRS = [pair for pair in itertools.combinations(f.FEATURES, 2) if not set(pair) <= set(METHODS)]
pytestmark = pytest.mark.filterwarnings("ignore::gerbil.GerbilWarning")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, **options) as client:
        yield client


def tables(pair, seed):
    """The whole table, the one with blanks, and each feature's term in y."""
    rng, rows = np.random.default_rng(seed), np.arange(N)
    z, x, e, v1, t, child = rng.standard_normal((6, N))
    table, left = pd.DataFrame({"z": z, "x": x}), rng.random(N) < 0.3
    columns = {
        f.WIDTH: {f"u{k}": 1.0 * (rng.random(N) < 0.5) for k in range(125)},
        f.CLUSTERS: {"site": rows % 24},
        f.TRIAL: {"arm": rng.integers(2, size=N), "v1": v1},
        f.WEIGHTS: {"weight": rng.uniform(1, 4, N)},
        f.BY: {"half": rows // 24 % 2},
        f.SKIPS: {"gate": rows % 5 % 2, "child": np.where(rows % 5 % 2, child, np.nan)},
        f.CENSORING: {"t": np.minimum(t, LIMIT), "ended": t < LIMIT},
    }
    table = pd.concat([table, *(pd.DataFrame(columns[k]) for k in pair if k in columns)], axis=1)
    terms = {
        f.WIDTH: lambda: 4 * table["u7"],
        f.CLUSTERS: lambda: 2 * np.random.default_rng(0).standard_normal(24)[table["site"]],
        f.ANALYSIS: lambda: 2 * x * z,
        f.TRIAL: lambda: 4.0 * table["arm"],
        f.WEIGHTS: lambda: 2 * table["weight"],
        f.BY: lambda: z * (4 * table["half"] - 2),
    }
    terms = pd.DataFrame({k: terms[k]() for k in pair if k in terms}, index=table.index)
    table["y"] = x + terms.sum(axis=1) + 0.5 * e - left * terms.get(f.TRIAL, 0)
    if f.CONSTRAINTS in pair:
        table["floor"] = table["y"] - rng.random(N)
    blanks = {"y": left, "x": rng.random(N) < 0.1, "child": rng.random(N) < 0.3}
    blanks = pd.DataFrame(blanks).reindex(columns=table.columns, fill_value=False)
    return table, table.mask(blanks), terms


def spec_of(pair):
    fields = {
        f.CLUSTERS: {"clusters": "site"},
        f.ANALYSIS: {"analysis": Analysis("y ~ x * z")},
        f.TRIAL: {"trial": Trial("arm", 0, ["v1", "y"])},
        f.CONSTRAINTS: {"constraints": ["y >= floor"], "ignore": ["floor"]},
        f.SKIPS: {"asked_if": {"child": "gate == 1"}},
        f.WEIGHTS: {"weights": "weight"},
        f.CENSORING: {"types": {"t": Censored(event="ended")}},
    }
    return Spec(**{k: v for feature in pair for k, v in fields.get(feature, {}).items()})


def run(pair, request, folder, spec=None):
    """The imputations that the pair leads to, and the seed of their table."""
    table, method = tables(pair, 1)[1], next((METHODS[k] for k in pair if k in METHODS), None)
    options = {"method": method or METHODS[f.GIBBS], "by": "half" if f.BY in pair else None}
    if f.DASK in pair:
        table = dd.from_pandas(table, npartitions=2)
        options["executor"] = request.getfixturevalue("client")
    imputed = first = impute_quietly(table, spec or spec_of(pair), M, n_jobs=1, **options)
    if f.SAVING in pair:
        imputed.save(folder / "run.gerbil")
        imputed = gerbil.load(folder / "run.gerbil")
        imputed = imputed if f.DASK in pair else imputed.extend(M, n_jobs=1)
    if f.NEW_ROWS in pair:
        return first, list(imputed.transform(tables(pair, 2)[1], n_jobs=1)), 2
    frames = [frame.compute() for frame in imputed] if f.DASK in pair else imputed[-M:]
    return first, frames, 1


def lost_shares(pair, frames, seed):
    """Of each feature's term, in the imputed cells of y."""
    whole, table, terms = tables(pair, seed)
    rows = table["y"].isna() & table["x"].notna()
    errors = np.mean([frame["y"] - whole["y"] for frame in frames], axis=0)[rows]
    slopes = np.linalg.lstsq(terms[rows].assign(x=whole["x"], one=1), errors, rcond=None)[0]
    return dict(zip([*terms, "x"], np.abs(slopes), strict=False))


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_pair(pair, request, tmp_path):
    if not f.allows(*pair):
        reason, remedy = f.REFUSALS[frozenset(pair)]
        with pytest.raises(GerbilError) as caught:
            run(pair, request, tmp_path)
        assert reason.split("{}")[0] in str(caught.value) and remedy in str(caught.value)
        return
    imputed, frames, seed = run(pair, request, tmp_path)
    lost = lost_shares(pair, frames, seed)
    # x's term is half as strong as the others, so its share has twice their error.
    assert lost.pop("x") < 0.7 and max(lost.values(), default=0) < 0.35, lost
    for frame in frames:
        assert frame[["x", "y"]].notna().all(axis=None)
        assert f.CONSTRAINTS not in pair or (frame["y"] >= frame["floor"]).all()
        assert f.SKIPS not in pair or frame["child"].notna().equals(frame["gate"] == 1)
        assert f.CENSORING not in pair or (frame["t"][~frame["ended"]] > LIMIT).all()
    if f.WEIGHTS in pair:
        assert "the survey weights" in imputed.plan.loc["weight", "reason"]
    for method in (METHODS[k] for k in pair if k in METHODS and f.DASK not in pair):
        assert imputed._record.engine.options == method


@pytest.mark.parametrize("feature", [f.CLUSTERS, f.TRIAL, f.WIDTH])
def test_lost_feature_is_caught(feature, request, tmp_path):
    pair = feature, f.GIBBS
    spec = Spec(clusters=[], ignore={f.CLUSTERS: ["site"], f.WIDTH: ["u7"]}.get(feature, []))
    assert lost_shares(pair, *run(pair, request, tmp_path, spec)[1:])[feature] > 0.7


def test_only_other_methods_and_dask_refuse():
    assert all(pair & {f.AS_PRINTED, f.ML, f.HOTDECK, f.DASK} for pair in f.REFUSALS)


def test_manual_prints_the_table():
    assert f.table() in (Path(__file__).parents[2] / "docs" / "features.md").read_text("utf-8")
