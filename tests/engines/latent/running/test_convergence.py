import numpy as np
import pandas as pd
import pytest
from checks import with_holes
from scipy import signal

import gerbil
from gerbil.engines.latent.running import schedule
from gerbil.engines.latent.running.convergence import diagnose


@pytest.fixture
def slow(rng):
    """Few rows hold both columns, so their link mixes slowly."""
    a, e = rng.standard_normal((2, 1500))
    rows = np.arange(1500)
    data = pd.DataFrame({"a": a, "b": 0.9 * a + 0.44 * e})
    return data.mask(np.c_[rows >= 800, rows < 700])


def test_effective_size_of_a_known_autoregression(rng):
    traces = signal.lfilter([1], [1, -0.8], rng.standard_normal((4, 2000, 50)), axis=1)
    found = diagnose(traces, 1.05)
    assert found.ess.mean() == pytest.approx(8000 * 0.2 / 1.8, rel=0.06)
    assert not found.failing(100).any()


def test_many_statistics_pass_together_and_a_slow_one_among_them_does_not(rng):
    def mixing_at(rate, count):
        return signal.lfilter([1], [1, -rate], rng.standard_normal((2, 700, count)), axis=1)[
            :, -300:
        ]

    traces = np.concatenate([mixing_at(0.99, 20), mixing_at(0.5, 1000)], axis=2)
    found = diagnose(traces, np.inf)  # the true sizes are 3 and 200
    assert found.failing(40)[:20].all()
    assert not found.failing(40)[20:].any()
    assert (diagnose(traces[..., :6], np.inf).ess_allowance == 1).all()


def test_rhat_sees_a_stray_chain_and_a_shared_trend(rng):
    traces = rng.standard_normal((4, 200, 500))
    traces[0, :, 0] += 1.5
    traces[:, :, 1] += np.linspace(0, 3, 200)
    assert np.flatnonzero(diagnose(traces, 1.05).failing(0)).tolist() == [0, 1]


def test_default_run_converges_and_spaces_its_draws(slow):
    imputations = gerbil.impute(slow, m=60, method=gerbil.Gibbs(chains=1), rng=1)
    assert imputations.convergence()["converged"].all()
    links = np.array([frame["a"].corr(frame["b"]) for frame in imputations])
    assert np.corrcoef(links[1:], links[:-1])[0, 1] < 3 / np.sqrt(60)


def test_long_run_of_a_large_table_thins_its_draws_and_keeps_them_apart(slow, monkeypatch):
    held, thin = [], schedule.worth_holding
    monkeypatch.setattr(schedule, "_LARGE", 0)
    monkeypatch.setattr(schedule, "LEAST_ESS", 10**6)
    monkeypatch.setattr(schedule, "worth_holding", lambda *a: held.append(thin(*a)) or held[-1])
    with pytest.warns(gerbil.ConvergenceWarning):
        imputations = gerbil.impute(slow, m=20, rng=1)
    facts = imputations._record.log.facts
    assert len({frame["a"].sum() for frame in imputations}) == 20
    assert len(held) > 5 and max(map(len, held)) <= 15
    assert facts["burn_in"] > facts["iterations"] / 4
    assert facts["spacing"] > 0.6 * (0.75 * facts["iterations"] / 9)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (gerbil.Gibbs(max_iterations=40), "'b'.* cap of 40 iterations"),
        (gerbil.Gibbs(burn_in=20), "not converged. Raise burn_in"),
        (gerbil.Gibbs(burn_in=3, chains=20), "too short to show"),
        (gerbil.ML(max_iterations=3), "EM had not converged"),
        (gerbil.HotDeck(max_sweeps=1), "had not settled"),
    ],
)
def test_too_short_a_run_warns_and_heads_the_concerns(slow, method, message):
    with pytest.warns(gerbil.ConvergenceWarning, match=message):
        imputations = gerbil.impute(slow, method=method, rng=1)
    assert not imputations.convergence()["converged"].all()
    assert "not converged" in imputations.concerns()["finding"].iloc[0]


def test_sampler_as_printed_runs_independent_chains(rng):
    x = rng.standard_normal(2000)
    data = with_holes({"x": x, "y": 0.8 * x + 0.6 * rng.standard_normal(2000)}, rng)
    imputations = gerbil.impute(data, m=6, method=gerbil.Gibbs(as_printed=True), rng=1)
    assert imputations._record.log.traces[1].shape == (6, 60)
    assert imputations[0]["y"].isin(data["y"]).all()
    result = imputations.fit("y ~ x")
    assert abs(result.params["x"] - 0.8) < 3 * result.bse["x"]
