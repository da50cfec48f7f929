"""Which row of a data set each row of a function's result is."""

import numpy as np
import pandas as pd

from gerbil.run.changing.collecting import same_cells


def traced(given: pd.DataFrame, result: pd.DataFrame) -> np.ndarray | None:
    """Positions in `given`, or None if the result has other rows, as a summary of groups has.

    The index tells, if the cells bear it out. After `reset_index` or a merge only the cells can.
    """
    shared = [name for name in result.columns if name in given.columns]
    if (by_index := _by_index(given.index, result.index)) is not None:
        agree = [_agrees(given[name].iloc[by_index], result[name]) for name in shared]
        if 2 * sum(agree) > len(shared):
            return by_index
    if shared and (by_cells := _by_cells(given[shared], result[shared])) is not None:
        return by_cells
    return (
        by_index
        if given.index.equals(result.index) or (by_index is not None and any(agree))
        else None
    )


def occurrences(codes: np.ndarray) -> np.ndarray:
    """How many times each has come before."""
    if pd.Index(codes).is_unique:
        return np.zeros(len(codes), np.int64)
    return pd.Series(codes).groupby(codes).cumcount().to_numpy()


def _agrees(a: pd.Series, b: pd.Series) -> bool:
    try:
        return bool(same_cells(a, b).all())
    except (TypeError, ValueError):
        return False


def _by_index(given: pd.Index, result: pd.Index) -> np.ndarray | None:
    if given.equals(result):
        return np.arange(len(given))
    if not given.is_unique or list(given.names) != list(result.names):
        return None
    positions = given.get_indexer(result)
    return positions if (positions >= 0).all() else None


def _by_cells(given: pd.DataFrame, result: pd.DataFrame) -> np.ndarray | None:
    n, used = len(given), 0
    keys = np.zeros(n + len(result), np.int64)
    for name in given.columns:
        try:
            codes = pd.factorize(pd.concat([given[name], result[name]], ignore_index=True))[0]
        except TypeError:
            continue
        finer = pd.factorize(keys * (len(keys) + 1) + codes + 1)[0]
        if finer[n:].max() <= finer[:n].max():  # or else the column was recoded
            keys, used = finer, used + 1
    order, counts = np.argsort(keys[:n], kind="stable"), np.bincount(keys[:n])
    wanted = keys[n:]
    if not used or (used < given.shape[1] and (counts[wanted] > 1).any()):
        return None
    # Rows that are alike in every column are taken in turn.
    return order[(np.cumsum(counts) - counts)[wanted] + occurrences(wanted) % counts[wanted]]
