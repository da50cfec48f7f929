"""Draws under a series of fixed parameters, each of which starts where the last one ended."""

import numpy as np
import pandas as pd

import gerbil
from gerbil.engines.latent.running.conditional import draws_in_turn, fixed_model
from gerbil.engines.latent.model.structure import Parameters, make_structure
from gerbil.plan import make_plan


def test_each_draw_follows_its_own_parameters_and_forgets_the_last(rng):
    n, slope, variance = 8000, 0.9, 0.19
    table = pd.DataFrame(rng.standard_normal((n, 3)), columns=[*"abc"])
    table.loc[: n // 2 - 1, ["a", "b"]] = np.nan
    table.loc[n - 1, "c"] = np.nan
    spec = gerbil.Spec(order=[*"abc"], transforms=dict.fromkeys("abc", "none"))
    plan = make_plan(table, spec)
    structure, centres = make_structure(plan, "all"), [0.0, 0.3, -0.3]

    def model(centre):
        coefficients = np.array([[centre, 0, 0, 0], [0, slope, 0, 0], [0, 0, 0, 0]], float)
        parameters = Parameters(coefficients, np.array([1, variance, 1]), {})
        return fixed_model(plan, structure, parameters, False)

    draws = [draw.cells[: n // 2] for _, draw in draws_in_turn(map(model, centres), rng)]
    error = 4 / np.sqrt(n // 2)
    assert np.abs(np.mean(draws, axis=1) - centres).max() < error
    assert np.abs(np.var(draws, axis=1) - 1).max() < error * np.sqrt(2)
    assert np.abs(np.corrcoef(draws) - np.eye(3)).max() < error + 0.02
