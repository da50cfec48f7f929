"""An estimate over a grid of shifts, and where its conclusion changes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gerbil.inference.tables.summary import Summarised, Summary, interval_headings

FIGURES = ["estimate", "std_error", "lower", "upper", "p_value"]


class TippingPoint(Summarised):
    """How a conclusion depends on a shift. Get one from `Imputations.tipping_point`.

    The conclusion is whether the interval lies above zero, holds it, or lies below it.
    `gerbil.plot.tipping_point` draws it.

    Attributes
    ----------
    shift : float or Series
        Of the grid's shifts that change the conclusion, the nearest to no shift; NaN if none does.
        With two groups it is the first group's, for each shift of the second.
    crossing : float or Series
        Where the interval's end passes zero, by interpolation between the grid's shifts.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        unshifted: pd.Series,
        term: Any,
        neutral: float,
        alpha: float,
        notes: Sequence[str],
    ) -> None:
        self._term, self._neutral, self._alpha, self._notes = term, neutral, alpha, list(notes)
        self._unshifted, self._side = unshifted, int(_sides(unshifted))
        self._table = table.assign(changed=_sides(table) != self._side)
        self.shift: Any
        self.crossing: Any
        if table.index.nlevels == 1:
            no_shift = pd.DataFrame([{**unshifted, "changed": False}], [neutral])
            rows = pd.concat([self._table, no_shift])
            self.shift, self.crossing = self._tipping(rows[~rows.index.duplicated()])
            return
        lines = self._table.groupby(level=1)
        both = pd.DataFrame({shift: self._tipping(line.droplevel(1)) for shift, line in lines}).T
        both.index.name = table.index.names[1]
        self.shift, self.crossing = both[0].rename("shift"), both[1].rename("crossing")

    def _tipping(self, rows: pd.DataFrame) -> tuple[float, float]:
        rows = rows.sort_index()
        shifts, changed = rows.index.to_numpy(float), np.flatnonzero(rows["changed"])
        if not len(changed):
            return np.nan, np.nan
        along = np.log(shifts) if self._neutral else shifts
        first = changed[np.abs(along[changed]).argmin()]
        before = first - int(np.sign(along[first]))
        if not 0 <= before < len(rows) or rows["changed"].iloc[before]:
            return float(shifts[first]), np.nan
        side = self._side or _sides(rows.iloc[first])
        start, end = rows["lower" if side > 0 else "upper"].iloc[[before, first]]
        crossing = along[before] + (along[first] - along[before]) * start / (start - end)
        return float(shifts[first]), float(np.exp(crossing) if self._neutral else crossing)

    def to_frame(self) -> pd.DataFrame:
        """Each shift's estimate, error, interval and p-value, and whether it has "changed"."""
        return self._table.copy()

    def summary(self) -> Summary:
        """The table, with the conclusion under it."""
        table = self._table.reset_index()
        count = self._table.index.nlevels
        shifts, ends = map(str, table.columns[:count]), interval_headings(self._alpha)
        header = [*shifts, "coef", "std err", *ends, "P>|t|", ""]
        rows = []
        for row in table.itertuples(index=False):
            figures = *(f"{x:g}" for x in row[:count]), *(f"{x:.4g}" for x in row[count:-2])
            rows.append([*figures, f"{row[-2]:.3f}", "changed" * row[-1]])
        facts = [("Term", str(self._term)), ("With no shift", f"{self._unshifted['estimate']:.4g}")]
        notes = [self._verdict(), *self._notes]
        return Summary("Tipping Point Analysis", facts, header, rows, notes)

    def _verdict(self) -> str:
        start = (
            "With no shift the interval "
            + {-1: "is below 0.", 0: "holds 0.", 1: "is above 0."}[self._side]
        )
        if not self._table["changed"].any():
            return f"{start} No shift of this grid changes that."
        if isinstance(self.shift, pd.Series):
            count = self._table["changed"].sum()
            return f"{start} That changes at {count} of the {len(self._table)} pairs of shifts."
        crosses = not np.isnan(self.crossing)
        crossing = f", and its end passes 0 at about {self.crossing:.3g}" if crosses else ""
        return f"{start} A shift of {self.shift:g} is the first to change that{crossing}."


def _sides(figures: pd.DataFrame | pd.Series) -> Any:
    return 1 * (figures["lower"] > 0) - 1 * (figures["upper"] < 0)
