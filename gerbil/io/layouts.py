"""The columns by which each program keys a table of stacked imputations."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import pandas as pd

from gerbil.errors import GerbilError


@dataclass(frozen=True)
class LongLayout:
    number: str  # of the imputation, with 0 for the original
    row: str
    rule: str = ".rule"
    recorded: str = ".recorded.{}"  # a copy of a column, from before imputations replaced cells
    incomplete: str | None = None  # Stata's flag for the rows that have imputed cells
    needs_row: bool = True  # whether `number` alone is too plain a name to go by
    assumption: str = ".assumption"


MICE = LongLayout(".imp", ".id", needs_row=False)
STATA = LongLayout(
    "mi_m", "mi_id", "mi_rule", "mi_recorded_{}", "mi_miss", assumption="mi_assumption"
)
SPSS = LongLayout(
    "Imputation_", "Case_", "Rule_", "Recorded_{}_", needs_row=False, assumption="Assumption_"
)
_LAYOUTS = (
    MICE,
    STATA,
    SPSS,
    # An export that was saved again after Stata's `mi import`, or after `mi export ice`
    replace(STATA, number="_mi_m", row="_mi_id", incomplete="_mi_miss"),
    replace(STATA, number="_mj", row="_mi", incomplete=None),
    LongLayout("_Imputation_", ".id", needs_row=False),  # SAS
)


def layout_of(names: Iterable[Hashable]) -> LongLayout | None:
    """Of two that fit, the one whose key comes first, as an export's own does."""
    places = {name: place for place, name in enumerate(names)}
    fitting = (k for k in _LAYOUTS if k.number in places and (k.row in places or not k.needs_row))
    return min(fitting, key=lambda layout: places[layout.number], default=None)


def holds_imputations(table: pd.DataFrame) -> bool:
    """Whether it is keyed as imputations are, and is more than the original cut out of them."""
    layout = layout_of(table.columns)
    if layout is None:
        return False
    numbers = table[layout.number]
    return numbers.nunique() > 1 or bool((pd.to_numeric(numbers, errors="coerce") > 0).any())


def refuse_stacked(table: pd.DataFrame) -> None:
    """For what would take each copy of a row for another respondent."""
    layout = layout_of(table.columns)
    if layout is not None and (copies := table[layout.number].nunique()) > 1:
        raise GerbilError(
            f"The table stacks {copies:,} copies of the data, which column {layout.number!r} "
            "numbers, so it is imputed already. Analyse it with gerbil.Imputations.from_long. To "
            f"impute it afresh, keep the rows where {layout.number!r} is 0. If the column means "
            "something else, rename it."
        )
