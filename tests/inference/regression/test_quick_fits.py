"""The fast paths give what the slow ones do."""

import numpy as np
import patsy
import pytest
from checks import as_imputations
from inference.references import COMPLETE, SAMPLE, expected

import gerbil
from gerbil.inference.formula.design import Formula


@pytest.mark.parametrize(
    "terms",
    [
        "g * C(level) * x",
        "0 + g:C(wave, Sum) + bs(x, df=4):C(died)",
        "C(level, Treatment(2)) + C(w0 > 1):center(size) + I(x > 0)",
        "C(wave, levels=[7, 1, 4, 2]) + C(half, Poly) + C(k // 9) + k",
        "C(entry * 0.5) + C(w)",
    ],
)
def test_matrix_is_patsys(terms):
    design = Formula(f"y ~ {terms}", SAMPLE.columns, {}).learn([SAMPLE], {})
    wanted = patsy.dmatrix(terms, SAMPLE)
    assert design.right.names == wanted.design_info.column_names
    np.testing.assert_allclose(design.matrices(SAMPLE)[1], wanted, atol=1e-12)


@pytest.mark.filterwarnings("ignore:The imputation model did not know")
@pytest.mark.parametrize(
    ("outcome", "model", "options"),
    [
        ("z", "logit", {}),
        ("freq", "poisson", {"exposure": "w"}),
        ("time", "cox", {"status": "died", "ties": "efron", "strata": "z"}),
        ("y", "mixed", {"groups": "site"}),
    ],
)
def test_neither_threads_nor_starts_change_a_fit(filled, outcome, model, options, monkeypatch):
    monkeypatch.setattr("gerbil.inference.regression.quick._THREADED_ROWS", 0)
    formula = f"{outcome} ~ g + x"
    one, three = (filled.fit(formula, model, n_jobs=k, **options) for k in (1, 3))
    np.testing.assert_array_equal(one.to_frame(), three.to_frame())
    cold = [as_imputations(frame).fit(formula, model, **options).params for frame in filled]
    np.testing.assert_allclose(one.params, np.mean(cold, axis=0), atol=1e-8)


def test_random_intercept_with_unequal_clusters_matches_lme4():
    fit = COMPLETE.fit("y ~ g + x", "mixed", groups="id", subset="x > -0.5")
    np.testing.assert_allclose(fit.params, expected("random intercept"), 1e-5)
    # lme4 takes the variances as known.
    np.testing.assert_allclose(fit.bse, expected("random intercept", "std_error"), 0.01)
    variances = fit.variance_components()["estimate"][:2]
    np.testing.assert_allclose(variances, expected("random intercept variances"), 1e-4)


def test_separation_still_warns():
    table = as_imputations(SAMPLE.assign(z=SAMPLE["z"].mask(SAMPLE["g"] == "c", 1)))
    with pytest.warns(gerbil.ConvergenceWarning):
        table.fit("z ~ g + x", "logit")
