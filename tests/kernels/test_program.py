"""Compiled formulas, against patsy and against the program's NumPy twin."""

import numpy as np
import pandas as pd
import patsy
import pytest

from gerbil import Analysis, Spec
from gerbil._ext.program import Interpreter
from gerbil.plan import make_plan
from gerbil.plan.analysis.design import design_of
from gerbil.plan.completion import filled_table

TERMS = [
    "x * g",
    "I(x ** 3) + I(w / x) + np.log(x + w)",
    "np.sqrt(x):np.log1p(w) + np.exp(-x) + np.tanh(w) + np.arcsinh(x * w)",
    "I(center(x) ** 2):standardize(w) + np.abs(x - w) + np.maximum(x, w) + np.clip(w, 1, 2)",
    "np.where(x > 1, np.log(x - 1), w) + I((x < w) & (g != 'b')) + I(~(x >= 2) | (w <= 1))",
    "C(k):x + np.floor(3 * x) + I(x % 0.5) + np.cos(w) + np.power(x, w)",
    "bs(x, df=5) + cr(w, df=4):g",
    "Q('odd name'):x + I(2 ** x)",
]


@pytest.fixture(scope="module")
def whole():
    rng, n = np.random.default_rng(0), 400
    table = pd.DataFrame(
        np.exp(0.4 * rng.standard_normal((n, 4))), columns=["y", "x", "w", "odd name"]
    )
    return table.assign(g=rng.choice(list("abc"), n), k=rng.integers(3, size=n) * 1.0)


def compiled(whole, terms):
    """With the hidden cells put back, in the table that it returns."""
    hidden = whole.mask(
        (np.arange(len(whole))[:, None] % 9 == np.arange(6)) & (whole.columns != "y")
    )
    analysis = Analysis(f"y ~ {terms}")
    plan = make_plan(hidden, Spec(analysis=analysis))
    draws = {v.index: v.codec.encode(whole[v.name])[v.targets] for v in plan.imputed}
    return design_of(plan, [analysis]).program, filled_table(plan, draws)


@pytest.mark.parametrize("terms", TERMS)
def test_terms_span_the_formula(whole, terms):
    program, table = compiled(whole, terms)
    own = np.c_[np.ones(len(whole)), program.evaluate(table)[:-1].T]
    with np.errstate(invalid="ignore"):
        wanted = np.asarray(patsy.dmatrix(terms, whole))[:, 1:]
    rest = wanted - own @ np.linalg.lstsq(own, wanted, rcond=None)[0]
    # A spline's knots are placed without the hidden cells.
    assert (rest.std(axis=0) < (0.1 if "bs(" in terms else 1e-6) * wanted.std(axis=0)).all()


@pytest.mark.parametrize("terms", TERMS)
def test_kernel_agrees_with_numpy_on_blanks_and_undefined_values(whole, terms):
    program, table = compiled(whole, terms)
    table[1] = np.r_[np.nan, -1, 0, 50, table[1][4:]]
    values = np.array([table[index] for index in program.inputs])
    found = Interpreter(program, values, len(whole)).evaluate()
    np.testing.assert_allclose(found, program.evaluate(table), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("damage", [(0, 1, 99), (-1, 1, 10**6), (-1, 0, 99), (-1, 2, -1)])
def test_damaged_program_is_refused(whole, damage):
    program, table = compiled(whole, "x * w")
    program.steps[damage[:2]] = damage[2]
    with pytest.raises(ValueError, match="points outside"):
        Interpreter(program, np.array([table[index] for index in program.inputs]), 10)
