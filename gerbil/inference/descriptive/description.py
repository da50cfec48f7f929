"""A paper's Table 1."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, suggestion
from gerbil.inference.descriptive import comparisons, moments
from gerbil.inference.descriptive.data_sets import SummaryRequest
from gerbil.inference.descriptive.moments import AMOUNT, Figures
from gerbil.inference.formula.design import is_labelled
from gerbil.inference.pooling.rules import Rule
from gerbil.inference.tables.files import INDENT, Sheet
from gerbil.inference.tables.summary import Summary
from gerbil.inference.tables.terms import level_name

_MOST_GROUPS, _MOST_LEVELS = 30, 100  # more would not make a table that can be read


@dataclass(repr=False)
class Description(Summary):
    """A table from `describe`. Print it, show it in a notebook, or ask for one of its forms."""

    _figures: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """The figures unrounded, by column, level and statistic, with a column for each group.

        "imputed", "smd" and "p_value" belong to no one group, and are under "Overall".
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
    labels: Mapping[Any, str] | None  # of its codes


def description_of(
    request: SummaryRequest,
    recorded: pd.DataFrame,
    medians: Sequence[Hashable] | None,
    categorical: Sequence[Hashable],
    file_labels: Mapping[Hashable, str],
    labels: Mapping[Hashable, str],
    assumed: Sequence[str],
    rule: Rule | None,
) -> Description:
    """From `request.examples`, since a count should be the table's own and not a resample's.

    With a `rule` to pool them by, it has p-values.
    """
    coded = [k for k in request.names if k not in (medians or ()) and _is_coded(request, k)]
    levels = {
        name: _levels(request, name, name in (*categorical, *coded)) for name in request.names
    }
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
    entries, value_labels = [], request.codes.book.value_labels
    for name, own in levels.items():
        is_flag = own == [0, 1] and _is_number(request, name) and name not in categorical
        is_flag &= name not in value_labels
        entries.append(
            _Entry(name, own, is_flag, moments.pooled(each[name]), value_labels.get(name))
        )
    size, called = np.mean(sizes, axis=0), {**file_labels, **labels}
    names = ["Overall", *(_group_name(request, key, called) for key in request.labels if key)]
    compared = len(names) > 2
    if rule and not compared:
        raise GerbilError("P-values compare groups. Give by=, with at least two of them.")
    p_values = comparisons.p_values(request, levels, medians or (), rule) if rule else {}
    header = ["", *names, "Imputed, %", *["SMD"] * compared, *["P"] * bool(rule)]
    rows = [["N", *map(_count, size), *[""] * (len(header) - len(size) - 1)]]
    for entry in entries:
        lines = list(_lines(entry, str(called.get(entry.name) or entry.name), medians, size))
        ends = [_fixed(100 * entry.figures.imputed, 1)]
        ends += [_fixed(entry.figures.difference(), 2)] * compared
        if rule:
            ends.append(
                "<0.001" if p_values[entry.name] < 0.001 else _fixed(p_values[entry.name], 3)
            )
        rows += [[*lines[0], *ends], *([*line, *[""] * len(ends)] for line in lines[1:])]
    notes = _notes(request, compared, np.mean(regrouped, axis=0), called)
    if np.ptp(totals := np.array(sizes)[:, 0]):
        notes.append(f"N is from {totals.min():,} to {totals.max():,} in the imputations.")
    notes += [comparisons.methods(request, bool(medians), rule)] if rule else []
    figures = _frame(entries, size, names, p_values)
    return Description("", [], header, rows, [" ".join(notes), *assumed], figures)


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


def _is_coded(request: SummaryRequest, name: Hashable) -> bool:
    """Whether its numbers are declared as levels, or each has a label. 0 and 1 need neither."""
    if request.names[name] != name or not _is_number(request, name):
        return False
    values, labels = request.inside[name].dropna(), request.codes.book.value_labels.get(name, {})
    is_declared = request.codes.types.get(name) in ("categorical", "binary")
    return not values.isin([0, 1]).all() and (is_declared or values.isin([*labels]).all())


def _group_name(
    request: SummaryRequest, group: tuple[Any, ...], called: Mapping[Hashable, str]
) -> str:
    """A number says little without its column's name."""
    parts = []
    for name, level in zip(request.by, group, strict=True):
        labels = request.codes.book.value_labels.get(name, {})
        is_text = isinstance(level, str) or level in labels
        parts.append(f"{called.get(name) or name} = " * (not is_text) + level_name(level, labels))
    return ", ".join(parts)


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
                yield [INDENT + level_name(level, entry.labels), *row]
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
    return notes


def _frame(
    entries: list[_Entry], size: np.ndarray, names: list[str], p_values: Mapping[Hashable, float]
) -> pd.DataFrame:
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
        if p_values:
            rows[name, "", "p_value"] = [p_values[name], *rest]
    keys = [[key[0], level_name(key[1]), key[2]] for key in rows]
    index = pd.MultiIndex.from_tuples(keys, names=["column", "level", "statistic"])
    return pd.DataFrame(list(rows.values()), index, names, float)
