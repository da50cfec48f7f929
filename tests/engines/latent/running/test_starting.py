"""R-hat can show a slow chain only if the starts are overdispersed (Gelman and Rubin 1992)."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from checks import impute_quietly, with_holes
from scipy import stats

import gerbil
from gerbil._ext.stream import Stream
from gerbil.engines.gibbs import choosing
from gerbil.engines.latent.data.start import gram_of
from gerbil.engines.latent.posterior import posterior_of
from gerbil.engines.latent.running import rounds
from gerbil.engines.latent.running.chain import Chain
from gerbil.engines.latent.running.pilot import run_pilot
from gerbil.engines.latent.running.starting import first_state
from gerbil.plan import plan_of

STARTS = 60


@pytest.fixture
def table(rng):
    x, e, f = rng.standard_normal((3, 600))
    return with_holes({"x": x, "y": 0.7 * x + e, "z": 0.5 * x + f}, rng, 0.4)


def test_starts_vary_more_than_the_posterior_does(table):
    plan, seed = plan_of(table, gerbil.Spec()), np.random.SeedSequence(1)
    posterior = posterior_of(choosing.outline(plan, False), plan, seed)
    run_pilot(posterior, seed, False)
    chains = [Chain(posterior, first_state(posterior, own)) for own in seed.spawn(STARTS)]

    def moments():
        """Of each column's imputed cells, as [moment, column, chain]."""
        cells = np.array([chain.draw().levels[0].cells for chain in chains])
        columns = np.split(cells, posterior.tables[0].reported[1][1:-1], axis=1)
        return np.array([[moment(own, axis=1) for own in columns] for moment in (np.mean, np.var)])

    first = moments()
    for chain in chains:
        chain.run(50)
    ratios = first.var(axis=2) / moments().var(axis=2)
    assert ratios.min() > stats.f.isf(0.001, STARTS - 1, STARTS - 1)


def with_parameters_stuck(posterior, state):
    """At their estimates from the starting cells."""
    table, kernel = posterior.tables[0], state.kernels[0]
    fixed = replace(table, start=replace(table.start, gram=gram_of(kernel.z))).first_parameters()
    kernel.coefficients, kernel.variances = fixed.coefficients, fixed.variances
    return Chain(replace(posterior, tables=[replace(table, fixed=fixed, start=None)]), state)


def at_the_pilots_end(posterior, seed):
    state = copy.deepcopy(posterior.start)
    state.kernels[0].random = Stream(seed).state
    return state


def test_rhat_exposes_chains_that_cannot_move_only_if_they_start_apart(table, monkeypatch):
    def converged():
        method = gerbil.Gibbs(burn_in=200, chains=4, mend=False)
        return impute_quietly(table, m=4, method=method).convergence()["converged"]

    assert converged().all()
    monkeypatch.setattr(rounds, "Chain", with_parameters_stuck)
    assert not converged()[["y", "z"]].any()
    monkeypatch.setattr(rounds, "first_state", at_the_pilots_end)
    assert converged().all()
