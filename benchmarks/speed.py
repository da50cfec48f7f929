"""Speed and memory, as ratios within one run, beside other packages where they are installed.

The BLAS floor is the time of one dsyrk and one dgemm on a matrix of the model's size, on one core.
Each measurement has a fresh process. Run it on an idle machine.
"""

import argparse
import concurrent.futures
import functools
import multiprocessing
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import peers
from designs import SIX_TYPES, delete_six, six_variables, survey, tall, with_gated_items
from replication import summarise
from scipy.linalg import blas
from threadpoolctl import threadpool_limits

import gerbil
from gerbil.compute.runner import Runner
from gerbil.engines.gibbs.choosing import outline
from gerbil.engines.latent.posterior import posterior_of
from gerbil.engines.latent.running.chain import Chain
from gerbil.engines.latent.running.starting import first_state
from gerbil.plan import make_plan

ROWS, COLUMNS = 33_641, 347
Case = Callable[[Path, float], dict[str, float]]


def seconds(function: Callable[[], Any], repeats: int = 1) -> float:
    """The median."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def floor_step(rows: int = ROWS, columns: int = COLUMNS) -> Callable[[], Any]:
    z, square = (np.ones(shape, order="F") for shape in [(rows, columns), (columns, columns)])
    out = z.copy("F")
    return lambda: (blas.dsyrk(1, z, trans=1), blas.dgemm(1, z, square, c=out, overwrite_c=True))


def floor_seconds() -> float:
    return seconds(floor_step(), 9)


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def stored(folder: Path, rows: int = ROWS, copies: int = 1, gated: bool = False) -> Path:
    """A survey in a file, so that making it does not count toward a peak of memory."""
    path = folder / f"survey_{rows}_{copies}_{gated}.pickle"
    if not path.exists():
        full, data, types = survey(rng := np.random.default_rng(1), rows, copies)
        data, rules = with_gated_items(data, full, types, rng) if gated else (data, {})
        pd.to_pickle((data, types, rules), path)
    return path


def load(path: Path) -> tuple[pd.DataFrame, gerbil.Spec]:
    data, types, rules = pd.read_pickle(path)
    return data, gerbil.Spec(types=types, asked_if=rules)


def default_chain(data: pd.DataFrame, spec: Any) -> Chain:
    plan, seed = make_plan(data, spec), np.random.SeedSequence(1)
    posterior = posterior_of(outline(plan, mend=False), plan, seed)
    return Chain(posterior, first_state(posterior, seed))


def iteration(data: pd.DataFrame, spec: Any, batch: int, floor: bool = True) -> tuple[float, float]:
    """The seconds of an iteration of the default sampler, and of its floor, taken in turns."""
    chain = default_chain(data, spec)
    plan = chain.kernels[0].table.plan
    levels = [len(v.support) - 1 if v.kind == "categorical" else 1 for v in plan.variables]
    step = floor_step(len(data), 1 + sum(levels)) if floor else lambda: None
    chain.run(2 * batch)
    pairs = [(seconds(lambda: chain.run(batch)) / batch, seconds(step)) for _ in range(5)]
    return tuple(np.median(pairs, axis=0))


def survey_iteration(path: Path, batch: int) -> float:
    return np.divide(*iteration(*load(path), batch))


def whole_run(path: Path, options: dict[str, Any], report: bool = False) -> dict[str, float]:
    warnings.simplefilter("ignore")
    (data, spec), runs = load(path), []
    impute = gerbil.impute  # loads the libraries
    took = seconds(lambda: runs.append(impute(data, spec, progress=False, **{"rng": 1} | options)))
    figures = {"seconds": took, "GB": peers.peak_memory() / 1e9} | runs[0]._record.log.facts
    if report:
        figures["report"] = seconds(lambda: runs[0].report(path.with_suffix(".html")))
        figures["MB"] = path.with_suffix(".html").stat().st_size / 1e6
    return figures


def iterations(folder: Path, limit: float) -> dict[str, float]:
    rng = np.random.default_rng(1)
    data = delete_six(six_variables(rng), "MAR", rng)
    figures, stem = {}, peers.write(folder / "six", data, SIX_TYPES)
    for peer, count in [("scikit-learn", 100), ("jomo", 300), ("mice", 30), ("statsmodels", 10)]:
        theirs, peak = peers.measure(peer, stem, count, limit)
        ours = iteration(data, gerbil.Spec(types=SIX_TYPES), 500, floor=False)[0]
        figures[f"six-variable iteration, times faster than {peer}"] = theirs / count / ours
        figures[f"  {peer}'s peak, GB"] = peak / 1e9
    return figures | {"six-variable iteration, ms": 1000 * ours}


def one_iteration(folder: Path, limit: float) -> dict[str, float]:
    return {"survey iteration, floors": apart(survey_iteration, stored(folder), 6)}


def stored_tall(folder: Path, rows: int, seed: int) -> Path:
    pd.to_pickle((tall(np.random.default_rng(seed), rows), {}, {}), path := folder / f"tall{seed}")
    return path


def amelia(folder: Path, limit: float) -> dict[str, float]:
    run = apart(whole_run, stored(folder), {"n_jobs": 2}, True)
    data, types, _ = pd.read_pickle(stored(folder))
    theirs, peak = peers.measure(
        "Amelia", peers.write(folder / "survey", data, types), 1, 5 * limit
    )
    return {
        "the survey, times faster than ten Amelia imputations a core": 10 * theirs / run["seconds"],
        "  Amelia's peak, GB": peak / 1e9,
        "its report, share of our time": run["report"] / run["seconds"],
        "  MB": run["MB"],
    }


def chained_peers(folder: Path, limit: float) -> dict[str, float]:
    data, types, _ = pd.read_pickle(stored(folder))
    stem, floor = peers.write(folder / "survey", data, types), floor_seconds()
    return {"the limit, floors": limit / floor} | {
        f"survey iteration of {peer}, floors": peers.measure(peer, stem, 1, limit)[0] / floor
        for peer in ("mice", "scikit-learn")
    }


def cores(folder: Path, limit: float) -> dict[str, float]:
    """Of one chain's iterations, in turns, since a shared machine's speed changes by the minute."""
    figures = {}
    for name, path in [
        ("survey", stored(folder)),
        ("a million rows", stored_tall(folder, 10**6, 1)),
    ]:
        chain = default_chain(*load(path))
        chain.run(13)
        runs = [functools.partial(Runner(k).here, type(chain).run, chain, 6) for k in (1, 2)]
        ratios = [seconds(runs[0]) / seconds(runs[1]) for _ in range(5)]
        figures[f"one chain, two cores against one: {name}"] = float(np.median(ratios))
    return figures


def columns(folder: Path, limit: float) -> dict[str, float]:
    return {"1,650 latent columns, floors": apart(survey_iteration, stored(folder, copies=5), 3)}


def gates(folder: Path, limit: float) -> dict[str, float]:
    run = apart(whole_run, stored(folder, gated=True), {"n_jobs": 2}, True)
    return {
        "survey with 40 gated items on two cores, seconds": run["seconds"],
        "  iterations a chain": run["iterations"],
        "  peak, GB": run["GB"],
        "its report, share of that time": run["report"] / run["seconds"],
        "  MB": run["MB"],
    }


def hot_deck(folder: Path, limit: float) -> dict[str, float]:
    from gerbil.engines.donors.pool import DonorPool
    from gerbil.engines.donors.sweeper import FilledRows, make_sweeper, simple_draws
    from gerbil.plan.skips.evidence import Evidence

    plan, rng = make_plan(*load(stored(folder))), np.random.default_rng(1)
    pool = DonorPool(plan)
    filled, targets = (
        FilledRows(pool, plan, simple_draws(plan, plan, rng)),
        pool.prepare(pool.imputed),
    )
    sweep = functools.partial(make_sweeper(filled, filled, Evidence(plan), rng).sweep, targets)
    return {"hot deck sweep of the survey, floors": seconds(sweep, 3) / floor_seconds()}


def pooling(folder: Path, limit: float) -> dict[str, float]:
    from statsmodels.formula.api import ols

    rng, formula = np.random.default_rng(1), "X3 ~ C(X1) + X2 + X4 + X5 + X6"
    imputed = gerbil.impute(delete_six(six_variables(rng), "MAR", rng), SIX_TYPES, 40, rng=1)
    frames = list(imputed)
    loop = seconds(lambda: [ols(formula, frame).fit().cov_params() for frame in frames], 5)
    return {"pooled OLS over a plain loop, time": seconds(lambda: imputed.fit(formula), 5) / loop}


CASES: list[Case] = [
    one_iteration,
    iterations,
    amelia,
    chained_peers,
    cores,
    columns,
    gates,
    hot_deck,
    pooling,
]


def main() -> None:
    cases = {case.__name__: case for case in CASES}
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    options.add_argument(
        "--limit",
        type=float,
        default=90,
        help="seconds after which a peer is cut off, and shows as inf; Amelia has five times this",
    )
    arguments = options.parse_args()
    os.environ |= dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    figures = {}
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for name in arguments.only:
            for label, value in cases[name](Path(folder), arguments.limit).items():
                print(f"{label:<62}{value:>10.3f}", flush=True)
                if not label.startswith(" "):
                    figures[label] = f"{value:.{2 if value < 10 else 0}f}"
        figures["a floor, seconds"] = f"{floor_seconds():.2f}"
    summarise("measure", pd.Series(figures).to_frame("figure"))


if __name__ == "__main__":
    main()
