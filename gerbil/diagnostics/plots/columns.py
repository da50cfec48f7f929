"""Observed against imputed values, for one column or two."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from gerbil.diagnostics.plots.style import (
    IMPUTED,
    LITERAL,
    OBSERVED,
    axes,
    label,
    legend,
    name_rows,
    short,
)
from gerbil.diagnostics.view import View, is_nominal
from gerbil.errors import GerbilError
from gerbil.plan import Variable
from gerbil.plan.codecs import Labels, Times

_MOST_LEVELS, _MOST_IMPUTATIONS, _MOST_POINTS = 12, 5, 1500  # more would crowd a small plot
_FEWEST_ROWS = 5  # a smaller group gets no label or mark, since it could be one person
_STEPS = [0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97]  # quantiles that group x
_COLOURS = {"observed": OBSERVED, "imputed": IMPUTED}


def _known(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


def _levels(variable: Variable) -> np.ndarray | None:
    """The levels to show, or None for a column that is better shown on its scale."""
    known = _known(variable.observed)
    support, counts = np.unique(known if len(known) else variable.support, return_counts=True)
    if not (is_nominal(variable) or isinstance(variable.codec, Labels)):
        return support if variable.discrete and len(support) <= _MOST_LEVELS else None
    commonest = np.argsort(-counts, kind="stable")[:_MOST_LEVELS]
    commonest = commonest[(counts[commonest] >= _FEWEST_ROWS) | (np.arange(len(commonest)) < 2)]
    return support[commonest if is_nominal(variable) else np.sort(commonest)]


def _on_axis(variable: Variable, values: np.ndarray) -> Any:
    if not isinstance(variable.codec, Times):
        return values
    days = variable.codec.operand(values).values
    if variable.codec.dtype.kind == "m":
        return days
    return np.datetime64(0, "ms") + (days * 86_400_000).astype("timedelta64[ms]")


def _tidy_scale(ax: Axes, variable: Variable) -> None:
    if isinstance(variable.codec, Times):
        for text in ax.get_xticklabels():
            text.set(rotation=30, horizontalalignment="right", fontsize="small")


def distribution(view: View, column: Hashable, *, ax: Axes | None = None) -> Axes:
    variable = view.variable(column)
    observed, draws = _known(variable.observed), view.draws(variable)
    if (levels := _levels(variable)) is None:
        ax = axes(ax)
        _histograms(ax, variable, observed, draws)
    else:
        ax = axes(ax, 5, max(2.4, 1.3 + 0.3 * len(levels)))
        _bars(ax, view, variable, levels, observed, _known(draws))
    counts = {"observed": len(observed), "imputed": round(len(_known(draws)) / len(draws))}
    legend(ax, {f"{k} ({counts[k]:,})": Line2D([], [], color=c, lw=4) for k, c in _COLOURS.items()})
    return ax


def _bars(
    ax: Axes,
    view: View,
    variable: Variable,
    levels: np.ndarray,
    observed: np.ndarray,
    imputed: np.ndarray,
) -> None:
    names = view.level_names(variable, levels) + ["(others)"] * (
        not np.isin(observed, levels).all()
    )
    for offset, values, colour in [(-0.2, observed, OBSERVED), (0.2, imputed, IMPUTED)]:
        counts = [*((values == level).sum() for level in levels), (~np.isin(values, levels)).sum()]
        shares = np.array(counts[: len(names)]) / max(len(values), 1)
        bars = ax.barh(np.arange(len(names)) + offset, shares, 0.38, color=colour)
        ax.bar_label(bars, [f"{share:.1%}" for share in shares], padding=2, fontsize="x-small")
    name_rows(ax, range(len(names)), names, 22)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.margins(x=0.15)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    label(ax, variable.name, "share of cells")


def _histograms(ax: Axes, variable: Variable, observed: np.ndarray, draws: np.ndarray) -> None:
    parts = [part for part in (observed, _known(draws)) if len(part)] or [np.zeros(1)]
    ends = np.array([np.quantile(part, [0.005, 0.995]) for part in parts])
    low, high = ends.min(), max(ends.max(), ends.min() + 1e-300)
    bins = int(np.clip(2 * max(len(observed), draws.shape[1]) ** (1 / 3), 6, 30))
    edges = np.linspace(low, high, bins + 1)
    if variable.whole:
        step = max(np.ceil((high - low + 1) / bins), 1)
        edges = np.floor(low) - 0.5 + step * np.arange(np.ceil((high - low + 1) / step) + 1)

    def draw(values: np.ndarray, **style: Any) -> None:
        shares = np.histogram(values, edges)[0] / max(len(values), 1)
        ax.stairs(shares, _on_axis(variable, edges), **style)

    draw(observed, color=OBSERVED, fill=True, alpha=0.45)
    for draw_values in draws[:_MOST_IMPUTATIONS]:
        draw(_known(draw_values), color=IMPUTED, linewidth=0.5, alpha=0.35)
    draw(_known(draws), color=IMPUTED, linewidth=1.8)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    _tidy_scale(ax, variable)
    label(ax, variable.name, "", "share of cells")


def pair(
    view: View, x: Hashable, y: Hashable, *, points: bool = True, ax: Axes | None = None
) -> Axes:
    a, b = view.variable(x, imputed=False), view.variable(y, imputed=False)
    count = min(view.cells.m, _MOST_IMPUTATIONS)
    table = np.array([[view.completed(v, k) for k in range(count)] for v in (a, b)])
    seen = np.isfinite(a.observed) & np.isfinite(b.observed)
    drawn = table[:, :, ~seen].reshape(2, -1)
    parts = {"observed": table[:, 0, seen], "imputed": drawn[:, np.isfinite(drawn).all(axis=0)]}
    ax, x_levels, y_levels = axes(ax), _levels(a), _levels(b)
    if y_levels is not None and not isinstance(b.codec, Labels) and b.kind == "ordinal":
        y_levels = None
    shown = np.zeros(0) if y_levels is None else y_levels[len(y_levels) == 2 :][:4]
    if not np.isfinite(table[:, 0]).all(axis=0).any():
        raise GerbilError(f"No row has both {x!r} and {y!r}. Choose another pair.")
    cuts = np.unique(np.quantile(_known(table[0, 0]), _STEPS))
    for side, (kind, (xs, ys)) in enumerate(parts.items()):
        groups: Any = np.searchsorted(cuts, xs)
        if x_levels is not None:
            groups = np.where(np.isin(xs, x_levels), (xs[:, None] == x_levels).argmax(axis=1), -1)
        found, sizes = np.unique(groups, return_counts=True)
        found = found[(found >= 0) & (sizes >= _FEWEST_ROWS * (count if side else 1))]
        members, colour = [groups == group for group in found], _COLOURS[kind]
        at: Any = found + 0.24 * side - 0.12
        if x_levels is None:
            at = _on_axis(a, np.array([np.median(xs[rows]) for rows in members]))
        line = "-" if x_levels is None else ""
        for level, marker in zip(shown, "o^sx", strict=False):
            shares = [np.mean(ys[rows] == level) for rows in members]
            ax.plot(at, shares, color=colour, marker=marker, linestyle=line, markersize=5)
        if y_levels is None and members:
            spread = np.array([np.quantile(ys[rows], [0.1, 0.5, 0.9]) for rows in members]).T
            low, middle, high = _on_axis(b, spread)
            if x_levels is None:
                ax.fill_between(at, low, high, color=colour, alpha=0.18, linewidth=0)
            else:
                ax.vlines(at, low, high, color=colour)
            ax.plot(at, middle, color=colour, marker="o", linestyle=line, markersize=4)
        if points and x_levels is None and y_levels is None:
            size = len(xs) // (count if side else 1)
            some = slice(0, size, size // _MOST_POINTS + 1)
            dots = _on_axis(a, xs[some]), _on_axis(b, ys[some])
            ax.scatter(*dots, s=5, color=colour, alpha=0.25, linewidths=0, zorder=0)
    _name_pair(ax, view, a, b, x_levels, shown)
    return ax


def _name_pair(
    ax: Axes, view: View, a: Variable, b: Variable, x_levels: np.ndarray | None, shown: np.ndarray
) -> None:
    _tidy_scale(ax, a)
    if x_levels is not None:
        names = [short(name, 16) for name in view.level_names(a, x_levels)]
        crowded = len(names) * max(map(len, names)) > 36
        slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if crowded else {}
        ax.set_xticks(range(len(names)), names, fontsize="small", **slant, **LITERAL)
        ax.set_xlim(-0.6, len(names) - 0.4)
    entries = {kind: Line2D([], [], color=colour, lw=4) for kind, colour in _COLOURS.items()}
    names, measure = view.level_names(b, shown), "median and middle 80%"
    if names:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        measure = f"share of {names[0]}" if len(names) == 1 else "share"
    for name, marker in zip(names * (len(names) > 1), "o^sx", strict=False):
        entries[f" {short(name, 14)}"] = Line2D([], [], color="black", marker=marker, linestyle="")
    label(ax, b.name, a.name, measure)
    legend(ax, entries)
