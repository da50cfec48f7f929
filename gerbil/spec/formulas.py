"""Model formulas: parsing, coding and hypotheses. No other module uses patsy or its objects.

formulaic (1.2.2) cannot keep the released results. It has no ``te``, orders and names columns
differently, and gives ``bs(x, df=4)[1]`` and ``C(g, Diff)[D.b]`` to other columns than patsy does,
so a released program would read the wrong coefficient without an error.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.parse_formula import parse_formula

Term = tuple[str, ...]  # the code of each factor; the intercept has none
Columns = Mapping[Any, Any]
_KEEP_ROWS = patsy.NAAction(NA_types=[])


class FormulaError(ValueError):
    """It gives only the cause. The caller adds the remedy."""


@contextlib.contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except patsy.PatsyError as error:
        raise FormulaError(error.message) from None


@_translated()
def parse(text: str) -> tuple[list[Term], list[Term]]:
    """The terms on the left and on the right. Nothing is evaluated."""
    parsed = patsy.ModelDesc.from_formula(text)
    return [*map(_codes, parsed.lhs_termlist)], [*map(_codes, parsed.rhs_termlist)]


def _codes(term: patsy.Term) -> Term:
    return tuple(factor.code for factor in term.factors)


def term_name(term: Term) -> str:
    return ":".join(term) or "Intercept"


def is_builtin(name: str) -> bool:
    return hasattr(patsy.builtins, name)


def powered_factors(text: str) -> Iterator[str]:
    """Each x that is written ``x ** 2``, which a formula reads as x crossed with itself."""

    def within(node: Any) -> Iterator[str]:
        if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
            yield node.args[0].token.extra
        for part in node.args:
            yield from within(part)

    return within(parse_formula(text))


@_translated()
def linear_constraints(names: list[str], hypotheses: Any) -> tuple[np.ndarray, np.ndarray]:
    """R and q, of R params = q."""
    parsed = patsy.DesignInfo(names).linear_constraint(hypotheses)
    return parsed.coefs, parsed.constants.ravel()


def spline_basis(
    name: str, values: np.ndarray, points: np.ndarray, args: list[Any], options: dict[str, Any]
) -> np.ndarray:
    """At the points, with the knots placed among the values."""
    basis = getattr(patsy.builtins, name).__patsy_stateful_transform__()
    basis.memorize_chunk(values, *args, **options)
    basis.memorize_finish()
    return np.asarray(basis.transform(points, *args, **options))


@dataclass(frozen=True)
class Coding:
    """How one side of a formula becomes a matrix: its levels, contrasts, knots and centres."""

    _info: patsy.DesignInfo

    @property
    def names(self) -> list[str]:
        return self._info.column_names

    @property
    def slices(self) -> Mapping[str, slice]:
        """Each term's columns."""
        return self._info.term_name_slices

    @property
    def has_transforms(self) -> bool:
        """Whether knots, centres or scales were learned from the data."""
        return any(info.state["transforms"] for info in self._info.factor_infos.values())

    @property
    def levels(self) -> list[Any] | None:
        """Of the first factor, if it is categorical."""
        first = next(iter(self._info.factor_infos.values()))
        return list(first.categories) if first.type == "categorical" else None

    def references(self) -> Iterator[tuple[str, int, Any]]:
        """Each level that a contrast leaves out, after its term and its factor's place there."""
        for term, parts in self._info.term_codings.items():
            for k, factor in enumerate(term.factors):
                if parts and (contrast := parts[0].contrast_matrices.get(factor)):
                    for place in np.flatnonzero(~contrast.matrix.any(axis=1)):
                        yield term.name(), k, self._info.factor_infos[factor].categories[place]

    @_translated()
    def matrix(self, data: Columns, n: int, sum_to_zero: bool = False) -> np.ndarray:
        """Unless a factor's value is unusual, this avoids patsy's loops over the rows.

        With `sum_to_zero`, each contrast is less its mean over the levels.
        """

        def contrasts(coding: Any) -> np.ndarray:
            is_reduced = sum_to_zero and coding.matrix.shape[1] < len(coding.matrix)
            return coding.matrix - coding.matrix.mean(axis=0) * is_reduced

        info, values = self._info, {}
        for factor, kind in info.factor_infos.items():
            value = factor.eval(kind.state, data)
            read = _numbers(value, kind) if kind.type == "numerical" else _places(value, kind)
            if read is None or len(read) != n:
                if sum_to_zero:
                    raise FormulaError(f"{factor.code} cannot be recoded. Make it a column")
                return np.asarray(patsy.build_design_matrices([info], data, _KEEP_ROWS)[0])
            values[factor] = read
        matrix, done = np.ones((n, len(self.names)), order="F"), 0
        for part in itertools.chain.from_iterable(info.term_codings.values()):
            blocks = [
                contrasts(part.contrast_matrices[factor]).T.take(values[factor], axis=1)
                if factor in part.contrast_matrices
                else values[factor].T
                for factor in part.factors
            ]
            # In patsy's order, the first factor's columns change fastest.
            for columns in itertools.product(*blocks[::-1]):
                for column in columns[::-1]:
                    matrix[:, done] *= column
                done += 1
        return matrix


@_translated()
def learn_codings(
    sides: Sequence[list[Term]], data: Callable[[], Iterator[Columns]], namespace: Columns
) -> list[Coding]:
    """From all the data sets together. This runs the factors' code."""
    terms = [[patsy.Term([*map(patsy.EvalFactor, term)]) for term in side] for side in sides]
    environment = patsy.EvalEnvironment([namespace])
    return [*map(Coding, patsy.design_matrix_builders(terms, data, environment, _KEEP_ROWS))]


def _numbers(value: Any, info: patsy.FactorInfo) -> np.ndarray | None:
    array = np.asarray(value)
    array = array[:, None] if array.ndim == 1 else array
    return array if array.dtype.kind in "iuf" and array.shape[1:] == (info.num_columns,) else None


def _places(value: Any, info: patsy.FactorInfo) -> np.ndarray | None:
    value = value.data if hasattr(value, "contrast") and not hasattr(value, "dtype") else value
    if not isinstance(value, pd.Series | np.ndarray) or value.ndim != 1:
        return None
    if isinstance(value.dtype, pd.CategoricalDtype):
        codes, labels = value.array.codes, value.dtype.categories  # type: ignore[union-attr]
    else:
        codes, labels = pd.factorize(value)
    known = {level: place for place, level in enumerate(info.categories)}
    places = np.array([*(known.get(label, -1) for label in labels.tolist()), -1])[codes]
    return None if (places < 0).any() else places
