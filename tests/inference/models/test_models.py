"""Each model against statsmodels' own formula interface, pooled here by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from checks import impute_quietly, with_holes
from statsmodels.miscmodels.ordinal_model import OrderedModel

import gerbil

pytestmark = pytest.mark.filterwarnings("ignore:The rows are clustered")  # as the references do


@pytest.fixture(scope="module")
def imp():
    rng, n = np.random.default_rng(2), 400
    x, school = rng.standard_normal(n), np.arange(n) % 20
    y = 0.5 * x + rng.standard_normal(n) + rng.normal(0, 0.7, 20)[school]
    table = {
        "x": x,
        "y": y,
        "z": (x + rng.logistic(size=n) > 0) * 1.0,
        "k": rng.poisson(np.exp(0.4 * x) * rng.gamma(1.5, size=n)),
        "level": np.digitize(x + rng.logistic(size=n), [-1, 1]),
        "time": rng.exponential(np.exp(-0.4 * x)),
        "g": rng.choice([*"abc"], n),
    }
    design = {"school": school, "w": rng.uniform(1, 3, n), "died": rng.random(n) < 0.7}
    return impute_quietly(
        with_holes(table, rng, 0.15, keep=[]).assign(**design),
        gerbil.Spec(clusters="school"),
        m=3,
        rng=1,
    )


def ordered(formula, d):
    return OrderedModel.from_formula(formula, d, distr="logit").fit(method="bfgs", **TIGHT)


QUIET = {"disp": False, "maxiter": 500}
TIGHT = QUIET | {"gtol": 1e-8, "warn_convergence": False}
# Away from the median, the robust covariance rests on the signs of residuals that are zero. At the
# median itself, the estimate need not be unique.
QUANTILES = [{"q": 0.3, "p_tol": 1e-10, "vcov": "iid"}, {"q": 0.499, "p_tol": 1e-10}]
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}
CASES = [
    ("y", "ols", {}, lambda f, d: smf.ols(f, d).fit()),
    ("y", sm.OLS, {"cov_type": "HC3"}, lambda f, d: smf.ols(f, d).fit(cov_type="HC3")),
    (
        "y",
        "ols",
        CLUSTERED,
        lambda f, d: smf.ols(f, d).fit("pinv", "cluster", {"groups": d.school}),
    ),
    ("y", "ols", {"subset": "z == 1"}, lambda f, d: smf.ols(f, d[d.z == 1]).fit()),
    ("y", "wls", {"weights": "w"}, lambda f, d: smf.wls(f, d, weights=d.w).fit()),
    (
        "k",
        "glm",
        {"family": sm.families.Poisson(), "exposure": "w"},
        lambda f, d: smf.glm(f, d, family=sm.families.Poisson(), exposure=d.w).fit(),
    ),
    ("z", "logit", {}, lambda f, d: smf.logit(f, d).fit(**QUIET)),
    ("z", sm.Probit, {}, lambda f, d: smf.probit(f, d).fit(**QUIET)),
    ("k", "poisson", {}, lambda f, d: smf.poisson(f, d).fit(**QUIET)),
    ("k", "negativebinomial", {}, lambda f, d: smf.negativebinomial(f, d).fit(**TIGHT)),
    ("level", "multinomial", {}, lambda f, d: smf.mnlogit(f, d).fit(**QUIET)),
    ("level", "ordinal", {"distr": "logit"}, ordered),
    *(
        ("y", "quantile", own, lambda f, d, own=own: smf.quantreg(f, d).fit(max_iter=5000, **own))
        for own in QUANTILES
    ),
    (
        "y",
        "mixed",
        {"groups": "school"},
        lambda f, d: smf.mixedlm(f, d, groups=d.school).fit(gtol=1e-8),
    ),
    ("y", "gee", {"groups": "school"}, lambda f, d: smf.gee(f, d.school, d).fit()),
    ("time", "cox", {"status": "died"}, lambda f, d: smf.phreg(f, d, status=d.died).fit()),
]


@pytest.mark.parametrize(("outcome", "model", "options", "by_hand"), CASES)
def test_model(imp, outcome, model, options, by_hand):
    formula = f"{outcome} ~ g + x"
    result, fits = imp.fit(formula, model, **options), [by_hand(formula, frame) for frame in imp]
    size = 4 if model == "mixed" else None  # the fixed effects
    params = np.array([np.ravel(fit.params, order="F")[:size] for fit in fits])
    within = np.mean([np.asarray(fit.cov_params())[:size, :size] for fit in fits], axis=0)
    unit = np.maximum(np.abs(result.params), result.bse)  # an estimate may be near zero
    assert (np.abs(result.params - params.mean(axis=0)) < 1e-5 * unit).all()
    np.testing.assert_allclose(result.cov_params(), within + 4 / 3 * np.cov(params.T), 1e-4, 1e-7)
    assert "g[T.b]" in result.params.index.get_level_values(-1)
    assert result.predict(imp[0][:2]).eval("lower < predicted < upper").all()


def test_multinomial_terms_are_keyed_by_equation(imp):
    result = imp.fit("g ~ x", "multinomial")
    assert result.params.index.tolist() == [(e, t) for e in "bc" for t in ("Intercept", "x")]
    assert result.wald_test_terms().loc["x", "df_num"] == 2
    assert result.predict(pd.DataFrame({"x": [1.0]}))["predicted"].sum() == pytest.approx(1)


def test_formula_state_is_learned_once(imp):
    centre = imp.long(False)["x"].mean()
    np.testing.assert_allclose(
        imp.fit("y ~ center(x)").cov_params(), imp.fit(f"y ~ I(x - {centre})").cov_params()
    )
    spline, rows = imp.fit("y ~ bs(w, df=4) + C(level)"), imp[0]
    pd.testing.assert_frame_equal(spline.predict(rows[:3]), spline.predict(rows)[:3])


def test_subset_on_an_imputed_column_reports_its_sizes(imp):
    sizes = [(frame["x"] > 0).sum() for frame in imp]
    result = imp.fit("y ~ x", subset="x > 0")
    assert result.nobs == pytest.approx(np.mean(sizes))
    assert f"{min(sizes)} to {max(sizes)}" in str(result)


def test_level_absent_from_one_imputation_is_named(imp):
    long = imp.long()
    long.loc[(long[".imp"] == 2) & (long["g"] == "c"), "g"] = "a"
    with pytest.raises(gerbil.GerbilError, match=r"imputation 2 the term 'g\[T.c\]'"):
        gerbil.Imputations.from_long(long).fit("y ~ g")


def test_fit_that_fails_or_stalls_is_named(imp):
    with pytest.warns(gerbil.ConvergenceWarning, match="imputation 1, 2, 3"):
        imp.fit("z ~ x", "logit", maxiter=1)
    results = iter([(1.0, 1.0)])
    with pytest.raises(gerbil.GerbilError, match="failed on imputation 2"):
        imp.analyze(lambda frame: next(results))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["y ~ shcool"], {}, "Did you mean 'school'"),
        (["y ~ x +"], {}, "cannot be read"),
        (["x + g"], {}, "no outcome"),
        (["y ~ np.log(k)"], {}, "infinite"),
        (["g ~ x"], {}, "multinomial"),
        (["y ~ x", "logti"], {}, "Did you mean 'logit'"),
        (["y ~ x"], {"covtype": "HC1"}, "Did you mean 'cov_type'"),
        (["y ~ x"], {"weights": "w"}, "SurveyDesign"),
    ],
)
def test_bad_request_names_the_remedy(imp, arguments, options, message):
    with pytest.raises(gerbil.GerbilError, match=message):
        imp.fit(*arguments, **options)


def test_cox_model_uses_censored_times_as_recorded(rng):
    x = rng.standard_normal(1500)
    time, end = rng.exponential(np.exp(-0.7 * x)), rng.exponential(2, 1500)
    data = pd.DataFrame({"x": x, "time": np.minimum(time, end), "died": time < end})
    imputations = gerbil.impute(data, {"time": gerbil.Censored(event="died")}, 2, rng=1)
    expected = smf.phreg("time ~ x", data, status=data["died"]).fit()
    np.testing.assert_allclose(
        imputations.fit("time ~ x", "cox", status="died").params, expected.params
    )
