"""One analysis's formulas, as values of the modelled columns."""

import ast
import functools
import itertools
import operator
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from gerbil.errors import GerbilError
from gerbil.plan.analysis.builder import Value
from gerbil.plan.analysis.compiling import Compiler
from gerbil.plan.analysis.outcomes import Law, laws_of
from gerbil.plan.analysis.program import Op
from gerbil.plan.model import Variable
from gerbil.plan.trial.visits import Visits
from gerbil.spec.analysis import Analysis, named
from gerbil.spec.declarations import groupings_of
from gerbil.spec.safe_formula import SafeFormula, names_in

_MOST_TERMS = 400  # since a cell's terms are computed again for each value that is proposed


@dataclass
class Compiled:
    """The analyses of one outcome."""

    analyses: list[Analysis]
    law: Law
    terms: list[Value]  # with every lower-order one
    predictors: list[Variable]
    slopes: list[tuple[Value, int]]  # the terms with random slopes, and their clusters' depths


def compiled(compiler: Compiler, analysis: Analysis, visits: Visits | None) -> list[Compiled]:
    """One for each of its laws."""
    plan, formula = compiler.plan, SafeFormula(analysis.formula)
    assert formula.outcome is not None
    of_visits = visits is not None and visits.are_read_by(names_in(formula.outcome))
    # Clusters have their effects, and a trial's visits their equations, in place of dummies.
    apart = {*map(str, groupings_of(plan.spec)), *(visits.time_names if visits else ())}
    random = SafeFormula(analysis.re_formula or "1").terms
    terms = [*_products(compiler, [*formula.terms, *random], apart), *_offsets(compiler, analysis)]
    if visits:
        terms = _of_baseline(terms, visits, of_visits)
    read = {index for term in terms for index in term.reads}
    predictors = [v for v in plan.variables if v.modelled and v.index in read]
    if visits and of_visits:
        laws = [Law(compiler.builder.constant(np.nan), list(plan.at(visits.columns)))]
    else:
        laws = laws_of(compiler, analysis, formula.outcome, predictors)
    depths = {plan.variables[c.column].name: depth for depth, c in enumerate(plan.clusters, 1)}
    # A trial's subjects are no clusters: the visits' covariance holds any slopes of theirs.
    depth = depths.get(named(analysis, "groups")[-1]) if analysis.re_formula else None
    sloped = _products(compiler, random, apart, lower_orders=False)
    slopes = [(value.standardised(), depth) for value in sloped] if depth else []
    return [Compiled([analysis], law, [*terms], [*predictors], [*slopes]) for law in laws]


def _products(
    compiler: Compiler,
    terms: list[list[ast.expr]],
    apart: Collection[str],
    lower_orders: bool = True,
) -> Iterator[Value]:
    """From the lowest order up, without the factors of the columns that are modelled `apart`."""
    factors, products = dict[str, list[Value]](), dict[frozenset[str], None]()
    for term in terms:
        nodes = {ast.dump(node): node for node in term if not _is_apart(node, apart)}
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


def _is_apart(factor: ast.expr, apart: Collection[str]) -> bool:
    names = names_in(factor)
    if names.isdisjoint(apart) or names.issubset(apart):
        return not names.isdisjoint(apart)
    raise GerbilError(
        f"In the Analysis, {ast.unparse(factor)} mixes clusters or visits with another column. "
        "Write it as a product of two factors, as in x:visit."
    )


def _offsets(compiler: Compiler, analysis: Analysis) -> Iterator[Value]:
    """As terms with free slopes."""
    yield from (compiler.number(ast.Name(str(name))) for name in named(analysis, "offset"))
    for name in named(analysis, "exposure"):
        yield compiler.number(ast.Name(str(name))).apply(Op.LOG)


def _of_baseline(terms: list[Value], visits: Visits, of_visits: bool) -> list[Value]:
    """Without the visits' own lines, which every later visit's equation has."""
    kept = [term for term in terms if term.reads.isdisjoint(visits.later)]
    for term in (term for term in terms if term not in kept):
        index = min(term.reads.intersection(visits.later))
        is_line = of_visits and term.reads == {index} and index in visits.columns
        if not (is_line and abs(_correlation(term, term.builder.input(index))) > 1 - 1e-6):
            raise GerbilError(
                f"The Analysis has a term in {visits.plan.variables[index].name!r}, which comes "
                "after the Trial's baseline. The strategies are defined only where visits predict "
                "later ones in a straight line, so leave that term out of the Analysis."
            )
    return kept


def _correlation(a: Value, b: Value) -> float:
    finite = np.isfinite(a.example)
    return float(np.corrcoef(a.example[finite], b.example[finite])[0, 1])
