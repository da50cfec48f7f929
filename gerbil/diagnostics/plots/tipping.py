"""A conclusion across a grid of shifts."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from gerbil.diagnostics.plots.style import GREY, IMPUTED, OBSERVED, axes, label, legend
from gerbil.errors import GerbilError
from gerbil.inference.results.tipping import TippingPoint

_KEPT, _CHANGED = "same conclusion", "conclusion changed"


def tipping_point(result: TippingPoint, *, ax: Axes | None = None) -> Axes:
    """The estimate and its interval against the shift, in red where the conclusion has changed.

    For two groups it is a map of their shifts, with each pair's p-value if the grid is small.

    Parameters
    ----------
    result : TippingPoint
    ax : Axes, optional
    """
    if not isinstance(result, TippingPoint):
        raise GerbilError("This plot takes the result of Imputations.tipping_point.")
    ax = axes(ax, 5.6, 3.8)
    (_line if result.to_frame().index.nlevels == 1 else _map)(result, ax)
    marks = {
        text: Line2D([], [], color=colour, marker=marker, linestyle="")
        for text, colour, marker in ((_KEPT, OBSERVED, "o"), (_CHANGED, IMPUTED, "D"))
    }
    legend(ax, marks)
    return ax


def _scale(ax: Axes, which: str, shifts: np.ndarray, neutral: float) -> None:
    """Ratios go on a log scale, marked at the grid's own points."""
    axis = getattr(ax, f"{which}axis")
    if neutral:
        getattr(ax, f"set_{which}scale")("log")
        axis.set_ticks([], minor=True)
    if neutral or len(shifts) <= 11:
        ticks = shifts[:: -(-len(shifts) // 11)]
        axis.set_ticks(ticks, [f"{shift:.3g}" for shift in ticks])


def _line(result: TippingPoint, ax: Axes) -> None:
    table = result.to_frame()
    shifts = table.index.to_numpy(float)
    ax.fill_between(shifts, table["lower"], table["upper"], color=GREY, alpha=0.2, linewidth=0)
    ax.plot(shifts, table["estimate"], color=GREY, linewidth=1)
    for changed, colour, marker in ((False, OBSERVED, "o"), (True, IMPUTED, "D")):
        points = table[table["changed"] == changed]
        ax.plot(points.index, points["estimate"], marker, color=colour, markersize=5)
    ax.axhline(0, color="black", linewidth=0.8)
    if shifts[0] <= result.crossing <= shifts[-1]:
        ax.axvline(result.crossing, color=IMPUTED, linewidth=1, linestyle="--")
    _scale(ax, "x", shifts, result._neutral)
    label(ax, result._term, table.index.name, f"estimate and {1 - result._alpha:.0%} interval")


def _map(result: TippingPoint, ax: Axes) -> None:
    table = result.to_frame()
    x, y = (table.index.get_level_values(k).to_numpy(float) for k in range(2))
    for changed, colour, marker in ((False, OBSERVED, "o"), (True, IMPUTED, "D")):
        marked = (table["changed"] == changed).to_numpy()
        ax.plot(x[marked], y[marked], marker, color=colour, markersize=5)
    few = max(len(np.unique(x)), len(np.unique(y))) <= 9
    for point, p_value in zip(zip(x, y, strict=True), table["p_value"] if few else (), strict=few):
        text = f"{p_value:.3f}"
        ax.annotate(text, point, (0, 5), textcoords="offset points", ha="center", size="x-small")
    ax.margins(0.08, 0.1)
    _scale(ax, "x", np.unique(x), result._neutral)
    _scale(ax, "y", np.unique(y), result._neutral)
    label(ax, f"{result._term}: p-values" if few else result._term, *table.index.names)
