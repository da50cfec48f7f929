"""Signs that a column's values do not mean what they seem to."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import listed
from gerbil.plan.codecs import Labels, Numbers
from gerbil.plan.columns import kinds
from gerbil.plan.model import Variable
from gerbil.plan.thresholds import MOST_ORDINAL_VALUES

ROW_NAME = "a different value in every row, as an ID has"
SITS_FAR = "sits far from the other values"
TICK_BOX = (
    "it holds one value or a blank, as a tick box does, so it is left as it is; if a blank means "
    "no, recode it with notna(), and to fill the blanks give it a type"
)


def misreadings(variable: Variable, counts: np.ndarray) -> Iterator[str]:
    codec, support = variable.codec, variable.support
    many = len(support) > MOST_ORDINAL_VALUES
    if many and isinstance(codec, Labels) and not codec.ordered and not codec.numeric:
        numbers = pd.to_numeric(pd.Series(codec.labels, dtype=object).astype(str), errors="coerce")
        if numbers.notna().mean() > 0.8:
            yield ("its labels look like numbers stored as text; convert it with pd.to_numeric")
    if isinstance(codec, Labels) and (alike := kinds.look_alikes(codec.decode(support))):
        yield (
            f"{listed(alike)} differ only in case, spacing or a full stop, and are taken as "
            "different levels; if they are one answer, recode them"
        )


def with_codes_noted(variable: Variable, counts: np.ndarray) -> Variable:
    plain = isinstance(variable.codec, Numbers) and variable.ranges is None and not variable.formula
    if not plain or not (codes := list(map(int, kinds.suspicious_codes(variable.support, counts)))):
        return variable
    return variable.changed(codes=(*codes, *variable.codes)).noted(
        f"{listed(codes)} {SITS_FAR} and is taken as real; if it means missing, say "
        + codes_declared(variable.name, codes)
    )


def codes_declared(name: Hashable, values: list[Any]) -> str:
    return f"Spec(missing_codes={ ({name: values})!r})"
