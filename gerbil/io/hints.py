"""What an export notes of its columns beyond its format's own types, and how that is restored.

The notes lie where `read_table` finds them, so that `from_long` has them too. In Parquet they are
in the table's `attrs`. Stata and SPSS files have them as labels of row numbers that no row has.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from gerbil.plan.labels.codebook import Codebook

ATTRIBUTE = "gerbil"
ORDERED, NUMBERS, BOOLEANS, NUMBERED = "ordered", "numbers", "booleans", "numeric categories"
_BETWEEN = ": "


def as_labels(hints: Sequence[tuple[str, str]]) -> dict[int, str]:
    """From pairs of a column's name and its hint."""
    return {-place: _BETWEEN.join(pair) for place, pair in enumerate(hints, 1)}


def restore(table: pd.DataFrame, attrs: Mapping[Any, Any], book: Codebook, row: str) -> None:
    """Change the table and its codebook in place. A note that no longer fits is passed over."""
    for name, noted in attrs.get(ATTRIBUTE, {}).items():
        if name in table.columns:
            restore_levels(table, book, name, **noted)
    for _, text in sorted(book.value_labels.pop(row, {}).items(), key=lambda pair: pair[1]):
        name, _, hint = text.partition(_BETWEEN)
        if name in table.columns:
            table[name] = _hinted(table[name], hint, book.codes(name))


def restore_levels(
    table: pd.DataFrame,
    book: Codebook,
    name: Hashable,
    levels: Sequence[Any],
    ordered: bool,
    codes: Sequence[Any],
) -> None:
    """`codes` are those of the file that the levels came from, or else empty."""
    if table[name].dropna().isin(levels).all():
        table[name] = pd.Categorical(table[name].astype(object), levels, ordered)
        if codes:
            book.value_labels[name] = dict(zip(codes, levels, strict=True))


def _hinted(column: pd.Series, hint: str, codes: Mapping[str, Any]) -> pd.Series:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        if hint == BOOLEANS and column.dropna().isin([0, 1]).all():
            return column.astype("boolean" if column.hasnans else bool)
        return column
    levels = column.cat.categories
    if hint == ORDERED:
        return column.cat.as_ordered()
    if hint == NUMBERS and all(level in codes for level in levels):
        return column.astype(object).map(codes).astype(float)
    if hint == NUMBERED and pd.to_numeric(levels, errors="coerce").notna().all():
        return column.cat.rename_categories([_number(level) for level in levels])
    return column


def _number(text: Any) -> int | float:
    return int(text) if str(text).lstrip("-").isdigit() else float(text)
