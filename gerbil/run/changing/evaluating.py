"""`assign` and `query`: new columns, and fewer rows."""

import ast
import functools
import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError
from gerbil.inference.formula.codes import Codes
from gerbil.plan.codecs import codec_for
from gerbil.plan.frames import known_columns
from gerbil.run.changing.collecting import Collector
from gerbil.run.changing.describing import with_computed
from gerbil.run.changing.tables import Tables, attempt
from gerbil.run.lineage import MERGED
from gerbil.run.selection import Selection, shared
from gerbil.spec.expression import Expression, Operand

_CODES = re.compile(r"\bcodes\(\s*(?:`([^`]*)`|(\w+))\s*\)")


def _plain(text: str) -> str:
    """The column's name, from that of its codes."""
    return text[len("codes(") : -1] if text.startswith("codes(") else text


class Recipe:
    """A function of a data set, a text, or a value that is the same in all."""

    def __init__(
        self, value: Any, owner: str, columns: list[Hashable], namespace: Mapping[str, Any]
    ) -> None:
        """A text that is no expression of ours is left to pandas, with the `namespace` for @."""
        self._value, self._namespace, self._expression = value, namespace, None
        self._by_text = {str(name): name for name in columns}
        self.columns = columns if callable(value) or isinstance(value, str) else []
        if isinstance(value, str):
            try:
                self._expression = Expression(_CODES.sub(r"`codes(\1\2)`", value), owner)
            except GerbilError:
                if "@" not in value and "." not in value:
                    raise
                return
            texts = [_plain(text) for text in self._expression.names]
            known_columns(texts, [*self._by_text], f"The expression {value!r}")
            self.columns = [self._by_text[text] for text in texts]

    @property
    def reads(self) -> list[Hashable]:
        """The columns that it is known to use."""
        return self.columns if self._expression else []

    def __call__(self, frame: pd.DataFrame, codes: Codes) -> Any:
        if self._expression is None:
            if isinstance(self._value, str):
                return frame.eval(self._value, local_dict=self._namespace, engine="python")
            return self._value(frame) if callable(self._value) else self._value
        tree = self._expression.tree

        def column_of(text: str) -> pd.Series:
            column = frame[self._by_text[_plain(text)]]
            return column if text == _plain(text) else codes(column).rename(text)

        if isinstance(tree, ast.Name):
            return column_of(self._expression.names[0])
        if isinstance(tree, ast.Constant) and isinstance(tree.value, str):
            return tree.value

        def lookup(text: str) -> Operand:
            column = column_of(text)
            if (codec := codec_for(column, codes.orders.get(column.name))) is None:
                raise GerbilError(f"The cells of {text!r} are not single values.")
            return codec.operand(codec.encode(column))

        values = np.broadcast_to(self._expression.evaluate(lookup), len(frame)).copy()
        if not isinstance(tree, ast.Compare | ast.BoolOp) and not isinstance(
            getattr(tree, "op", None), ast.Not
        ):
            return values
        blank = np.isnan(values)
        return pd.arrays.BooleanArray(values == 1, blank) if blank.any() else values == 1


def _frame(tables: Tables, k: int, recipes: list[Recipe]) -> pd.DataFrame:
    wanted = {name for recipe in recipes for name in recipe.columns}
    return tables.cells.frame(k, [j for j, name in enumerate(tables.names) if name in wanted])


def assigned(tables: Tables, values: Mapping[str, Any], namespace: Mapping[str, Any]) -> Tables:
    names, recipes = list(tables.names), {}
    for name, value in values.items():
        recipes[name] = Recipe(value, name, names, namespace)
        names = list(dict.fromkeys([*names, name]))
    collectors = {name: Collector(name) for name in recipes}
    for k in range(tables.cells.m):
        frame, orders = _frame(tables, k, [*recipes.values()]), dict(tables.lineage.orders)
        for name, recipe in recipes.items():
            step = functools.partial(
                _assign, frame, name, recipe, Codes(tables.cells.codebook, orders)
            )
            collectors[name].add(tables.cells.positions(k), attempt(step, f"Column {name!r}", k))
            orders.pop(name, None)
    n, kept = len(tables.cells.original), {name: name for name in names if name not in recipes}
    columns = {
        name: tables.column(name) if name in kept else collectors[name].column(n) for name in names
    }
    new = with_computed(tables.with_columns(columns, kept), tables, [*recipes])
    added, before = dict(new.lineage.added), dict(tables.lineage.added)
    for name, recipe in recipes.items():
        if any(before.get(source) == MERGED for source in recipe.reads):
            added[name] = before[name] = MERGED
    read = {k: [c for c in own.reads if c != k] for k, own in recipes.items() if own.reads}
    return Tables(new.cells, replace(new.lineage, added=added, inputs=new.lineage.inputs | read))


def _assign(frame: pd.DataFrame, name: str, recipe: Recipe, codes: Codes) -> pd.Series:
    if (value := recipe(frame, codes)) is None and recipe.columns:
        raise GerbilError("its function returned nothing")
    frame[name] = value
    return frame[name]


def queried(tables: Tables, condition: Any, namespace: Mapping[str, Any]) -> Tables:
    """A row for which the condition is unknown is left out."""
    if not isinstance(condition, str) and not callable(condition):
        raise GerbilError(
            "query needs a condition such as 'age >= 18', or a function of a DataFrame."
        )
    recipe, cells, selections = (
        Recipe(condition, "query", [*tables.names], namespace),
        tables.cells,
        [],
    )
    for k in range(cells.m):
        step = functools.partial(
            _chosen,
            _frame(tables, k, [recipe]),
            recipe,
            Codes(cells.codebook, tables.lineage.orders),
        )
        if not (chosen := attempt(step, "The condition", k)).any():
            raise GerbilError(f"No row of imputation {k + 1} meets the condition. Widen it.")
        index = cells.selections and cells.selections[k].index
        selections.append(
            Selection.of(cells.positions(k)[chosen], None if index is None else index[chosen])
        )
    return Tables(replace(cells, selections=shared(selections)), tables.lineage)


def _chosen(frame: pd.DataFrame, recipe: Recipe, codes: Codes) -> np.ndarray:
    index, value = frame.index, recipe(frame, codes)
    if isinstance(value, pd.Series) and not value.index.equals(index):
        value = value.loc[index]
    mask = pd.Series(getattr(value, "array", value))
    if len(mask) != len(index) or not (mask.dtype.kind == "b" or mask.dropna().isin([0, 1]).all()):
        raise GerbilError("it must give True or False for each row")
    return mask.astype("boolean").to_numpy(bool, na_value=False)
