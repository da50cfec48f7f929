"""Coverage of marginal effects, survival at fixed times, and estimates under replicate weights."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from replication import impute, parser, replicate, show, summarise
from scipy import linalg, special

import gerbil

N, M, STRATA, IN_A_UNIT = 500, 10, 31, 8
Intervals = dict[str, tuple[float, float, float, float]]  # the truth, the estimate and its ends


def _hidden(values: np.ndarray, cause: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """About 30% are missing, at random given the cause."""
    chances = special.expit(-0.95 + 0.7 * (cause - cause.mean()) / cause.std())
    return np.where(rng.random(len(values)) < chances, np.nan, values)


def _row(truth: float, result: gerbil.MIResults, place: int) -> tuple[float, float, float, float]:
    return truth, result.params.iloc[place], *result.conf_int().iloc[place]


def margins(method: str, seed: int) -> Intervals:
    """A logit model. The amount is missing given the outcome, and the treatment at random."""
    rng = np.random.default_rng([1, seed])
    x, treated = rng.standard_normal(N), rng.integers(2, size=N)
    ill = (rng.logistic(size=N) < -1 + 0.8 * x + 0.7 * treated).astype(int)
    table = pd.DataFrame({"ill": ill, "x": _hidden(x, ill, rng), "treated": treated})
    table["treated"] = table["treated"].mask(rng.random(N) < 0.2)
    fit = impute(table, None, M, method, seed).fit("ill ~ x + treated", "logit")
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    risks, weights = special.expit(-1 + 0.8 * nodes + [[0], [0.7]]), weights / weights.sum()
    (low, high), effects = risks @ weights, fit.marginal_effects()
    return {
        "marginal slope": _row(0.8 * np.mean(risks * (1 - risks) @ weights), effects, 0),
        "risk difference": _row(high - low, effects, 1),
        "risk ratio": _row(high / low, fit.pairwise("treated", measure="ratio"), 0),
        "standardised risk": _row(high, fit.marginal_means("treated"), 1),
    }


def survival(method: str, seed: int) -> Intervals:
    """Exponential times with hazards of 0.1 and 0.2. The group is missing given the time."""
    rng = np.random.default_rng([2, seed])
    group = rng.integers(2, size=N)
    event, end = rng.exponential(10 / (1 + group)), rng.uniform(2, 15, N)
    time = np.minimum(event, end)
    table = pd.DataFrame({"time": time, "died": event < end, "group": _hidden(group, time, rng)})
    curves = impute(table, None, M, method, seed).survival("time", "died", "group")
    at, medians = curves.at([1, 5, 10]).loc[1], curves.medians().loc[1]
    return {
        f"survival at {t}": (np.exp(-0.2 * t), *own[["survival", "lower", "upper"]])
        for t, own in at.iterrows()
    } | {"median survival": (np.log(2) / 0.2, *medians[["median", "lower", "upper"]])}


def replicates(method: str, seed: int) -> Intervals:
    """Two clusters a stratum, weights that are related to the outcome, and Fay's replicates."""
    rng, n = np.random.default_rng([3, seed]), 2 * STRATA * IN_A_UNIT
    unit, heavy = np.arange(n) // IN_A_UNIT, rng.integers(2, size=n)
    x = rng.standard_normal(n) + rng.normal(0, 0.5, 2 * STRATA)[unit]
    y, w = 1 + 0.7 * x + heavy + rng.standard_normal(n), 1.0 + 2 * heavy
    signs = linalg.hadamard(STRATA + 1)[1:][unit // 2] * (2 * (unit % 2) - 1)[:, None]
    weights = pd.DataFrame(w[:, None] * (1 + 0.5 * signs)).add_prefix("repwt")
    apart = _hidden(rng.integers(3, size=n), x, rng)
    table = pd.DataFrame({"y": _hidden(y, x, rng), "x": x, "w": w, "high": x > 0, "apart": apart})
    spec = gerbil.Spec(weights="w", types={"apart": "categorical"}, infer_constraints=False)
    imputed = impute(table.join(weights), spec, M, method, seed)
    design = gerbil.SurveyDesign(weights="w", replicates=[*weights], replication="fay", rho=0.5)
    test = imputed.chi_square("high", "apart", design=design)
    return {
        "replicate mean": _row(1.75, imputed.mean("y", design=design), 0),
        "replicate total": _row(3.5 * n, imputed.total("y", design=design), 0),
        "Rao-Scott keeps a true null": (0.05, np.nan, 0, test.pvalue),
    }


def summarised(study: Callable[[int], Intervals], replications: int, jobs: int) -> pd.DataFrame:
    found = replicate(study, range(replications), jobs)
    truth, estimate, low, high = np.array([[*own.values()] for own in found]).transpose(2, 0, 1)
    columns = {
        "truth": truth[0],
        "bias / sd": (estimate - truth).mean(axis=0) / estimate.std(axis=0),
        "coverage": 100 * ((low <= truth) & ~(high < truth)).mean(axis=0),
    }
    return pd.DataFrame(columns, [*found[0]])


def main() -> None:
    options = parser(__doc__, 1000)
    options.add_argument("--method", default="gibbs", choices=["gibbs", "ml", "hotdeck"])
    given, covered = options.parse_args(), []
    for study in (margins, survival, replicates):
        table = summarised(functools.partial(study, given.method), given.replications, given.jobs)
        show(f"{study.__name__}: {given.replications} replications, {given.method}", table)
        covered.append(table["coverage"])
    summarise("figure", pd.concat(covered).to_frame().T, 1)


if __name__ == "__main__":
    main()
