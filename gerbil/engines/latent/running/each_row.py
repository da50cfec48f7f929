"""The I step under fixed parameters, with each row's noise its own.

The kernels draw a block of rows from one stream, so there a row's draw depends on the others.
"""

import numpy as np
from scipy import special

from gerbil._ext.stream import RowStreams
from gerbil.compute.noise import RowNoise
from gerbil.engines.latent.dense.kernel import DenseKernel
from gerbil.engines.latent.model.structure import Parameters
from gerbil.engines.latent.posterior import Posterior
from gerbil.engines.latent.running.conditional import scans_to_mix
from gerbil.engines.latent.running.starting import first_state
from gerbil.plan import Table


def draw_each(conditional: Posterior, noise: RowNoise) -> Table:
    """The values of the targets, for independent rows that know every covariate."""
    (table,), seed = conditional.tables, np.random.SeedSequence(0)
    parameters, structure = table.fixed, table.structure
    assert parameters is not None
    kernel = DenseKernel(table, first_state(conditional, seed).kernels[0], threaded=False)
    kernel.attach([])
    kernel.rows.set_parameters(parameters.coefficients, parameters.variances)
    stages = [(stage, stage.first_state([kernel])) for stage in conditional.stages]
    steps = [step for stage, state in stages if (step := stage.step([kernel], state))]
    words = np.zeros((kernel.z[:, 0].size, 4), np.uint64)
    words[table.blocks.layout.slots] = np.column_stack([noise.part(k).keys for k in range(4)])
    streams, scanner = RowStreams(seed, words), _Scanner(conditional, parameters, noise)
    cells = table.blocks.layout.at(np.arange(table.plan.n), np.arange(structure.d))
    z = kernel.z[cells].T.astype(float)
    for number in range(1 + scanner.scans + max((stage.scans for stage, _ in stages), default=0)):
        scanner.scan(z, number)
        for step in steps:
            kernel.z[cells] = z.T
            step.take(streams)
            z = kernel.z[cells].T.astype(float)
    imputed = (v for v in table.plan.at(structure.encodings) if len(v.targets))
    latent = {v.index: z[np.ix_(v.targets, structure.columns(v))].T for v in imputed}
    values = {k: structure.encodings[k].decode(latent[k], parameters.knots.get(k)) for k in latent}
    for stage, state in stages:
        values |= stage.cells(stage.draw([kernel], state))
    return values


class _Scanner:
    """Draws the latent cells of z[row, column] that no stage does, in the rows with a blank."""

    def __init__(self, conditional: Posterior, parameters: Parameters, noise: RowNoise) -> None:
        table, plan = conditional.tables[0], conditional.plan
        layout, self._p = table.blocks.layout, table.structure.p
        self._parameters, self._precision, self._noise = parameters, parameters.precision(), noise
        self.scans = 2 * scans_to_mix(self._precision[:, self._p :])
        cells = layout.at(np.arange(plan.n), np.arange(table.structure.q))
        codes = layout.codes[cells]
        ends = table.blocks.bounds[codes + layout.offsets[:-1, None]].astype(float)
        self._low, self._high = ends.transpose(2, 0, 1)
        movable = (self._low <= self._high) & (table.codes is None or table.codes[cells] == codes)
        wanted = np.isin(np.arange(plan.n), np.concatenate([v.targets for v in plan.variables]))
        self._rows = {
            j: rows for j, own in enumerate(movable) if len(rows := np.flatnonzero(own & wanted))
        }

    def scan(self, z: np.ndarray, number: int) -> None:
        parameters, precision = self._parameters, self._precision
        for j, rows in self._rows.items():
            k = self._p + j
            if number:
                sd = precision[j, k] ** -0.5
                mean = z[rows, k] - z[rows] @ precision[j] * sd**2
            else:  # forward, which is exact where nothing later is known
                sd, mean = parameters.variances[j] ** 0.5, z[rows] @ parameters.coefficients[j]
            ends = (self._low[j, rows] - mean) / sd, (self._high[j, rows] - mean) / sd
            z[rows, k] = mean + sd * _truncated(*ends, self._noise.uniform(rows, number, j))


def _truncated(low: np.ndarray, high: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Standard normal quantiles, found in the lower tail and in logs, where they stay accurate."""
    mirror = low > -high
    near, far = special.log_ndtr([np.where(mirror, -low, high), np.where(mirror, -high, low)])
    z = special.ndtri_exp(np.logaddexp(near + np.log(uniform), far + np.log1p(-uniform)))
    return np.where(mirror, -z, z).clip(low, high)
