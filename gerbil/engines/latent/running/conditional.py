"""Draws under fixed parameters: the I step alone."""

import functools
from collections.abc import Callable, Collection, Iterable, Iterator

import numpy as np
from scipy import linalg

from gerbil.compute.runner import Runner
from gerbil.engines.latent.data.layout import Blocks
from gerbil.engines.latent.posterior import Posterior
from gerbil.engines.latent.running.chain import Chain, Draw
from gerbil.engines.latent.running.decoding import Imputation, decode
from gerbil.engines.latent.running.starting import first_state

_LONGEST_GAP = 150  # scans; columns that need more are tight, and so are drawn together
_CANDIDATES_GAP = 4  # scans, which leave most cells a correlation under 0.1
_DRAWS_A_CHAIN = 5  # which share one burn-in


def mixing_time(conditional: Posterior) -> int:
    table = conditional.tables[0]
    stages = max((stage.scans for stage in conditional.stages), default=0)
    assert table.fixed is not None
    layout, structure = table.blocks.layout, table.structure
    drawn = (layout.drawn.astype(bool) & (np.arange(structure.q) < layout.tails[:, None])).any(0)
    if drawn.sum() < 2:
        return stages + 1
    return stages + scans_to_mix(table.fixed.precision()[:, structure.p :][np.ix_(drawn, drawn)])


def scans_to_mix(precision: np.ndarray) -> int:
    """Scans that leave a correlation of about 0.02 along the slowest direction."""
    scale = np.sqrt(precision.diagonal())
    slowest = linalg.eigvalsh(precision / np.outer(scale, scale), subset_by_index=(0, 0))[0]
    return int(np.clip(np.ceil(2 / max(slowest, 1e-9)), 3, _LONGEST_GAP))


def draw_many(
    conditional: Posterior, m: int, seed: np.random.SeedSequence, runner: Runner
) -> list[Draw]:
    counts = [len(part) for part in np.array_split(range(m), -(-m // _DRAWS_A_CHAIN))]
    tasks, gap = list(zip(seed.spawn(len(counts)), counts, strict=True)), mixing_time(conditional)
    runner.progress.stage("drawing", steps := gap * (m + len(tasks)))
    drawn = runner.map(_draw_some, (conditional, gap), tasks, steps)
    conditional.drop_start()
    return [draw for part in drawn for draw in part]


def _draw_some(
    shared: tuple[Posterior, int], task: tuple[np.random.SeedSequence, int]
) -> list[Draw]:
    (conditional, gap), (seed, count) = shared, task
    chain, draws = Chain(conditional, first_state(conditional, seed)), []
    chain.run(gap)
    for _ in range(count):
        chain.run(gap)
        draws.append(chain.draw())
    return draws


def imputations_in_turn(
    conditionals: Iterable[Posterior], rng: np.random.Generator
) -> Iterator[Imputation]:
    """One under each conditional of the same rows. Each starts from the last, with no burn-in."""
    last = None
    for conditional in conditionals:
        if last is not None:
            _start_from(conditional.tables[0].blocks, last)
        seed = np.random.SeedSequence(rng.integers(2**63))
        chain = Chain(conditional, first_state(conditional, seed))
        chain.run(mixing_time(conditional) * (2 if last is None else 1))
        last = chain.kernels[0].z
        yield decode(conditional, chain.draw(), rng)


def successive_imputations(
    conditional: Posterior, count: int, rng: np.random.Generator
) -> list[Callable[[Collection[int] | None], Imputation]]:
    """From one chain. They lie close, since they are candidates of which one is kept.

    Each decodes at least the variables that it is given, or all, and always to the same values.
    """
    seed, burn_in = np.random.SeedSequence(rng.integers(2**63)), mixing_time(conditional)
    chain, candidates = Chain(conditional, first_state(conditional, seed)), []
    chain.run(burn_in)

    def decoded(
        draw: Draw, own: np.random.SeedSequence, only: Collection[int] | None
    ) -> Imputation:
        return decode(conditional, draw, np.random.default_rng(own), only)

    for own in seed.spawn(count):
        chain.run(min(burn_in, _CANDIDATES_GAP))
        candidates.append(functools.partial(decoded, chain.draw(), own))
    return [*candidates]


def _start_from(blocks: Blocks, z: np.ndarray) -> None:
    """The cells that are drawn take their values in z, within these blocks' cut points."""
    layout, q = blocks.layout, len(blocks.probit)
    for j in range(q):
        low, high = blocks.bounds[layout.offsets[j] :].T[:, layout.codes[:, j]]
        np.copyto(blocks.z[:, j - q], np.clip(z[:, j - q], low, high), where=low <= high)
