"""Every model and documented option on complete data, against tests/data/models/reference.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from checks import as_imputations
from hypothesis import given, settings
from hypothesis import strategies as st

import gerbil

DATA = Path(__file__).parents[2] / "data" / "models"
SAMPLE = pd.read_csv(DATA / "sample.csv")
SAMPLE["lonely"] = SAMPLE["stratum"].mask(SAMPLE["site"] == 15, 4)
REFERENCE = pd.read_csv(DATA / "reference.csv")

F, WORKING = sm.families, sm.cov_struct
BINOMIAL, GAMMA = {"family": F.Binomial()}, {"family": F.Gamma(F.links.Log())}
SITES = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
DESIGN = {"design": gerbil.SurveyDesign(weights="w", strata="stratum", clusters="site")}
LONELY = gerbil.SurveyDesign(weights="w", strata="lonely", clusters="site")
LAG = {"time": "wave", "maxlags": 1, "use_correction": False}
GEE, COX = {"groups": "id", "ddof_scale": 0}, {"status": "died"}
LIKELIHOODS = {
    "negativebinomial": ("k", "negativebinomial", {"exposure": "w"}),
    "multinomial": ("level", "multinomial", {}),
    "ordinal probit": ("level", "ordinal", {"offset": "off"}),
    "ordinal logistic": ("level", "ordinal", {"offset": "off", "distr": "logit"}),
}
CASES = {
    "ols": ("y", "ols", {}),
    **{f"ols HC{k}": ("y", "ols", {"cov_type": f"HC{k}"}) for k in range(4)},
    "ols cluster": ("y", "ols", SITES),
    "ols two-way": ("y", "ols", SITES | {"cov_kwds": {"groups": ["site", "wave"]}}),
    "ols HAC": ("y", "ols", {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}),
    "ols Driscoll-Kraay": ("y", "ols", {"cov_type": "hac-groupsum", "cov_kwds": LAG}),
    "ols panel": ("y", "ols", {"cov_type": "hac-panel", "cov_kwds": LAG | {"groups": "id"}}),
    "ols subset": ("y", "ols", {"subset": "x > -0.5"}),
    "wls": ("y", "wls", {"weights": "w"}),
    "wls HC3": ("y", "wls", {"weights": "w", "cov_type": "HC3"}),
    "wls cluster": ("y", "wls", {"weights": SAMPLE["w"]} | SITES),
    "wls zeros": ("y", "wls", {"weights": "w0"}),
    "logit": ("z", "logit", {}),
    **{f"logit HC{k}": ("z", "logit", {"cov_type": f"HC{k}"}) for k in range(4)},
    "logit cluster": ("z", "logit", SITES),
    "logit offset": ("z", "logit", {"offset": "off"}),
    "logit trials": ("s + f", "logit", {}),
    "glm trials": ("s + f", "glm", BINOMIAL),
    "glm trials HC3": ("s + f", "glm", BINOMIAL | {"cov_type": "HC3"}),
    "glm probit": ("z", "glm", {"family": F.Binomial(F.links.Probit()), "offset": "off"}),
    "probit": ("z", "probit", {"offset": "off"}),
    "poisson": ("k", "poisson", {"exposure": "w"}),
    "glm poisson": ("k", "glm", {"family": F.Poisson(), "exposure": "w"}),
    "poisson HC3": ("k", "poisson", {"exposure": "w", "cov_type": "HC3"}),
    "poisson cluster": ("k", "poisson", {"exposure": "w"} | SITES),
    "glm quasi": ("k", "glm", {"family": F.Poisson(), "offset": "off", "scale": "X2"}),
    "glm gamma": ("cost", "glm", GAMMA | {"var_weights": "w"}),
    "glm frequencies": ("z", "glm", BINOMIAL | {"freq_weights": "freq"}),
    **{
        f"glm frequencies {kind}": (
            "z",
            "glm",
            BINOMIAL | {"freq_weights": "freq", "cov_type": kind},
        )
        for kind in ("HC1", "HC3")
    },
    **LIKELIHOODS,
    **{f"{k} cluster": (y, model, own | SITES) for k, (y, model, own) in LIKELIHOODS.items()},
    "quantile": ("y", "quantile", {"q": 0.3137}),
    "mixed": ("y", "mixed", {"groups": "site"}),
    "mixed ML": ("y", "mixed", {"groups": "site", "reml": False}),
    "mixed slope": ("y", "mixed", {"groups": "site", "re_formula": "~ x"}),
    "gee": ("y", "gee", GEE),
    "gee weights": ("y", "gee", GEE | {"weights": "w"}),
    "gee exchangeable": ("y", "gee", GEE | {"cov_struct": WORKING.Exchangeable()}),
    "gee binary": (
        "z",
        "gee",
        GEE | BINOMIAL | {"cov_struct": WORKING.Exchangeable(), "offset": "off"},
    ),
    "gee counts": ("k", "gee", GEE | {"family": F.Poisson(), "exposure": "w"}),
    "gee unstructured": ("y", "gee", GEE | {"cov_struct": WORKING.Unstructured(), "time": "wave"}),
    "cox": ("time", "cox", COX),
    "cox 1 and 2": ("time", "cox", {"status": "status"}),
    "cox efron": ("time", "cox", COX | {"ties": "efron"}),
    "cox entry": ("time", "cox", COX | {"entry": "entry"}),
    "cox strata": ("time", "cox", COX | {"strata": "stratum", "offset": "off"}),
    "cox cluster": ("time", "cox", COX | {"groups": "site"}),
    "cox all": (
        "time",
        "cox",
        COX | {"entry": "entry", "strata": ["stratum", "z"], "groups": "site", "ties": "efron"},
    ),
    "design ols": ("y", "ols", DESIGN),
    "design logit": ("z", "logit", DESIGN | {"offset": "off"}),
    "design probit": ("z", "probit", DESIGN),
    "design poisson": ("k", "poisson", DESIGN | {"exposure": "freq"}),
    "design gamma": ("cost", "glm", DESIGN | GAMMA),
    "design trials": ("s + f", "glm", DESIGN | BINOMIAL),
    "design lonely": ("y", "ols", {"design": LONELY, "subset": "site < 15"}),
}
# Where the manual says that conventions differ: estimates in standard errors, and errors in ratio.
# Other tests hold these to statsmodels' conventions.
CONVENTIONS = {
    "quantile": (1e-4, 0.11),
    "gee unstructured": (0.1, 0.03),
    "mixed": (1e-4, 1e-3),
    "mixed ML": (1e-4, 1e-3),
    "mixed slope": (1e-4, 0.1),
}


def fitted(table, case):
    outcome, model, options = CASES[case]
    terms = "g + x + size" if model == "mixed" else "g + x"
    return as_imputations(table).fit(f"{outcome} ~ {terms}", model, **options)


@pytest.mark.parametrize("case", REFERENCE["case"].unique())
def test_fit_matches_r(case):
    expected, found = REFERENCE[REFERENCE["case"] == case], fitted(SAMPLE, case)
    apart, ratio = CONVENTIONS.get(case, (1e-4, 1e-4))
    errors, df = expected["std_error"].to_numpy(), expected["df"].to_numpy()
    np.testing.assert_allclose(found.params / errors, expected["estimate"] / errors, 0, apart)
    np.testing.assert_allclose(found.bse, errors, ratio)
    # Barnard and Rubin's df, where no information is missing
    np.testing.assert_allclose(
        found.df, df * (df + 1) / (df + 3), 1e-3 if "mixed" in case else 1e-9
    )


@pytest.mark.parametrize("options", [{}, {"method": "bfgs"}])
def test_mixed_errors_are_those_of_statsmodels(options):
    formula, imputations = "y ~ g + x + size", as_imputations(SAMPLE)
    expected = smf.mixedlm(formula, SAMPLE, groups=SAMPLE["site"], re_formula="~ x").fit()
    found = imputations.fit(formula, "mixed", groups="site", re_formula="~ x", **options)
    np.testing.assert_allclose(
        [found.params, found.bse], [expected.fe_params, expected.bse_fe], 1e-3
    )


def test_unstructured_dependence_is_that_of_statsmodels():
    table = SAMPLE.sort_values(["id", "wave"])
    waves = np.tile(np.arange(4), 120)
    model = smf.gee("y ~ g + x", "id", table, time=waves, cov_struct=WORKING.Unstructured())
    expected, found = model.fit(ddof_scale=0), fitted(SAMPLE, "gee unstructured")
    np.testing.assert_allclose([found.params, found.bse], [expected.params, expected.bse], 1e-5)


EACH_MODEL = {model: case for case, (_, model, _) in reversed(CASES.items())}


@pytest.mark.parametrize("case", [*EACH_MODEL.values(), "mixed slope", "design poisson"])
@settings(max_examples=2)
@given(seed=st.integers(0, 2**32), factor=st.sampled_from([1e6, 1e-6]))
def test_units_of_a_predictor_change_no_t_statistic(case, seed, factor):
    noise = np.random.default_rng(seed).exponential(size=len(SAMPLE))
    table = SAMPLE.assign(x=SAMPLE["x"] + noise + 10)
    before, after = fitted(table, case), fitted(table.assign(x=table["x"] * factor), case)
    np.testing.assert_allclose(after.tvalues, before.tvalues, 1e-4, 1e-4)


@pytest.mark.parametrize("case", ["quantile", "mixed slope", "gee exchangeable"])
@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_units_of_a_linear_outcome_change_no_t_statistic(case, factor):
    before, after = (fitted(SAMPLE.assign(y=SAMPLE["y"] * k), case) for k in (1, factor))
    np.testing.assert_allclose(after.tvalues, before.tvalues, 1e-4, 1e-4)
