"""Resamples of a table, each imputed afresh."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gerbil.compute.runner import Runner, seed_sequence
from gerbil.engines.interface import Engine, Job
from gerbil.engines.running import run
from gerbil.errors import quietly, warn
from gerbil.inference.survey.design import SurveyDesign
from gerbil.inference.survey.samples import Sample
from gerbil.plan import Plan
from gerbil.plan.rows.other_rows import refittable, taken
from gerbil.run.cells import ImputedCells

_BATCH_CELLS = 5_000_000  # of resampled tables that are held at once
WEIGHTS = "bootstrap_weight"


@dataclass
class Source:
    """What each resample is made from."""

    plan: Plan
    dtypes: dict[int, str]
    engine: Engine
    transforms: dict[int, str]
    m: int
    design: SurveyDesign | None
    sample: Sample | None
    orders: dict[Hashable, list[Any]]  # of labels


@dataclass
class Resample:
    rows: np.ndarray
    cells: ImputedCells
    design_columns: dict[Hashable, np.ndarray]
    warnings: list[Warning]


def _draw_rows(
    source: Source, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, dict[Hashable, np.ndarray]]:
    """The rows of a resample, the draw that gave each, and its own weights and cluster labels.

    A stratum of k units gives k - 1 of them, weighted up by k / (k - 1) (Rao and Wu 1988).
    Drawing k would halve the variance where k is 2.
    """
    sample, design, n = source.sample, source.design, source.plan.n
    if sample is None or design is None:
        return rng.integers(n, size=n), np.arange(n), {}
    strata = np.repeat(np.arange(len(sample.sizes)), sample.sizes - 1)
    units = (np.cumsum(sample.sizes) - sample.sizes)[strata] + rng.integers(sample.sizes[strata])
    sizes = np.bincount(sample.units)
    draws = np.repeat(np.arange(len(units)), sizes[units])
    within = np.arange(len(draws)) - (np.cumsum(sizes[units]) - sizes[units])[draws]
    starts = np.cumsum(sizes) - sizes
    rows = np.argsort(sample.units, kind="stable")[starts[units][draws] + within]
    weights = sample.weights[rows] * (sample.sizes / (sample.sizes - 1))[strata[draws]]
    name = WEIGHTS if design.weights is None else design.weights
    columns: dict[Hashable, np.ndarray] = {name: weights}
    return rows, draws, columns if design.clusters is None else columns | {design.clusters: draws}


def _resample(source: Source, seed: np.random.SeedSequence) -> Resample:
    row_seed, engine_seed = seed_sequence(seed).spawn(2)
    rows, draws, columns = _draw_rows(source, np.random.default_rng(row_seed))
    plan = refittable(taken(source.plan, rows, draws))
    columns = {plan.variables[c.column].name: c.codes for c in plan.clusters} | columns
    pinned = source.transforms.items()
    plan = plan.changed(plan.variables[k].changed(transform=name) for k, name in pinned)
    with quietly() as warnings:
        tables = run(source.engine, Job(plan, source.m, engine_seed, Runner())).cells
    return Resample(rows, ImputedCells.from_tables(plan, source.dtypes, tables), columns, warnings)


def resamples(
    source: Source, seeds: list[np.random.SeedSequence], runner: Runner
) -> Iterator[Resample]:
    troubled = []
    with runner.running("resampling", len(seeds)):
        batch = _BATCH_CELLS // source.plan.frame.size
        for resample in runner.stream(_resample, source, seeds, batch):
            troubled += resample.warnings[:1]
            yield resample
    if troubled:
        warn(f"In {len(troubled)} of {len(seeds)} resamples: {troubled[0]}", type(troubled[0]))
