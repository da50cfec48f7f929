"""Plots of a whole table or run."""

from collections.abc import Hashable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from gerbil.diagnostics.missingness import masks
from gerbil.diagnostics.plots.style import GREY, IMPUTED, OBSERVED, axes, label, legend, name_rows
from gerbil.diagnostics.review import Review
from gerbil.diagnostics.view import View
from gerbil.errors import GerbilError
from gerbil.plan import Plan

_BANDS, _MOST_NAMES, _MOST_CHAINS = 400, 24, 8  # more could not be told apart in the plot
_SKIPPED = "#D9DCE1"


def missingness(plan: Plan, *, ax: Axes | None = None) -> Axes:
    missing, skipped = masks(plan)
    count = missing.shape[1]
    commonest = np.argsort(missing.sum(axis=0), kind="stable")
    order = np.lexsort([*skipped.T[skipped.any(axis=0)], *missing.T[commonest]])
    bands = np.array_split(order, min(_BANDS, plan.n))
    gone, unasked = (np.array([m[band].mean(0) for band in bands]).T for m in (missing, skipped))
    colours = {"observed": OBSERVED, "missing": IMPUTED, "skipped": _SKIPPED}
    image = np.dstack([1 - gone - unasked, gone, unasked]) @ [*map(to_rgb, colours.values())]
    ax = axes(ax, 6, 1.6 + 0.19 * min(count, _MOST_NAMES))
    extent = (0.0, 1.0, count - 0.5, -0.5)
    ax.imshow(image.clip(0, 1), aspect="auto", interpolation="nearest", extent=extent)
    if count <= _MOST_NAMES:
        ax.hlines(np.arange(count - 1) + 0.5, 0, 1, color="white", linewidth=1.5)
    step = -(-count // _MOST_NAMES)
    name_rows(ax, range(0, count, step), plan.frame.columns[::step])
    ax.tick_params(axis="y", labelsize="small")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    named = f"{count} columns, one in {step} named" if step > 1 else ""
    label(ax, "Missing cells", f"{plan.n:,} rows, sorted by pattern", named)
    used = list(colours)[: 2 + skipped.any()]
    legend(ax, {name: Patch(color=colours[name]) for name in used})
    return ax


def trace(view: View, column: Hashable | None = None, *, ax: Axes | None = None) -> Axes:
    log, key, traced = view.record.log, view.record.account.traces, view.slowest()
    if column is None and traced:
        variable = traced[0]
    elif not traced or (variable := view.variable(column)) not in traced:
        raise GerbilError(
            "There is no trace of that: no chain ran, donors imputed the column, or its "
            "imputed cells never varied."
        )
    ax, chains = axes(ax), log.traces[variable.index][:_MOST_CHAINS]
    colours = [IMPUTED, "#E08A1E", "#6B3FA0", "#3B3B3B"]
    for k, chain in enumerate(chains):
        marker = "." if len(chain) < 20 else ""
        steps = 1 + log.trace_step * np.arange(len(chain))
        ax.plot(steps, chain, color=colours[k % 4], linewidth=0.8, alpha=0.75, marker=marker)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if key.burn_in:
        ax.axvspan(0, key.burn_in, color=GREY, alpha=0.15, linewidth=0)
    label(ax, variable.name, key.steps, key.measures[variable.index])
    return ax


def correlations(review: Review, *, ax: Axes | None = None) -> Axes:
    table, ax = review.correlations(), axes(ax, 4.4, 4.4)
    weight = np.sqrt(table["imputed_rows"] / table["imputed_rows"].max())
    crowded = len(table) > 500
    sizes, alpha = (6 if crowded else 40) * weight.clip(lower=0.15), 0.2 if crowded else 0.7
    points = table["observed"], table["imputed"]
    ax.scatter(*points, sizes, color=IMPUTED, alpha=alpha, linewidths=0, rasterized=crowded)
    values = np.r_[table["observed"], table["imputed"], -0.1, 0.1]
    ends = values.min() - 0.05, values.max() + 0.05
    ax.plot(ends, ends, color=OBSERVED, linewidth=1)
    ax.set(xlim=ends, ylim=ends)
    label(ax, f"Correlations of {len(table):,} pairs", "both cells observed", "either cell imputed")
    return ax
