"""A lone value far beyond the rest, as a lost decimal point makes.

It stays in the table. The model takes it as the nearest other value, so no other row gets it.
"""

import numpy as np

from gerbil.errors import listed
from gerbil.plan.codecs import Numbers
from gerbil.plan.columns.misreadings import SITS_FAR, codes_declared
from gerbil.plan.model import Plan, Variable

_FEWEST_VALUES = 30  # fewer do not show where a column's range ends
MOST_OUTLIERS = 3  # at each end: more are a tail or a code
_GAP = 5  # times the range of the rest, which a lost decimal point passes
_LOG_GAP = 0.75  # of the rest's upper half in logs, where a heavy tail leaves wide gaps by nature


def with_outliers(plan: Plan, variable: Variable) -> Variable:
    """A column with declared bounds keeps whatever lies within them."""
    unordered = plan.spec.types.get(variable.name) in ("binary", "categorical")
    codec = variable.codec
    plain = variable.ranges is None and not variable.formula
    values = variable.observed
    rising = np.sort(values[~np.isnan(values)])
    if not isinstance(codec, Numbers) or not plain or unordered:
        return variable
    if variable.name == plan.spec.weights or len(rising) < _FEWEST_VALUES:
        return variable
    low, high = -_edge(-rising[::-1]), _edge(rising)
    declared = plan.spec.bounds.get(variable.name, (None, None))
    low = low if declared[0] is None else min(low, codec.scalar(declared[0]))
    high = high if declared[1] is None else max(high, codec.scalar(declared[1]))
    if not len(rows := np.flatnonzero((values < low) | (values > high))):
        return variable
    odd = [int(value) if value % 1 == 0 else value for value in np.unique(values[rows]).tolist()]
    rest = np.delete(values, rows)
    variable = variable.changed(
        outliers=tuple(rows.tolist()),
        codes=tuple(odd),
        support=np.array([np.nanmin(rest), np.nanmax(rest)]),
    )
    return drawn_in(variable).noted(
        f"{listed(odd)} {SITS_FAR}, so it is kept and is never drawn for other rows; if it is "
        "mistyped, correct it, and if it means missing, say " + codes_declared(variable.name, odd)
    )


def drawn_in(variable: Variable) -> Variable:
    if not variable.outliers:
        return variable
    values, rows = variable.values.copy(), list(variable.outliers)
    values[rows] = values[rows].clip(variable.support[0], variable.support[-1])
    return variable.changed(values=values)


def _edge(rising: np.ndarray) -> float:
    """The largest value that is no outlier."""
    most = min(MOST_OUTLIERS, len(rising) // 100 + 1)
    for count in range(most, 0, -1):
        top, first, floor = rising[-count - 1], rising[-count], rising[most]
        inner = rising[(rising > floor) & (rising < top)]
        if not len(inner) or first - top <= _GAP * (top - floor):
            continue
        upper_half = (top - floor) / (max(rising[len(rising) // 2], inner[0]) - floor)
        if np.log((first - floor) / (top - floor)) > _LOG_GAP * np.log(upper_half):
            return float(top)
    return float(rising[-1])
