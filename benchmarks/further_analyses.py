"""Coverage of mixed models, competing risks, effect sizes, the manual's recipes and validate.

Each table has 500 rows, or 1,000 in 100 clusters. About 30% of x is missing at random given a
complete column, and m = 10.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from replication import impute, parser, replicate, show, summarise, worst_terms
from scipy import special

import gerbil

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from real_analyses import recipes

N, ENDS = 500, ["estimate", "lower", "upper"]
Rng, Array = np.random.Generator, np.ndarray


def _hidden(table: pd.DataFrame, driver: np.ndarray, rng: Rng, columns: str = "x") -> pd.DataFrame:
    chance = special.expit(0.7 * (driver - driver.mean()) / driver.std() - 0.9)
    return table.assign(**{k: table[k].mask(rng.random(len(table)) < chance) for k in columns})


def _imputed(table: pd.DataFrame, rng: Rng, *analysis: str, **options: Any) -> gerbil.Imputations:
    spec = gerbil.Spec(analysis=gerbil.Analysis(*analysis, **options) if analysis else None)
    return impute(table, spec, 10, "gibbs", int(rng.integers(2**31)))


def _mixed(rng: Rng, model: str, random: str, slope: float) -> pd.DataFrame:
    group = np.arange(1000) // 10
    (x, t), (u, v) = rng.standard_normal((2, 1000)), rng.standard_normal((2, 100))[:, group]
    index = -0.5 + 0.5 * x + (0.3 + slope * v) * t + 0.8 * u
    y = rng.poisson(np.exp(index)) if model == "poisson" else 1 * (index > rng.logistic(size=1000))
    table = _hidden(pd.DataFrame({"y": y, "x": x, "t": t, "id": group}), t, rng)
    fit = _imputed(table, rng, f"y ~ x + t + ({random} | id)", model).fit()
    found = pd.concat([fit.to_frame()[ENDS], fit.variance_components()[ENDS][: 1 + bool(slope)]])
    return found.assign(truth=[-0.5, 0.5, 0.3, 0.64, slope**2][: len(found)])


def _timed(
    rng: Rng, x: Array, z: Array, times: Array, causes: Array, model: str
) -> gerbil.Imputations:
    ends = rng.exponential(3, N)
    table = pd.DataFrame(
        {"x": x, "z": z, "t": np.minimum(times, ends), "c": causes * (times < ends)}
    )
    table = _hidden(table, z + (table["c"] == 2), rng)
    return _imputed(table, rng, "t ~ x + z", model, status="c", event=1)


def cause_specific(rng: Rng) -> pd.DataFrame:
    x, z = rng.standard_normal((2, N))
    times = rng.exponential(np.exp([-x - 0.5 * z, 0.7 * x]))
    imputed = _timed(rng, x, z, times.min(axis=0), times.argmin(axis=0) + 1, "cox")
    fits = {f"cause {k}": imputed.fit(event=k).to_frame()[ENDS] for k in (1, 2)}
    return pd.concat(fits).assign(truth=[1, 0.5, -0.7, 0])


def fine_gray(rng: Rng) -> pd.DataFrame:
    """Fine and Gray's own design, in which the cause-specific hazards are not proportional."""
    x, z = rng.integers(2, size=N) * 1.0, rng.standard_normal(N)
    risk, chance = np.exp(0.8 * x + 0.5 * z), rng.random(N)
    first = chance < 1 - 0.6**risk
    own = -np.log((1 - (1 - (1 - chance) ** (1 / risk)) / 0.4).clip(1e-12))
    times = np.where(first, own, rng.exponential(np.exp(0.5 * x)))
    imputed = _timed(rng, x, z, times, 2 - first, "finegray")
    curve = imputed.survival("t", "c", event=1, subset="x == 1").at([1])
    curve = curve.rename(columns={"incidence": "estimate"}).set_axis(["incidence at 1"])
    points, weights = special.roots_hermitenorm(40)
    left = (1 - 0.4 * (1 - np.exp(-1))) ** np.exp(0.8 + 0.5 * points)
    found = pd.concat([imputed.fit().to_frame()[ENDS], curve[ENDS]])
    return found.assign(truth=[0.8, 0.5, 1 - np.average(left, weights=weights)])


def cohens_d(rng: Rng) -> pd.DataFrame:
    x, z = rng.integers(2, size=N) * 1.0, rng.standard_normal(N)
    table = pd.DataFrame({"x": x, "z": z, "y": x + z + 2 * rng.standard_normal(N)})
    found = _imputed(_hidden(table, z, rng, "xy"), rng).fit("y ~ x + z").anova()
    return found.loc[["x"], ["d", "d_lower", "d_upper"]].set_axis(ENDS, axis=1).assign(truth=0.5)


def mediation(rng: Rng) -> pd.DataFrame:
    z, first, second = rng.standard_normal((3, N))
    table = pd.DataFrame({"z": z, "x": (x := 0.2 * z + first), "y": 0.2 * x + 0.3 * z + second})
    imputed = _imputed(_hidden(table, z, rng, "xy"), rng)
    slopes = imputed.analyze(lambda data: recipes()["paths"](data, "z", "x", "y"))
    return (
        slopes.derive(recipes()["effects"], draws=1000).to_frame()[ENDS].assign(truth=[0.04, 0.34])
    )


def scale(rng: Rng) -> pd.DataFrame:
    """Four items with loadings of 0.7, by 50 resamples."""
    items = 0.7 * rng.standard_normal((N, 1)) + 0.51**0.5 * rng.standard_normal((N, 4))
    table = _hidden(pd.DataFrame(items, columns=[*"wxyz"]), items[:, 3], rng, "xy")
    resamples = gerbil.bootstrap(table, b=50, rng=rng, n_jobs=1, progress=False)
    alpha, loadings = recipes()["alpha"], recipes()["loadings"]
    found = resamples.analyze(lambda d: {"alpha": alpha(d), "loading": loadings(d.cov())["x"]})
    return found.to_frame()[ENDS].assign(truth=[4 * 0.49 / (1 + 3 * 0.49), 0.7])


def _validated(table: pd.DataFrame, rng: Rng, **options: Any) -> pd.DataFrame:
    formula = f"y ~ {' + '.join(table.columns.drop('y'))}"
    options |= {"folds": 5, "m": 3, "rng": rng, "n_jobs": 1, "progress": False}
    return gerbil.validate(table, formula, "logit", **options).to_frame().loc[["AUC"], ENDS]


def auc(rng: Rng) -> pd.DataFrame:
    """x is one standard deviation higher where y is 1, and is blank in 30% of the rows.

    With z, the best score is x + z or else z. The truth is its AUC in a million rows.
    """

    def sample(n: int, rng: Rng) -> pd.DataFrame:
        y = rng.integers(2, size=n)
        x, z = y + rng.standard_normal((2, n))
        return pd.DataFrame({"y": y, "x": np.where(rng.random(n) < 0.3, np.nan, x), "z": z})

    large = sample(10**6, np.random.default_rng(0))
    score = large["x"].fillna(special.expit(large["z"] - 0.5)) + large["z"]
    cases = large["y"] == 1
    truth = (score.rank()[cases].mean() - (cases.sum() + 1) / 2) / (~cases).sum()
    return _validated(sample(N, rng), rng).assign(truth=truth)


def noise(rng: Rng) -> pd.DataFrame:
    """Six predictors that are noise and half missing, with selection in each fold."""
    table = pd.DataFrame(rng.standard_normal((N, 6)), columns=[*"abcdef"])
    table = table.mask(rng.random(table.shape) < 0.5).assign(y=rng.integers(2, size=N))
    return _validated(table, rng, select={"alpha": 0.5}).assign(truth=0.5)


DESIGNS: dict[str, Callable[[Rng], pd.DataFrame]] = {
    "logit": lambda rng: _mixed(rng, "logit", "1", 0),
    "logit_slopes": lambda rng: _mixed(rng, "logit", "1 + t", 0.7),
    "poisson_slopes": lambda rng: _mixed(rng, "poisson", "1 + t", 0.4),
    **{f.__name__: f for f in (cause_specific, fine_gray, cohens_d, mediation, scale, auc, noise)},
}


def one_sample(case: tuple[str, int]) -> pd.DataFrame:
    found = DESIGNS[case[0]](np.random.default_rng(case[1]))
    covered = (found["lower"] <= found["truth"]) & (found["truth"] <= found["upper"])
    return found[["truth", "estimate"]].assign(coverage=100.0 * covered)


if __name__ == "__main__":
    options = parser(__doc__, 400)
    options.add_argument("--only", nargs="+", choices=DESIGNS, default=[*DESIGNS])
    arguments, terms = options.parse_args(), {}
    for name in arguments.only:
        cases = [(name, seed) for seed in range(arguments.replications)]
        terms[name] = sum(replicate(one_sample, cases, arguments.jobs)) / len(cases)
        show(name, terms[name])
    figures = worst_terms(terms)
    largest = [(own["estimate"] - own["truth"]).abs().max() for own in terms.values()]
    figures.loc["largest error of a mean estimate"] = largest
    summarise("analysis", figures, 3)
