"""The long table as pyreadstat takes it, for Stata and SPSS."""

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, optional
from gerbil.inference.pooling.rules import RULES
from gerbil.io import hints
from gerbil.io.exports.dialect import FILE_LABEL, Dialect, OutputVariable
from gerbil.io.exports.names import cut, legal_names
from gerbil.io.exports.stack import Stack
from gerbil.io.exports.variables import variable_of
from gerbil.io.layouts import MICE
from gerbil.io.readstat import readstat_errors


def variables_of(stack: Stack, dialect: Dialect) -> dict[str, OutputVariable]:
    """By their names in the file, with the keys first."""
    layout, book = dialect.layout, stack.book
    titles = {layout.number: MICE.number, layout.row: MICE.row, layout.rule: MICE.rule}
    titles[layout.assumption] = MICE.assumption
    variables = {}
    for name, cells in stack.keys(layout).items():
        dtype = float if name in (layout.number, layout.row) else object
        variables[name] = OutputVariable(np.asarray(cells, dtype), title=titles[name])
    names = legal_names(stack, layout, dialect.name_bytes)
    for name, column in zip(names, stack.columns(), strict=True):
        variable = variables[name] = variable_of(stack, column, dialect)
        title = book.column_labels.get(column.name, "" if name == column.name else column.name)
        if column.recorded:
            title = f"{column.name}, with its censored cells as recorded"
        variable.title = dialect.column_label(str(title))
        if column.ordered and variable.labels and not dialect.has_measures:
            variable.hints.append(hints.ORDERED)
        takes_codes = variable.cells.dtype != object and variable.format is None
        if column.name in book.not_applicable and takes_codes:
            _mark_not_applicable(variable, stack, column.name, dialect)
    pairs = [(name, hint) for name, written in variables.items() for hint in written.hints]
    variables[layout.row].labels = hints.as_labels(pairs)
    return variables


def _mark_not_applicable(
    variable: OutputVariable, stack: Stack, name: Hashable, dialect: Dialect
) -> None:
    """Give those cells a missing code with a label, the input's own where that is free."""
    labels, codes = variable.labels, variable.missing
    taken = set(np.unique(variable.cells[~np.isnan(variable.cells)]).tolist())
    for code, rows in stack.book.not_applicable[name].items():
        text = stack.book.value_labels.get(name, {}).get(code, "Not applicable")
        text = cut(text, dialect.label_bytes)
        if labels.get(code) == text and code not in taken:
            del labels[code]
        if len(codes) < dialect.most_missing_codes:
            codes.append(dialect.missing_code(code, taken | labels.keys()))
        else:
            stack.note(name, f"the not-applicable codes after the first {len(codes)} are merged.")
        labels.setdefault(marker := codes[-1], text)
        variable.cells = variable.cells.astype(object if isinstance(marker, str) else float)
        variable.cells.reshape(-1, stack.n)[:, rows] = marker


def write_variables(
    function: str, stack: Stack, variables: dict[str, OutputVariable], path: Path, **options: Any
) -> None:
    try:
        getattr(optional("pyreadstat", "io"), function)(
            pd.DataFrame({name: _series(variable) for name, variable in variables.items()}),
            str(path),
            file_label=FILE_LABEL.format(m=stack.m, rule=RULES[stack.rule].title),
            column_labels=stated(variables, "title"),
            variable_value_labels=stated(variables, "labels"),
            variable_format=stated(variables, "format"),
            **options,
        )
    except readstat_errors() as error:
        raise GerbilError(
            f"A {path.suffix} file cannot hold this table: {error}. Export CSV or Parquet."
        ) from None


def stated(variables: dict[str, OutputVariable], attribute: str) -> dict[str, Any]:
    """One attribute, of the variables that have it."""
    values = {name: getattr(variable, attribute) for name, variable in variables.items()}
    return {name: value for name, value in values.items() if value}


def _series(variable: OutputVariable) -> pd.Series:
    cells = pd.Series(variable.cells, dtype=variable.cells.dtype)
    if variable.missing and cells.dtype == object:
        # pyreadstat takes a column whose first hundred values are tags for text, unless it is this.
        return cells.astype(pd.CategoricalDtype(cells.dropna().unique(), ordered=True))
    return cells
