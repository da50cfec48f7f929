"""A short run of one chain on a fixed stream, which gives the chains their start.

In a sparse model it also estimates what would otherwise mix slowly. Under a Cauchy prior, collinear
or nearly separating slopes must leave zero together, and chains stay for long on one side. So each
slope gets a normal prior of the size that the pilot found. The margins of tightly linked columns
move only together, and hardly change an imputation, so they stay where the pilot left them.
"""

from dataclasses import replace

import numpy as np

from gerbil.engines.latent.posterior import Posterior
from gerbil.engines.latent.running.chain import Chain
from gerbil.engines.latent.running.starting import first_state

ITERATIONS = 40  # a multiple of RESTARTS_EVERY, and the least burn-in that a run ever has
_AVERAGED = 16  # of the last of them
_TIGHT = 0.35  # a column's sd given all the others


def run_pilot(posterior: Posterior, seed: np.random.SeedSequence) -> Chain:
    """This sets the posterior's `start`, and a sparse model's estimates if it has none yet."""
    chain, table = Chain(posterior, first_state(posterior, seed)), posterior.tables[0]
    posterior.drop_start()
    prior, squares = table.equations.prior, np.zeros(table.equations.predictors.shape)
    chain.run(ITERATIONS - _AVERAGED)
    for _ in range(_AVERAGED):
        chain.run(1)
        latest = chain.kernels[0].parameters()
        squares += latest.coefficients**2 / latest.variances[:, None] / _AVERAGED
    chain.adapt()
    posterior.start = chain.state()
    if posterior.model.sparse and prior is not None and prior.cauchy.any():
        ridge = prior.ridge + (prior.cauchy > 0) / (prior.cauchy**2 + squares + 1e-300)
        p, owners = table.structure.p, table.structure.owners
        tight = np.flatnonzero(latest.precision()[:, p:].diagonal() >= _TIGHT**-2)
        # An anchored column has no scale of its own to be tight on.
        fixed = {
            owners[p + j]
            for j in tight
            if j not in table.equations.anchors and not table.blocks.probit[j]
        }
        table.equations = replace(
            table.equations,
            prior=replace(prior, ridge=ridge, cauchy=0 * ridge),
            fixed_knots={k: knots for k, knots in latest.knots.items() if k in fixed},
        )
        posterior.model = replace(
            posterior.model, equations=tuple(t.equations for t in posterior.tables)
        )
    return chain
