"""The I step under fixed parameters, with each row's noise its own.

The kernels draw a block of rows from one stream, so there a row's draw depends on the others.
"""

import numpy as np
from scipy import special

from gerbil._ext.stream import RowStreams
from gerbil.compute.noise import RowNoise
from gerbil.engines.latent.dense.kernel import DenseKernel
from gerbil.engines.latent.posterior import Posterior
from gerbil.engines.latent.running.conditional import scans_to_mix
from gerbil.engines.latent.running.starting import first_state
from gerbil.plan import Table


def draw_each(conditional: Posterior, noise: RowNoise) -> Table:
    """The values of the targets, for independent rows that know every covariate."""
    (table,), seed = conditional.tables, np.random.SeedSequence(0)
    plan, structure, parameters, layout = (
        table.plan,
        table.structure,
        table.fixed,
        table.blocks.layout,
    )
    assert parameters is not None
    kernels = [DenseKernel(table, first_state(conditional, seed).kernels[0], threaded=False)]
    kernel, precision = kernels[0], parameters.precision()
    kernel.rows.set_parameters(parameters.coefficients, parameters.variances)
    stages = [(stage, stage.first_state(kernels)) for stage in conditional.stages]
    steps = [step for stage, state in stages if (step := stage.step(kernels, state))]
    words = np.zeros((layout.codes[:, 0].size, 4), np.uint64)
    words[layout.slots] = np.column_stack([noise.part(k).keys for k in range(4)])
    streams = RowStreams(seed, words)

    p, every = structure.p, np.arange(plan.n)
    cells = layout.at(every, np.arange(structure.d))
    z = kernel.z[cells].T.copy()
    codes = (layout.codes if table.codes is None else table.codes)[
        layout.at(every, np.arange(structure.q))
    ]
    low, high = table.blocks.bounds[codes + layout.offsets[:-1, None]].transpose(2, 0, 1)
    wanted = np.isin(every, np.concatenate([v.targets for v in conditional.plan.variables]))
    # A cell that a stage draws is coded by its segment, and is not free within it.
    movable = (low <= high) & (codes == layout.codes[layout.at(every, np.arange(structure.q))])
    drawn = [np.flatnonzero(wanted & own) for own in movable]
    scans = 2 * scans_to_mix(precision[:, p:]) + max((s.scans for s, _ in stages), default=0)
    for scan in range(1 + scans):
        for j, rows in enumerate(drawn):
            if not len(rows):
                continue
            if scan:
                sd = precision[j, p + j] ** -0.5
                mean = z[rows, p + j] - z[rows] @ precision[j] * sd**2
            else:  # forward, which is exact where nothing later is known
                sd, mean = parameters.variances[j] ** 0.5, z[rows] @ parameters.coefficients[j]
            ends = (low[j, rows] - mean) / sd, (high[j, rows] - mean) / sd
            z[rows, p + j] = mean + sd * _truncated(*ends, noise.uniform(rows, scan, j))
        for step in steps:
            kernel.z[cells] = z.T
            step.take(streams)
            z = kernel.z[cells].T.copy()
    imputed = (v for v in plan.at(structure.encodings) if len(v.targets))
    latent = {v.index: z[np.ix_(v.targets, structure.columns(v))].T for v in imputed}
    values = {k: structure.encodings[k].decode(latent[k], parameters.knots.get(k)) for k in latent}
    kernel.attach([])
    for stage, state in stages:
        values |= stage.cells(stage.draw(kernels, state))
    return values


def _truncated(low: np.ndarray, high: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Standard normal quantiles, found in the lower tail and in logs, where they stay accurate."""
    mirror = low > -high
    near, far = special.log_ndtr([np.where(mirror, -low, high), np.where(mirror, -high, low)])
    z = special.ndtri_exp(np.logaddexp(near + np.log(uniform), far + np.log1p(-uniform)))
    return np.where(mirror, -z, z).clip(low, high)
