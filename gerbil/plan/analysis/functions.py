"""The operators and functions of formulas and expressions, in a program's few operations."""

import ast
import math
from collections.abc import Callable

import numpy as np

from gerbil.errors import GerbilError
from gerbil.plan.analysis.builder import Value
from gerbil.plan.analysis.program import Op
from gerbil.spec.formulas import spline_basis

_SPLINE_POINTS = 129  # so many that straight lines between them follow a declared spline


def negation(a: Value) -> Value:
    return a.apply(Op.EQUAL, 0)


def _log(a: Value) -> Value:
    return a.apply(Op.LOG)


def _floor(a: Value) -> Value:
    return a.apply(Op.FLOOR)


def _maximum(a: Value, b: Value) -> Value:
    return a.apply(Op.MAXIMUM, b)


def _minimum(a: Value, b: Value) -> Value:
    return -_maximum(-a, -b)


def _centred(a: Value) -> Value:
    return a - (a.known.mean() if len(a.known) else 0.0)


OPERATORS: dict[type, Callable[[Value, Value], Value]] = {
    ast.Add: Value.__add__,
    ast.Sub: Value.__sub__,
    ast.Mult: Value.__mul__,
    ast.Div: Value.__truediv__,
    ast.Pow: Value.__pow__,
    ast.FloorDiv: lambda a, b: _floor(a / b),
    ast.Mod: lambda a, b: a - b * _floor(a / b),
    ast.Eq: lambda a, b: a.apply(Op.EQUAL, b),
    ast.NotEq: lambda a, b: negation(a.apply(Op.EQUAL, b)),
    ast.Lt: lambda a, b: a.apply(Op.LESS, b),
    ast.Gt: lambda a, b: b.apply(Op.LESS, a),
    ast.LtE: lambda a, b: negation(b.apply(Op.LESS, a)),
    ast.GtE: lambda a, b: negation(a.apply(Op.LESS, b)),
    ast.And: lambda a, b: negation(negation(a * b)),
    ast.Or: lambda a, b: negation(negation(a) * negation(b)),
}
FUNCTIONS: dict[str, Callable[..., Value]] = {
    "I": lambda a: a,
    "center": _centred,
    "abs": lambda a: _maximum(a, -a),
    "absolute": lambda a: _maximum(a, -a),
    "arcsinh": lambda a: _log(a + (a * a + 1) ** 0.5),
    "ceil": lambda a: -_floor(-a),
    "clip": lambda a, low, high: _minimum(_maximum(a, low), high),
    "cos": lambda a: (a + math.pi / 2).apply(Op.SINE),
    "exp": lambda a: a.apply(Op.EXP),
    "expm1": lambda a: a.apply(Op.EXP) - 1,
    "floor": _floor,
    "log": _log,
    "log10": lambda a: _log(a) / math.log(10),
    "log1p": lambda a: _log(a + 1),
    "log2": lambda a: _log(a) / math.log(2),
    "max": _maximum,
    "maximum": _maximum,
    "min": _minimum,
    "minimum": _minimum,
    "power": Value.__pow__,
    "round": lambda a: _floor(a + 0.5),
    "sin": lambda a: a.apply(Op.SINE),
    "sqrt": lambda a: a**0.5,
    "square": lambda a: a * a,
    "tanh": lambda a: ((a * 2).apply(Op.EXP) + 1) ** -1 * -2 + 1,
    "where": lambda test, yes, no: yes.apply(Op.KEEP, test).apply(Op.FILL, no),
}


def grid(values: np.ndarray, count: int) -> np.ndarray:
    """All the different values if they are few, and else quantiles and even steps together."""
    if len(points := np.unique(values)) <= count:
        return points
    shares = np.linspace(0, 1, count // 2 + 1)
    return np.union1d(np.quantile(values, shares), points[0] + np.ptp(points) * shares[1:-1])


def spline(call: ast.Call, value: Value) -> list[Value]:
    """Its basis, with its knots placed among the example's values."""
    assert isinstance(call.func, ast.Name)
    points = grid(value.known, _SPLINE_POINTS)
    try:
        args = [ast.literal_eval(node) for node in call.args[1:]]
        options = {str(k.arg): ast.literal_eval(k.value) for k in call.keywords}
        heights = spline_basis(call.func.id, value.known, points, args, options)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise GerbilError(
            f"The Analysis's {ast.unparse(call)} cannot be evaluated: {error}. Check its options."
        ) from None
    return [value.through(points, column) for column in heights.T]
