"""Simulated designs for the clustered models beyond a random intercept, and for several outcomes.

Each gives a whole table and one with blanks, at any multiple of its usual size.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import gerbil
from gerbil import Analysis, Spec, Trial

Tables = tuple[pd.DataFrame, pd.DataFrame]
VISITS = ["v1", "v2", "v3"]


@dataclass(frozen=True)
class Design:
    tables: Callable[[np.random.Generator, int], Tables]
    spec: Spec
    estimates: Callable[[gerbil.Imputations], pd.DataFrame]


def _deleted(whole: pd.DataFrame, names: list[str], rng: np.random.Generator) -> Tables:
    """About 30% of each, at random given z."""
    chances = {
        name: special.expit(-0.9 + (-1) ** k * 0.7 * whole["z"]) for k, name in enumerate(names)
    }
    return whole, whole.assign(
        **{k: whole[k].mask(rng.random(len(whole)) < p) for k, p in chances.items()}
    )


def _random_slope(model: str, rng: np.random.Generator, scale: int) -> Tables:
    site = np.arange(1500 * scale) // 25
    (level, slope, shared), (z, e) = (
        rng.standard_normal((3, site[-1] + 1))[:, site],
        rng.standard_normal((2, len(site))),
    )
    x = 0.3 * z + 0.4 * shared + 0.8 * e
    whole, eta = (
        pd.DataFrame({"site": site, "z": z, "x": x}),
        0.8 * level + (0.6 + 0.5 * slope) * x + 0.3 * z,
    )
    if model == "cox":
        time, end = rng.exponential(np.exp(-eta)), rng.exponential(2, len(site))
        whole = whole.assign(time=np.minimum(time, end), y=1.0 * (time < end))
        return _deleted(whole, ["x"], rng)
    latent = eta + rng.logistic(size=len(site))
    outcomes = {"logit": latent > 0, "ordinal": np.digitize(latent, [-1, 0, 1.5])}
    outcomes["poisson"] = rng.poisson(np.exp(eta / 2))
    return _deleted(whole.assign(y=1.0 * outcomes[model]), ["y", "x"], rng)


def _of_random_slope(model: str, imputed: gerbil.Imputations) -> pd.DataFrame:
    """The marginal model with clustered errors, and a linear one's variances among the sites."""
    formula, options = ("time ~ x + z", {"status": "y"}) if model == "cox" else ("y ~ x + z", {})
    marginal = imputed.fit(formula, model, design=gerbil.SurveyDesign(clusters="site"), **options)
    linear = imputed.fit("y ~ x + z", "mixed", groups="site", re_formula="~ x")
    return pd.concat([marginal.to_frame(), linear.variance_components()])


def _with_random_slope(model: str) -> Design:
    formula, options = ("time ~ x + z", {"status": "y"}) if model == "cox" else ("y ~ x + z", {})
    options |= {"distr": "logit"} if model == "ordinal" else {}
    spec = Spec(analysis=Analysis(formula, model, groups="site", re_formula="~ x", **options))
    return Design(
        functools.partial(_random_slope, model), spec, functools.partial(_of_random_slope, model)
    )


def _crossed(rng: np.random.Generator, scale: int) -> Tables:
    n, areas = 1500 * scale, 50 * scale
    school, area = np.arange(n) // 25, rng.integers(areas, size=n)

    def noise() -> np.ndarray:
        parts = rng.standard_normal(n // 25)[school], rng.standard_normal(areas)[area]
        return 0.5 * sum(parts) + 0.7 * rng.standard_normal(n)

    z, poverty = rng.standard_normal(n), rng.standard_normal(areas)[area]
    x = 0.3 * z + noise()
    whole = pd.DataFrame({"school": school, "area": area, "z": z, "x": x, "poverty": poverty})
    whole, table = _deleted(
        whole.assign(y=0.5 * x + 0.3 * z + 0.4 * poverty + noise()), ["y", "x"], rng
    )
    return whole, table.assign(poverty=table["poverty"].mask(rng.random(areas)[area] < 0.2))


def _of_crossed(imputed: gerbil.Imputations) -> pd.DataFrame:
    """Each grouping's own mixed model, in which the other's variance is part of the residual."""
    fits = {
        name: imputed.fit("y ~ x + z + poverty", "mixed", groups=name)
        for name in ("area", "school")
    }
    variances = [fit.variance_components().iloc[:1] for fit in fits.values()]
    return pd.concat([fits["area"].to_frame().loc[["x", "z", "poverty"]], *variances])


def _serial(rng: np.random.Generator, scale: int) -> Tables:
    """Eight visits. The residual has a random intercept, and a lag-one correlation of 0.75."""
    count, visits = 200 * scale, 8
    lags = np.abs(np.subtract.outer(*[np.arange(visits)] * 2))
    z, x, e = (
        rng.standard_normal((3, count, visits)) @ np.linalg.cholesky(0.25 + 0.75 * 0.75**lags).T
    )
    who, wave = np.divmod(np.arange(count * visits), visits)
    whole = pd.DataFrame({"id": who, "wave": wave, "z": z.ravel(), "x": (0.3 * z + x).ravel()})
    return _deleted(
        whole.assign(y=whole.eval("0.5 * x + 0.3 * z + 0.1 * wave") + e.ravel()), ["y", "x"], rng
    )


def _of_serial(imputed: gerbil.Imputations) -> pd.DataFrame:
    def mean_squares(frame: pd.DataFrame) -> tuple[pd.Series, np.ndarray]:
        y = frame["y"].to_numpy().reshape(-1, 8)
        each = pd.DataFrame(
            {f"lag {k}": np.square(y[:, k:] - y[:, :-k]).mean(axis=1) for k in (1, 4)}
        )
        return each.mean(), each.sem().to_numpy() ** 2

    design = gerbil.SurveyDesign(clusters="id")
    return pd.concat(
        [
            imputed.fit("y ~ x + z + wave", design=design).to_frame(),
            imputed.analyze(mean_squares).to_frame(),
        ]
    )


OUTCOMES = [
    Analysis("y ~ x * w + z"),
    Analysis("b ~ x + I(x**2) + z", "logit"),
    Analysis("u ~ y * z + w"),
]


def _three_outcomes(rng: np.random.Generator, scale: int) -> Tables:
    z, x, w, e, f = rng.standard_normal((5, 1000 * scale))
    whole = pd.DataFrame({"z": z, "x": 0.3 * z + x, "w": w})
    whole["y"] = whole.eval("0.5 * x + 0.3 * w + 0.5 * x * w + 0.3 * z") + e
    whole["b"] = 1.0 * (whole.eval("-0.5 + 0.5 * x + 0.5 * x**2") + rng.logistic(size=len(z)) > 0)
    whole["u"] = whole.eval("0.4 * y + 0.4 * y * z + 0.3 * w") + f
    return _deleted(whole, ["x", "w", "y", "b", "u"], rng)


def _of_outcomes(imputed: gerbil.Imputations) -> pd.DataFrame:
    fits = (
        imputed.fit(analysis).to_frame().add_prefix(analysis.formula[:4], axis=0)
        for analysis in OUTCOMES
    )
    return pd.concat(fits)


def _discrete_trial(cuts: list[float], rng: np.random.Generator, scale: int) -> Tables:
    """In 40 sites. Leavers jump to the reference arm's latent mean."""
    n = 800 * scale
    site, arm, (z, residual) = (
        np.arange(n) // 20,
        rng.integers(2, size=n),
        rng.standard_normal((2, n)),
    )
    mean, left = 0.6 * rng.standard_normal(n // 20)[site] + 0.4 * z, np.zeros(n, bool)
    whole, table = pd.DataFrame({"site": site, "arm": arm, "z": z}), {}
    for share, name in zip((0.5, 0.8, 1), VISITS, strict=True):
        whole[name] = 1.0 * np.digitize(
            mean + share * arm * (0.7 + 0.4 * z) * ~left + residual, cuts
        )
        table[name] = whole[name].mask(left)
        left = left | (rng.random(n) < special.expit(-1.2 - 0.8 * (whole[name].to_numpy() > 0)))
        residual = 0.7 * residual + np.sqrt(0.51) * rng.standard_normal(n)
    return whole, whole.assign(**table)


def _of_trial(model: str, imputed: gerbil.Imputations) -> pd.DataFrame:
    fit = imputed.fit("v3 ~ arm * z", model, design=gerbil.SurveyDesign(clusters="site"))
    sites = imputed.fit("v3 ~ arm * z", "mixed", groups="site").variance_components()
    return pd.concat([fit.to_frame(), sites.iloc[:1]])


def _trial_of(model: str, cuts: list[float]) -> Design:
    spec = Spec(
        clusters="site", trial=Trial("arm", 0, VISITS), analysis=Analysis("v3 ~ arm * z", model)
    )
    return Design(
        functools.partial(_discrete_trial, cuts), spec, functools.partial(_of_trial, model)
    )


DESIGNS = {
    **{model: _with_random_slope(model) for model in ("logit", "poisson", "ordinal", "cox")},
    "crossed": Design(_crossed, Spec(clusters="school", crossed="area"), _of_crossed),
    "serial": Design(_serial, Spec(clusters="id"), _of_serial),
    "outcomes": Design(_three_outcomes, Spec(analysis=OUTCOMES), _of_outcomes),
    "binary trial": _trial_of("logit", [0.3]),
    "ordinal trial": _trial_of("ordinal", [-0.5, 0.3, 1.2]),
}
