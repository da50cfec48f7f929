"""Pooled estimates beside the complete-case fit."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from gerbil.diagnostics.plots.style import GREY, IMPUTED, OBSERVED, axes, label, legend, name_rows
from gerbil.errors import GerbilError, suggestion, warn
from gerbil.inference.pooling.intervals import Scale
from gerbil.inference.results.mi_results import MIResults


def forest(
    results: MIResults,
    terms: Sequence[str] | None = None,
    *,
    alpha: float = 0.05,
    exponentiate: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Pooled estimates and their intervals in red, beside the complete-case fit in blue.

    Parameters
    ----------
    results : MIResults
        Only those from `Imputations.fit` have a complete-case fit.
    terms : list of str, optional
        As the summary names them. By default all but the intercepts.
    alpha, exponentiate
        As in `MIResults.to_frame`.
    ax : Axes, optional
    """
    labels = results._shown
    shown = dict(zip(results._estimates.labels, labels, strict=True))
    terms = terms and [shown.get(term, term) for term in terms]
    if terms is None:
        terms = [name for name in labels if not name.endswith("Intercept")] or labels
    for term in set(terms) - set(labels):
        raise GerbilError(f"There is no term {term!r}. {suggestion(term, labels)}")
    results.to_frame(alpha, exponentiate)  # refuses what is no log
    are_ratios = exponentiate or set(results._origin.scales or ()) == {Scale("log", tests=True)}
    tables = {"pooled": (results.to_frame(alpha), IMPUTED)}
    if results._origin.observed is not None:
        try:
            tables["complete cases"] = results.complete_cases(alpha), OBSERVED
        except GerbilError as error:
            warn(f"The complete-case fit is not shown. {error}")
    ax, entries = axes(ax, 6, 1.4 + 0.34 * len(terms)), {}
    places = np.arange(len(terms))
    for k, (name, (table, colour)) in enumerate(tables.items()):
        figures = table[["estimate", "lower", "upper"]].iloc[[labels.index(t) for t in terms]]
        estimate, low, high = (np.exp(figures) if exponentiate else figures).to_numpy().T
        at = places + 0.28 * (k - (len(tables) - 1) / 2)
        ax.hlines(at, low, high, color=colour)
        entries[name] = ax.plot(estimate, at, "o", color=colour, markersize=4)[0]
    ax.axvline(float(are_ratios), color=GREY, linewidth=0.8, zorder=0)
    if are_ratios:
        ax.set_xscale("log")
        decades = np.ptp(np.log10(ax.get_xlim()))
        steps = [1.0] if decades > 3 else [1, 2, 5] if decades > 1 else [1, 1.2, 1.5, 2, 3, 5, 7]
        ax.xaxis.set_major_locator(LogLocator(subs=steps))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
    name_rows(ax, places, terms, 34)
    ax.set_ylim(len(terms) - 0.5, -0.5)
    measure = "ratio" if are_ratios else "estimate"
    title = dict(results._origin.facts).get("Dep. Variable", results._origin.title)
    label(ax, title, f"{measure}, with {100 * (1 - alpha):g}% interval")
    legend(ax, entries)
    return ax
