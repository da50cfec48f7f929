"""Clusters, analyses, trials and constraints in one model, against the table before deletion."""

import numpy as np
import pandas as pd
import pytest
from checks import (
    as_imputations,
    assert_filled,
    assert_near,
    assert_same,
    assert_same_model,
    impute_quietly,
)
from combined import estimates
from combined_tables import FEATURES, VISITS, broken_rows, spec_of, tables
from multilevel_designs import DESIGNS, OUTCOMES

import gerbil
from gerbil import Analysis, GerbilError, Spec, Trial
from gerbil.io.spec_file import read_spec, spec_text
from gerbil.plan import plan_of
from gerbil.sklearn import GerbilImputer

SHORT = gerbil.Gibbs(burn_in=80, spacing=15, chains=2)
NARROW = FEATURES[1:]
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*The (imputations of|chains are too short):gerbil.ConvergenceWarning"
)


def reopened(imputed, folder):
    imputed.save(folder / "run.gerbil")
    return gerbil.load(folder / "run.gerbil")


def test_wide_table_has_every_other_feature(tmp_path):
    whole, table = tables(FEATURES, 1, 600, 70)
    imputed = gerbil.impute(table, spec_of(FEATURES), 6, method=SHORT, rng=1)
    assert imputed._record.fitted.model.sparse and not sum(map(broken_rows, imputed))
    assert_near(estimates(imputed, FEATURES), estimates(as_imputations(whole), FEATURES))
    assert_filled(table[:50], reopened(imputed, tmp_path).transform(table[:50])[:1])


@pytest.mark.parametrize("features", [("analysis", "constraints"), ("trial", "constraints")])
def test_rows_that_are_drawn_again_keep_the_model(features):
    whole, table = tables(features, 2, 3000)
    imputed = gerbil.impute(table, spec_of(features), 6, method=SHORT, rng=1)
    assert not sum(map(broken_rows, imputed))
    assert_near(estimates(imputed, features), estimates(as_imputations(whole), features))


@pytest.mark.filterwarnings("ignore:.*estimated as zero")
@pytest.mark.parametrize("name", [name for name in DESIGNS if name not in ("ordinal", "cox")])
@pytest.mark.usefixtures("no_mixing_check")
def test_design_keeps_its_terms_and_variances(name, rng, tmp_path):
    design = DESIGNS[name]
    whole, table = design.tables(rng, 1)
    m = 16 if name == "outcomes" else 8  # of 14 noises that 8 estimate, one is often far too small
    imputed = gerbil.impute(table, design.spec, m, method=SHORT, rng=1)
    assert_near(design.estimates(imputed), design.estimates(as_imputations(whole)))
    assert_filled(table[:40], reopened(imputed, tmp_path).transform(table[:40])[:1])


@pytest.mark.parametrize(
    ("name", "spec"),
    [
        ("serial", Spec(clusters="id", time=False)),
        ("crossed", Spec(clusters="school", ignore=["area"])),
    ],
)
@pytest.mark.usefixtures("no_mixing_check")
def test_random_intercept_alone_fails_that_check(name, spec, rng):
    design = DESIGNS[name]
    whole, table = design.tables(rng, 2)
    imputed = gerbil.Imputations.from_long(impute_quietly(table, spec, 8, method=SHORT).long())
    with pytest.raises(AssertionError):
        assert_near(design.estimates(imputed), design.estimates(as_imputations(whole)))


def test_logit_outcome_that_alone_is_incomplete_keeps_its_clusters(rng):
    """Those who start with a 1 leave more often, so the later share needs each one's effect."""
    who, wave = np.divmod(np.arange(6000), 6)
    whole = pd.DataFrame({"id": who, "wave": wave})
    whole["y"] = 1.0 * (rng.normal(0, 3, 1000)[who] - 0.2 * wave + rng.logistic(size=6000) > 0)
    left = (rng.random(1000) < np.where(whole["y"][wave == 0], 0.7, 0.1))[who] & (wave > 1)
    spec = Spec(clusters="id", analysis=Analysis("y ~ wave", "logit"))
    imputed = gerbil.impute(whole.assign(y=whole["y"].mask(left)), spec, 8, method=SHORT, rng=1)
    assert "with an effect for each 'id'" in imputed.plan.loc["y", "model"]
    shares = [frame["y"][left].mean() for frame in imputed]
    assert abs(np.mean(shares) - whole["y"][left].mean()) < 3 * np.std(shares, ddof=1)


def as_long(wide):
    rest = [name for name in wide if name not in (*VISITS, "band")]
    long = wide.assign(id=range(len(wide))).melt([*rest, "id"], VISITS, "visit", "score")
    return long.assign(visit=long["visit"].map(dict(zip(VISITS, (1, 2, 3), strict=True))))


@pytest.fixture(scope="module")
def long_trial():
    whole, table = tables(NARROW, 3, 800)
    trial = Trial("arm", 0, strategy="j2r", outcome="score", subject="id", visit="visit")
    analysis = Analysis("score ~ C(visit) * arm * x + w + z", "mixed", groups="id")
    spec = Spec(
        clusters="site",
        trial=trial,
        analysis=analysis,
        constraints=["score < z + 3.5", "total == x + w"],
    )
    table = as_long(table).dropna(subset="score")
    return whole, table, impute_quietly(table, spec, 8, method=SHORT)


def last_visit(imputed):
    frames = [frame.query("visit == 3").sort_values("id") for frame in imputed]
    keyed = (
        f.assign(**{"y": f["score"], ".imp": k, ".id": f["id"]}) for k, f in enumerate(frames, 1)
    )
    return gerbil.Imputations.from_long(pd.concat(keyed))


def test_long_trial_has_sites_an_analysis_and_rules(long_trial):
    whole, table, imputed = long_trial
    assert_near(estimates(last_visit(imputed), NARROW), estimates(as_imputations(whole), NARROW))
    for frame in imputed:
        assert frame[len(table) :].eval("score < z + 3.5").all()
        assert np.allclose(frame["total"], frame["x"] + frame["w"])
        assert frame.groupby("id")["x"].nunique().max() == 1
    assert "with an effect for each 'site'" in imputed.plan.loc["score", "model"]


def test_long_trial_is_reused(long_trial, tmp_path):
    _, table, imputed = long_trial
    opened = reopened(imputed, tmp_path)
    assert_same(opened.extend(1), imputed.extend(1))
    first_only = table.query("visit == 1")
    new = opened.transform(first_only)
    assert len(new[0]) == 3 * len(first_only) and new.assumption == imputed.assumption
    # All of them have left after the first visit, so the arms end alike.
    effect = last_visit(new).fit("y ~ arm + x + w + z")
    assert abs(effect.params["arm"]) < 3 * effect.bse["arm"]
    assert imputed.synthetic()[0]["score"].notna().all()
    assert imputed.overimpute(m=4).loc["score", "inside_90"] > 0.8
    opened.report(tmp_path / "report.html")
    assert "The subjects lay in 40 clusters" in (tmp_path / "report.html").read_text()


def test_arm_that_belongs_to_a_whole_site_is_left_by_its_whole_effect(rng):
    site = np.arange(900) // 15
    arm, left = site % 2, rng.random(900) < 0.4
    v1, v2 = 3 * arm + rng.standard_normal(60)[site] + rng.standard_normal((2, 900))
    table = pd.DataFrame({"site": site, "arm": arm, "v1": v1, "v2": np.where(left, np.nan, v2)})
    runs = (Spec(clusters="site", trial=Trial("arm", 0, ["v1", "v2"], k)) for k in ("mar", "j2r"))
    mar, j2r = (gerbil.impute(table, spec, 8, rng=1).long(False)["v2"] for spec in runs)
    moved = (mar - j2r)[np.tile(left & (arm == 1), 8)]
    effect = v2[arm == 1].mean() - v2[arm == 0].mean()
    assert moved.mean() == pytest.approx(effect, abs=4 * np.sqrt(4 / 60) / np.sqrt(8))


def test_synthetic_rows_and_the_transformer_keep_a_product():
    whole, table = tables(("analysis",), 4, 3000)
    spec = spec_of(("analysis",))
    transformer = GerbilImputer(spec, method=SHORT, random_state=1).fit(table)
    filled = transformer.transform(table)
    pd.testing.assert_frame_equal(transformer.transform(table[5:9]), filled[5:9])
    truth = as_imputations(whole).fit(spec.analysis).to_frame().loc["x:w"]
    for frame in (filled, transformer.imputations_.synthetic()[0]):
        slope = as_imputations(frame).fit(spec.analysis).params["x:w"]
        # A draw of the parameters and one of the rows each add at most the whole table's variance.
        assert abs(slope - truth["estimate"]) < 4 * np.sqrt(2) * truth["std_error"]


def test_transformer_gives_rows_of_old_and_new_clusters_their_effects(rng):
    site = np.arange(1200) % 60
    effects = 3 * rng.standard_normal(60)[site]
    table = pd.DataFrame({"site": site, "z": rng.standard_normal(1200)})
    table["y"] = (effects + table["z"] + rng.standard_normal(1200)).mask(rng.random(1200) < 0.3)
    old, new = table[:600].query("site < 40"), table[600:]
    filled = GerbilImputer(Spec(clusters="site"), random_state=1).fit(old).transform(new)
    errors = (filled["y"] - effects[600:] - new["z"])[new["y"].isna()]
    assert errors.groupby(new["site"] < 40).std().max() < 1.5


def test_any_of_several_analyses_is_fitted_and_known(rng, tmp_path):
    table = DESIGNS["outcomes"].tables(rng, 1)[1][:400]
    imputed = gerbil.impute(table, Spec(analysis=OUTCOMES), 2, method=SHORT, rng=1)
    assert imputed.fit(OUTCOMES[2]).params.equals(imputed.fit("u ~ y * z + w").params)
    with pytest.raises(GerbilError, match="has 3 analyses"):
        imputed.fit()
    with pytest.warns(gerbil.GerbilWarning, match="lacked the interaction 'x:z'"):
        imputed.fit("u ~ x * z")
    (tmp_path / "spec.toml").write_text(spec_text(plan_of(table, Spec(analysis=OUTCOMES))))
    assert read_spec(tmp_path / "spec.toml").analysis == OUTCOMES
    assert_same_model(reopened(imputed, tmp_path).extend(1), imputed)


def test_time_is_found_by_its_values_and_only_where_it_matters(rng):
    table = (
        DESIGNS["serial"]
        .tables(rng, 1)[1]
        .rename(columns={"wave": "k"})
        .sample(frac=1, random_state=1)
    )
    assert plan_of(table, Spec(clusters="id")).time.name == "k"
    table["k"] = table.groupby("id")["k"].transform(rng.permutation)
    assert plan_of(table, Spec(clusters="id")).time is None


def test_labels_that_cut_across_their_outer_clusters_are_noted(rng):
    table = DESIGNS["crossed"].tables(rng, 2)[1]
    notes = plan_of(table, Spec(clusters=["school", "area"]))["area"].notes
    assert "Spec(clusters='school', crossed='area')" in notes[0]


TRIAL = Trial("arm", 0, VISITS)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"crossed": "site"}, "'site' is crossed with no clusters"),
        ({"clusters": "site", "crossed": "twin"}, "'twin' groups the rows just as"),
        ({"clusters": [], "time": "z"}, "'z' cannot be Spec's time, since the rows are in no"),
        ({"clusters": "site", "time": "x"}, "'x' cannot be Spec's time, since it has blanks"),
        ({"trial": TRIAL, "time": "z"}, "unstructured covariance already"),
        ({"analysis": [Analysis("y ~ x"), Analysis("x ~ y")]}, "'x', 'y' predict each other"),
        ({"trial": TRIAL, "analysis": Analysis("y ~ arm * v2")}, "'v2', which comes after"),
        ({"trial": TRIAL, "analysis": Analysis("x ~ v2")}, "'v2', which comes after"),
    ],
)
def test_what_no_model_can_hold_is_refused(fields, message):
    table = tables(("clusters", "trial"), 1, 200)[1].assign(twin=lambda t: -t["site"])
    with pytest.raises(GerbilError, match=message):
        impute_quietly(table, Spec(**fields))


def test_declared_mixed_ordinal_model_is_not_fitted_as_another(rng):
    table = DESIGNS["ordinal"].tables(rng, 1)[1][:200]
    with pytest.raises(GerbilError, match="no 'ordinal' model with random effects"):
        impute_quietly(table, DESIGNS["ordinal"].spec, method=SHORT).fit()


def test_column_of_many_levels_in_a_wide_table_keeps_its_clusters(rng):
    table = tables(("width", "clusters"), 5, 800, 60)[1]
    shares = rng.dirichlet(np.full(6, 0.3), 40)[table["site"]]
    truth = (shares.cumsum(axis=1) < rng.random((800, 1))).sum(axis=1)
    blank = rng.random(800) < 0.3
    table["origin"] = pd.Categorical.from_codes(np.where(blank, -1, truth), list("abcdef"))
    imputed = gerbil.impute(table, Spec(clusters="site"), 4, method=SHORT, rng=1)
    assert "shares in the row's cluster" in imputed.plan.loc["origin", "model"]
    chances = [shares[blank, frame["origin"].cat.codes[blank]].mean() for frame in imputed]
    # Levels that ignored the clusters would have a chance of 1 / 6, and the true ones have this.
    assert np.mean(chances) > 0.8 * shares[blank, truth[blank]].mean()
