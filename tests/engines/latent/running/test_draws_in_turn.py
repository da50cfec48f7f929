"""Draws under a series of fixed parameters, each of which starts where the last one ended."""

import numpy as np
import pandas as pd

import gerbil
from gerbil.engines.latent.interface import ParameterDraw
from gerbil.engines.latent.model.description import Model
from gerbil.engines.latent.model.structure import Parameters, make_structure
from gerbil.engines.latent.posterior import conditional_of
from gerbil.engines.latent.running.conditional import imputations_in_turn
from gerbil.plan import plan_of


def test_each_draw_follows_its_own_parameters_and_forgets_the_last(rng):
    n, slope, variance = 8000, 0.9, 0.19
    table = pd.DataFrame(rng.standard_normal((n, 3)), columns=[*"abc"])
    table.loc[: n // 2 - 1, ["a", "b"]] = np.nan
    table.loc[n - 1, "c"] = np.nan
    spec = gerbil.Spec(order=[*"abc"], transforms=dict.fromkeys("abc", "none"))
    plan = plan_of(table, spec)
    structure, centres = make_structure(plan, "all"), [0.0, 0.3, -0.3]

    def conditional(centre):
        coefficients = np.array([[centre, 0, 0, 0], [0, slope, 0, 0], [0, 0, 0, 0]], float)
        parameters = Parameters(coefficients, np.array([1, variance, 1]), {})
        return conditional_of(
            Model({0: structure}), plan, plan, ParameterDraw([parameters]), rng, False
        )

    a, imputations = plan["a"].index, imputations_in_turn(map(conditional, centres), rng)
    encoding = structure.encodings[a]
    draws = [(each.values[a] - encoding.centre) / encoding.scale for each in imputations]
    error = 4 / np.sqrt(n // 2)
    assert np.abs(np.mean(draws, axis=1) - centres).max() < error
    assert np.abs(np.var(draws, axis=1) - 1).max() < error * np.sqrt(2)
    assert np.abs(np.corrcoef(draws) - np.eye(3)).max() < error + 0.02
