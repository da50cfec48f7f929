"""Which rows of a data set an analysis uses."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError
from gerbil.inference.survey.design import SurveyDesign
from gerbil.plan.codecs import codec_for
from gerbil.plan.frames import known_columns
from gerbil.spec.expression import Expression, Operand

ROW = "__gerbil_row__"  # a column of each row's place in the original table
PRESENT = "__gerbil_present__"  # False in a row that a filter took out, and a design still counts
PerRow = Callable[[Any, pd.DataFrame, str], np.ndarray]


def design_columns(design: Any, columns: pd.Index) -> list[Hashable]:
    if design is not None and not isinstance(design, SurveyDesign):
        raise GerbilError(f"design must be a gerbil.SurveyDesign, not {design!r}.")
    return known_columns(design.columns if design else [], columns, "The design")


def per_row(values: Any, original: pd.DataFrame, what: str) -> np.ndarray:
    """An array with one entry for each row of the original. A Series is matched by its index."""
    if isinstance(values, pd.Series) and not values.index.equals(original.index):
        if not (values.index.is_unique and original.index.isin(values.index).all()):
            raise GerbilError(f"{what} must have the table's index.")
        values = values.loc[original.index]
    array = np.array(values)
    if array.shape[:1] != (len(original),):
        raise GerbilError(f"{what} must be a column's name, or have one value for each row.")
    return array


def present(frame: pd.DataFrame) -> np.ndarray:
    return frame[PRESENT].to_numpy(copy=True) if PRESENT in frame else np.ones(len(frame), bool)


class Subset:
    """A condition, a function of the data set, a boolean mask, or None for every row."""

    def __init__(self, subset: Any, original: pd.DataFrame, per_row: PerRow = per_row) -> None:
        self._by_text = {str(name): name for name in original.columns}
        self.columns: list[Hashable] = []
        self._test = subset
        if isinstance(subset, str):
            self._test = Expression(subset, "subset")
            names = known_columns(self._test.names, pd.Index(list(self._by_text)), "The subset")
            self.columns = [self._by_text[str(name)] for name in names]
        elif callable(subset):
            self.columns = list(original.columns)
        elif subset is not None:
            self._test = per_row(subset, original, "subset")

    def rows(self, frame: pd.DataFrame, needed: Sequence[Hashable]) -> np.ndarray:
        """The mask of the rows that are in the subset and have all the needed cells."""
        chosen = present(frame)
        if isinstance(self._test, Expression):
            passed = self._test.evaluate(lambda name: self._operand(frame, name))
            chosen &= np.nan_to_num(passed) != 0
        elif self._test is not None:
            own = frame if chosen.all() else frame[chosen]
            own, rows = own.drop(columns=[ROW, PRESENT], errors="ignore"), own[ROW]
            mask = pd.Series(
                np.asarray(self._test(own) if callable(self._test) else self._test[rows])
            )
            if len(mask) != len(own) or not mask.dropna().isin([True, False]).all():
                raise GerbilError("subset must give True or False for each row.")
            chosen[chosen] = mask.notna().to_numpy() & mask.where(mask.notna(), False).to_numpy(
                bool
            )
        for name in needed:
            chosen &= ~np.asarray(frame[name].array.isna())
        return chosen

    def _operand(self, frame: pd.DataFrame, name: str) -> Operand:
        column = frame[self._by_text[name]]
        if (codec := codec_for(column)) is None:
            raise GerbilError(f"The subset names {name!r}, whose cells are not single values.")
        return codec.operand(codec.encode(column))
