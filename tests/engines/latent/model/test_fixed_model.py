"""The data and the spec fix the model. Nothing about a run changes it."""

import functools

import pytest
from checks import assert_same_model, impute_quietly
from same_draws import CASES

import gerbil
from gerbil.engines.gibbs import choosing
from gerbil.engines.latent.running import schedule

NAMES = ["plain", "wide", "clusters", "analysis"]
SHORT = gerbil.Gibbs(burn_in=10, spacing=2)
pytestmark = pytest.mark.filterwarnings("ignore::gerbil.ConvergenceWarning")


def impute(name, **options):
    table, arguments = CASES[name]()
    return impute_quietly(table, **{"method": SHORT, "n_jobs": 1} | arguments | options)


@pytest.fixture(scope="module")
def first():
    return functools.cache(impute)


@pytest.mark.parametrize("name", NAMES)
def test_seed_and_m_and_n_jobs_leave_the_model_alone(first, name):
    for options in ({"rng": 2}, {"rng": 3, "m": 5, "n_jobs": 2}):
        other = impute(name, **options)
        assert_same_model(other, first(name))
        assert not other[0].equals(first(name)[0])


@pytest.mark.parametrize("name", NAMES)
def test_saved_run_holds_the_model_and_extends_under_it(first, name, tmp_path, monkeypatch):
    first(name).save(tmp_path / "run.gerbil")
    # A model that was chosen again would now differ.
    stream = choosing._stream
    monkeypatch.setattr(choosing, "_stream", lambda purpose: stream(purpose + 10))
    opened = gerbil.load(tmp_path / "run.gerbil")
    assert_same_model(opened, first(name))
    assert_same_model(opened.extend(2, rng=5), first(name))


@pytest.mark.parametrize("name", ["plain", "clusters", "analysis"])
def test_switch_of_kernel_keeps_the_model_and_is_stated(first, name, monkeypatch):
    assert "collapsed" not in first(name)._record.account.method
    monkeypatch.setattr(schedule, "PATIENCE", -1)
    switched = impute(name, method=gerbil.Gibbs(chains=2, max_iterations=400))
    assert_same_model(switched, first(name))
    facts, method = switched._record.log.facts, switched._record.account.method
    assert facts["sampler"] == "collapsed" and "collapsed Metropolis-within-Gibbs" in method
    assert f"followed {facts['dense iterations']} slowly mixing Gibbs iterations under" in method
