"""A paper's Table 1."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, suggestion
from gerbil.inference.descriptive import moments
from gerbil.inference.descriptive.data_sets import SummaryRequest
from gerbil.inference.descriptive.moments import AMOUNT, Figures
from gerbil.inference.formula.design import is_labelled
from gerbil.inference.tables.files import INDENT, Sheet
from gerbil.inference.tables.summary import Summary

_MOST_GROUPS, _MOST_LEVELS = 30, 100  # more would not make a table that can be read


@dataclass(repr=False)
class Description(Summary):
    """A table from `describe`. Print it, show it in a notebook, or ask for one of its forms."""

    _figures: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """The figures unrounded, by column, level and statistic, with a column for each group.

        "imputed" and "smd" belong to no one group, and are under "Overall".
        """
        return self._figures.copy()

    def _sheets(self) -> list[Sheet]:
        table = self._figures
        header = [*map(str, table.index.names), *map(str, table.columns)]
        each = zip(table.index, table.to_numpy().tolist(), strict=True)
        rows = [[*map(str, key), *values] for key, values in each]
        return [*super()._sheets(), Sheet("Figures", [], header, rows, [])]


@dataclass(frozen=True)
class _Entry:
    name: Hashable
    levels: list[Any] | None
    is_flag: bool  # it is 0 or 1, and shows only its 1s
    figures: Figures


def description_of(
    request: SummaryRequest,
    recorded: pd.DataFrame,
    medians: Sequence[Hashable] | None,
    categorical: Sequence[Hashable],
    file_labels: Mapping[Hashable, str],
    labels: Mapping[Hashable, str],
    assumed: Sequence[str],
) -> Description:
    """From `request.examples`, since a count should be the table's own and not a resample's."""
    levels = {name: _levels(request, name, name in categorical) for name in request.names}
    amounts = [name for name, its_levels in levels.items() if its_levels is None]
    _check_among(medians or (), amounts, "medians", "an amount")
    _check_among(categorical, [k for k, v in request.names.items() if k == v], "categorical")
    _check_among(labels, [*levels, *request.by], "labels")
    if len(request.labels) > _MOST_GROUPS:
        raise GerbilError(f"by gives {len(request.labels):,} groups. Merge them, or bin it first.")
    each: dict[Hashable, list[Figures]] = {name: [] for name in levels}
    sizes, regrouped = [], []
    for groups in map(request.groups, request.examples):
        members = moments.members_of(groups)
        sizes.append(np.sum(members, axis=1))
        imputed = {k: moments.imputed_cells(groups.frame, k, recorded[k]) for k in recorded}
        regrouped.append([imputed[name][members[0]].mean() for name in request.by])
        for name, column in request.names.items():
            each[name].append(moments.figures(groups, members, name, levels[name], imputed[column]))
    entries = []
    for name, own in levels.items():
        is_flag = own == [0, 1] and _is_number(request, name) and name not in categorical
        entries.append(_Entry(name, own, is_flag, moments.pooled(each[name])))
    size, called = np.mean(sizes, axis=0), {**file_labels, **labels}
    names = ["Overall", *(_group_name(request.by, key, called) for key in request.labels if key)]
    compared = len(names) > 2
    rows = [["N", *map(_count, size), "", *[""] * compared]]
    for entry in entries:
        lines = list(_lines(entry, str(called.get(entry.name) or entry.name), medians, size))
        ends = [_fixed(100 * entry.figures.imputed, 1)]
        ends += [_fixed(entry.figures.difference(), 2)] * compared
        rows += [[*lines[0], *ends], *([*line, *[""] * len(ends)] for line in lines[1:])]
    notes = _notes(request, compared, np.mean(regrouped, axis=0), called)
    header = ["", *names, "Imputed, %", *["SMD"] * compared]
    return Description("", [], header, rows, [*notes, *assumed], _frame(entries, size, names))


def _check_among(given: Any, known: list[Hashable], what: str, kind: str = "a column") -> None:
    for name in given:
        if name not in known:
            raise GerbilError(
                f"{what} names {name!r}, which is not {kind} of this table. "
                + (suggestion(name, known) if known else "Remove it.")
            )


def _is_number(request: SummaryRequest, name: Hashable) -> bool:
    return not is_labelled(request.examples[0][name])


def _levels(request: SummaryRequest, name: Hashable, as_levels: bool) -> list[Any] | None:
    """None for an amount."""
    if request.names[name] != name:
        return None
    if _is_number(request, name) and not as_levels:
        binary = all(frame[name].dropna().isin([0, 1]).all() for frame in request.examples)
        flags = [False, True] if request.examples[0][name].dtype.kind == "b" else [0, 1]
        return flags if binary else None
    if len(levels := request.levels(name)) > _MOST_LEVELS:
        raise GerbilError(
            f"Column {name!r} has {len(levels):,} levels. Merge them, or leave it out."
        )
    return levels


def _level_name(level: Any) -> str:
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _group_name(
    by: Sequence[Hashable], group: tuple[Any, ...], called: Mapping[Hashable, str]
) -> str:
    """A number says little without its column's name."""
    return ", ".join(
        level if isinstance(level, str) else f"{called.get(name) or name} = {_level_name(level)}"
        for name, level in zip(by, group, strict=True)
    )


def _lines(
    entry: _Entry, label: str, medians: Sequence[Hashable] | None, size: np.ndarray
) -> Iterator[list[str]]:
    values, known = entry.figures.values, entry.figures.known
    if entry.levels is None:
        # Enough decimals for two digits of the standard deviation, and at least one below 100.
        spread = values[0, 1] if values[0, 1] > 0 else 1
        decimals = max(1 - int(np.floor(np.log10(spread))), int(spread < 100))
        shown = [[_fixed(value, decimals) for value in group] for group in values]
        both = {
            "mean (SD)": [mean and f"{mean} ({sd or '-'})" for mean, sd, *_ in shown],
            "median [Q1, Q3]": [group[0] and "{} [{}, {}]".format(*group[2:]) for group in shown],
        }
        if medians is None:
            yield [label, *[""] * len(size)]
            yield from ([INDENT + kind, *cells] for kind, cells in both.items())
        else:
            kind = [*both][entry.name in medians]
            yield [f"{label}, {kind}", *both[kind]]
    else:
        cells = [
            [f"{_count(count)} ({100 * share:.1f})" if share >= 0 else "" for count, share in group]
            for group in values.swapaxes(0, 1)
        ]
        yield [f"{label}, n (%)", *(cells[1] if entry.is_flag else [""] * len(size))]
        if not entry.is_flag:
            for level, row in zip(entry.levels, cells, strict=True):
                yield [INDENT + _level_name(level), *row]
    if (known < size).any():
        yield [INDENT + "left blank, n", *map(_count, size - known)]


def _count(count: float) -> str:
    return f"{count:,.0f}"


def _fixed(value: float, decimals: int) -> str:
    return "" if np.isnan(value) else f"{value:z,.{decimals}f}"


def _notes(
    request: SummaryRequest, compared: bool, regrouped: np.ndarray, called: Mapping[Hashable, str]
) -> list[str]:
    m = len(request.examples)
    notes = [f"Each figure is a mean over {m} imputations, so counts are rounded."]
    if request.design is not None and (request.design.weights, request.design.fpc) != (None, None):
        notes.append("Every figure is weighted, but for the counts and the shares imputed.")
    if compared:
        which = "the" if len(request.labels) == 2 else "the largest pairwise"
        notes.append(f"SMD is {which} absolute standardised difference.")
    for name, share in zip(request.by, regrouped, strict=True):
        if share:
            notes.append(f"{share:.1%} of the rows have their {called.get(name) or name} imputed.")
    return [" ".join(notes)]


def _frame(entries: list[_Entry], size: np.ndarray, names: list[str]) -> pd.DataFrame:
    rows: dict[tuple[Any, ...], Any] = {("N", "", "count"): size}
    for entry in entries:
        name, found = entry.name, entry.figures
        rows[name, "", "known"] = found.known
        if entry.levels is None:
            rows |= {(name, "", kind): found.values[:, k] for k, kind in enumerate(AMOUNT)}
        for k, level in enumerate(entry.levels or ()):
            rows[name, level, "count"], rows[name, level, "share"] = found.values[:, k].T
        rest = [np.nan] * (len(names) - 1)
        rows[name, "", "imputed"] = [found.imputed, *rest]
        if len(names) > 2:
            rows[name, "", "smd"] = [found.difference(), *rest]
    keys = [[key[0], _level_name(key[1]), key[2]] for key in rows]
    index = pd.MultiIndex.from_tuples(keys, names=["column", "level", "statistic"])
    return pd.DataFrame(list(rows.values()), index, names, float)
