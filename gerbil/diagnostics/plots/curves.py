"""Pooled survival curves and predictions, with their intervals."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gerbil.diagnostics.plots.style import IMPUTED, LITERAL, OBSERVED, axes, label, legend, short
from gerbil.errors import GerbilError
from gerbil.inference.descriptive.curves import IncidenceCurves, SurvivalCurves
from gerbil.inference.margins.questions import predictors_of
from gerbil.inference.results.mi_results import MIResults

_COLOURS = [OBSERVED, IMPUTED, "#009E73", "#E69F00", "#6A3D9A", "#56B4E9", "#8C564B", "#333333"]
_POINTS = 40  # along an amount: enough for a curve to look smooth


def _colours(count: int, remedy: str) -> list[str]:
    if count > len(_COLOURS):
        raise GerbilError(
            f"That is {count} curves, and {len(_COLOURS)} can be told apart. {remedy}."
        )
    return _COLOURS[:count]


def _name(by: list[Any], group: tuple[Any, ...]) -> str:
    pairs = zip(by, group, strict=True)
    return short(", ".join(v if isinstance(v, str) else f"{k} = {v}" for k, v in pairs), 28)


def _legend(ax: Axes, entries: dict[str, Any]) -> None:
    legend(ax, entries, max(60 // (max(map(len, entries)) + 6), 2))


def survival(
    curves: SurvivalCurves, *, alpha: float = 0.05, at_risk: bool = True, ax: Axes | None = None
) -> Axes:
    """Pooled Kaplan-Meier curves, each in a colour of its own, with pointwise intervals.

    Parameters
    ----------
    curves : SurvivalCurves
        From `Imputations.survival`.
    alpha : float
        One minus the intervals' coverage.
    at_risk : bool
        Write the mean numbers at risk under the axis.
    ax : Axes, optional
    """
    if not isinstance(curves, SurvivalCurves):
        raise GerbilError("plot.survival needs the result of imp.survival(time, status).")
    groups, entries, rising = curves._curves, {}, isinstance(curves, IncidenceCurves)
    colours = _colours(len(groups), "Merge groups")
    ax = axes(ax, 6, 3.8 + 0.2 * at_risk * len(groups))
    start = min(0, *(rows.time.min() for curve in groups.values() for rows in curve.follow_ups))
    first = min(curve.follow_ups[0].entry.min() for curve in groups.values())
    start = first if np.isfinite(first) else start
    begun = np.nextafter(first, np.inf)  # nobody is at risk until just after the first entry
    for (group, curve), colour in zip(groups.items(), colours, strict=True):
        table = curve.whole(curves._rule, alpha)
        times = np.r_[start, table.index]
        middle, low, high = (np.r_[1, table[name]] for name in ("survival", "lower", "upper"))
        if rising:
            middle, low, high = 1 - middle, 1 - high, 1 - low
        # A step's band runs on to the next time, even if the curve ends at zero there.
        band = np.repeat(times, 2)[1:-1], np.repeat(low[:-1], 2), np.repeat(high[:-1], 2)
        ax.fill_between(*band, color=colour, alpha=0.15, linewidth=0)
        entries[_name(curves._by, group)] = ax.step(times, middle, where="post", color=colour)[0]
    ax.set_xlim(left=start)
    ax.set_ylim(0, 1.02)
    what = "incidence" if rising else "survival"
    measure = f"{what}, with {100 * (1 - alpha):g}% interval"
    label(ax, ", ".join(map(str, curves._by)), curves._time, measure)
    if curves._by:
        _legend(ax, entries)
    if at_risk:
        ticks = np.array([tick for tick in ax.get_xticks() if start <= tick <= ax.get_xlim()[1]])
        _write_under(ax, "at risk", start, 0, "black", is_name=True)
        for line, ((group, curve), colour) in enumerate(zip(groups.items(), colours, strict=True)):
            line += bool(curves._by)
            _write_under(ax, _name(curves._by, group), start, line, colour, is_name=True)
            for tick, count in zip(ticks, curve.at_risk(np.maximum(ticks, begun)), strict=True):
                _write_under(ax, f"{count:,.0f}", tick, line, colour)
    return ax


def _write_under(
    ax: Axes, text: str, time: float, line: int, colour: str, is_name: bool = False
) -> None:
    ax.annotate(
        text,
        (time, 0),
        (-20 * is_name, -42 - 12 * line),
        xycoords=("data", "axes fraction"),
        textcoords="offset points",
        ha="right" if is_name else "center",
        color=colour,
        fontsize="small",
        annotation_clip=False,
        **LITERAL,
    )


def predictions(
    results: MIResults,
    x: Hashable,
    by: Hashable | None = None,
    *,
    at: Mapping[Hashable, Any] | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """A model's `MIResults.marginal_means` across a predictor, with their intervals.

    Parameters
    ----------
    results : MIResults
        From `Imputations.fit`. An outcome with levels gets a curve for each.
    x : column name
        An amount runs over its middle 98%, unless `at` gives its values.
    by : column name, optional
        Gives a curve for each of its levels.
    at : dict, optional
        As in `MIResults.marginal_means`.
    alpha : float
        One minus the intervals' coverage.
    ax : Axes, optional
    """
    results._regression("plot.predictions")
    predictors = predictors_of(results)
    is_amount = predictors.levels(predictors.known(x)) is None
    if is_amount and isinstance(at, Mapping | None):
        ends = np.quantile(predictors.example[x].to_numpy(float), [0.01, 0.99])
        at = {x: np.linspace(ends[0], ends[1], _POINTS), **(at or {})}
    table = results.marginal_means([x] if by is None else [x, by], at=at).to_frame(alpha)
    names, values = table.index.names[1:], table.index.get_level_values(0).unique()
    count, entries = len(table) // len(values), {}
    colours = _colours(count, "Leave out by, or give fewer of its levels in at")
    ax = axes(ax, 6, 3.8)
    for k, colour in enumerate(colours):
        part = table.iloc[k::count].sort_index(level=0) if is_amount else table.iloc[k::count]
        middle, low, high = part[["estimate", "lower", "upper"]].to_numpy().T
        if is_amount:
            places = np.sort(values.to_numpy(float))
            ax.fill_between(places, low, high, color=colour, alpha=0.15, linewidth=0)
        else:
            places = np.arange(len(values)) + min(0.12, 0.7 / count) * (k - (count - 1) / 2)
            ax.vlines(places, low, high, color=colour)
        line = ax.plot(places, middle, "-" if is_amount else "o", color=colour, markersize=4)[0]
        entries[_name(list(names), part.index[0][1:] if names else ())] = line
    if not is_amount:
        ax.set_xticks(range(len(values)), [short(value, 16) for value in values], **LITERAL)
        ax.set_xlim(-0.5, len(values) - 0.5)
    outcome = dict(results._origin.facts)["Dep. Variable"]
    label(
        ax,
        outcome if by is None else f"{outcome}, by {by}",
        x,
        f"predicted, with {100 * (1 - alpha):g}% interval",
    )
    if names:
        _legend(ax, entries)
    return ax
