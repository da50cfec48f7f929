"""The I step under fixed parameters, with each row's noise its own.

The kernels draw a block of rows from one stream, so there a row's draw depends on the others.
"""

import numpy as np
from scipy import special

from gerbil.compute.noise import RowNoise
from gerbil.engines.latent.data.layout import lay_out
from gerbil.engines.latent.model.structure import Parameters, Structure
from gerbil.engines.latent.running.conditional import scans_to_mix
from gerbil.plan import Plan, Table


def draw_each(plan: Plan, structure: Structure, parameters: Parameters, noise: RowNoise) -> Table:
    """The values of the targets, for rows that know every covariate."""
    p, every = structure.p, np.arange(plan.n)
    blocks = lay_out(plan, structure, knots=parameters.knots)
    layout, precision = blocks.layout, parameters.precision()
    z = blocks.z[layout.at(every, np.arange(structure.d))].T.copy()
    codes = layout.codes[layout.at(every, np.arange(structure.q))]
    low, high = blocks.bounds[codes + layout.offsets[:-1, None]].transpose(2, 0, 1)
    wanted = np.isin(every, np.concatenate([v.targets for v in plan.at(structure.encodings)]))
    drawn = [np.flatnonzero(wanted & movable) for movable in low <= high]
    for scan in range(1 + 2 * scans_to_mix(precision[:, p:])):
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
    imputed = (v for v in plan.at(structure.encodings) if len(v.targets))
    cells = {v.index: z[np.ix_(v.targets, structure.columns(v))].T for v in imputed}
    return {k: structure.encodings[k].decode(cells[k], parameters.knots.get(k)) for k in cells}


def _truncated(low: np.ndarray, high: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Standard normal quantiles, found in the lower tail and in logs, where they stay accurate."""
    mirror = low > -high
    near, far = special.log_ndtr([np.where(mirror, -low, high), np.where(mirror, -high, low)])
    z = special.ndtri_exp(np.logaddexp(near + np.log(uniform), far + np.log1p(-uniform)))
    return np.where(mirror, -z, z).clip(low, high)
