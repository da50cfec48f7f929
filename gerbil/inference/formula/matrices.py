"""A design's matrix from patsy's description of it, without patsy's loops over the rows."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy


def build(info: patsy.DesignInfo, data: Mapping[Any, Any], n: int) -> np.ndarray | None:
    """None where a factor's value is unusual, which is for patsy to read or to refuse."""
    values = {}
    for factor, own in info.factor_infos.items():
        value = factor.eval(own.state, data)
        read = _numbers(value, own) if own.type == "numerical" else _places(value, own)
        if read is None or len(read) != n:
            return None
        values[factor] = read
    matrix, done = np.ones((n, len(info.column_names)), order="F"), 0
    for part in itertools.chain.from_iterable(info.term_codings.values()):
        blocks = [
            part.contrast_matrices[factor].matrix.T.take(values[factor], axis=1)
            if factor in part.contrast_matrices
            else values[factor].T
            for factor in part.factors
        ]
        # In patsy's order, the first factor's columns change fastest.
        for columns in itertools.product(*blocks[::-1]):
            for column in columns[::-1]:
                matrix[:, done] *= column
            done += 1
    return matrix


def _numbers(value: Any, info: patsy.FactorInfo) -> np.ndarray | None:
    array = np.asarray(value)
    array = array[:, None] if array.ndim == 1 else array
    return array if array.dtype.kind in "iuf" and array.shape[1:] == (info.num_columns,) else None


def _places(value: Any, info: patsy.FactorInfo) -> np.ndarray | None:
    value = value.data if hasattr(value, "contrast") and not hasattr(value, "dtype") else value
    if not isinstance(value, pd.Series | np.ndarray) or value.ndim != 1:
        return None
    if isinstance(value.dtype, pd.CategoricalDtype):
        codes, labels = value.array.codes, value.dtype.categories  # type: ignore[union-attr]
    else:
        codes, labels = pd.factorize(value)
    known = {level: place for place, level in enumerate(info.categories)}
    places = np.array([*(known.get(label, -1) for label in labels.tolist()), -1])[codes]
    return None if (places < 0).any() else places
