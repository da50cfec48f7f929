"""On the same imputations of real data, against R's packages pooled by mice."""

import numpy as np
import pandas as pd
import pytest
from real_analyses import FOLDER, imputations, recipes, table
from statsmodels.genmod import families

from gerbil.inference.prediction.measures import HeldOut, measured

R = pd.read_csv(FOLDER / "reference.csv", index_col="case")
ITEMS = ["N1", "N2", "N3", "N4", "N5"]


def assert_as_in_r(case, estimates, errors=None, error_tolerance=1e-3):
    np.testing.assert_allclose(estimates, R.loc[[case], "estimate"], 5e-4)
    if errors is not None:
        np.testing.assert_allclose(errors, R.loc[[case], "std_error"], error_tolerance)


@pytest.mark.parametrize(
    ("case", "formula", "model", "options"),
    [
        ("logit", "spiders ~ years + platelet + (1 | id)", "logit", {}),
        ("slopes", "spiders ~ years + platelet + (1 + years | id)", "logit", {}),
        ("poisson", "I(4 - stage) ~ years + platelet + (1 | id)", "poisson", {}),
        ("conditional", "spiders ~ years + platelet", "conditionallogit", {"groups": "id"}),
    ],
)
def test_mixed_models_are_those_of_glmer_and_clogit(case, formula, model, options):
    fit = imputations("pbcseq").fit(formula, model, **options)
    assert_as_in_r(case, fit.params, fit.bse)


@pytest.mark.parametrize("model", ["finegray", "cox"])
def test_competing_risks_are_those_of_crr_and_coxph(model):
    fit = imputations("pbc").fit("time ~ age + np.log(copper)", model, status="status", event=2)
    assert_as_in_r(model, fit.params, fit.bse)


def test_incidence_is_that_of_cuminc():
    curves = imputations("pbc").survival("time", "status", event=2, subset="hepato == 1")
    found = curves.at([1000, 2000, 3000])
    assert_as_in_r("incidence", found["incidence"], found["std_error"])


def test_auc_is_that_of_proc():
    """DeLong's variance divides by n - 1 in each outcome and fold, which have about 50 rows."""
    held = pd.read_csv(FOLDER / "predictions.csv", index_col=0)
    held["outcome"] = table("pbc")["hepato"]

    def auc(rows):
        figures = (*rows[["outcome", "predicted", "fold"]].T.to_numpy(), rows.index.to_numpy())
        return measured(HeldOut(*figures, families.Binomial()), 0.05).loc["AUC"]

    assert_as_in_r("auc", auc(held)["estimate"])
    found = pd.DataFrame([auc(rows) for _, rows in held.groupby("fold")])
    assert_as_in_r("auc by fold", found["estimate"], found["std_error"], 1 / 100)


def test_anova_is_that_of_car():
    fit = imputations("bfi").fit("N4 ~ C(gender) * C(education) + C4")
    terms = ["C(gender)", "C(education)", "C4", "C(gender):C(education)"]
    for kind in (2, 3):
        assert_as_in_r(f"eta {kind}", fit.anova(type=kind).loc[terms, "partial_eta_squared"])
    assert_as_in_r("F 3", fit.anova(type=3).loc[terms, "F"])


def test_mediation_is_that_of_lavaan():
    slopes = imputations("bfi").analyze(lambda data: recipes()["paths"](data, "age", "C4", "N4"))
    found = slopes.derive(recipes()["effects"])
    assert_as_in_r("mediation", found.params, found.bse)


def test_alpha_is_that_of_psych():
    assert_as_in_r("alpha", np.mean([recipes()["alpha"](d[ITEMS]) for d in imputations("bfi")]))


def test_loadings_are_those_of_lavaan():
    pooled = sum(data[ITEMS].cov() for data in imputations("bfi")) / len(imputations("bfi"))
    assert_as_in_r("loadings", recipes()["loadings"](pooled))
