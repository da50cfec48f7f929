"""A declared analysis, and one that is found."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from analyses import DESIGNS, estimates, tables
from checks import (
    as_imputations,
    assert_filled,
    assert_near,
    assert_same,
    assert_same_model,
    impute_quietly,
    with_holes,
)

import gerbil
from gerbil import Analysis, GerbilError, Spec
from gerbil.engines.donors.pool import DonorPool
from gerbil.io.spec_file import read_spec, spec_text
from gerbil.plan import plan_of
from gerbil.spec.analysis import options_of

NOISE = np.random.default_rng(0)
BY_NAMES = "by their names, it is taken as a survival time"
SHORT = gerbil.Gibbs(burn_in=100, spacing=15, chains=2)
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*The (imputations of|chains are too short):gerbil.ConvergenceWarning"
)


def impute(data, spec, m=8, **options):
    spec = Spec(analysis=spec) if isinstance(spec, Analysis) else spec
    return gerbil.impute(data, spec, m, **{"method": SHORT, "rng": 1} | options)


def assert_keeps(whole, imputed, formula=None, *arguments, **options):
    formula = formula or imputed._declared()[0]
    fits = (
        own.fit(formula, *arguments, **options).to_frame()
        for own in (imputed, as_imputations(whole))
    )
    assert_near(*fits)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.usefixtures("no_mixing_check")
def test_declared_terms_are_kept(name):
    (whole, data), design = tables(name, 0, 4000), DESIGNS[name]
    imputed = impute(data, design.analysis, 10)
    assert_near(estimates(imputed, design), estimates(as_imputations(whole), design))
    first, analysis = np.arange(len(data)) < 600, design.analysis
    in_full = imputed.fit(analysis.formula, analysis.model, subset=first, **options_of(analysis))
    assert imputed.fit(subset=first).params.equals(in_full.params)


@pytest.mark.parametrize("name", ["square", "product", "logistic", "cox", "random slope"])
def test_strong_terms_are_found_and_shown(name):
    (whole, data), design = tables(name, 0, 2500), DESIGNS[name]
    with pytest.warns(gerbil.GerbilWarning, match=BY_NAMES) if name == "cox" else nullcontext():
        imputed = impute(data, None, 10)
    assert "found analysis" in imputed.plan.loc["x", "model"]
    assert_near(estimates(imputed, design), estimates(as_imputations(whole), design))


@pytest.mark.parametrize("spec", [None, DESIGNS["product"].analysis], ids=["found", "declared"])
def test_analysis_that_stalls_is_kept(spec, monkeypatch):
    _, data = tables("product", 0)
    steady = impute(data, spec, 2)
    monkeypatch.setattr("gerbil.engines.latent.running.schedule.PATIENCE", -1)
    stalled = impute(data, spec, 2, method="gibbs")
    assert_filled(data, stalled)
    assert stalled._record.log.facts["sampler"] == "collapsed"
    assert "analysis" in stalled.plan.loc["x", "model"]
    assert_same_model(stalled, steady)


def test_donors_keep_the_predictors_that_a_samplers_copy_of_a_column_lacks():
    plan = plan_of(tables("auxiliary", 0)[1], Spec())
    pool, outcome, predictor = DonorPool(plan), plan["y"], plan["x"]
    (target,) = pool.prepare([outcome.changed(unlinked=frozenset([predictor.index]))], mending=True)
    assert predictor.index in pool.owners[target.predictors]


def test_plain_model_misses_the_product_that_these_tests_ask_for():
    (whole, data), design = tables("product", 0, 4000), DESIGNS["product"]
    imputed = impute(data, None, 10, method=gerbil.Gibbs(mend=False))
    with pytest.warns(gerbil.GerbilWarning) as caught, pytest.raises(AssertionError):
        assert_near(estimates(imputed, design), estimates(as_imputations(whole), design))
    line = str(caught[0].message).split("Impute again with ")[1].removesuffix(".")
    assert eval(line).analysis == design.analysis


def test_table_with_no_products_has_none_found(rng):
    factor = rng.standard_normal((1500, 1))
    latent = factor + rng.standard_normal((1500, 6))
    table = np.c_[
        latent[:, :2], np.exp(latent[:, 2]), latent[:, 3:5] > 0.5, latent[:, 5].round().clip(-2, 2)
    ]
    imputed = impute(with_holes(pd.DataFrame(table), rng), None, 2)
    assert not imputed.plan["model"].str.contains("found").any()


def test_products_that_make_no_one_analysis_guide_the_donors(rng):
    x, b, u, v = rng.standard_normal((4, 3000))
    whole = pd.DataFrame({"x": x, "b": b, "u": u, "v": v})
    whole = whole.assign(y=x * b + rng.standard_normal(3000), w=u * v + rng.standard_normal(3000))
    imputed = impute(with_holes(whole, rng, 0.25, keep=["x", "b", "u", "v"]), None)
    assert "(found)" in imputed.plan.loc["y", "model"]
    with pytest.warns(gerbil.GerbilWarning, match="lacked the interaction"):
        assert_keeps(whole, imputed, "y ~ x * b")


@pytest.fixture
def mixed_types(rng):
    n = 2000
    x, z = rng.standard_normal((2, n))
    group = np.array(list("abc"))[np.digitize(x + rng.standard_normal(n), [-0.5, 0.7])]
    spent = np.exp(0.4 * rng.standard_normal(n)) * (rng.random(n) < 0.6)
    y = x * (1 + (group == "b")) + spent * z + rng.standard_normal(n)
    return pd.DataFrame({"y": y, "x": x, "z": z, "group": group, "spent": spent})


def test_levels_and_zeros_as_predictors(rng, mixed_types):
    data = with_holes(mixed_types, rng, 0.2, keep=["z"])
    imputed = impute(data, Analysis("y ~ x * group + spent * z"))
    assert_filled(data, imputed)
    assert_keeps(mixed_types, imputed)


@pytest.mark.parametrize(
    ("model", "outcome"),
    [
        ("probit", lambda y: np.where(y > 0.5, "yes", "no")),
        ("ordinal", lambda y: 1.0 * np.digitize(y, [-1, 0.5, 2])),
        ("negativebinomial", lambda y: NOISE.negative_binomial(3, 1 / (1 + np.exp(0.3 * y)))),
        ("multinomial", lambda y: np.where(y > 1, "p", np.where(y < -1, "q", "r"))),
    ],
)
def test_other_outcomes(rng, mixed_types, model, outcome):
    whole = mixed_types.assign(y=outcome(mixed_types["y"]))
    data = with_holes(whole, rng, 0.2, keep=["z", "group"])
    imputed = impute(data, Analysis("y ~ x + spent * z", model))
    assert_filled(data, imputed)
    assert_keeps(whole, imputed)


@pytest.mark.usefixtures("no_mixing_check")
def test_auxiliary_column_goes_on_helping():
    whole, data = tables("auxiliary", 0, 2000)
    hidden = data["x"].isna() & data["of_x"].notna()

    def error(columns):
        imputed = impute(data[columns], DESIGNS["auxiliary"].analysis)
        return np.mean([(frame["x"] - whole["x"])[hidden].abs().mean() for frame in imputed])

    assert error(list(data)) < 0.75 * error(["y", "z", "x"])


@pytest.mark.parametrize("column", ["derived", "recorded", "binned"])
@pytest.mark.usefixtures("no_mixing_check")
def test_analysis_of_a_column_that_is_computed(rng, column):
    n = 2000
    mass, height, z = (
        np.exp(0.2 * rng.standard_normal(n)),
        rng.uniform(1.5, 2, n),
        rng.standard_normal(n),
    )
    own = np.digitize(mass, [0.9, 1.1]) if column == "binned" else 10 * mass / height**2
    whole = pd.DataFrame({"mass": mass, "height": height, "z": z, "own": own})
    whole["y"] = own * (1 + z) + rng.standard_normal(n)
    data = with_holes(whole, rng, 0.25, keep=["y", "z", "own"])
    data["own"] = data["own"].mask(
        data["mass"].isna() | (data["height"].isna() & (column != "binned"))
    )
    derived = {"own": "10 * mass / height ** 2"} if column == "derived" else {}
    spec = Spec(derived=derived, analysis=Analysis("y ~ own * z"))
    imputed = impute(data.drop(columns=list(derived)), spec, 40)
    ending = "weighed by the analysis's outcome"
    ending += "; drawn again where it breaks a constraint" * (column != "derived")
    assert imputed.plan["model"].str.endswith(ending).any()
    assert_keeps(whole, imputed)


def test_outcome_and_predictor_that_one_sum_ties(rng):
    school, work, z = rng.standard_normal((3, 500))
    whole = pd.DataFrame({"school": school, "work": work, "age": school + work + 6, "z": z})
    imputed = impute(with_holes(whole, rng, 0.15, ["z"]), Analysis("school ~ age * z"))
    assert imputed.plan.loc["work", "model"] == "computed from its constraint"
    assert_keeps(whole, imputed)


def test_outcome_of_the_clusters_is_refused():
    spec = Spec(clusters="g", analysis=Analysis("w ~ x"))
    with pytest.raises(GerbilError, match="'w' has one value for each cluster"):
        impute(tables("random slope", 0, 300)[1], spec)


def test_column_of_the_clusters_in_a_product(rng):
    whole, data = tables("random slope", 1, 3000)
    data["w"] = data["w"].mask(data["g"] % 3 == 0)
    imputed = impute(data, DESIGNS["random slope"].analysis)
    assert (imputed[0].groupby("g")["w"].nunique() == 1).all()
    assert_keeps(whole, imputed, "y ~ x * w", "mixed", groups="g", re_formula="~ x")


def test_cox_with_strata_entry_and_missing_times(rng):
    whole, data = tables("cox", 1, 3000)
    extra = {"s": rng.integers(2, size=3000), "start": whole["t"] * rng.random(3000) * 0.1}
    whole, data = whole.assign(**extra), data.assign(**extra)
    data["d"] = data["d"].mask(rng.random(3000) < 0.03)
    options = {"status": "d", "strata": "s", "entry": "start"}
    imputed = impute(data, Analysis("t ~ z + x + I(x**2)", "cox", **options))
    assert_filled(data, imputed)
    assert_keeps(whole, imputed, "t ~ z + x + I(x**2)", "cox", **options)


def test_skipped_predictor_and_missing_gate(rng):
    whole, _ = tables("product", 2, 2000)
    whole["gate"] = 1.0 * (rng.random(2000) < 0.8)
    whole["x"] = whole["x"].where(whole["gate"] == 1)
    data = with_holes(whole, rng, 0.2, keep=["y"])
    imputed = impute(data, Spec(asked_if={"x": "gate == 1"}, analysis=Analysis("y ~ x * b")))
    assert all(frame["x"].notna().equals(frame["gate"] == 1) for frame in imputed)
    assert_keeps(whole, imputed)


def test_wide_table_links_its_helpful_columns_with_the_analysis(rng):
    whole, data = tables("product", 3, 600)
    noise = pd.DataFrame(rng.standard_normal((600, 110))).add_prefix("u")
    noise["u0"] += 2 * whole["x"]
    data = pd.concat([data, with_holes(noise, rng, 0.05)], axis=1)
    imputed = impute(data, Analysis("y ~ x * b"), 16)  # enough to estimate the tolerance's FMI
    linked = imputed._record.fitted.model
    slopes, owners = linked.equations[0].predictors, linked.structures[0].owners
    u0, x = (data.columns.get_loc(name) for name in ("u0", "x"))
    assert linked.sparse and slopes[owners[-len(slopes) :] == u0][:, owners == x].all()
    assert slopes.sum(axis=1).mean() < 30
    assert_filled(data, imputed)
    assert_keeps(whole, imputed)


def test_imputations_keep_the_formula_defined(rng):
    x = rng.normal(1, 1, 600)
    x = x[x > 0.05] - 1
    data = with_holes({"y": np.log(x + 1) + rng.standard_normal(len(x)), "x": x}, rng, 0.4, keep=[])
    spec = Spec(transforms={"x": "none"}, analysis=Analysis("y ~ np.log(x + 1)"))
    assert impute(data, spec).long(False)["x"].min() > -1


def test_cells_that_seldom_move_are_reported(rng):
    x, z = rng.standard_normal((2, 400))
    data = with_holes(
        {"y": x * z + x + 1e-4 * rng.standard_normal(400), "x": x, "z": z}, rng, 0.2, ["y", "z"]
    )
    spec = Spec(analysis=Analysis("y ~ x * z"), infer_constraints=False)
    with pytest.warns(gerbil.ConvergenceWarning, match="cells of 'x' moved in under 5%"):
        imputed = impute(data, spec, method=gerbil.Gibbs(burn_in=4000, chains=2, spacing=5))
    assert "seldom moved" in imputed._record.account.method


@pytest.mark.parametrize("name", ["product", "logistic", "cox", "poisson", "random slope"])
@pytest.mark.usefixtures("no_mixing_check")
def test_saved_run_extends_and_transforms(name, tmp_path):
    (whole, data), design = tables(name, 0, 3000), DESIGNS[name]
    imputed = impute(data.iloc[:1500], design.analysis, 6)
    assert_same(imputed, impute(data.iloc[:1500], design.analysis, 6, n_jobs=1))
    imputed.save(tmp_path / "run.gerbil")
    opened = gerbil.load(tmp_path / "run.gerbil")
    assert opened.fit().params.equals(imputed.fit().params)
    assert_same(opened.extend(2), imputed.extend(2))
    new = opened.transform(data.iloc[1500:])
    assert_filled(data.iloc[1500:], new)
    found, complete = estimates(new, design), estimates(as_imputations(whole.iloc[1500:]), design)
    # The old rows' error is in the model too.
    assert ((found["estimate"] - complete["estimate"]).abs() < 4 * found["std_error"]).all()


@pytest.mark.filterwarnings("ignore:The resamples vary less")  # as four often do
def test_checks_report_and_bootstrap_work(tmp_path):
    _, data = tables("logistic", 0, 400)
    spec = Spec(analysis=DESIGNS["logistic"].analysis)
    impute(data, spec, 4).report(tmp_path / "report.html")
    assert "Bartlett and others" in (tmp_path / "report.html").read_text()
    result = gerbil.bootstrap(data, spec, b=4, method=SHORT, rng=1).fit()
    assert list(result.params.index) == ["Intercept", "z", "x", "I(x ** 2)"]


def test_spec_file_carries_it(tmp_path):
    _, data = tables("random slope", 0, 300)
    spec = Spec(analysis=DESIGNS["random slope"].analysis)
    (tmp_path / "spec.toml").write_text(spec_text(plan_of(data, spec)))
    assert read_spec(tmp_path / "spec.toml").analysis == spec.analysis


@pytest.mark.parametrize(
    "term",
    [
        "__import__('os').getcwd()",
        "x.__class__",
        "np.load('file')",
        "C(x, print('hello'))",
        "I([k for k in x])",
        "I((lambda: 1)())",
        "I(9 ** 9 ** 9 * x)",
        "bs(x, df=1000000000)",
        "I('a' * 10)",
    ],
)
def test_formula_that_could_run_code_is_refused(term):
    with pytest.raises(GerbilError, match="cannot use"):
        Analysis(f"y ~ {term}")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Spec(analysis="y ~ x"), "must be a gerbil.Analysis"),
        (lambda: Spec(analysis=Analysis("y ~ xx")), "names 'xx'.*Did you mean 'x'"),
        (lambda: Spec(analysis=Analysis("~ x")), "one outcome"),
        (lambda: Spec(analysis=Analysis("y ~ x", "cox")), "needs status="),
        (lambda: Spec(analysis=Analysis("y ~ x", status="b")), "only with the model 'cox'"),
        (lambda: Spec(analysis=Analysis("y ~ x + (1 | b)", "mixed", groups="b")), "not both"),
        (lambda: Spec(analysis=Analysis("y ~ x", "logit")), "two values"),
        (lambda: Spec(analysis=Analysis("y ~ np.log(x)")), "'x' is infinite or undefined"),
        (lambda: Spec(analysis=Analysis("y ~ x"), ignore=["x"]), "left out of the imputation"),
        (lambda: Spec(analysis=Analysis("y ~ x", "cox", status="x")), "must be 0 for censored"),
    ],
)
def test_bad_analysis_is_refused(make, message):
    with pytest.raises(GerbilError, match=message):
        impute_quietly(tables("product", 0, 200)[1], make())


@pytest.mark.parametrize("method", ["ml", "hotdeck", gerbil.Gibbs(as_printed=True)])
def test_other_methods_refuse_it(method):
    with pytest.raises(GerbilError, match="method='gibbs'"):
        impute(tables("product", 0, 200)[1], Analysis("y ~ x * b"), method=method)


def test_fit_needs_a_formula_if_none_was_declared(imputed):
    with pytest.raises(GerbilError, match="needs a formula"):
        imputed.fit()


def test_survival_time_predicts_by_its_hazard(rng):
    whole, _ = tables("cox", 0, 500)
    data = with_holes(
        whole.rename(columns={"t": "futime", "d": "status"}), rng, 0.05, ["futime", "status"]
    )
    data["status"] = data["status"].map({0: "alive", 1: "dead"})
    with pytest.warns(gerbil.GerbilWarning, match=BY_NAMES):
        imputed = impute(data, None, 2)
    assert "Nelson-Aalen" in imputed.plan.loc["futime", "model"]
    times, hazards = imputed._record.plan["futime"].survival.hazard
    order = whole.sort_values("t")
    by_hand = (order["d"] / np.arange(500, 0, -1)).cumsum()
    np.testing.assert_allclose(hazards, np.interp(times, order["t"], by_hand))


def test_small_sample_slopes_are_not_pulled_toward_zero():
    from deletion import sampled
    from small_samples import TABLES

    ratios = []
    for seed in range(25):
        whole, data = sampled(TABLES[0], seed)
        imputed = impute_quietly(data, m=4, rng=seed, n_jobs=1)
        fits = (own.fit(TABLES[0].formula).params for own in (imputed, as_imputations(whole)))
        ratios.append(np.subtract(*fits)[["x1", "x2", "x17"]] @ [1, 1, 0.5])
    assert abs(np.mean(ratios)) < 3 * np.std(ratios) / np.sqrt(len(ratios))


def test_effect_that_varies_with_the_driver_of_its_blanks_is_kept(rng):
    x, z, e = rng.standard_normal((3, 4000))
    whole = pd.DataFrame({"y": x + z + 0.6 * x * z + 0.5 * e, "x": x, "z": z})
    data = whole.assign(x=whole["x"].mask(rng.logistic(size=len(x)) < 1.5 * z))
    imputed = impute(data, Analysis("y ~ x + z"), 40)  # 10 leave the fmi, and so the limit, noisy
    assert "their products with 'z'" in imputed.plan.loc["y", "model"]
    assert_keeps(whole, imputed)
    by_chance = whole.assign(x=whole["x"].mask(rng.random(len(x)) < 0.5))
    assert "products" not in impute(by_chance, Analysis("y ~ x + z"), 2).plan.loc["y", "model"]
