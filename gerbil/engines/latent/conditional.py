"""Draws under fixed parameters: the I step alone."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import linalg

from gerbil.compute.runner import Runner
from gerbil.engines.latent.chain import Draw
from gerbil.engines.latent.chains import chain_for
from gerbil.engines.latent.layout import Blocks, lay_out
from gerbil.engines.latent.model import Model, watch_cells
from gerbil.engines.latent.structure import Parameters, Structure
from gerbil.plan import Plan
from gerbil.plan.skips.evidence import Evidence

_LONGEST_GAP = 150
_DRAWS_A_CHAIN = 5


def fixed_model(
    plan: Plan, structure: Structure, parameters: Parameters, new: bool, dtype: type = np.float64
) -> Model:
    """`new` rows take their chances of blank children from the parameters."""
    blocks = lay_out(plan, structure, dtype, knots=parameters.knots)
    allowed = np.tri(structure.q, structure.d, structure.p - 1, dtype=bool)
    evidence = Evidence(plan, parameters.blank_rates if new else None)
    watch = watch_cells(plan, structure, blocks, allowed, None)
    return Model(plan, structure, blocks, allowed, None, None, [], watch, evidence, parameters)


def mixing_time(model: Model) -> int:
    assert model.fixed is not None
    layout = model.blocks.layout
    drawn = (
        layout.drawn.astype(bool) & (np.arange(model.structure.q) < layout.tails[:, None])
    ).any(axis=0)
    if drawn.sum() < 2:
        return 1
    return scans_to_mix(model.fixed.precision()[:, model.structure.p :][np.ix_(drawn, drawn)])


def scans_to_mix(precision: np.ndarray) -> int:
    """Scans that leave a correlation of about 0.02 along the slowest direction."""
    scale = np.sqrt(precision.diagonal())
    slowest = linalg.eigvalsh(precision / np.outer(scale, scale), subset_by_index=(0, 0))[0]
    return int(np.clip(np.ceil(2 / max(slowest, 1e-9)), 3, _LONGEST_GAP))


def draw_many(model: Model, m: int, seed: np.random.SeedSequence, runner: Runner) -> list[Draw]:
    counts = [len(part) for part in np.array_split(range(m), -(-m // _DRAWS_A_CHAIN))]
    tasks, gap = list(zip(seed.spawn(len(counts)), counts, strict=True)), mixing_time(model)
    runner.progress.stage("drawing", steps := gap * (m + len(tasks)))
    drawn = runner.map(fixed_draws, (model, gap), tasks, steps)
    model.drop_start()
    return [draw for part in drawn for draw in part]


def fixed_draws(shared: tuple[Model, int], task: tuple[np.random.SeedSequence, int]) -> list[Draw]:
    """Some independent draws from one chain, given the model and its `mixing_time`."""
    (model, gap), (seed, count) = shared, task
    chain, draws = chain_for(model, seed), []
    chain.run(gap)
    for _ in range(count):
        chain.run(gap)
        draws.append(chain.draw())
    return draws


def draws_in_turn(
    models: Iterable[Model], rng: np.random.Generator
) -> Iterator[tuple[Model, Draw]]:
    """A draw under each model of the same rows. Each starts from the last, and needs no burn-in."""
    last = None
    for model in models:
        if last is not None:
            _start_from(model.blocks, last)
        chain = chain_for(model, np.random.SeedSequence(rng.integers(2**63)))
        chain.run(mixing_time(model) * (2 if last is None else 1))
        last = chain.z
        yield model, chain.draw()


def _start_from(blocks: Blocks, z: np.ndarray) -> None:
    """The cells that are drawn take their values in z, within this model's cut points."""
    layout, q = blocks.layout, len(blocks.probit)
    for j in range(q):
        low, high = blocks.bounds[layout.offsets[j] :].T[:, layout.codes[:, j]]
        np.copyto(blocks.z[:, j - q], np.clip(z[:, j - q], low, high), where=low <= high)
