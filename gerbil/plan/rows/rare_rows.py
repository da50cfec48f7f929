"""The few rows of a large table that a sample needs, so that its plan holds for every row.

Each function gives the same rows from a table as from the rows that it gave for the table's parts.
"""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from gerbil.compute import limits
from gerbil.plan.columns.copies import converted
from gerbil.plan.columns.outliers import MOST_OUTLIERS
from gerbil.plan.constraints.reading import broken_as_observed
from gerbil.plan.frames import blank_codes
from gerbil.plan.model import Plan, Role
from gerbil.spec import Ordinal, Spec

_MOST_NUMBERS = 50  # different ones, of a column that may yet be a scale
_EXTREMES = MOST_OUTLIERS + 1  # at each end, so that one of them is no outlier
_VIOLATIONS = 30  # of each rule in each partition, so that few rows travel


def each_level(rows: pd.DataFrame, spec: Spec) -> np.ndarray:
    """A mask of the first row with each level of each column, and with each kind of number."""
    mask = np.zeros(len(rows), bool)
    for name, column in blank_codes(rows, spec.missing_codes).items():
        for traits, most in _traits(column, _is_declared_discrete(spec, name)):
            mask[np.flatnonzero(~pd.Series(traits).duplicated().to_numpy())[: most + 2]] = True
    return mask


def extremes(rows: pd.DataFrame, spec: Spec) -> np.ndarray:
    """A mask of the rows at the ends of each column of numbers or times."""
    mask = np.zeros(len(rows), bool)
    for _, column in blank_codes(rows, spec.missing_codes).reset_index(drop=True).items():
        if column.dtype.kind in "iufmM":
            known = column.dropna()
            mask[[*known.nsmallest(_EXTREMES).index, *known.nlargest(_EXTREMES).index]] = True
    return mask


def _is_declared_discrete(spec: Spec, name: Hashable) -> bool:
    declared = spec.types.get(name)
    return isinstance(declared, Ordinal) or declared in ("binary", "ordinal", "categorical")


def _traits(column: pd.Series, discrete: bool) -> Iterator[tuple[np.ndarray, int]]:
    """Codes of the rows, each with the most of its different values that matter."""
    blank, numeric = column.isna().to_numpy(), column.dtype.kind in "iuf"
    yield blank, 2
    if numeric:
        values = column.to_numpy(float, na_value=0)
        yield np.sign(values) + 3 * blank + 6 * (values != values.round()), 12
    many = (numeric and not discrete) or column.dtype.kind in "mM"
    try:
        yield pd.factorize(column)[0], _MOST_NUMBERS if many else limits.LEVELS
    except (TypeError, NotImplementedError):  # its cells are lists or the like
        return


def violations(plan: Plan, sampled: Plan) -> np.ndarray:
    """Some rows that break each rule that was `sampled`, or have a blank that no rule settled."""
    broken = [broken_as_observed(plan, rule) for rule in plan.constraints]
    for pair in plan.copies:
        source, copy = plan.at((pair.source, pair.copy))
        assert source.codec is not None and copy.codec is not None
        implied = converted(plan, pair, source.codec.encode(plan.frame.iloc[:, source.index]))
        gaps = implied - copy.codec.encode(plan.frame.iloc[:, copy.index])
        broken.append(np.abs(gaps) > 1e-7 * np.ptp(copy.support))
    broken += [v.skipped & ~np.isnan(v.values) for v in plan.rules if v.name in sampled.skips]
    settled = (v for v in plan.imputed if sampled.variables[v.index].role != Role.IMPUTED)
    broken += [np.isnan(v.values) & ~v.skipped for v in settled]
    mask = np.zeros(plan.n, bool)
    for rows in broken:
        mask[np.flatnonzero(rows)[:_VIOLATIONS]] = True
    return mask
