"""Each column's type, inferred from its dtype and values or checked against its declaration."""

import numpy as np
import pandas as pd

from gerbil.compute import limits
from gerbil.errors import GerbilError, listed
from gerbil.plan.codecs import Labels, Numbers, Times
from gerbil.plan.model import Variable
from gerbil.plan.thresholds import MOST_ORDINAL_VALUES

_MOST_INFERRED_LEVELS = 200  # enough for the world's countries; more are IDs or free text
_MOST_OPTIONS = 20  # a tick box holds its option's number, and questions seldom have more
_LEAST_UNTICKED = 0.02  # with fewer blanks, a column of one value is a constant with gaps
_CLIFF = 8  # rows at the top of a scale, which are more than a count's tail would leave there
_CODES = [
    *(-1, -2, -3, -4, -5, -6, -7, -8, -9, 7, 8, 9),
    *(
        sign * code
        for sign in (-1, 1)
        for ones in (11, 111, 1111, 11111, 111111, 1111111, 11111111)
        for code in (7 * ones, 8 * ones, *range(9 * ones - 4, 9 * ones + 1))
    ),
]


def infer_kind(variable: Variable, counts: np.ndarray) -> tuple[str, str]:
    """The type and the reason for it. The type is "" for a column that cannot be modelled."""
    codec, support = variable.codec, variable.support
    distinct, n = len(support), counts.sum()
    if distinct <= 2:
        return "binary", "two values"
    if isinstance(codec, Labels):
        if codec.ordered and distinct <= limits.LEVELS:
            return "ordinal", f"an ordered category with {distinct} levels"
        declared = isinstance(codec.dtype, pd.CategoricalDtype)
        if distinct > _MOST_INFERRED_LEVELS or distinct > max(20, n * (0.9 if declared else 0.5)):
            return "", f"{distinct:,} different labels, like an ID or free text"
        return "categorical", f"{distinct} unordered labels"
    if isinstance(codec, Times):
        return "continuous", "times"

    mean = support @ counts / n
    deviations = (support - mean) / np.ptp(support)
    squares = deviations**2
    skewness = (squares * deviations @ counts / n) / (squares @ counts / n) ** 1.5
    repeats = n >= 3 * distinct
    zeros = counts[0] / n if support[0] == 0 else 0.0
    if variable.whole and support[0] == 0 and support[1] == 1 and skewness > 0.5 and distinct > 7:
        return "count", "whole numbers from 0, skewed to the right"
    if distinct <= MOST_ORDINAL_VALUES and repeats:
        return "ordinal", f"{distinct} different numbers"
    if zeros >= 0.05 and counts[0] >= max(5, 3 * counts[1:4].max()) and distinct > 10:
        return "semicontinuous", f"{zeros:.0%} zeros, and the rest positive"
    return "continuous", f"{distinct:,} different numbers"


def is_tick_box(variable: Variable, value: float, count: int) -> bool:
    """For a column with one observed value: a label, or a small number such as an option's."""
    small = isinstance(variable.codec, Numbers) and value in range(1, _MOST_OPTIONS)
    blank = len(variable.blank) >= _LEAST_UNTICKED * (count + len(variable.blank))
    return blank and (small or isinstance(variable.codec, Labels))


def check_kind(variable: Variable) -> None:
    """Refuse a declared type that the values contradict."""
    name, kind, codec, support = variable.name, variable.kind, variable.codec, variable.support
    problem = remedy = ""
    if kind == "binary" and len(support) > 2:
        assert codec is not None
        problem = f"has {len(support)} values: {listed(codec.decode(support[:9]))}"
        remedy = "Declare it categorical, or list the extra values in missing_codes"
    elif variable.discrete and len(support) > limits.LEVELS:
        problem = f"has {len(support):,} levels, and the limit is {limits.LEVELS:,}"
        remedy = "Merge levels, put it in ignore, or name it in Spec's clusters"
    elif not variable.discrete and isinstance(codec, Labels):
        problem, remedy = "holds labels", "Convert it with pd.to_numeric, or declare it categorical"
    elif kind == "count" and (support[0] < 0 or not variable.whole):
        problem = "has negative or fractional values"
        remedy = "Declare it continuous, or list them in missing_codes"
    elif kind in ("count", "semicontinuous", "censored") and not isinstance(codec, Numbers):
        problem, remedy = "holds times", "Convert it to a number of days"
    if problem:
        raise GerbilError(f"Column {name!r} is declared {kind}, but {problem}. {remedy}.")


def look_alikes(labels: pd.Series) -> list[str]:
    """The first set of labels that may be spellings of one answer."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            spellings.setdefault(" ".join(label.casefold().split()).rstrip("."), []).append(label)
    return next((same for same in spellings.values() if len(same) > 1), [])


def suspicious_codes(support: np.ndarray, counts: np.ndarray) -> list[float]:
    """Conventional missing codes that sit far from all the other values."""
    ends = np.r_[0 : min(9, len(support)), max(9, len(support) - 9) : len(support)]
    coded = np.zeros(len(support), bool)
    coded[ends] = np.isin(support[ends], _CODES)
    found: list[float] = []
    sides = (support, counts, coded), (-support[::-1], counts[::-1], coded[::-1])
    for values, tally, code in sides:
        # Try the lowest k values as codes. The second round mirrors the column to try the highest.
        for k in range(int(np.argmin(code)) if not code.all() else len(code), 0, -1):
            rest = values[k:][~(code[k:] & (values[k:] > 50))]
            if len(rest) < 2:
                continue
            gap, spread = rest[0] - values[k - 1], rest[-1] - rest[0]
            negative = values is support and values[k - 1] < 0 <= rest[0] and gap >= 2
            common = abs(values[k - 1]) > 9 or tally[:k].sum() > 2
            # A scale ends in a cliff, where a count tails off and may leave a gap by chance.
            cliff = len(rest) <= 7 and tally[k] >= max(_CLIFF, 3 * tally[:k].sum())
            cliff &= bool((np.abs(np.diff(rest)) == 1).all()) and values is not support
            apart = gap >= spread or (negative and tally[:k].sum() > 1)
            if gap >= 2 and (cliff or (common and apart)):
                found += (values[:k] if values is support else -values[:k]).tolist()
                break
    return sorted(found)
