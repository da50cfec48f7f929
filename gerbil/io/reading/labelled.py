"""Columns that come with value labels and missing codes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import listed, warn
from gerbil.plan.labels import wording
from gerbil.plan.labels.codebook import NOT_APPLICABLE, attach, category_names
from gerbil.plan.labels.marks import Marks

_MANY = 0.1  # of the rows: more than seldom refuse one question


@dataclass
class LabelledVariable:
    values: pd.Series  # blank wherever it is missing
    hidden: pd.Series  # the missing codes, by row
    labels: dict[Any, str]
    missing_ranges: list[tuple[Any, Any]]
    is_ordinal: bool
    title: str


def labelled_frame(
    variables: dict[str, LabelledVariable], not_applicable: Sequence[Any] | None, source: str
) -> pd.DataFrame:
    codes, columns, doubtful = {}, {}, {}
    unasked: dict[Hashable, dict[Any, np.ndarray]] = {}
    for name, variable in variables.items():
        hidden, many = variable.hidden, _MANY * len(variable.values)
        if len(hidden):
            codes[name] = sorted(hidden.unique().tolist(), key=str)
        for code in codes.get(name, ()):
            rows = hidden.index[hidden == code].to_numpy()
            label = variable.labels.get(code, "")
            if _is_unasked(code, label, not_applicable):
                unasked.setdefault(name, {})[code] = rows
            elif code != "" and len(rows) > many and not wording.means_lost(label):
                is_tag = isinstance(code, str) and variable.values.dtype.kind != "O"
                doubtful[name] = label or (f".{code}" if is_tag else code)
        declared = {k: v for k, v in variable.labels.items() if not _is_missing(k, variable)}
        columns[name] = _with_labels(variable.values, declared, variable.is_ordinal)
    result = pd.DataFrame(columns)
    attrs: dict[str, Any] = {
        "value_labels": {name: v.labels for name, v in variables.items() if v.labels},
        "missing_codes": codes,
        "column_labels": {name: v.title for name, v in variables.items() if v.title},
    }
    attach(result, attrs | ({NOT_APPLICABLE: Marks(result, unasked)} if unasked else {}))
    if doubtful and not_applicable is None:
        warn(
            f"{source}: Many cells of {listed(doubtful)} have the missing code "
            f"{listed(dict.fromkeys(doubtful.values()))}, and will be imputed. If it means that "
            "they were not asked, list it in the not_applicable option, with any other such code."
        )
    return result


def _is_unasked(code: Any, label: str, given: Sequence[Any] | None) -> bool:
    if given is None:
        return wording.means_not_asked(label)
    spelled = f".{code}" if isinstance(code, str) else f"{code:.15g}"
    wanted = {f"{c:.15g}" if isinstance(c, float) else str(c).casefold() for c in given}
    return bool({label.casefold(), str(code).casefold(), spelled.casefold()} & wanted)


def _is_missing(code: Any, variable: LabelledVariable) -> bool:
    is_tag = isinstance(code, str) != (variable.values.dtype.kind == "O")  # such as Stata's .a
    return is_tag or pd.isna(code) or any(a <= code <= b for a, b in variable.missing_ranges)


def _with_labels(column: pd.Series, labels: dict[Any, str], ordered: bool) -> pd.Series:
    """A category if every value has a label. A scale with only its ends labelled stays numbers."""
    if not labels or not column.dropna().isin(labels).all():
        return column
    codes, names = sorted(labels), category_names(labels)
    places = np.where(column.isna(), -1, pd.Index(codes).get_indexer(column))
    return pd.Series(pd.Categorical.from_codes(places, [names[code] for code in codes], ordered))
