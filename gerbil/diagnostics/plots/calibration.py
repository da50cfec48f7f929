"""Held-out outcomes against their predictions."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gerbil.diagnostics.plots.style import GREY, OBSERVED, axes, label
from gerbil.errors import GerbilError, check_count
from gerbil.inference.pooling.intervals import critical
from gerbil.inference.prediction.validation import Validation


def calibration(
    validation: Validation, *, groups: int = 10, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """The mean outcome in groups of similar predictions. A calibrated model follows the line.

    Parameters
    ----------
    validation : Validation
        From `gerbil.validate`.
    groups : int
        Of about equal size.
    alpha : float
        One minus the intervals' coverage.
    ax : Axes, optional
    """
    if not isinstance(validation, Validation) or (rows := validation._rows).status is not None:
        raise GerbilError(
            "plot.calibration needs the result of gerbil.validate. A Cox model predicts no outcome "
            "to plot: see its calibration slope."
        )
    check_count(groups, "groups", 2)
    cuts = np.unique(np.quantile(rows.predicted, np.arange(1, groups) / groups))
    places, points = np.searchsorted(cuts, rows.predicted), []
    for own in (places == k for k in np.unique(places)):
        mean = rows.outcome[own].mean()
        sums = pd.Series(rows.outcome[own] - mean).groupby(rows.units[own]).sum()
        reach = np.sqrt(sums @ sums) / own.sum() * critical(np.array(max(len(sums) - 1, 1)), alpha)
        points.append([rows.predicted[own].mean(), mean, reach])
    ax, (x, y, reaches) = axes(ax, 4.2, 4), np.transpose(points)
    ax.axline((x[0], x[0]), slope=1, color=GREY, linewidth=0.8)
    ax.errorbar(x, y, reaches, fmt="o", color=OBSERVED, markersize=4)
    label(
        ax, "Calibration", "mean prediction", f"mean outcome, with {100 * (1 - alpha):g}% interval"
    )
    return ax
