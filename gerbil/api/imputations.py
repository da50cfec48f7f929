"""The completed data sets."""

import functools
import html
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from gerbil.api.checks import Checks
from gerbil.api.frames import Frames
from gerbil.api.sensitivity import Sensitivity
from gerbil.compute.runner import Runner, seed_sequence
from gerbil.diagnostics.overview import summary_table
from gerbil.errors import GerbilError, check_count, warn
from gerbil.inference.pooling.rules import RULES
from gerbil.inference.regression.fitting import Regression
from gerbil.inference.survey.selection import ROW
from gerbil.io import exports, long, reopening, saved_format
from gerbil.plan import Plan
from gerbil.plan.codecs import label_orders
from gerbil.plan.frames import as_frame, assemble
from gerbil.plan.labels.codebook import codebook_of
from gerbil.plan.rows.other_rows import follow
from gerbil.plan.trial.visits import assumption_of
from gerbil.run import reuse
from gerbil.run.cells import ImputedCells
from gerbil.run.congeniality import spec_line
from gerbil.run.grouping import unknown_clusters
from gerbil.run.record import Record
from gerbil.spec import Analysis, Censored
from gerbil.spec.declarations import analyses_of

_AS_RECORDED = "Censored times are used as recorded, and imputed times as events."
_ANCHORED = (
    "The errors are by Rubin's rules, which keep the information that is lost to leavers about as "
    "it is under missing at random. For the frequentist errors, which are usually smaller, "
    "use gerbil.bootstrap."
)


class Imputations(Frames[pd.DataFrame], Sensitivity, Checks):
    """m completed versions of a table. Get them from `gerbil.impute`.

    ``len(imp)`` is m. ``imp[i]`` and iteration give a fresh DataFrame each time, with the input's
    index, columns, dtypes and observed cells.

    Attributes
    ----------
    rule : str
        How estimates from these imputations must be pooled: "rubin" or "ml".
    """

    _cells: ImputedCells

    def __init__(self, cells: ImputedCells, rule: str, record: Record | None = None) -> None:
        self._cells, self._record, self.rule = cells, record, rule
        self._original, self._rule = cells.original, RULES[rule]
        self._codebook = cells.codebook
        self._orders = label_orders(v.codec for v in (record.plan.variables if record else ())) or {
            name: dtype.categories.tolist()
            for name, dtype in cells.original.dtypes.items()
            if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered
        }

    def _frames(self, columns: Sequence[Hashable]) -> Iterator[pd.DataFrame]:
        positions = [self._original.columns.get_loc(name) for name in columns]
        names = pd.Index([*columns, ROW], dtype=object, tupleize_cols=False)
        rows = np.arange(len(self._original))
        for k in range(len(self)):
            arrays = [self._cells.column(position, [k]) for position in positions]
            yield assemble([*arrays, rows], self._original.index, names)

    def _observed(self, columns: Sequence[Hashable]) -> Callable[[], pd.DataFrame]:
        def frame() -> pd.DataFrame:
            table = self._original[list(columns)].copy()
            for variable in self._record.plan.rules if self._record else ():
                if variable.formula and variable.name in table:
                    table[variable.name] = variable.values
            table[ROW] = np.arange(len(table))
            return table

        return frame

    def _with_cells(self, cells: ImputedCells) -> Self:
        return type(self)(cells, self.rule, self._record)

    def _assumed(self) -> list[str]:
        reference_based = self._record and assumption_of(self._record.plan.spec.trial)
        return [*filter(None, [self.assumption]), *[_ANCHORED] * bool(reference_based)]

    @property
    def assumption(self) -> str:
        """What was assumed in place of "missing at random", in words. It is usually empty."""
        return self._cells.assumption

    def _known_plan(self) -> Plan | None:
        return self._record.plan if self._record else None

    def _declared(self) -> list[Analysis]:
        return analyses_of(self._record.plan.spec) if self._record else []

    def _review(
        self, regression: Regression
    ) -> tuple[list[str], Callable[[pd.DataFrame], pd.DataFrame]]:
        if self._record is None:
            return self._review_by_cells(regression)
        spec, remedy = self._record.plan.spec, f"Impute again with {spec_line(regression)}."
        if spec.analysis is not None:
            remedy += " A list keeps your other analyses too."
        notes = list(self._record.knowledge.shortfalls(regression, remedy))
        if any(name in self._record.knowledge.sources for name in regression.formula.columns):
            notes += dict.fromkeys(unknown_clusters(self._record.plan, regression))
        for note in notes:
            warn(note)
        named = regression.row_options.columns
        weighted = regression.survey is not None or any("weights" in k for k in named)
        if spec.weights is not None and not weighted:
            notes.append(
                f"This fit does not use the weights in {spec.weights!r}. To use them, pass design=."
            )
        status = _status(regression)
        for name in regression.formula.outcome[0].columns if status is not None else ():
            declared = spec.types.get(name)
            if isinstance(declared, Censored) and declared.event == status:
                notes.append(_AS_RECORDED)
                return notes, functools.partial(self._as_recorded, name, status)
        return notes, lambda frame: frame

    def _review_by_cells(
        self, regression: Regression
    ) -> tuple[list[str], Callable[[pd.DataFrame], pd.DataFrame]]:
        """With no plan to say that a time is censored, its replaced cells show it."""
        status, names = _status(regression), self._original.columns
        for time in regression.formula.outcome[0].columns if status is not None else ():
            if self._cells.censors(names.get_loc(status), names.get_loc(time)):
                return [_AS_RECORDED], functools.partial(self._as_recorded, time, status)
        return [], lambda frame: frame

    def _as_recorded(self, time: Hashable, status: Hashable, frame: pd.DataFrame) -> pd.DataFrame:
        """A censored row's imputed time is later than its record, so its status no longer fits."""
        frame, recorded = frame.copy(), self._original.iloc[frame[ROW]]
        known = recorded[time].notna().to_numpy()
        both = (own[time].to_numpy(float, na_value=np.nan) for own in (recorded, frame))
        frame[time] = np.where(known, *both)
        frame[status] = np.where(known, recorded[status].to_numpy(float, na_value=np.nan), 1)
        return frame

    def _made(self, what: str) -> Record:
        if self._record is None:
            raise GerbilError(
                f"{what} needs the result of gerbil.impute, or a .gerbil file that it was saved "
                "to. Exports, from_long and transform keep no model."
            )
        return self._record

    @property
    def plan(self) -> pd.DataFrame:
        """What was decided for each column, and why."""
        return self._made("The plan").table.copy()

    def convergence(self) -> pd.DataFrame:
        """Each imputed column's largest R-hat and smallest effective sample size.

        They cover the mean and variance of its imputed cells, and their covariance with the most
        closely related column. The hot deck gives each column's R-squared instead.
        """
        return self._made("convergence()").log.convergence.copy()

    def summary(self) -> pd.DataFrame:
        """For each column with missing cells: how many, and observed against imputed values.

        Numeric columns show means, and labelled ones the share of their commonest label.
        """
        return summary_table(self._cells, self._record.log.donor_use if self._record else {})

    def long(self, include_original: bool = True) -> pd.DataFrame:
        """All imputations in one table, in the long format of R's mice.

        ".imp" numbers the imputations from 1, with 0 for the original, and ".id" the rows from 1.
        Imputations that Rubin's rules do not fit also get a ".rule" column, and those that depart
        from "missing at random" an ".assumption" column.

        The original has its censored cells as recorded, and mice would put those back in place of
        their imputations. For another program, use `export`, which blanks them.
        """
        return long.to_long(self._cells, self.rule, include_original)

    @classmethod
    def from_long(cls, data: Any, rule: str | None = None) -> "Imputations":
        """Read the long format, in any row order, for analysis.

        Parameters
        ----------
        data : DataFrame
            Keyed as by mice (".imp" and ".id"), Stata ("mi_m" and "mi_id", "_mi_m" and "_mi_id",
            or "_mj" and "_mi"), SPSS ("Imputation_") or SAS ("_Imputation_"). Where no column
            numbers the rows, they must be in the same order in every imputation.
        rule : {"rubin", "ml"}, optional
            By default the one that the table states, or else Rubin's.
        """
        return cls(*long.from_long(data, rule))

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the imputations for another program, in the format that the extension names.

        ".csv", ".tsv" and ".parquet" hold the long table that mice's ``as.mids`` reads. ".dta" is
        for Stata's ``mi import flong``, ".sav" has SPSS's ``Imputation_``, and ".xlsx" has a sheet
        for each imputation, with the imputed cells shaded. `gerbil.load` opens each of them.

        A warning names every column whose values the format cannot hold as they are.
        """
        exports.export(self._cells, self.rule, self._orders, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data, imputations, plan and fitted model to one file, for `gerbil.load`.

        The usual extension is ".gerbil". An existing file stays whole until the new one is.
        """
        saved_format.save(path, self._cells, self.rule, self._record)

    def transform(
        self, new_rows: Any, *, rng: Any = None, n_jobs: int = -1, progress: bool | str = "auto"
    ) -> "Imputations":
        """Impute other rows from the stored model, without refitting it.

        Parameters
        ----------
        new_rows : DataFrame
            With the same columns. They may belong to old clusters or to new ones.
        rng, n_jobs, progress
            As in `impute`. By default the seed follows from the run's own.

        Returns
        -------
        Imputations
            Of the new rows, as many as there are here.
        """
        record = self._made("transform()")
        if self.assumption != assumption_of(record.plan.spec.trial):
            raise GerbilError(
                "transform() cannot follow a shift. Transform the unshifted imputations, or impute "
                "all the rows together."
            )
        frame, runner = as_frame(new_rows), Runner(n_jobs, progress)
        new = follow(record.plan, frame, codebook_of(new_rows, frame))
        cells = reuse.impute_rows(record, self._cells, new, record.seed_for(rng, 0), runner)
        result = Imputations(cells, self.rule)
        result._orders = self._orders
        return result

    def extend(
        self,
        m: int,
        *,
        rng: Any = None,
        n_jobs: int = -1,
        progress: bool | str = "auto",
        executor: Any = None,
    ) -> "Imputations":
        """These imputations followed by m more, made with the same plan. This object is unchanged.

        Parameters
        ----------
        m : int
            How many to add.
        rng, n_jobs, progress, executor
            As in `impute`. `rng` is mixed with the run's own seed, so no imputation is repeated.
        """
        check_count(m, "m")
        record, runner = self._made("extend()"), Runner(n_jobs, progress, executor)
        if self.assumption != assumption_of(record.plan.spec.trial):
            raise GerbilError("These imputations were shifted. Extend them first, and then shift.")
        extra = [] if rng is None else seed_sequence(rng).generate_state(4).tolist()
        seed = record.rng(1, len(self), *extra)
        cells, record = reuse.extend(record, self._cells, m, seed, runner)
        return Imputations(cells, self.rule, record)

    def _headline(self) -> str:
        rows, columns = self._original.shape
        count = sum(len(filled.rows) for filled in self._cells.filled.values())
        method = f", method {self._record.engine.name}" if self._record else ""
        return (
            f"{len(self)} imputations of {rows:,} rows by {columns:,} columns, with {count:,} "
            f"missing cells{method}, pooled by {self._rule.title}"
            + f". {self.assumption}"
            * bool(self.assumption)
        )

    def __repr__(self) -> str:
        return f"<Imputations: {self._headline()}>"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(max_rows=20, float_format="{:.4g}".format, na_rep="")
        return f"<p>{html.escape(self._headline())}</p>\n{table}"


def _status(regression: Regression) -> Hashable | None:
    return next(iter(regression.row_options.columns.get("status", ())), None)


def load(path: str | os.PathLike[str]) -> Imputations:
    """Open a file that `Imputations.save` or `export` wrote, in this release or an earlier one.

    An export gives the imputations and their pooling rule, for analysis. So does a long file from
    mice, Stata or SPSS. Only a saved run has the plan and the fitted model.

    Raises
    ------
    GerbilError
        If the file is damaged, is too large for this machine, has a newer format, or holds a
        table that is not imputed.
    """
    if reopening.is_table(path):
        return Imputations(*reopening.reopen(path))
    return Imputations(*saved_format.restore(path))
