"""The terms and the outcomes of the declared analyses.

The imputation model must hold each analysis, and may hold more. So it has every lower-order term,
and each incomplete predictor's line and curves, whether or not a formula does.
"""

import dataclasses
import functools
import itertools
from dataclasses import dataclass

import numpy as np

from gerbil.errors import GerbilError, listed
from gerbil.plan.analysis.builder import Builder, Value
from gerbil.plan.analysis.compiling import Compiler
from gerbil.plan.analysis.formulas import Compiled, compiled
from gerbil.plan.analysis.functions import grid
from gerbil.plan.analysis.modifiers import modified_terms
from gerbil.plan.analysis.ordering import in_order
from gerbil.plan.analysis.program import Op, Program
from gerbil.plan.columns.terms import make_basis
from gerbil.plan.model import Plan, Role, Variable
from gerbil.plan.thresholds import REGRESSION_ROWS, stride
from gerbil.plan.trial.visits import Visits
from gerbil.spec.analysis import Analysis

# What a term is for. Saved files hold these values, so they cannot change with the names.
LINE, NONLINEAR = "line", "bent"  # in the formula
SPARE_LINE, CURVE = "spare", "curve"  # of an incomplete predictor, beyond the formula
RANDOM = "random"  # times a random coefficient
OUTCOME_TERM = "echo"  # the outcome, as a predictor of the auxiliary columns
MODIFIED = "tilt"  # times an effect modifier: see modifiers.py
_CURVE_POINTS = 33  # of a tabulated curve, which are plenty for a spline of five knots
_ROWS_FOR_CURVES = 200  # with fewer, curves that nobody declared would mostly add noise
_ROWS_A_MODIFIED, _MOST_MODIFIED = 50, 16  # these bound the noise and the time that modifiers add
Terms = list[tuple[str, Value]]


@dataclass
class Response:
    """One outcome, and the analyses of it."""

    analyses: list[Analysis]  # the first gives its law
    columns: list[int]  # the modelled variables that it is made from
    family: str  # of its own likelihood; empty where it has latent equations
    transform: str  # that turns a linear model's outcome column into its outcome, if any does
    random_terms: list[int]  # places among the design's terms
    outcome_terms: list[int]  # likewise


@dataclass
class Design:
    program: Program  # its outputs are the terms, and then each response's outcome
    kinds: list[str]  # of the terms
    responses: list[Response]  # each is modelled given those before it
    predictors: list[int]  # the modelled variables that the terms are made from
    random_depths: list[int]  # of each random coefficient

    @property
    def analyses(self) -> list[Analysis]:
        every = [analysis for response in self.responses for analysis in response.analyses]
        return [analysis for k, analysis in enumerate(every) if analysis not in every[:k]]

    @property
    def outcome_columns(self) -> list[int]:
        return list(dict.fromkeys(k for response in self.responses for k in response.columns))

    @property
    def with_likelihoods(self) -> list[Response]:
        """Those that have a `family`."""
        return [response for response in self.responses if response.family]

    def response_of(self, index: int) -> Response | None:
        return next((response for response in self.responses if index in response.columns), None)

    def output_of(self, response: Response) -> int:
        return len(self.kinds) + self.responses.index(response)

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


def design_of(plan: Plan, analyses: list[Analysis], visits: Visits | None = None) -> Design:
    """In a trial, `plan` is that of its `visits`."""
    rows = np.arange(0, plan.n, stride(plan.n, REGRESSION_ROWS))
    builder = Builder(functools.partial(_example, plan, rows), len(rows))
    compiler = Compiler(plan, builder)
    outcomes = in_order([c for analysis in analyses for c in compiled(compiler, analysis, visits)])
    predictors = [v for v in plan.variables if any(v in each.predictors for each in outcomes)]
    terms = _fixed_terms(compiler, outcomes, predictors, rows, straight_only=visits is not None)
    depths, responses = list[int](), []
    for each in outcomes:
        law, first = each.law, len(terms)
        for value, depth in [*_random_intercepts(builder, plan, each), *each.slopes]:
            terms.append((RANDOM, value * builder.input(len(plan.variables) + len(depths))))
            depths.append(depth)
        random = list(range(first, len(terms)))
        terms += [(OUTCOME_TERM, value.standardised()) for value in law.as_predictors]
        own, columns = list(range(first + len(random), len(terms))), [v.index for v in law.columns]
        responses.append(Response(each.analyses, columns, law.family, law.transform, random, own))
    program = builder.program([*(value for _, value in terms), *(c.law.value for c in outcomes)])
    kinds = [kind for kind, _ in terms]
    design = Design(program, kinds, responses, [v.index for v in predictors], depths)
    _check_defined(plan, design)
    return design


def _random_intercepts(builder: Builder, plan: Plan, outcome: Compiled) -> list[tuple[Value, int]]:
    """A latent outcome has its effects already. An inner cluster's has one for the outer."""
    depths = (depth for depth, c in enumerate(plan.clusters, 1) if depth == 1 or c.crossed)
    return [(builder.constant(1.0), depth) for depth in depths if outcome.law.family]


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


def _fixed_terms(
    compiler: Compiler,
    outcomes: list[Compiled],
    predictors: list[Variable],
    rows: np.ndarray,
    straight_only: bool,
) -> Terms:
    """Without those that others span. A covariate's line is in the model already."""
    columns = [v for each in outcomes for v in each.law.columns]
    stated = [value for each in outcomes for value in each.terms]
    covariates = [v for v in predictors if v.complete and v not in columns]
    others = [v for v in predictors if v not in covariates]
    given = [value for v in covariates for value in _lines(compiler, v)]
    lines = [value for v in others for value in _lines(compiler, v)]
    straight, span = _Span([*given, *lines]), _Span(given)
    terms = [(NONLINEAR if straight.lacks(value) else LINE, value) for value in stated]
    terms += [(SPARE_LINE, value) for value in lines]
    if not straight_only:
        terms += [(CURVE, value) for v in others for value in _curves(compiler, v)]
        most_missing = sorted(predictors, key=lambda v: -v.missing_share)
        modified = (
            t for v in most_missing for t in modified_terms(v, stated, given, columns, rows)
        )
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


def _check_defined(plan: Plan, design: Design) -> None:
    outcomes = [design.output_of(response) for response in design.responses]
    program = design.program.only([*design.places(LINE, NONLINEAR), *outcomes])
    table = {v.index: v.observed for v in plan.variables}
    unanalysed = [
        np.any([np.isnan(v.observed) for v in plan.at(response.columns)], axis=0)
        for response in design.responses
    ]
    for values, reads in zip(program.evaluate(table), program.reads, strict=True):
        members = [v for v in plan.at(sorted(reads)) if v.modelled] or plan.at(sorted(reads))
        blank = np.any([np.all(unanalysed, 0), *(np.isnan(v.observed) for v in members)], axis=0)
        if members and (wrong := ~np.isfinite(values) & ~blank).any():
            first = plan.frame.index[wrong][:1].tolist()[0]
            raise GerbilError(
                f"The Analysis's term in {listed(v.name for v in members)} is infinite or "
                f"undefined in {wrong.sum():,} rows, from index {first!r}, as the log of zero is. "
                "Change the term, or drop those rows."
            )
