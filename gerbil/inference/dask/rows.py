"""What these analyses need of the imputations, and how they choose rows."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from gerbil.compute.partitions import Partitions, joined
from gerbil.errors import GerbilError
from gerbil.inference.survey.design import SurveyDesign
from gerbil.inference.survey.selection import ROW, design_columns
from gerbil.plan.rows.rare_rows import each_level
from gerbil.plan.thresholds import REGRESSION_ROWS
from gerbil.spec import Spec

Chooser = Callable[[pd.DataFrame], np.ndarray]


class DaskDataSets(Protocol):
    partitions: Partitions
    m: int
    example: pd.DataFrame  # a few rows, with the imputations' columns and dtypes

    def tasks(self, function: Callable[..., Any], shared: Any, k: int, *each: Any) -> list[Any]:
        """Lazily, `function(shared, frame, *args)` for each partition of imputation k."""


def check_choices(imputed: DaskDataSets, subset: Any, design: SurveyDesign | None) -> None:
    if not (subset is None or isinstance(subset, str)):
        raise GerbilError('On a Dask frame, subset must be a condition, such as "age >= 18".')
    if set(design_columns(design, imputed.example.columns)) - {design and design.weights} or (
        design and design.fpc is not None
    ):
        raise GerbilError(
            "On a Dask frame a SurveyDesign takes weights alone. For strata, clusters or "
            "replicates, compute the columns that you need from each imp[k], and use gerbil.pool."
        )


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(**{ROW: np.arange(len(frame))})


def example_of(imputed: DaskDataSets, choose: Chooser, columns: Sequence[Hashable]) -> pd.DataFrame:
    """Some of the first imputation's chosen rows, which hold every level that any of them has."""
    partitions = imputed.partitions
    share = REGRESSION_ROWS / partitions.n
    shared = partitions.share((list(dict.fromkeys(columns)), choose, share))
    even, rare = [], imputed.example.iloc[:0][list(dict.fromkeys(columns))]
    for regular, unusual in partitions.in_turn(imputed.tasks(_examples, shared, 0)):
        even.append(regular)
        rare = joined([rare, unusual])
        rare = rare[each_level(rare, Spec())]
    both = joined([*even, rare])
    both = both[(np.arange(len(both)) < len(both) - len(rare)) | each_level(both, Spec())]
    if both.empty:
        raise GerbilError("No row is in the subset and has every column. Check the skip logic too.")
    return numbered(both.reset_index(drop=True))


def _examples(
    shared: tuple[list[Hashable], Chooser, float], frame: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    columns, choose, share = shared
    rows = frame.loc[choose(frame), columns]
    step = max(int(len(rows) / (share * len(frame) + 1)), 1)
    return rows.iloc[::step], rows[each_level(rows, Spec())]
