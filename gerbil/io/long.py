"""Imputations stacked in one table: the original as number 0, then each imputation."""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.compute import limits
from gerbil.errors import GerbilError, check_choice, listed
from gerbil.io import hints
from gerbil.io.inclusion import INCLUDED, selections_from, with_same_rows
from gerbil.io.layouts import MICE, LongLayout, layout_of
from gerbil.plan.frames import as_frame, assemble, blanked
from gerbil.plan.labels.codebook import Codebook, codebook_of
from gerbil.run.cells import Filled, ImputedCells

_SURE_LETTERS = 12  # of a column's name, that the name of its recorded copy always keeps


def to_long(cells: ImputedCells, rule: str, include_original: bool = True) -> pd.DataFrame:
    """In mice's layout."""
    is_ragged = cells.rows_differ
    cells = with_same_rows(cells)
    original, numbers = cells.original, range(-include_original, cells.m)
    check_names(original.columns)
    check_size(cells, len(numbers))
    keys = key_columns(MICE, len(original), numbers, rule, cells.assumption)
    columns = [*keys.values(), *(cells.column(k, numbers) for k in range(original.shape[1]))]
    names = pd.Index([*keys, *original.columns], tupleize_cols=False)
    table = assemble(columns, pd.RangeIndex(len(original) * len(numbers)), names)
    if is_ragged and INCLUDED in table:
        table = table[(table[INCLUDED] != 0).fillna(True)].reset_index(drop=True)
    return table


def check_names(names: pd.Index) -> None:
    if taken := [k for k in (MICE.number, MICE.row, MICE.rule, MICE.assumption) if k in names]:
        raise GerbilError(f"The long format needs the name {listed(taken)}. Rename that column.")


def check_size(cells: ImputedCells, copies: int) -> None:
    limits.check_memory(16.0 * cells.original.size * copies, "Loop over the imputations instead.")


def key_columns(
    layout: LongLayout, n: int, imputations: range, rule: str, assumption: str
) -> dict[str, Any]:
    """Imputation -1 is the original, as in `ImputedCells`."""
    keys = {layout.number: np.repeat(np.array(imputations) + 1, n)}
    keys[layout.row] = np.tile(np.arange(1, n + 1), len(imputations))
    for name, text in ((layout.rule, rule * (rule != "rubin")), (layout.assumption, assumption)):
        if text:
            keys[name] = pd.Categorical.from_codes(np.zeros(n * len(imputations), np.int8), [text])
    return keys


def from_long(data: Any, rule: str | None) -> tuple[ImputedCells, str]:
    long = as_frame(data)
    if (layout := layout_of(long.columns)) is None:
        raise GerbilError(
            "The long format needs a column that numbers the imputations: '.imp' as in mice, "
            "'mi_m' with 'mi_id' as in Stata, or 'Imputation_' as in SPSS. Rename yours."
        )
    book = codebook_of(data, long)
    hints.restore(long, data.attrs if isinstance(data, pd.DataFrame) else {}, book, layout.row)
    rule = _rule(long, layout, rule)
    assumed = long.pop(layout.assumption).dropna().unique() if layout.assumption in long else []
    numbers = _numbers(long.pop(layout.number), book)
    rows = long.pop(layout.row) if layout.row in long.columns else _in_turn(numbers, layout)
    if rows.hasnans:
        raise GerbilError(
            f"The long format needs a complete column {layout.row!r}. Fill or drop its blanks."
        )
    shared = np.zeros(len(long), bool)
    if layout.incomplete in long.columns:
        shared = long.pop(layout.incomplete).isin([0]).to_numpy() & (numbers == 0)
    grid, ids = _grid(numbers, rows, shared, layout, INCLUDED in long.columns)
    cells = unstacked(long, grid, numbers.min() == 0, ids, book, layout)
    return replace(cells, assumption=" ".join(map(str, assumed))), rule


def _rule(long: pd.DataFrame, layout: LongLayout, given: str | None) -> str:
    if layout.rule in long.columns:
        stated = [str(rule) for rule in long.pop(layout.rule).unique()]
        if len(stated) > 1:
            raise GerbilError(
                f"Column {layout.rule!r} holds {listed(stated)}, and imputations of different "
                "kinds cannot be pooled. Keep those of one kind."
            )
        if given not in (None, stated[0]):
            raise GerbilError(
                f"These imputations say that they need rule={stated[0]!r}, not {given!r}."
            )
        given = stated[0]
    check_choice(rule := given or "rubin", ("rubin", "ml"), "rule")
    return rule


def _numbers(column: pd.Series, book: Codebook) -> np.ndarray:
    cells = column.astype(object)
    if isinstance(column.dtype, pd.CategoricalDtype) and (codes := book.codes(column.name)):
        cells = cells.map(codes)  # SPSS labels 0 as "Original data"
    numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    if not (np.isfinite(numbers) & (numbers == np.abs(numbers).round())).all() or numbers.max() < 1:
        raise GerbilError(
            f"{column.name!r} must number the imputations from 1, with 0 for the original, and "
            "have no blanks."
        )
    return numbers


def _in_turn(numbers: np.ndarray, layout: LongLayout) -> pd.Series:
    """Row numbers for a table that has none, as SPSS and SAS write it."""
    sets = pd.Series(numbers).groupby(numbers)
    if (sizes := sets.size()).nunique() > 1:
        raise GerbilError(
            f"The imputations that {layout.number!r} numbers have from {sizes.min():,} to "
            f"{sizes.max():,} rows. Every imputation needs each row once, so select rows with "
            "subset= in the analysis."
        )
    return sets.cumcount() + 1


def _grid(
    numbers: np.ndarray, rows: pd.Series, shared: np.ndarray, layout: LongLayout, is_ragged: bool
) -> tuple[np.ndarray, pd.Index]:
    """The table's row for each [imputation, respondent], and the respondents' IDs.

    A `shared` row of the original may stand for its copies, as in Stata's mlong style. Only a
    ragged table may lack a row, which is then -1.
    """
    places, ids = pd.factorize(rows, sort=True)
    sets, labels = pd.factorize(numbers, sort=True)
    grid = np.full((len(labels), len(ids)), -1)
    grid[:, places[shared]] = np.flatnonzero(shared)
    grid[sets, places] = np.arange(len(numbers))
    counts = np.bincount(sets * len(ids) + places, minlength=grid.size).reshape(grid.shape)
    if len(wrong := np.argwhere((counts > 1) | ((grid < 0) & (not is_ragged)))):
        number, place = wrong[0]
        raise GerbilError(
            f"Imputation {labels[number]:.0f} has {layout.row} {listed([ids[place]])} "
            f"{counts[number, place]} times. Every imputation needs each row once."
        )
    if ids.dtype.kind == "f" and (np.abs(ids) < 2**53).all() and (ids % 1 == 0).all():
        ids = ids.astype(np.int64)  # Stata and SPSS store them as floats
    return grid, pd.Index(ids)


def unstacked(
    long: pd.DataFrame,
    grid: np.ndarray,
    has_original: bool,
    ids: pd.Index,
    book: Codebook,
    layout: LongLayout,
) -> ImputedCells:
    """From a table without its keys. `grid` has its row for each [imputation, respondent]."""
    originals, drawn, selections = {}, {}, None
    if INCLUDED in long.columns:
        included = (grid >= 0) & long.pop(INCLUDED).isin([1]).to_numpy()[grid]
        selections = selections_from(included[int(has_original) :])
        grid = np.where(grid < 0, grid.max(axis=0), grid)
    for name, column in long.items():
        codes = _codes(column)[grid]
        varying = (codes != codes[0]).any(axis=0)
        first = column.iloc[grid[0]].reset_index(drop=True)
        if varying.any():
            first = first if has_original else blanked(first, varying)
            rows = np.flatnonzero(varying)
            drawn[name] = rows, column.iloc[grid[int(has_original) :, rows].ravel()]
        originals[name] = first
    for name in [name for name in originals if name not in drawn]:
        if (owner := _owner(name, originals, list(drawn), layout)) is not None:
            originals[owner] = originals.pop(name).astype(originals[owner].dtype)
    filled = {}
    for position, (name, first) in enumerate(originals.items()):
        if name in drawn:
            rows, cells = drawn[name]
            filled[position] = Filled.of(first, rows, cells.astype(first.dtype))
    names = long.columns[[name in originals for name in long.columns]]
    original = assemble([first.array for first in originals.values()], ids, names)
    m = len(grid) - int(has_original)
    return ImputedCells(
        original, m, filled, {}, replace(book.at_rows(grid[0]), untraced={}), selections=selections
    )


def _owner(
    name: Hashable,
    originals: dict[Hashable, pd.Series],
    imputed: list[Hashable],
    layout: LongLayout,
) -> Hashable | None:
    """The column of which this one is the recorded copy. A format may have cut its name short."""
    before, after = map(re.escape, layout.recorded.split("{}"))
    if not (found := re.fullmatch(rf"{before}(.*?){after}", str(name), re.DOTALL)):
        return None
    copy, stem = originals[name], found[1]
    for owner in sorted(imputed, key=lambda other: str(other) != stem):
        known = originals[owner].dropna()
        is_fuller = str(owner).startswith(stem[:_SURE_LETTERS]) and copy.count() > len(known)
        if is_fuller and copy[known.index].tolist() == known.tolist():
            return owner
    return None


def _codes(column: pd.Series) -> np.ndarray:
    try:
        return pd.factorize(column)[0]
    except (TypeError, NotImplementedError):
        return pd.factorize(column.astype(str))[0]
