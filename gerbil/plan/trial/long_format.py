"""A trial's table with one row for each visit."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed
from gerbil.plan.frames import assemble, nullable
from gerbil.spec import Trial


def visit_numbers(frame: pd.DataFrame, trial: Trial) -> tuple[np.ndarray, list[Hashable]]:
    """Each row's visit from 0, and the visits' labels."""
    column = frame[trial.visit]
    labels = trial.visits
    if labels is None:
        if column.dtype.kind not in "iuf" and not getattr(column.dtype, "ordered", False):
            raise GerbilError(
                f"The values of {trial.visit!r} have no order. List them in the Trial's visits."
            )
        labels = column.dropna().drop_duplicates().sort_values().tolist()
    numbers = pd.Index(labels, dtype=object).get_indexer(column.astype(object))
    if (numbers < 0).any():
        raise GerbilError(
            f"Column {trial.visit!r} holds {listed(column[numbers < 0].unique())}, which is no "
            "visit of the Trial. List it in visits, or drop those rows."
        )
    return numbers, list(labels)


def time_varying(frame: pd.DataFrame, trial: Trial) -> list[Hashable]:
    subjects = pd.factorize(frame[trial.subject])[0]

    def varies(column: pd.Series) -> bool:
        codes = pd.factorize(column.astype(str).where(column.notna()))[0]
        pairs = np.unique(np.c_[subjects, codes][codes >= 0], axis=0)
        return len(pairs) > len(np.unique(pairs[:, 0]))

    keys = trial.visit, trial.outcome
    return [name for name, column in frame.items() if name in keys or varies(column)]


def with_every_visit(
    frame: pd.DataFrame, trial: Trial, like: pd.DataFrame | None = None
) -> pd.DataFrame:
    """With a row at the end for each missed visit. It has its subject's own columns.

    New rows take their visits, and which columns vary by visit, from the table they are `like`.
    """
    like = frame if like is None else like
    known_visits, labels = visit_numbers(like, trial)
    visits = visit_numbers(frame, replace(trial, visits=labels))[0]
    subjects = pd.factorize(frame[trial.subject])[0]
    if (subjects < 0).any():
        raise GerbilError(f"Column {trial.subject!r} has blanks. Fill them, or drop those rows.")
    counts = np.zeros((subjects.max() + 1, len(labels)), int)
    np.add.at(counts, (subjects, visits), 1)
    if (twice := counts[subjects, visits] > 1).any():
        raise GerbilError(
            f"The subject {listed(frame[trial.subject][twice].iloc[:1])} has two rows for one "
            f"{trial.visit!r}. Keep one of them."
        )
    if len(absent := np.setdiff1d(range(len(labels)), known_visits)):
        raise GerbilError(f"No row is of the visit {labels[absent[0]]!r}. Leave it out.")
    who, when = np.nonzero(counts == 0)
    varying, n = {*time_varying(frame, trial), *time_varying(like, trial)}, len(frame)
    if trial.arm in varying:
        raise GerbilError(
            f"Some subjects are in two arms of {trial.arm!r}. Give the randomised one."
        )

    def extended(name: Hashable, column: pd.Series) -> pd.api.extensions.ExtensionArray:
        rows, known = np.full(len(counts), -1), np.flatnonzero(column.notna())
        rows[subjects[known]] = known
        sources = np.full(len(who), -1) if name in varying else rows[who]
        if name == trial.visit:
            column = pd.concat([column, like[name]])
            sources = n + np.unique(known_visits, return_index=True)[1][when]
        cells = nullable(column) if (sources < 0).any() else column
        return cells.array.take(np.r_[np.arange(n), sources], allow_fill=True)

    if not len(who):
        return frame
    first = frame.index.max() + 1 if frame.index.dtype.kind in "iu" else n
    index = frame.index.append(pd.RangeIndex(first, first + len(who)))
    return assemble([extended(name, own) for name, own in frame.items()], index, frame.columns)
