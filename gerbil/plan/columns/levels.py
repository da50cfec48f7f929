"""Where a column's values fall among the levels that a model knows."""

import numpy as np

from gerbil.errors import GerbilError, listed
from gerbil.plan.codecs import Labels, Numbers
from gerbil.plan.model import Variable


def places_in(levels: np.ndarray, values: np.ndarray, variable: Variable) -> np.ndarray:
    """The place of each value among the levels. A new number on a scale takes the nearest."""
    order = np.argsort(levels)
    rising = levels[order]
    places = order[np.searchsorted(rising[1:] / 2 + rising[:-1] / 2, values)]
    scaled = isinstance(variable.codec, Numbers) and variable.kind != "categorical"
    if not scaled and (unseen := levels[places] != values).any():
        assert variable.codec is not None
        raise GerbilError(
            f"Column {variable.name!r} holds the level "
            f"{listed(variable.codec.decode(np.unique(values[unseen])))}, which the model never "
            "saw. Blank it, or impute old and new rows together."
        )
    return places


def rising_levels(variable: Variable) -> np.ndarray:
    """Its support, as a fit orders its levels: as declared, or by the dtype, or sorted."""
    codec = variable.codec
    if not isinstance(codec, Labels) or codec.ordered:
        return variable.support
    labels = [codec.labels[int(code)] for code in variable.support]
    rising = sorted(labels, key=None if codec.numeric else str)
    order = list(getattr(codec.dtype, "categories", rising))
    return variable.support[np.argsort([order.index(label) for label in labels])]


def by_value(variable: Variable) -> np.ndarray:
    """Its support, in the order of the numbers that it stands for: a dummy's 0, and then its 1."""
    assert variable.codec is not None
    return variable.support[np.argsort(variable.codec.operand(variable.support).values)]
