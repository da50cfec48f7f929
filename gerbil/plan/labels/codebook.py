"""What a Stata, SPSS or SAS file says of its columns, and what is concluded from labels."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gerbil.plan.labels import wording
from gerbil.plan.labels.marks import UNTRACED, Marks
from gerbil.plan.labels.orders import find_orders
from gerbil.spec import Ordinal, Spec

LABEL_KEYS = ("value_labels", "missing_codes", "column_labels")
NOT_APPLICABLE = "not_applicable"
_MOST_LABELS, _LONGEST = 300, 50  # past these, text is not searched for non-answers
_ON_CATEGORIES = "_gerbil_attrs"


@dataclass(frozen=True)
class Codebook:
    """For one table's columns and rows. Every field is keyed by column."""

    value_labels: dict[Hashable, dict[Any, str]] = field(default_factory=dict)
    missing_codes: dict[Hashable, list[Any]] = field(default_factory=dict)
    column_labels: dict[Hashable, str] = field(default_factory=dict)
    not_applicable: dict[Hashable, dict[Any, np.ndarray]] = field(default_factory=dict)  # by code
    untraced: dict[Hashable, np.ndarray] = field(default_factory=dict)  # blanks of unknown kind
    scales: dict[Hashable, str] = field(default_factory=dict)  # why its categories have an order
    non_answers: dict[Hashable, list[Any]] = field(default_factory=dict)  # kept, but not modelled
    limits: dict[Hashable, np.ndarray] = field(default_factory=dict)  # each cell's range, from text

    def unasked(self, name: Hashable) -> np.ndarray:
        """The rows in which a column must stay blank."""
        parts: list[Any] = [*self.not_applicable.get(name, {}).values()]
        parts.append(self.untraced.get(name, []))
        return np.concatenate(parts).astype(np.intp)

    def codes(self, name: Hashable) -> dict[str, Any]:
        """The file's code for each of a column's categories."""
        return {text: k for k, text in category_names(self.value_labels.get(name, {})).items()}

    def label(self, name: Hashable, value: Any) -> str:
        return value if isinstance(value, str) else self.value_labels[name][value]

    def at_rows(self, rows: np.ndarray) -> "Codebook":
        """For a table of some of its rows, which may repeat."""

        def among(marked: np.ndarray) -> np.ndarray:
            return np.flatnonzero(np.isin(rows, marked))

        not_applicable = {
            name: {code: among(marked) for code, marked in by_code.items()}
            for name, by_code in self.not_applicable.items()
        }
        untraced = {name: among(marked) for name, marked in self.untraced.items()}
        return dataclasses.replace(
            self, not_applicable=not_applicable, untraced=untraced, limits={}
        )

    def renamed(self, sources: Mapping[Hashable, Hashable]) -> "Codebook":
        """For the columns that `sources` maps to their present names."""
        parts = vars(self).items()
        return Codebook(
            **{k: {a: own[b] for a, b in sources.items() if b in own} for k, own in parts}
        )

    def joined(self, other: "Codebook") -> "Codebook":
        return Codebook(**{k: own | getattr(other, k) for k, own in vars(self).items()})

    def with_rows_of(self, other: "Codebook", limits: dict[Hashable, np.ndarray]) -> "Codebook":
        return dataclasses.replace(
            self, not_applicable=other.not_applicable, untraced=other.untraced, limits=limits
        )


def category_names(labels: Mapping[Any, str]) -> dict[Any, str]:
    """Codes that share a label are told apart by their numbers."""
    counts = Counter(labels.values())
    return {k: text if counts[text] == 1 else f"{text} ({k})" for k, text in labels.items()}


def attach(frame: pd.DataFrame, attrs: dict[str, Any]) -> None:
    """Give a frame its file's codebook. Joins drop `attrs`, but keep each column's categories."""
    for dtype in frame.dtypes:
        if isinstance(dtype, pd.CategoricalDtype):
            setattr(dtype.categories, _ON_CATEGORIES, attrs)
    frame.attrs = attrs


def codebook_of(data: Any, frame: pd.DataFrame) -> Codebook:
    """From the caller's table, and the private copy of it."""
    book = Codebook()
    if not isinstance(data, pd.DataFrame):
        return book
    kept = (getattr(getattr(t, "categories", None), _ON_CATEGORIES, None) for t in data.dtypes)
    sources = [*{id(attrs): attrs for attrs in kept if attrs}.values(), data.attrs]
    traced: list[Marks] = []
    for attrs in sources:
        for key in LABEL_KEYS:
            if isinstance(entries := attrs.get(key), Mapping):
                getattr(book, key).update({k: v for k, v in entries.items() if k in frame.columns})
        if isinstance(marks := attrs.get(NOT_APPLICABLE), Marks):
            if not any(marks is earlier for earlier in traced):
                traced.append(marks)
                _trace(book, marks, attrs.get("value_labels", {}), frame)
        elif isinstance(marks, Mapping):  # all that a trip through Parquet or JSON leaves
            lost = (name for name in marks if name in frame.columns)
            book.untraced.update({name: np.flatnonzero(frame[name].isna()) for name in lost})
    return book


def _trace(book: Codebook, marks: Marks, labels: Mapping[Any, Any], frame: pd.DataFrame) -> None:
    for name, (source, found) in marks.trace(frame).items():
        by_code = {code: np.flatnonzero(found == k) for k, code in enumerate(marks[source], 1)}
        if by_code := {code: rows for code, rows in by_code.items() if len(rows)}:
            book.not_applicable[name] = by_code
        if len(rows := np.flatnonzero(found == UNTRACED)):
            book.untraced[name] = rows
        if source in labels:
            book.value_labels.setdefault(name, labels[source])


def interpreted(book: Codebook, frame: pd.DataFrame, spec: Spec) -> Codebook:
    """With the non-answers and the scales, from a frame whose missing codes are blank."""
    non_answers, candidates = {}, {}
    for name, column in frame.items():
        declared = spec.types.get(name)
        if name in spec.ignore or isinstance(declared, Ordinal):
            continue
        odd = _non_answers(column, book.value_labels.get(name, {}))
        if declared == "categorical":  # "Don't know" is then one of the levels
            odd = [value for value in odd if wording.is_not_applicable(book.label(name, value))]
        if odd:
            non_answers[name] = odd
        unordered = getattr(column.dtype, "ordered", True) is False
        if declared is None and unordered and column.nunique() > 2:
            hidden = [*odd, *spec.missing_codes.get(name, ())]
            codes = _answer_codes(column, book.codes(name), hidden)
            if len(codes) > 2:
                candidates[name] = codes
    return dataclasses.replace(book, non_answers=non_answers, scales=find_orders(frame, candidates))


def is_non_answer(label: object) -> bool:
    return wording.is_non_response(label) or wording.is_not_applicable(label)


def _non_answers(column: pd.Series, labels: Mapping[Any, str]) -> list[Any]:
    if column.dtype.kind in "iuf":
        codes = [c for c, text in labels.items() if not isinstance(c, str) and is_non_answer(text)]
        return [int(c) if c % 1 == 0 else c for c in codes if (column == c).any()]
    try:
        values = column.dropna().unique() if column.dtype.kind in "OU" else []
    except TypeError:
        return []
    if len(values) > _MOST_LABELS:
        return []
    return [str(value) for value in values if len(str(value)) < _LONGEST and is_non_answer(value)]


def _answer_codes(column: pd.Series, codes: Mapping[str, Any], odd: list[Any]) -> dict[str, float]:
    """The file's code for each answer, if these are numbers that rise."""
    every = column.cat.categories.tolist()
    labels = [label for label in every if not (label in odd or is_non_answer(label))]
    if any(isinstance(codes.get(label, ""), str) for label in labels):
        return {}
    found = {label: float(codes[label]) for label in labels}
    return found if (np.diff(list(found.values())) > 0).all() else {}
