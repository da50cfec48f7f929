import gc
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import gerbil
import gerbil.api.impute  # now, or it would import for good whatever a test has patched

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def pytest_configure(config):
    """With a process on each core, BLAS threads would only wait for each other."""
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which start later


def pytest_collection_finish():
    """Searching the imported libraries for garbage took a tenth of the time."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def rng():
    return np.random.default_rng(20261220)


@pytest.fixture
def no_mixing_check(monkeypatch):
    """For tables that are known to pass it. Its chains are longer than a short test's own."""
    monkeypatch.setattr("gerbil.engines.gibbs.choosing.slow_variables", lambda *_: set())


@pytest.fixture(scope="session")
def people():
    """A small table with one incomplete column of each common type."""
    rng, n = np.random.default_rng(1), 400
    x = rng.standard_normal(n)

    def linked():
        return 0.6 * x + 0.8 * rng.standard_normal(n)

    levels = ["low", "middle", "high"]
    table = pd.DataFrame(
        {
            "y": linked(),
            "smoker": np.where(linked() > 0.3, "yes", "no"),
            "education": pd.Categorical.from_codes(
                np.digitize(linked(), [-0.5, 0.6]), levels, True
            ),
            "region": rng.choice(["north", "south", "east"], n),
            "visits": rng.poisson(np.exp(0.8 + 0.6 * linked())),
        }
    )
    return table.mask(rng.random(table.shape) < 0.2).assign(x=x)


@pytest.fixture(scope="session")
def imputed(people):
    return gerbil.impute(people, m=5, rng=1)
