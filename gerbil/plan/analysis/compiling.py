"""From a formula's factors to values of the modelled columns.

A derived column, a copy or an output is not modelled, so it is computed from those that are.
"""

import ast
import functools
import itertools

import numpy as np

from gerbil.errors import GerbilError
from gerbil.plan.analysis.builder import Builder, Value
from gerbil.plan.analysis.functions import FUNCTIONS, OPERATORS, grid, negation, spline
from gerbil.plan.analysis.program import Op
from gerbil.plan.codecs import Labels, Numbers
from gerbil.plan.columns.copies import converted
from gerbil.plan.constraints.measure import as_equation
from gerbil.plan.model import Constraint, Plan, Role, Variable
from gerbil.spec.expression import Expression
from gerbil.spec.safe_formula import SPLINES, names_in

_MOST_LEVELS = 100  # of a factor: more dummies would do better as clusters
_MOST_POINTS = 1000  # of a tabulated function, which is straight between them


class Compiler:
    def __init__(self, plan: Plan, builder: Builder) -> None:
        self.plan, self.builder = plan, builder
        self._assumed: dict[int, Value] = {}  # outputs, while their rules are being solved
        self._codes: dict[int, Value] = {}

    def factor(self, node: ast.expr) -> list[Value]:
        """Its columns of the design, but for a first level's."""
        match node:
            case ast.Call(func=ast.Name(id=name), args=[first, *_]) if name in SPLINES:
                return spline(node, self.number(first))
            case ast.Call(func=ast.Name(id="C"), args=[first, *_]):
                return self._dummies(self.levels(first), first)
            case ast.Name(id=name) if self._is_labelled(self.plan.named(name)):
                return self._dummies(self.levels(node), node)
        return [self.number(node)]

    def levels(self, node: ast.expr) -> Value:
        """Numbers that tell its levels apart, in their order."""
        match node:
            case ast.Call(func=ast.Name(id="C" | "codes"), args=[first, *_]):
                return self.levels(first)
            case ast.Name(id=name):
                return self.code(self.plan.named(name))
        return self.number(node)

    def _is_labelled(self, variable: Variable) -> bool:
        numeric = self.plan.frame.dtypes.iloc[variable.index].kind in "iufb"
        return isinstance(variable.codec, Labels) and not numeric

    def _dummies(self, value: Value, node: ast.expr) -> list[Value]:
        levels, counts = np.unique(value.known, return_counts=True)
        if len(levels) > _MOST_LEVELS:
            raise GerbilError(
                f"In the Analysis, {ast.unparse(node)} has over {_MOST_LEVELS} levels. If they "
                "group the rows, name the column in Spec's clusters."
            )
        return [value.apply(Op.EQUAL, level) for level in levels[np.argsort(-counts)[1:]]]

    def number(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value=int(number) | float(number)):
                return self.builder.constant(float(number))
            case ast.Name(id=name) if isinstance(self.plan.named(name).codec, Numbers):
                return self.code(self.plan.named(name))
            case ast.Call(func=ast.Name(id="codes"), args=[ast.Name(id=name)]):
                return self._scale_codes(self.plan.named(name))
            case ast.Name() | ast.Call(func=ast.Name(id="place")):
                return self._tabulated(node)
            case ast.Compare() if self._is_of_labels(node):
                return self._tabulated(node)
            case ast.Compare(ops=[ast.In() | ast.NotIn() as op], comparators=[items]):
                equal = (ast.Compare(node.left, [ast.Eq()], [item]) for item in items.elts)  # type: ignore[attr-defined]
                found = self.number(ast.BoolOp(ast.Or(), list(equal)))
                return found if isinstance(op, ast.In) else negation(found)
            case ast.Compare(left=left, ops=ops, comparators=rights):
                sides = itertools.pairwise(map(self.number, [left, *rights]))
                links = (OPERATORS[type(op)](*pair) for op, pair in zip(ops, sides, strict=True))
                return functools.reduce(OPERATORS[ast.And], links)
            case ast.BoolOp(op=op, values=values):
                return functools.reduce(OPERATORS[type(op)], map(self.number, values))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return negation(self.number(operand))
            case ast.UnaryOp(op=op, operand=operand):
                return -self.number(operand) if isinstance(op, ast.USub) else self.number(operand)
            case ast.BinOp(left=left, op=op, right=right):
                return OPERATORS[type(op)](self.number(left), self.number(right))
            case ast.Call(func=ast.Name(id="standardize" | "scale"), args=[first, *_]):
                return self.number(first).standardised()
            case ast.Call(func=ast.Name(id=name), args=args) if name in FUNCTIONS:
                return FUNCTIONS[name](*map(self.number, args))
        raise GerbilError(
            f"In the Analysis, {ast.unparse(node)} is not one number in each row. Make it a factor "
            "of its own, as in x:C(g)."
        )

    def _is_of_labels(self, node: ast.Compare) -> bool:
        columns = [self.plan.named(name) for name in names_in(node)]
        return len(columns) == 1 and not isinstance(columns[0].codec, Numbers)

    def _points(self, variable: Variable) -> np.ndarray:
        if isinstance(variable.codec, Labels):
            return np.arange(len(variable.codec.labels), dtype=float)
        return grid(variable.recorded[~np.isnan(variable.recorded)], _MOST_POINTS)

    def _tabulated(self, node: ast.expr) -> Value:
        """A function of one column of labels or dates, as the expression language reads it."""
        (variable,) = map(self.plan.named, names_in(node))
        points, expression = self._points(variable), Expression("0", "the Analysis").part(node)
        expression.text = ast.unparse(node)
        heights = self.plan.evaluate(expression, {variable.index: points})
        return self.code(variable).through(points, heights)

    def _scale_codes(self, variable: Variable) -> Value:
        if not isinstance(variable.codec, Labels) or not self._is_labelled(variable):
            return self.number(ast.Name(str(variable.name)))
        codes, points = self.plan.codebook.codes(variable.name), self._points(variable)
        numbers = [codes.get(label, "") for label in variable.codec.labels]
        lacks_codes = any(isinstance(code, str) for code in numbers)
        heights = points + 1 if lacks_codes else np.array(numbers, float)
        return self.code(variable).through(points, heights)

    def code(self, variable: Variable) -> Value:
        """As the plan holds it."""
        if variable.index in self._assumed:
            return self._assumed[variable.index]
        if variable.index not in self._codes:
            recorded = self.builder.input(variable.index)
            following = variable.role in (Role.DERIVED, Role.COPY)
            computed = self._computed(variable) if following else None
            value = recorded if computed is None else recorded.apply(Op.FILL, computed)
            self._codes[variable.index] = value
        return self._codes[variable.index]

    def _computed(self, variable: Variable) -> Value | None:
        if variable.formula:
            return self.number(variable.formula.with_own_names())
        for pair in (pair for pair in self.plan.copies if pair.copy == variable.index):
            points = self._points(source := self.plan.variables[pair.source])
            return self.code(source).through(points, converted(self.plan, pair, points))
        rules = (rule for rule in self.plan.constraints if variable.index in rule.outputs)
        return next((self._solved(variable, rule) for rule in rules), None)

    def _assuming(self, variable: Variable, code: float, node: ast.expr) -> Value:
        self._assumed[variable.index] = self.builder.constant(code)
        value = self.number(node)
        del self._assumed[variable.index]
        return value

    def _solved(self, variable: Variable, rule: Constraint) -> Value:
        """The one level that obeys the rule, or the root of an equation that is linear in it."""
        tree = rule.expression.with_own_names()
        if as_equation(self.plan, rule) is None or isinstance(variable.codec, Labels):
            parts = (self._assuming(variable, k, tree) * k for k in variable.support)
            return functools.reduce(Value.__add__, parts)
        match tree:
            case ast.Compare(
                left=ast.Call(func=ast.Name(id="abs"), args=[gap]), ops=[ast.LtE() | ast.Lt()]
            ):
                pass
            case _:
                gap = ast.BinOp(tree.left, ast.Sub(), tree.comparators[0])  # type: ignore[attr-defined]
        low, high = variable.support[[0, -1]]
        first, middle, last = (self._assuming(variable, k, gap) for k in np.linspace(low, high, 3))
        if not np.allclose(((first + last - middle * 2) / (last - first)).known, 0, atol=1e-6):
            raise GerbilError(
                f"Column {variable.name!r} is in the Analysis, and would be solved from the rule "
                f"{rule.text}, which is not linear in it. Write the rule with it alone on one side."
            )
        return first / (first - last) * (high - low) + low
