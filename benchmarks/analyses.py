"""Bias, coverage and time with an analysis declared, and with nothing declared.

The designs have 1,000 rows, and standard normal x, z and e. Bias is against the complete sample's
fit, in standard errors. Coverage is of the true value. `real` takes samples of real tables, as
deletion.py does, and `time` compares whole runs with m = 20.
"""

import functools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from deletion import Survey, as_imputed, report, sampled
from peers import installed
from replication import impute, parser, replicate, show, summarise, worst_terms
from scipy import special

import gerbil
from gerbil import Analysis, Spec
from gerbil.spec.analysis import options_of

ROWS, M = 1000, 10
Tables = tuple[
    pd.DataFrame, dict[str, np.ndarray | float]
]  # and each column's chance of being seen


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


def square(rng: np.random.Generator, n: int, skewed: bool = False) -> Tables:
    x, z, e = rng.standard_normal((3, n))
    x = _standard(rng.gamma(3, size=n)) if skewed else x
    y = 1 + z + x + x**2 + e
    return pd.DataFrame({"y": y, "z": z, "x": x}), {"x": special.expit(_standard(y))}


def product(rng: np.random.Generator, n: int) -> Tables:
    (x, e), b = rng.standard_normal((2, n)), rng.integers(2, size=n)
    return pd.DataFrame({"y": 1 + x + b + x * b + e, "x": x, "b": b}), {"x": 0.5, "b": 0.5}


def logistic(rng: np.random.Generator, n: int) -> Tables:
    x, z = rng.standard_normal((2, n))
    y = 1 * (rng.random(n) < special.expit(z + x + x**2))
    return pd.DataFrame({"y": y, "z": z, "x": x}), {"x": special.expit(z)}


def cox(rng: np.random.Generator, n: int) -> Tables:
    x, z = rng.standard_normal((2, n))
    event, censoring = rng.exponential(np.exp(-(z + x + x**2))), rng.exponential(size=n)
    t = np.minimum(event, censoring)
    table = pd.DataFrame({"t": t, "d": 1 * (event < censoring), "z": z, "x": x})
    return table, {"x": special.expit(_standard(t))}


def ratio(rng: np.random.Generator, n: int) -> Tables:
    u, v, e = rng.standard_normal((3, n))
    b, a = np.exp(0.35 * u), np.exp(0.2 * u + 0.3 * v)
    y = 1 + 2 * a / b + e
    chances = {"a": special.expit(0.7 + 0.7 * _standard(y)), "b": 0.7}
    return pd.DataFrame({"y": y, "a": a, "b": b}), chances


def random_slope(rng: np.random.Generator, n: int) -> Tables:
    g, (w, centre, u0, u1) = np.arange(n) // 10, rng.standard_normal((4, n // 10))
    x = 0.5 * centre[g] + rng.standard_normal(n)
    y = (0.5 * w + 0.7 * u0)[g] + x * (1 + 0.5 * w + 0.5 * u1)[g] + rng.standard_normal(n)
    table = pd.DataFrame({"y": y, "x": x, "w": w[g], "g": g})
    return table, {"x": special.expit(0.7 + 0.7 * _standard(y))}


def counts(rng: np.random.Generator, n: int) -> Tables:
    (x, z), b = rng.standard_normal((2, n)), rng.integers(2, size=n)
    y = rng.poisson(np.exp(0.5 + 0.3 * (x + z + b + x * b)))
    chances = {"x": special.expit(0.5 + z), "b": 0.7, "y": 0.8}
    return pd.DataFrame({"y": y, "x": x, "b": b, "z": z}), chances


def ordinal(rng: np.random.Generator, n: int) -> Tables:
    x, z = rng.standard_normal((2, n))
    y = np.digitize(x + z + 0.7 * x * z + rng.logistic(size=n), [-1, 0.3, 1.5])
    return pd.DataFrame({"y": y, "x": x, "z": z}), {"x": special.expit(z), "y": 0.8}


def auxiliary(rng: np.random.Generator, n: int) -> Tables:
    """The square, with an incomplete outcome, a complete proxy of it and an incomplete one of x."""
    table, (u, v) = square(rng, n)[0], rng.standard_normal((2, n))
    table = table.assign(of_y=table["y"] + u, of_x=table["x"] + 0.7 * v)
    seen = special.expit(0.7 + _standard(table["of_y"].to_numpy()))
    return table, {"x": 0.5, "y": seen, "of_x": 0.7}


@dataclass
class Design:
    make: Callable[[np.random.Generator, int], Tables]
    analysis: Analysis
    truth: list[float]


SQUARE, RISK = "y ~ z + x + I(x**2)", "t ~ z + x + I(x**2)"
DESIGNS = {
    "square": Design(square, Analysis(SQUARE), [1, 1, 1, 1]),
    "skewed square": Design(functools.partial(square, skewed=True), Analysis(SQUARE), [1, 1, 1, 1]),
    "product": Design(product, Analysis("y ~ x * b"), [1, 1, 1, 1]),
    "logistic": Design(logistic, Analysis(SQUARE, "logit"), [0, 1, 1, 1]),
    "cox": Design(cox, Analysis(RISK, "cox", status="d"), [1, 1, 1]),
    "ratio": Design(ratio, Analysis("y ~ I(a / b)"), [1, 2]),
    "random slope": Design(
        random_slope,
        Analysis("y ~ x * w", "mixed", groups="g", re_formula="~ x"),
        [0, 1, 0.5, 0.5, 0.49, 0.25, 1],
    ),
    "poisson": Design(counts, Analysis("y ~ x * b + z", "poisson"), [0.5, 0.3, 0.3, 0.3, 0.3]),
    "ordinal": Design(ordinal, Analysis("y ~ x * z", "ordinal", distr="logit"), [1, 1, 0.7]),
    "auxiliary": Design(auxiliary, Analysis(SQUARE), [1, 1, 1, 1]),
}
REAL = [
    Survey(
        "AER/CPS1988",
        "education",
        "wage experience",
        "np.log(wage) ~ education + experience + I(experience**2) + ethnicity",
        rows=1000,
    ),
    Survey(
        "carData/GSSvocab",
        "age",
        "educ nativeBorn vocab",
        "vocab ~ educ * nativeBorn + age + gender",
        dropped=("ageGroup", "educGroup"),
        rows=1000,
    ),
    Survey(
        "AER/HealthInsurance",
        "family",
        "age selfemp married",
        "insurance ~ age + I(age**2) + selfemp * married + family",
        {"model": "logit"},
        rows=1000,
    ),
    Survey(
        "carData/SLID",
        "education",
        "age sex",
        "np.log(wages) ~ education + sex * age + I(age**2)",
        rows=1000,
    ),
]
JOMO = """
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
logistic <- arguments[3] == "glm"
for (name in intersect(c("b", if (logistic) "y"), names(data))) data[[name]] <- factor(data[[name]])
options <- list(as.formula(arguments[2]), data, nburn = 100, nbetween = 100, nimp = 2)
impute <- if (logistic) jomo::jomo.glm else jomo::jomo.lm
seconds <- system.time(capture.output(do.call(impute, options)))[["elapsed"]]
cat(seconds)
"""


def tables(name: str, seed: int, n: int = ROWS) -> tuple[pd.DataFrame, pd.DataFrame]:
    rng = np.random.default_rng(seed)
    full, chances = DESIGNS[name].make(rng, n)
    blanked = {k: full[k].where(rng.random(n) < chance) for k, chance in chances.items()}
    return full, full.assign(**blanked)


def estimates(imputations: gerbil.Imputations, design: Design) -> pd.DataFrame:
    analysis = design.analysis
    result = imputations.fit(analysis.formula, analysis.model, **options_of(analysis))
    table = result.to_frame()
    if analysis.model == "mixed":
        table = pd.concat([table, result.variance_components()])
    return table.iloc[: len(design.truth)].assign(truth=design.truth)


def one(name: str, ways: list[str], seed: int) -> pd.DataFrame:
    (full, data), design = tables(name, seed), DESIGNS[name]
    complete = estimates(as_imputed(full), design)["estimate"]
    specs = {"declared": Spec(analysis=design.analysis), "undeclared": None}
    fits = {way: estimates(impute(data, specs[way], M, "gibbs", seed), design) for way in ways}
    errors = {way: own.assign(error=own["estimate"] - complete) for way, own in fits.items()}
    return pd.concat(errors, names=["way", "term"])


def simulate() -> None:
    options = parser(__doc__, 400)
    options.add_argument("--only", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options.add_argument("--ways", nargs="+", default=["declared", "undeclared"])
    arguments = options.parse_args(sys.argv[2:])
    found = {}
    for name in arguments.only:
        task = functools.partial(one, name, arguments.ways)
        fits = pd.concat(replicate(task, range(arguments.replications), arguments.jobs))
        fits["coverage"] = 100.0 * fits["truth"].between(fits["lower"], fits["upper"])
        groups = fits.groupby(level=["way", "term"], sort=False)
        means = groups.mean()
        bias, noise = (own / means["std_error"] for own in (means["error"], groups["error"].sem()))
        found[name] = means[["coverage", "std_error"]].assign(bias=bias, noise=noise)
        show(name, found[name], 2)
    ways = {way: worst_terms({k: v.loc[way] for k, v in found.items()}) for way in arguments.ways}
    summarise("design", pd.concat(ways))


def _seconds(data: pd.DataFrame, spec: Spec | None) -> float:
    turns = []
    for seed in range(3):
        began = time.process_time()
        impute(data, spec, 20, "gibbs", seed)
        turns.append(time.process_time() - began)
    return float(np.median(turns))


def _jomo_seconds(data: pd.DataFrame, analysis: Analysis) -> float:
    """Scaled up from 200 cycles to its default of 1,000 for each of 20 imputations."""
    with tempfile.TemporaryDirectory() as scratch:
        data.to_csv(path := Path(scratch, "data.csv"), index=False)
        kind = "glm" if analysis.model == "logit" else "lm"
        command = ["Rscript", "-e", JOMO, path, analysis.formula.replace("**", "^"), kind]
        return 100 * float(
            subprocess.run(command, check=True, capture_output=True).stdout.split()[-1]
        )


def timings() -> None:
    cases = {name: (tables(name, 0)[1], own.analysis) for name, own in DESIGNS.items()}
    cases |= {s.source: (sampled(s, 0)[1], Analysis(s.formula, **s.options)) for s in REAL}
    rows = {}
    for name, (data, analysis) in cases.items():
        seconds = _seconds(data, Spec(analysis=analysis))
        rows[name] = {"seconds": seconds, "over the default's": seconds / _seconds(data, None)}
        if name in ("square", "product", "logistic") and installed("jomo"):
            rows[name]["times faster than jomo"] = _jomo_seconds(data, analysis) / seconds
    show("Declared runs on one core", runs := pd.DataFrame(rows).T, 2)
    summarise("over the designs", runs.agg(["min", "median", "max"]).T, 1)


if __name__ == "__main__":
    if sys.argv[1:2] == ["real"]:
        del sys.argv[1]
        report(REAL, parser(__doc__, 200), ["declared", "gerbil"])
    else:
        {"simulated": simulate, "time": timings}[sys.argv[1]]()
