"""Fits from lifelines, linearmodels and pyfixest, against each library's own table."""

import numpy as np
import pytest
from inference.references import rubin

import gerbil


def assert_pooled(imputed, fit, table, df=None):
    found, each = imputed.analyze(fit), [fit(frame) for frame in imputed]
    estimates, errors = zip(*map(table, each), strict=True)
    np.testing.assert_allclose([found.params, found.bse], rubin(estimates, np.square(errors)))
    assert found.params.index.tolist() == estimates[0].index.tolist()
    same = gerbil.pool(each[:1] * 2)
    np.testing.assert_allclose(same.df, np.inf if df is None else df * (df + 1) / (df + 3))
    return found


@pytest.mark.parametrize("kind", ["cox", "clustered", "weibull"])
def test_lifelines(filled, kind):
    lifelines = pytest.importorskip("lifelines")
    fitter = lifelines.WeibullAFTFitter if kind == "weibull" else lifelines.CoxPHFitter
    options = {"cluster_col": "site"} if kind == "clustered" else {}

    def fit(frame):
        own = frame[["time", "died", "x", "y", *options.values()]]
        return fitter().fit(own, "time", "died", **options)

    found = assert_pooled(filled, fit, lambda own: (own.summary["coef"], own.summary["se(coef)"]))
    if kind == "clustered":  # its matrix is the model's, and only its errors are robust
        with pytest.raises(gerbil.GerbilError, match="not the covariances"):
            found.wald_test("x = 0, y = 0")
    with pytest.raises(gerbil.GerbilError, match="use survival"):
        filled.analyze(lambda frame: lifelines.KaplanMeierFitter().fit(frame["time"]))


def test_linearmodels(filled):
    linearmodels = pytest.importorskip("linearmodels")

    def panel(frame):
        indexed = frame.set_index(["site", frame.groupby("site").cumcount()])
        return linearmodels.PanelOLS.from_formula("y ~ x + EntityEffects", indexed).fit()

    def instrumented(frame):
        return linearmodels.IV2SLS.from_formula("y ~ 1 + [cost ~ x]", frame).fit()

    for fit, df in [(panel, 480 - 16), (instrumented, None)]:
        assert_pooled(filled, fit, lambda own: (own.params, own.std_errors), df)


def test_pyfixest(filled):
    pyfixest = pytest.importorskip("pyfixest")
    for fit, df in [
        (lambda frame: pyfixest.feols("y ~ x + z | site", frame, vcov={"CRV1": "site"}), 14),
        (lambda frame: pyfixest.fepois("freq ~ x", frame), None),
    ]:
        assert_pooled(filled, fit, lambda own: (own.coef(), own.se()), df)
    with pytest.raises(gerbil.GerbilError, match="one regression at a time"):
        filled.analyze(lambda frame: pyfixest.feols("y + z ~ x", frame))
