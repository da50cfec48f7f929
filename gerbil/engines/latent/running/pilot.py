"""A short run of one chain on a fixed stream, which gives the chains their start.

It can also estimate what would otherwise mix slowly. Under a Cauchy prior, collinear or nearly
separating slopes must leave zero together, and chains stay for long on one side. So each slope gets
a normal prior of the size that the pilot found. In a sparse model, the margins of tightly linked
columns move only together, and hardly change an imputation, so they stay where the pilot left them.
"""

from dataclasses import replace

import numpy as np

from gerbil.engines.latent.data.prior import bounded_below
from gerbil.engines.latent.data.start import gram_of
from gerbil.engines.latent.interface import Kernel
from gerbil.engines.latent.posterior import Posterior
from gerbil.engines.latent.running.chain import Chain
from gerbil.engines.latent.running.starting import first_state

ITERATIONS = 40  # a multiple of RESTARTS_EVERY, and the least burn-in that a run ever has
_AVERAGED = 16  # of the last of them
_DETERMINED = 0.35  # a column's sd given all the others, over its sd


def is_determined(kernel: Kernel) -> np.ndarray:
    """Whether the other columns all but fix each latent column."""
    p, gram = kernel.table.structure.p, gram_of(kernel.z)
    variances = gram.diagonal() / gram[0, 0] - (gram[0] / gram[0, 0]) ** 2
    return variances[p:] * kernel.parameters().precision()[:, p:].diagonal() >= _DETERMINED**-2


def run_pilot(
    posterior: Posterior, seed: np.random.SeedSequence, estimate: bool, normal: bool = False
) -> Chain:
    """Set the posterior's `start`, and `estimate` its priors. The slopes' may be made `normal`."""
    chain = Chain(posterior, first_state(posterior, seed))
    posterior.drop_start()
    chain.run(ITERATIONS - _AVERAGED)
    variances, squares = [], np.zeros(posterior.tables[0].equations.predictors.shape)
    for _ in range(_AVERAGED):
        chain.run(1)
        latest = [kernel.parameters() for kernel in chain.kernels]
        variances.append([level.variances for level in latest])
        squares += latest[0].coefficients ** 2 / latest[0].variances[:, None] / _AVERAGED
    chain.adapt()
    posterior.start = chain.state()
    if estimate:
        for table, drawn in zip(posterior.tables, zip(*variances, strict=True), strict=True):
            assert table.equations.prior is not None
            prior = bounded_below(table.equations.prior, np.mean(drawn, axis=0))
            table.equations = replace(table.equations, prior=prior)
        if normal:
            _fix_slow_parameters(chain.kernels[0], squares, posterior.model.sparse)
        equations = tuple(table.equations for table in posterior.tables)
        posterior.model = replace(posterior.model, equations=equations)
    return chain


def _fix_slow_parameters(kernel: Kernel, squares: np.ndarray, sparse: bool) -> None:
    table, prior = kernel.table, kernel.table.equations.prior
    assert prior is not None
    ridge = prior.ridge + (prior.cauchy > 0) / (prior.cauchy**2 + squares + 1e-300)
    # An anchored column has no scale of its own. Only the collapsed kernel can fix a margin.
    determined = is_determined(kernel) & (table.blocks.probit == 0)
    determined[list(table.equations.anchors)] = False
    fixed = table.structure.owners[table.structure.p :][determined & sparse]
    knots = {k: own for k, own in kernel.parameters().knots.items() if k in fixed}
    prior = replace(prior, ridge=ridge, cauchy=0 * ridge)
    table.equations = replace(table.equations, prior=prior, fixed_knots=knots)
