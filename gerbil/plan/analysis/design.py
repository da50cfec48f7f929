"""The terms and the outcome of a declared analysis.

The imputation model must hold the analysis, and may hold more. So it has every lower-order term,
and each incomplete predictor's line and curves, whether or not the formula does.
"""

import ast
import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gerbil.errors import GerbilError, listed
from gerbil.plan.analysis.builder import Builder, Value
from gerbil.plan.analysis.compiling import Compiler
from gerbil.plan.analysis.functions import grid
from gerbil.plan.analysis.modifiers import modified_terms
from gerbil.plan.analysis.outcomes import Response, response
from gerbil.plan.analysis.program import Op, Program
from gerbil.plan.clusters.grouping import names_of
from gerbil.plan.columns.terms import make_basis
from gerbil.plan.model import Plan, Role, Variable
from gerbil.plan.thresholds import REGRESSION_ROWS, stride
from gerbil.spec.analysis import Analysis, named
from gerbil.spec.safe_formula import SafeFormula, names_in

# What a term is for. Saved files hold these values, so they cannot change with the names.
LINE, NONLINEAR = "line", "bent"  # in the formula
SPARE_LINE, CURVE = "spare", "curve"  # of an incomplete predictor, beyond the formula
RANDOM = "random"  # times a random coefficient
OUTCOME_TERM = "echo"  # the outcome, as a predictor of the auxiliary columns
MODIFIED = "tilt"  # times an effect modifier: see modifiers.py
_CURVE_POINTS = 33  # of a tabulated curve, which are plenty for a spline of five knots
_MOST_TERMS = 400  # since a cell's terms are computed again for each value that is proposed
_ROWS_FOR_CURVES = 200  # with fewer, curves that nobody declared would mostly add noise
_ROWS_A_MODIFIED, _MOST_MODIFIED = 50, 16  # these bound the noise and the time that modifiers add
Terms = list[tuple[str, Value]]


@dataclass
class Design:
    analysis: Analysis
    program: Program  # its outputs are the terms, and then the outcome
    kinds: list[str]  # of the terms
    family: str  # of the outcome's own likelihood; empty where it has latent equations
    outcome_columns: list[int]  # the modelled variables that the outcome is made from
    predictors: list[int]  # and those that the terms are
    transform: str  # that turns a linear model's outcome column into its outcome, if any does
    random_depths: list[int]  # of each random coefficient

    def places(self, *kinds: str) -> list[int]:
        return [k for k, kind in enumerate(self.kinds) if kind in kinds]


def with_random_coefficients(plan: Plan, depths: list[int]) -> Plan:
    """Each is a further variable of the clusters, and starts as noise."""
    added, rng = [], np.random.default_rng(0)
    for index, depth in enumerate(depths, len(plan.variables)):
        clusters = plan.clusters[depth - 1]
        start = rng.standard_normal(len(clusters))
        name, blank = f"(random {index})", np.zeros(0, np.intp)
        variable = Variable(name, index, None, start[clusters.codes], blank)
        settings = {"kind": "continuous", "transform": "none", "support": np.sort(start)}
        added.append(variable.changed(role=Role.PREDICTOR, depth=depth, dependent=True, **settings))
    return dataclasses.replace(plan, variables=(*plan.variables, *added))


def design_of(plan: Plan, analysis: Analysis) -> Design:
    rows = np.arange(0, plan.n, stride(plan.n, REGRESSION_ROWS))
    builder = Builder(functools.partial(_example, plan, rows), len(rows))
    compiler, formula = Compiler(plan, builder), SafeFormula(analysis.formula)
    slopes = SafeFormula(analysis.re_formula or "1").terms
    stated = [*_products(compiler, [*formula.terms, *slopes]), *_offsets(compiler, analysis)]
    read = {index for term in stated for index in term.reads}
    predictors = [v for v in plan.variables if v.modelled and v.index in read]
    assert formula.outcome is not None
    outcome = response(compiler, analysis, formula.outcome, predictors)
    terms = _fixed_terms(compiler, stated, predictors, outcome, rows)
    multipliers = [builder.constant(1.0)] * bool(outcome.family and plan.clusters)
    depths = [1] * len(multipliers)
    for value in _products(compiler, slopes, lower_orders=False):
        multipliers.append(value.standardised())
        depths.append(names_of(plan)[::-1].index(named(analysis, "groups")[-1]) + 1)
    for index, value in enumerate(multipliers, len(plan.variables)):
        terms.append((RANDOM, value * builder.input(index)))
    terms += [(OUTCOME_TERM, value.standardised()) for value in outcome.as_predictors]
    program = builder.program([*(value for _, value in terms), outcome.value])
    kinds, family = [kind for kind, _ in terms], outcome.family
    columns = [v.index for v in outcome.outcome_columns], [v.index for v in predictors]
    design = Design(analysis, program, kinds, family, *columns, outcome.transform, depths)
    _check_defined(plan, design, outcome)
    return design


def _example(plan: Plan, rows: np.ndarray, index: int) -> np.ndarray:
    """With any observed value in each blank that the model fills, and with every level."""
    rng = np.random.default_rng(index)
    if index >= len(plan.variables):
        return rng.standard_normal(len(rows))
    variable = plan.variables[index]
    if not variable.modelled:
        constant = variable.role == Role.CONSTANT
        return np.full(len(rows), variable.high) if constant else variable.values[rows]
    values, known = variable.recorded[rows], variable.recorded[~np.isnan(variable.recorded)]
    if variable.discrete and len(rows) < plan.n:
        values[: len(variable.support)] = variable.support
    return np.where(np.isnan(values), rng.choice(known, len(rows)), values)


def _products(
    compiler: Compiler, terms: list[list[ast.expr]], lower_orders: bool = True
) -> Iterator[Value]:
    """From the lowest order up. The clusters have their effects in place of dummies."""
    groups = set(map(str, names_of(compiler.plan)))
    factors, products = dict[str, list[Value]](), dict[frozenset[str], None]()
    for term in terms:
        nodes = {ast.dump(node): node for node in term if not names_in(node) & groups}
        for key in nodes.keys() - factors.keys():
            factors[key] = [value.standardised() for value in compiler.factor(nodes[key])]
        for size in range(1 if lower_orders else max(len(nodes), 1), len(nodes) + 1):
            products |= dict.fromkeys(map(frozenset, itertools.combinations(nodes, size)))
    if sum(np.prod([len(factors[k]) for k in keys]) for keys in products) > _MOST_TERMS:
        raise GerbilError(
            f"The Analysis has over {_MOST_TERMS} columns in its design. Declare its products and "
            "curves, and leave out the plain terms of complete columns, which predict anyway."
        )
    for keys in sorted(products, key=len):
        for values in itertools.product(*(factors[key] for key in sorted(keys))):
            yield functools.reduce(operator.mul, values)


def _offsets(compiler: Compiler, analysis: Analysis) -> Iterator[Value]:
    """As terms with free slopes."""
    yield from (compiler.number(ast.Name(str(name))) for name in named(analysis, "offset"))
    for name in named(analysis, "exposure"):
        yield compiler.number(ast.Name(str(name))).apply(Op.LOG)


def _fixed_terms(
    compiler: Compiler,
    stated: list[Value],
    predictors: list[Variable],
    outcome: Response,
    rows: np.ndarray,
) -> Terms:
    """Without those that others span. A complete column's line is in the model already."""
    given = [value for v in predictors if v.complete for value in _lines(compiler, v)]
    lines = [value for v in predictors if not v.complete for value in _lines(compiler, v)]
    curves = [value for v in predictors if not v.complete for value in _curves(compiler, v)]
    straight, span = _Span([*given, *lines]), _Span(given)
    terms = [(NONLINEAR if straight.lacks(value) else LINE, value) for value in stated]
    terms += [*((SPARE_LINE, value) for value in lines), *((CURVE, value) for value in curves)]
    most_missing = sorted(predictors, key=lambda v: -v.missing_share)
    outcomes = outcome.outcome_columns
    modified = (t for v in most_missing for t in modified_terms(v, stated, given, outcomes, rows))
    room = min(len(rows) // _ROWS_A_MODIFIED, _MOST_MODIFIED)
    terms += [(MODIFIED, value) for value in itertools.islice(modified, room)]
    return [(kind, value.standardised()) for kind, value in terms if span.add(value)]


def _lines(compiler: Compiler, variable: Variable) -> list[Value]:
    code = compiler.builder.input(variable.index)
    if variable.kind == "categorical":
        return [code.apply(Op.EQUAL, level) for level in variable.support[1:]]
    return [code]


def _curves(compiler: Compiler, variable: Variable) -> list[Value]:
    known = variable.observed[~np.isnan(variable.observed)]
    if variable.kind in ("binary", "categorical") or len(known) < _ROWS_FOR_CURVES:
        return []
    points, code = grid(known, _CURVE_POINTS), compiler.builder.input(variable.index)
    return [code.through(points, row) for row in make_basis(variable).terms(variable, points).T]


class _Span:
    """Of a constant and some values, in the example's rows."""

    def __init__(self, values: list[Value]) -> None:
        self._axes: list[np.ndarray] = []
        for value in values:
            self.add(value)

    def _rest(self, value: Value) -> np.ndarray | None:
        finite = np.isfinite(value.example)
        if not finite.any() or not np.ptp(value.known):
            return None
        rest = np.where(finite, value.example - value.known.mean(), 0)
        rest /= np.linalg.norm(rest)
        for axis in self._axes:
            rest -= (axis @ rest) * axis
        return rest / size if (size := np.linalg.norm(rest)) > 1e-3 else None

    def lacks(self, value: Value) -> bool:
        return self._rest(value) is not None

    def add(self, value: Value) -> bool:
        """Whether it was new."""
        if (rest := self._rest(value)) is not None:
            self._axes.append(rest)
        return rest is not None


def _check_defined(plan: Plan, design: Design, outcome: Response) -> None:
    program = design.program.only([*design.places(LINE, NONLINEAR), len(design.kinds)])
    table = {v.index: v.observed for v in plan.variables}
    for values, reads in zip(program.evaluate(table), program.reads, strict=True):
        members = [v for v in plan.at(sorted(reads)) if v.modelled] or plan.at(sorted(reads))
        blank = np.any([np.isnan(v.observed) for v in (*members, *outcome.outcome_columns)], axis=0)
        if (wrong := ~np.isfinite(values) & ~blank).any():
            first = plan.frame.index[wrong][:1].tolist()[0]
            raise GerbilError(
                f"The Analysis's term in {listed(v.name for v in members)} is infinite or "
                f"undefined in {wrong.sum():,} rows, from index {first!r}, as the log of zero is. "
                "Change the term, or drop those rows."
            )
