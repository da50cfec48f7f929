"""One design for every data set: levels, knots and centres are learned once."""

import ast
import contextlib
import functools
import inspect
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed, suggestion
from gerbil.spec import formulas


def caller_namespace() -> dict[str, Any]:
    """The names that a formula may use besides columns, as in statsmodels."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "gerbil":
        frame = frame.f_back
    return {"np": np} | ({} if frame is None else {**frame.f_globals, **frame.f_locals})


@dataclass
class Factor:
    """A piece of a term, such as ``np.log(x)``."""

    tree: ast.expr
    columns: list[Hashable]

    @property
    def is_column(self) -> bool:
        quoted = isinstance(self.tree, ast.Call) and getattr(self.tree.func, "id", "") == "Q"
        return bool(self.columns) and (quoted or isinstance(self.tree, ast.Name))

    @property
    def is_levels(self) -> bool:
        """Whether it is ``C(x, ...)``, of one column as it stands."""
        match self.tree:
            case ast.Call(func=ast.Name(id="C"), args=[first, *_]) if len(self.columns) == 1:
                return Factor(first, self.columns).is_column
        return False


class Formula:
    """A parsed formula, and the columns that it reads."""

    def __init__(
        self,
        text: str,
        columns: pd.Index,
        namespace: Mapping[str, Any],
        unordered: Collection[Hashable] = (),
    ) -> None:
        """An `unordered` column's numbers are levels, if it stands alone in a term."""
        if not isinstance(text, str):
            raise GerbilError(f"The formula must be a string such as 'y ~ x', not {text!r}.")
        self.text, self._namespace = text, dict(namespace)
        self._by_text = {str(name): name for name in columns}
        try:
            self._left, self._right = formulas.parse(text)
            self.outcome = [f for t in self._left for f in self._factors(t)]
            self.terms = {formulas.term_name(t): self._factors(t) for t in self._right}
        except (SyntaxError, ValueError) as error:
            if isinstance(error, GerbilError):
                raise
            mixed = " Random effects are a term such as + (1 + t | id)." * ("|" in text)
            raise GerbilError(
                f"The formula {text!r} cannot be read: {error}. Write it like 'y ~ x + C(g)', "
                f"with Q('name') around names that hold spaces or dots.{mixed}"
            ) from None
        self.factors = [*self.outcome, *(f for term in self.terms.values() for f in term)]
        self.columns = list(dict.fromkeys(c for factor in self.factors for c in factor.columns))
        amounts = {c for factor in self.factors if not factor.is_levels for c in factor.columns}
        self.plain_columns = [factor.columns[0] for factor in self.factors if factor.is_column]
        self._only_levels = (set(self.columns) - amounts) | (
            set(self.plain_columns) & set(unordered)
        )

    def higher_terms(self, term: str) -> list[str]:
        """The interactions that contain a term."""
        factors = {formulas.term_name(own): set(own) for own in self._right}
        return [name for name, own in factors.items() if own > factors[term]]

    def _factors(self, term: formulas.Term) -> list[Factor]:
        factors = []
        for code in term:
            tree, names = ast.parse(code, mode="eval").body, []
            called = {id(n.func) for n in ast.walk(tree) if isinstance(n, ast.Call)}
            nodes = (n for n in ast.walk(tree) if isinstance(n, ast.Name))
            bound = {n.id for n in nodes if isinstance(n.ctx, ast.Store)}
            for node in ast.walk(tree):
                match node:
                    case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
                        names.append(self._column(str(name)))
                    case ast.Name(id=name) if id(node) not in called and name not in bound:
                        outside = name in self._namespace or formulas.is_builtin(name)
                        if name in self._by_text or not (
                            outside or name in ("float", "int", "str")
                        ):
                            names.append(self._column(name))
            factors.append(Factor(tree, list(dict.fromkeys(names))))
        return factors

    def _column(self, name: str) -> Hashable:
        if name not in self._by_text:
            raise GerbilError(
                f"The formula {self.text!r} names {name!r}, which is not a column. "
                f"{suggestion(name, self._by_text)} A name with spaces or dots needs Q('name')."
            )
        return self._by_text[name]

    def learn(
        self,
        frames: Sequence[pd.DataFrame],
        orders: Mapping[Hashable, Sequence[Any]],
        wrapper: str | None = None,
    ) -> "ModelDesign":
        """From the rows that will be fitted. The outcome goes through the function `wrapper`."""
        levels = {}
        for name in self.columns:
            kind = frames[0][name].dtype.kind
            if is_labelled(frames[0][name]):
                found = levels_of([frame[name] for frame in frames], orders.get(name))
            elif name in self._only_levels and kind in "iuf":  # or else every row is looked at
                found = levels_of([frame[name] for frame in frames])
            else:
                continue
            levels[name] = pd.CategoricalDtype(found)
        left = self._left
        if wrapper and len(left) == 1:
            left = [(f"{wrapper}({left[0][0]})",)]

        @functools.cache  # those past the first are read only for knots, centres and the like
        def data(k: int) -> dict[Any, Any]:
            return _plain(frames[k], self.columns, levels)

        with _explained(self.text):
            codings = formulas.learn_codings(
                [left, self._right], lambda: map(data, range(len(frames))), self._namespace
            )
        return ModelDesign(self, levels, *codings)


@dataclass
class ModelDesign:
    formula: Formula
    levels: dict[Hashable, pd.CategoricalDtype]
    left: formulas.Coding
    right: formulas.Coding

    def matrices(self, frame: pd.DataFrame, outcome: bool = True) -> list[np.ndarray]:
        """The outcome's matrix, if it is wanted, and the terms'."""
        sides = [self.left, self.right] if outcome else [self.right]
        columns = self.formula.columns if outcome else self.predictors
        data = _plain(frame, columns, self.levels)
        with _explained(self.formula.text):
            built = [side.matrix(data, len(frame)) for side in sides]
        for side, matrix in zip(sides, built, strict=True):
            if len(matrix) != len(frame):
                raise GerbilError(
                    f"The formula {self.formula.text!r} gives {len(matrix):,} rows for "
                    f"{len(frame):,}. It must use the table's columns."
                )
            if not np.isfinite(matrix).all():
                bad = np.array(side.names)[~np.isfinite(matrix).all(axis=0)]
                raise GerbilError(
                    f"The term {listed(bad)} is infinite or undefined in some rows, as the log of "
                    "zero is. Change the term, or set bounds in the Spec."
                )
        return built

    def summing_to_zero(self, frame: pd.DataFrame) -> np.ndarray:
        """The terms' matrix, with contrasts that sum to zero over each factor's levels."""
        with _explained(self.formula.text):
            return self.right.matrix(_plain(frame, self.predictors, self.levels), len(frame), True)

    @property
    def predictors(self) -> list[Hashable]:
        return list({c: 0 for term in self.formula.terms.values() for f in term for c in f.columns})

    @property
    def outcome_levels(self) -> list[Any] | None:
        return self.left.levels


def is_labelled(column: pd.Series) -> bool:
    numbers = ("integer", "floating", "mixed-integer-float", "decimal")
    return column.dtype.kind not in "iufbmM" and pd.api.types.infer_dtype(column) not in numbers


def levels_of(columns: Sequence[pd.Series], order: Sequence[Any] | None = None) -> list[Any]:
    """The labels that occur: in the given order, or the dtype's, or else sorted."""
    seen = set().union(*(column.unique().tolist() for column in columns))
    seen = {level for level in seen if pd.isna(level) is not True}
    declared = getattr(columns[0].dtype, "categories", None) if order is None else order
    if declared is not None:
        return [level for level in declared if level in seen]
    try:
        return sorted(seen)
    except TypeError:
        return sorted(seen, key=str)


def _plain(
    frame: pd.DataFrame, columns: Sequence[Hashable], levels: Mapping[Hashable, pd.CategoricalDtype]
) -> dict[Any, Any]:
    """Columns in the few dtypes that formulas read well, by name and by the name's text."""
    data: dict[Any, Any] = {}
    for name in columns:
        column = frame[name]
        if name in levels:
            categories = levels[name].categories
            found, labels = column.array.factorize()
            places = {level: place for place, level in enumerate(categories.tolist())}
            codes = np.array([*(places.get(label, -1) for label in labels.tolist()), -1])[found]
            if (codes < 0).any():
                raise GerbilError(
                    f"Column {name!r} holds the level {listed(column[codes < 0].unique())}, which "
                    f"the fitted rows did not. Its levels are {listed(categories)}."
                )
            values = pd.Categorical.from_codes(codes, dtype=levels[name], validate=False)
        elif column.dtype.kind == "b":
            values = column.to_numpy(bool)
        elif column.dtype.kind in "iu":
            values = column.to_numpy(np.int64)  # so that x ** 2 cannot wrap around
        else:
            values = column.array if column.dtype.kind in "mM" else column.to_numpy(float)
        data[name] = data[str(name)] = pd.Series(values, name=name, copy=True)
    return data


@contextlib.contextmanager
def _explained(text: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (formulas.FormulaError, NotImplementedError, TypeError) as error:
        remedy = "Check its functions, and its columns' types"
        if "cut(" in text:
            remedy = "For groups from cut or qcut, write C(pd.qcut(x, 4, labels=False))"
        raise GerbilError(f"The formula {text!r} cannot be evaluated: {error}. {remedy}.") from None
