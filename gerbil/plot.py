"""Plots, with matplotlib from the "plot" extra.

Each takes ``ax=`` and returns the Axes that it drew on. Where observed and imputed values meet,
observed is blue and imputed is red.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from gerbil.api.checks import Checks, review_of
from gerbil.api.imputations import Imputations
from gerbil.diagnostics.plots import columns, overview
from gerbil.diagnostics.plots.calibration import calibration
from gerbil.diagnostics.plots.curves import predictions, survival
from gerbil.diagnostics.plots.forest import forest
from gerbil.diagnostics.plots.tipping import tipping_point
from gerbil.plan import plan_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "calibration",
    "correlations",
    "distribution",
    "forest",
    "missingness",
    "pair",
    "predictions",
    "survival",
    "tipping_point",
    "trace",
]


def missingness(data: Any, spec: Any = None, *, ax: Axes | None = None) -> Axes:
    """A map of the missing cells, with the rows sorted by their pattern.

    Parameters
    ----------
    data : table or Imputations
    spec : Spec, optional
        For a table: its missing codes and skip logic.
    ax : Axes, optional
    """
    plan = review_of(data).view.plan if isinstance(data, Checks) else plan_of(data, spec)
    return overview.missingness(plan, ax=ax)


def distribution(imputations: Imputations, column: Hashable, *, ax: Axes | None = None) -> Axes:
    """A column's observed values in blue, and its imputed ones in red.

    Levels are shown as shares, and numbers as histograms of the middle 99%, with a thin line for
    each of the first imputations. Under MAR the two may rightly differ.

    Parameters
    ----------
    imputations : Imputations
    column : column name
    ax : Axes, optional
    """
    return columns.distribution(review_of(imputations).view, column, ax=ax)


def pair(
    imputations: Imputations,
    x: Hashable,
    y: Hashable,
    *,
    points: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """y across x: in blue where both are observed, and in red where either is imputed.

    Within groups of x, a numeric y shows its median and its middle 80%, and a labelled y the shares
    of up to four levels.

    Parameters
    ----------
    imputations : Imputations
    x, y : column name
    points : bool
        Where both are numeric, also scatter some rows of the first imputation.
    ax : Axes, optional
    """
    return columns.pair(review_of(imputations).view, x, y, points=points, ax=ax)


def correlations(imputations: Imputations, *, ax: Axes | None = None) -> Axes:
    """Each pair's correlation among imputed cells, against that among observed ones.

    Points with few imputed rows are small, and scatter by chance.

    Parameters
    ----------
    imputations : Imputations
    ax : Axes, optional
    """
    return overview.correlations(review_of(imputations), ax=ax)


def trace(
    imputations: Imputations, column: Hashable | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each chain's course for a column's slowest statistic. Chains that converged intermingle.

    Parameters
    ----------
    imputations : Imputations
    column : column name, optional
        By default the slowest to converge.
    ax : Axes, optional
    """
    return overview.trace(review_of(imputations).view, column, ax=ax)
