"""A labelled column as numbers: `codes(x)` in formulas, means and correlations."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed, warn
from gerbil.inference.formula.design import is_labelled
from gerbil.plan.labels.codebook import Codebook, is_non_answer

_CALL = re.compile(r"codes\((.+)\)")


@dataclass
class Codes:
    book: Codebook
    orders: Mapping[Hashable, Sequence[Any]]
    types: Mapping[Hashable, str] = field(default_factory=dict)  # of numbers that are only codes

    @property
    def unordered(self) -> list[Hashable]:
        return [name for name, kind in self.types.items() if kind == "categorical"]

    def __call__(self, column: pd.Series) -> pd.Series:
        """The file's codes; or, for ordered labels that came without any, their places from 1."""
        if not isinstance(column, pd.Series) or not is_labelled(column):
            return column
        name, (places, labels) = column.name, pd.factorize(column)
        if odd := [label for label in labels if is_non_answer(label)]:
            raise GerbilError(
                f"Column {name!r} holds {listed(odd)}, which is no point on its scale. Impute "
                "those cells by listing it in missing_codes, or leave their rows out with subset=."
            )
        codes = self.book.codes(name)
        if any(isinstance(codes.get(label, ""), str) for label in labels):
            if name not in self.orders:
                raise GerbilError(
                    f"The labels of {name!r} have no numeric codes and no order. Give their order "
                    "with gerbil.Ordinal([...])."
                )
            points = (label for label in self.orders[name] if not is_non_answer(label))
            codes = {label: place for place, label in enumerate(points, 1)}
        numbers = np.array([*(codes[label] for label in labels), np.nan], float)
        return pd.Series(numbers[places], column.index, name=name)

    def check(self, frame: pd.DataFrame, names: Iterable[Hashable]) -> None:
        """Warn where a number that means "don't know" is about to count as an amount."""
        for name in names:
            odd = self.book.non_answers.get(name)
            if odd and not is_labelled(frame[name]) and frame[name].isin(odd).any():
                warn(
                    f"In {name!r} the code {listed(odd)} is no answer, and this analysis takes it "
                    "as a number. List it in missing_codes, or leave its rows out with subset=."
                )


def source_of(name: Any, columns: pd.Index) -> Hashable | None:
    """The column x, if the name is "codes(x)" and is not itself a column."""
    call = _CALL.fullmatch(name) if isinstance(name, str) and name not in columns else None
    return call[1].strip(" `'\"") if call else None
