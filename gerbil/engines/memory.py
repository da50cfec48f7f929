"""A run's peak memory, estimated before it samples. The factors are from measured runs."""

from gerbil.compute.machine import release_memory
from gerbil.compute.runner import Runner
from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.latent.posterior import Posterior
from gerbil.engines.mending.parts import count_parts
from gerbil.plan import Plan

_FLOAT = 8
_A_BLANK = 24  # bytes for each imputation: as a number, decoded, and in the result
_A_LATENT_CELL = 12  # bytes for each imputation: as drawn, and as a draw that may replace it
_SQUARES = 8  # matrices of the model's width that a running chain holds
_DONOR_MATRICES = 2  # the terms, and as much again in passing or for the constraints


def result_bytes(plan: Plan, m: int) -> float:
    return _A_BLANK * m * sum(len(v.blank) for v in plan.variables)


def donor_bytes(pool: DonorPool, parts: int = 1) -> float:
    """Of one worker."""
    return _DONOR_MATRICES * pool.dtype().itemsize * pool.plan.n * pool.d / parts


def fit_workers(
    runner: Runner, plan: Plan, posterior: Posterior, pool: DonorPool | None, m: int, chains: int
) -> None:
    """For a run in which so many chains hold their cells at once."""
    table, mended = posterior.tables[0], list(posterior.model.mended)
    cells = (posterior.start.kernels[0] if posterior.start else table.blocks).z.nbytes
    square = _FLOAT * table.equations.predictors.size
    draws = m * (_A_LATENT_CELL * table.reported[0].size + square)
    stages: list[tuple[float, float]] = [(chains * cells + draws, cells / 2 + _SQUARES * square)]
    if pool is not None and (mended or plan.constraints):
        parts = 1 if plan.constraints else count_parts(plan, mended)
        stages.append((result_bytes(plan, m) + m * square, donor_bytes(pool, parts)))
    release_memory(cells)  # or what the pilot has freed would count as in use
    for shared, each in stages:
        runner.fit_in_memory(shared, each, "Use fewer chains, a smaller m, or a Dask frame.")
