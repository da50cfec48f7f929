"""The maximum likelihood estimate by EM, where every known latent cell is a number."""

import numpy as np

from gerbil._ext.expectation import expect
from gerbil._ext.regression import Regressions
from gerbil._ext.stream import Stream
from gerbil.compute.runner import tick
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.model.encodings.base import FROZEN
from gerbil.engines.latent.model.structure import Parameters

_TOLERANCE = 1e-3  # of a standard error


def is_normal(table: LatentTable) -> bool:
    return bool(table.blocks.layout.codes.max() <= FROZEN)


def expectation_maximisation(table: LatentTable, cap: int) -> tuple[Parameters, np.ndarray]:
    """The estimate, and each iteration's bound on how far it still is from the maximum."""
    layout, p = table.blocks.layout, table.structure.p
    fitted = layout.valid[: layout.fitted_blocks]
    rows = table.blocks.z[: layout.fitted_blocks].transpose(0, 2, 1)[fitted]
    missing = layout.codes[: layout.fitted_blocks].transpose(0, 2, 1)[fitted] < FROZEN
    n, partial = len(rows), missing.any(axis=1)
    settled = rows[~partial].T @ rows[~partial]
    order = np.flatnonzero(partial)[np.lexsort(missing[partial].T)]
    rows, missing = rows[order], missing[order].view(np.uint8)

    allowed = table.equations.predictors.view(np.uint8)
    regressions = Regressions(allowed, table.blocks.probit, maximise=True)
    views = np.asarray(regressions.coefficients), np.asarray(regressions.variances)
    estimate, unused = table.first_parameters(), Stream(np.random.SeedSequence(0))
    before, last_step, distances = np.zeros(1), np.inf, []
    for _ in range(cap):
        covariance = expect(rows, missing, estimate.precision())
        gram = settled + rows.T @ rows
        gram[p:, p:] += covariance
        regressions.draw(gram, n, unused)
        estimate = Parameters(views[0].copy(), views[1].copy(), {})
        # Steps shrink geometrically, so their ratio tells how much of the way is left.
        step = np.abs(gram - before).max() / np.sqrt(n)
        distances.append(step / (1 - min(step / last_step, 0.999)) if len(rows) else 0.0)
        before, last_step = gram, max(step, 1e-300)
        tick(1)
        if distances[-1] < _TOLERANCE:
            break
    return estimate, np.array(distances) / _TOLERANCE
