"""Whether a computed column is a product, a ratio or a power of others.

It is judged by its values, so that the answer is the same for a function as for a text.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from gerbil.plan.thresholds import RULE_ROWS, thinned

_ROWS = 100  # of those where it varies between imputations, and as many of the rest
_EXACT, _CLEARLY_WORSE = 1e-3, 30  # of its variance, which allows for rounding; and times that


def factors_of(
    column: pd.Series, varying: np.ndarray, others: pd.DataFrame, firsts: list[Hashable]
) -> list[Hashable]:
    """One or two of the `others`, of which one is in `firsts`; or none. All are one data set's."""
    if column.dtype.kind not in "iufb":
        return []
    known = column.notna().to_numpy()
    rows = np.concatenate(
        [thinned(np.flatnonzero(known & own), _ROWS) for own in (varying, ~varying)]
    )
    others = others.iloc[rows].select_dtypes(["number", "bool", "boolean"], "timedelta")
    others = others.loc[:, others.notna().all().to_numpy()]
    y, table = column.iloc[rows].to_numpy(float), others.to_numpy(float).T
    if len(rows) < RULE_ROWS or not np.isfinite(y).all() or not np.ptp(y):
        return []
    usable = np.isfinite(table).all(axis=1) & (np.ptp(np.nan_to_num(table), axis=1) > 0)
    table, names = table[usable], others.columns[usable].tolist()
    positive = np.flatnonzero((table > 0).all(axis=1) & (y > 0).all())
    logs, scores, found = np.log(table[positive]), _standardised(table), list[Hashable]()
    for k in (k for k, name in enumerate(names) if name in firsts):
        x = np.broadcast_to(scores[k], scores.shape)
        lines, left = _unexplained(y, x, scores), _unexplained(y, x, scores, x * scores)
        if lines.min() < 1e-9:  # a sum, or a change of units
            return []
        if k in positive:
            both = np.broadcast_to(np.log(table[k]), logs.shape), logs
            is_pair = _unexplained(np.log(y), both[0])[0] > _EXACT
            left[positive] = np.minimum(left[positive], _unexplained(np.log(y), *both) + ~is_pair)
        # A log or a root is nearly a parabola too, and is only a change of scale.
        left[k] = left[k] if left[k] < 1e-9 else 1
        best = k if left[k] < 1 else int(left.argmin())
        if left[best] < _EXACT and lines[best] > _CLEARLY_WORSE * left[best]:
            found = found or list(dict.fromkeys([names[k], names[best]]))
    return found


def _standardised(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=-1, keepdims=True)
    return centred / centred.std(axis=-1, keepdims=True).clip(1e-300)


def _unexplained(y: np.ndarray, *terms: np.ndarray) -> np.ndarray:
    """1 - R^2 of y on the terms, each of which is [candidate, row]."""
    x, y = _standardised(np.stack(terms, axis=1)), _standardised(y)
    gram, cross = x @ x.swapaxes(1, 2) / len(y), x @ y / len(y)
    slopes = np.linalg.solve(gram + 1e-11 * np.eye(len(terms)), cross[..., None])[..., 0]
    return np.abs(1 - (slopes * cross).sum(axis=1))
