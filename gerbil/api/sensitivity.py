"""Departures from "missing at random", for `Imputations`."""

import itertools
from abc import abstractmethod
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, quietly, suggestion, warn
from gerbil.inference.analyses import Analyses
from gerbil.inference.results.tipping import FIGURES, TippingPoint
from gerbil.inference.survey.selection import Subset
from gerbil.run.cells import ImputedCells
from gerbil.run.record import Record
from gerbil.run.shifting.shifter import ShiftedRows, Shifter


class Sensitivity(Analyses):
    _cells: ImputedCells

    @abstractmethod
    def _made(self, what: str) -> Record: ...

    @abstractmethod
    def _with_cells(self, cells: ImputedCells) -> Self: ...

    def shift(
        self, column: Hashable, amount: Any, where: Any = None, *, how: str | None = None
    ) -> Self:
        """New imputations, in which one column's imputed cells are moved. This object is unchanged.

        Observed cells never move. Derived columns, totals and skipped questions follow, and a cell
        stops at a bound or a constraint. Other imputed columns stay as they are.

        Parameters
        ----------
        column : column name
        amount : float
            What is added to a number, in its own units, or in days to a date. For a binary or an
            ordinal column it is an odds ratio: 2 doubles each cell's odds of the higher level, or
            of being above each level, given the other columns of its row.
        where : str, callable or boolean array, optional
            The rows whose cells move, such as ``"arm == 'drug'"``.
        how : {"add", "multiply", "odds"}, optional
            By default "odds" for a binary or an ordinal column, and "add" for any other.

        Returns
        -------
        Imputations
            Whose ``assumption`` says in words what was done.

        Notes
        -----
        - With ``how="multiply"`` the amount is a factor. Numbers on a short scale also take "add".
        - A binary column's higher level is the second, as a fit orders them. The odds come from a
          cumulative logistic regression in each completed table.
        - Counts are rounded at random, which keeps the mean.
        - A gate that closes blanks its children, and one that opens has them drawn. An answered
          child holds its gate open. There is a warning if over 5% of the cells stop short.
        """
        return self._with_cells(self._shifter(column, how).shifted([(amount, self._rows(where))]))

    def tipping_point(
        self,
        formula: str | None,
        term: Any,
        column: Hashable,
        shifts: Any,
        where: Any = None,
        *,
        how: str | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> TippingPoint:
        """Fit a regression under each of some shifts, and find where its conclusion changes.

        Parameters
        ----------
        formula : str or None
            As in `fit`.
        term : str
            The coefficient to follow, as the fit names it.
        column, how
            As in `shift`.
        shifts : list of float
            For two groups, the list for both, or a pair of lists.
        where : condition, or a pair of them, optional
            As in `shift`. With a pair, each shift of the first group meets each of the second.
        alpha : float
            The intervals' level is 1 - alpha.
        **options
            Passed to `fit`: ``model=``, ``subset=``, ``design=`` and so on.

        Returns
        -------
        TippingPoint
        """
        shifter = self._shifter(column, how)
        has_two = isinstance(where, list | tuple) and len(where) == 2
        paired = has_two and not isinstance(where[0], bool | np.bool_)
        groups = [self._rows(condition) for condition in (where if paired else [where])]
        grids = [sorted({*map(shifter.move.number, grid)}) for grid in _grids(shifts, len(groups))]
        unshifted = self.fit(formula, **options)
        table = unshifted.to_frame(alpha)
        if term not in table.index:
            raise GerbilError(f"The fit has no term {term!r}. {suggestion(term, table.index)}")
        with quietly() as warnings:
            shifts_of = ([*zip(point, groups, strict=True)] for point in itertools.product(*grids))
            sets = map(self._with_cells, map(shifter.shifted, shifts_of))
            rows = [imp.fit(formula, **options).to_frame(alpha).loc[term, FIGURES] for imp in sets]
        said = unshifted._origin.notes
        for warning in [raised for raised in warnings if str(raised) not in said][-1:]:
            warn(f"At some shifts: {warning}", type(warning))
        names = [f"shift {group.words}".strip() for group in groups]
        points = pd.MultiIndex.from_product(grids, names=names)
        index = points if paired else pd.Index(grids[0], name=names[0])
        notes = [f"Each shift {shifter.move.meaning()}.", *said]
        figures = pd.DataFrame(np.array(rows, float), index, FIGURES)
        neutral, at_zero = shifter.move.neutral, table.loc[term, FIGURES]
        return TippingPoint(figures, at_zero, term, neutral, alpha, notes)

    def _shifter(self, column: Hashable, how: str | None) -> Shifter:
        (name,) = self._names([column], "The shift")
        return Shifter(self._made("A shift"), self._cells, name, how)

    def _rows(self, where: Any) -> ShiftedRows:
        chosen, shape = Subset(where, self._original), (len(self), len(self._original))
        frames = self._frames(chosen.columns)
        if not self._original[chosen.columns].isna().any(axis=None) and isinstance(
            where, str | None
        ):
            frames = itertools.islice(frames, 1)
        masks = np.broadcast_to([chosen.rows(frame, []) for frame in frames], shape)
        words = f"where {where}" if isinstance(where, str) else f"in {masks[0].sum():,} chosen rows"
        return ShiftedRows(masks, "" if where is None else words)


def _grids(shifts: Any, count: int) -> list[list[Any]]:
    given = list(shifts) if pd.api.types.is_list_like(shifts) else []
    is_nested = given and all(map(pd.api.types.is_list_like, given))
    grids = list(map(list, given)) if is_nested else [given] * count
    if len(grids) != count or not all(grids):
        raise GerbilError(
            "shifts must be a list of numbers, or for a pair of conditions a pair of lists."
        )
    return grids
