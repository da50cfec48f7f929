"""The completed data sets."""

import dataclasses
import functools
import html
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from gerbil.api.changes import Changes
from gerbil.api.checks import Checks
from gerbil.api.frames import Frames
from gerbil.api.sensitivity import Sensitivity
from gerbil.compute.runner import Runner, seed_sequence
from gerbil.diagnostics.changed import plan_from_cells
from gerbil.diagnostics.overview import summary_table
from gerbil.diagnostics.view import View
from gerbil.errors import GerbilError, check_count, warn
from gerbil.inference.pooling.rules import RULES
from gerbil.inference.regression.fitting import Regression
from gerbil.inference.survey.selection import PRESENT, ROW
from gerbil.io import exports, long, saved_format
from gerbil.plan.frames import as_frame, assemble
from gerbil.plan.labels.codebook import codebook_of
from gerbil.plan.rows.other_rows import follow
from gerbil.plan.trial.visits import assumption_of
from gerbil.run import reuse
from gerbil.run.cells import ImputedCells
from gerbil.run.changing.starting import without_plan
from gerbil.run.changing.tables import Step, Tables
from gerbil.run.congeniality import spec_line
from gerbil.run.grouping import unknown_cluster_note, unknown_clusters
from gerbil.run.lineage import Lineage
from gerbil.run.record import Record
from gerbil.spec import Analysis, Censored

_AS_RECORDED = "Censored times are used as recorded, and imputed times as events."
_ANCHORED = (
    "The errors are by Rubin's rules, which keep the information that is lost to leavers about as "
    "it is under missing at random. For the frequentist errors, which are usually smaller, "
    "use gerbil.bootstrap."
)


class Imputations(Frames[pd.DataFrame], Changes, Sensitivity, Checks):
    """m completed versions of a table. Get them from `gerbil.impute`.

    ``len(imp)`` is m. ``imp[i]`` and iteration give a fresh DataFrame each time, with the input's
    index, columns, dtypes and observed cells. ``imp[["a", "b"]]`` gives the imputations of those
    columns.

    Attributes
    ----------
    rule : str
        How estimates from these imputations must be pooled: "rubin" or "ml".
    """

    _cells: ImputedCells

    def __init__(
        self,
        cells: ImputedCells,
        rule: str,
        record: Record | None = None,
        lineage: Lineage | None = None,
    ) -> None:
        self._cells, self._record, self.rule = cells, record, rule
        self._original, self._rule = cells.original, RULES[rule]
        self._lineage = lineage = Lineage.of(record) if record else lineage or Lineage()
        self._codebook, self._types = cells.codebook, lineage.types
        self._clusters, self._inputs = lineage.clusters, lineage.inputs
        self._orders = lineage.orders | {
            name: dtype.categories.tolist()
            for name, dtype in cells.original.dtypes.items()
            if isinstance(dtype, pd.CategoricalDtype)
            and dtype.ordered
            and name not in lineage.orders
        }

    def __getitem__(self, which: Any) -> Any:
        if isinstance(which, list | pd.Index):
            return self._select(which)
        if isinstance(which, pd.Series) or np.ndim(which):
            raise TypeError("To keep some rows of each imputation, use query.")
        return super().__getitem__(which)

    @property
    def _tables(self) -> Tables:
        tables = Tables(self._cells, self._lineage)
        return without_plan(tables, self._record.plan) if self._record else tables

    def _changed(self, name: str, step: Step) -> Self:
        new = step(self._tables)
        lineage = dataclasses.replace(new.lineage, steps=(*new.lineage.steps, name))
        return type(self)(new.cells, self.rule, None, lineage)

    def _to_merge(self, other: Changes) -> Tables:
        if not isinstance(other, Imputations) or other.rule != self.rule:
            raise GerbilError("Only imputations that are pooled by the same rule can be merged.")
        if len(other) != len(self):
            raise GerbilError(
                f"There are {len(self)} imputations here and {len(other)} in the other, and a "
                "merge pairs them in turn. Make their m equal, with extend()."
            )
        return other._tables

    def _frames(self, columns: Sequence[Hashable]) -> Iterator[pd.DataFrame]:
        """Rows that an imputation lacks are there too, but not PRESENT."""
        cells, positions = self._cells, [self._original.columns.get_loc(name) for name in columns]
        extra = [ROW] if cells.selections is None else [ROW, PRESENT]
        names = pd.Index([*columns, *extra], dtype=object, tupleize_cols=False)
        for k in range(len(self)):
            rows, present = np.arange(len(self._original)), cells.present(k)
            rows[present] = cells.positions(k)
            arrays = [cells.column(position, [k], rows) for position in positions]
            yield assemble(
                [*arrays, rows, present][: len(names)], self._original.index[rows], names
            )

    def _per_row(self, values: Any, original: pd.DataFrame, what: str) -> np.ndarray:
        if (cells := self._cells).selections is None:
            return super()._per_row(values, original, what)
        if cells.rows_differ:
            raise GerbilError(
                f"The rows differ between these imputations, so {what} cannot be an array. Make it "
                "a column, with assign."
            )
        seen = super()._per_row(values, pd.DataFrame(index=cells.index(0)), what)
        places = np.zeros(len(original), np.intp)
        places[cells.positions(0)] = np.arange(len(seen))
        return seen[places]

    def _is_computed(self, name: Hashable) -> bool:
        never_observed = self._record is None and self._original[name].isna().all()
        return never_observed or name in self._lineage.added

    def _observed(self, columns: Sequence[Hashable]) -> Callable[[], pd.DataFrame]:
        def frame() -> pd.DataFrame:
            table = self._original[list(columns)].copy()
            for variable in self._record.plan.rules if self._record else ():
                if variable.formula and variable.name in table:
                    table[variable.name] = variable.values
            table[ROW] = np.arange(len(table))
            if self._cells.selections is not None:
                table[PRESENT] = np.all([*map(self._cells.present, range(len(self)))], axis=0)
            return table

        return frame

    def _with_cells(self, cells: ImputedCells) -> Self:
        return type(self)(cells, self.rule, self._record)

    def _assumed(self) -> list[str]:
        return [*filter(None, [self.assumption]), *[_ANCHORED] * self._lineage.reference_based]

    @property
    def assumption(self) -> str:
        """What was assumed in place of "missing at random", in words. It is usually empty."""
        return self._cells.assumption

    def _declared(self) -> list[Analysis]:
        return list(self._lineage.analyses)

    def _review(
        self, regression: Regression
    ) -> tuple[list[str], Callable[[pd.DataFrame], pd.DataFrame]]:
        lineage, remedy = self._lineage, f"Impute again with {spec_line(regression)}."
        if lineage.analyses:
            remedy += " A list keeps your other analyses too."
        notes = [*lineage.knowledge.shortfalls(regression, remedy), *lineage.shortfalls(regression)]
        if any(name in lineage.knowledge.sources for name in regression.formula.columns):
            if self._record:
                notes += dict.fromkeys(unknown_clusters(self._record.plan, regression))
            elif lineage.run:
                notes += map(unknown_cluster_note, lineage.unmodelled_groups(regression))
        for note in notes:
            warn(note)
        named = regression.row_options.columns
        weighted = regression.survey is not None or any("weights" in k for k in named)
        if lineage.weights is not None and not weighted:
            notes.append(
                f"This fit does not use the weights in {lineage.weights!r}. To use them, pass "
                "design=."
            )
        status = _status(regression)
        for time in regression.formula.outcome[0].columns if status is not None else ():
            if self._is_censored(time, status):
                return [*notes, _AS_RECORDED], functools.partial(self._as_recorded, time, status)
        return notes, lambda frame: frame

    def _is_censored(self, time: Hashable, status: Hashable) -> bool:
        """With no plan to say so, its replaced cells show it."""
        if self._record:
            declared = self._record.plan.spec.types.get(time)
            return isinstance(declared, Censored) and declared.event == status
        names, lineage = self._original.columns, self._lineage
        if lineage.events and time in lineage.added and names.get_loc(time) in self._cells.filled:
            raise GerbilError(
                f"Column {time!r} was computed after censored times were replaced by draws, so "
                f"{status!r} no longer fits it. Compute it before imputing."
            )
        return self._cells.censors(names.get_loc(status), names.get_loc(time))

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
            raise GerbilError(self._why_no_model(what))
        return self._record

    def _why_no_model(self, what: str) -> str:
        if self._lineage.run:
            steps = " and ".join(dict.fromkeys(self._lineage.steps))
            return (
                f"{what} needs the fitted model, which is of the table before it was changed by "
                f"{steps}. Do this with the result of gerbil.impute, and change it afterwards."
            )
        return (
            f"{what} needs the result of gerbil.impute, or a .gerbil file that it was saved to. "
            "Exports, from_long and transform keep no model."
        )

    def _view(self) -> View:
        if self._record or not self._lineage.steps:
            return View.of_run(self._made("This check"), self._cells)
        cells = self._cells.compacted()
        return View(
            plan_from_cells(cells, self._lineage), cells, None, self._why_no_model("This check")
        )

    @property
    def plan(self) -> pd.DataFrame:
        """What was decided for each column, and why."""
        if (table := self._lineage.plan_of(self._original)) is None:
            raise GerbilError(self._why_no_model("The plan"))
        return table.copy()

    def convergence(self) -> pd.DataFrame:
        """Each imputed column's largest R-hat and smallest effective sample size.

        They cover the mean and variance of its imputed cells, and their covariance with the most
        closely related column. The hot deck gives each column's R-squared instead.
        """
        if self._lineage.convergence is None:
            raise GerbilError(self._why_no_model("convergence()"))
        return self._lineage.convergence.copy()

    def summary(self) -> pd.DataFrame:
        """For each column with missing cells: how many, and observed against imputed values.

        Numeric columns show means, and labelled ones the share of their commonest label.
        """
        return summary_table(
            self._cells.compacted(), self._record.log.donor_use if self._record else {}
        )

    def long(self, include_original: bool = True) -> pd.DataFrame:
        """All imputations in one table, in the long format of R's mice.

        ".imp" numbers the imputations from 1, with 0 for the original, and ".id" the rows from 1.
        Imputations that Rubin's rules do not fit also get a ".rule" column, and those that depart
        from "missing at random" an ".assumption" column. Where their rows differ, each has only its
        own, and a column "mi_included" tells `from_long` that this is meant.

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

        Notes
        -----
        Stata's flong and mlong styles are read, and the files of ``mi export ice``. For its wide
        and flongsep styles, run ``mi convert flong`` first.
        """
        return cls(*long.from_long(data, rule))

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the imputations for another program, in the format that the extension names.

        ".csv", ".tsv" and ".parquet" hold the long table that mice's ``as.mids`` reads. ".dta" is
        for Stata's ``mi import flong``, ".sav" has SPSS's ``Imputation_``, and ".xlsx" has a sheet
        for each imputation, with the imputed cells shaded. `gerbil.load` opens each of them.

        A warning names every column whose values the format cannot hold as they are.

        Notes
        -----
        The index is not written. Times and numbers may come back in another dtype.

        - Labels are text in CSV and TSV, with no order or codes. Stata and SPSS get labelled codes
          that rise in the labels' order, or text past 1,000 unordered labels. An input's own codes
          are kept, unless they contradict a declared order. Parquet and Excel keep labels, with
          their order and codes.
        - Numeric categories are numbers in CSV, with a warning if there are three or more. Booleans
          are 1 and 0 in Stata and SPSS.
        - Integers past 2**53 are text in Stata, SPSS and Excel. CSV has every digit, but R rounds
          them.
        - Dates and times are ISO 8601 in CSV. Stata holds them to the millisecond, and SPSS to the
          second, both as local clock time with no zone.
        - Durations are seconds in Stata and SPSS. They, and times with a zone, are text in CSV and
          Excel.
        - Cells that the input called not applicable get ``.a`` to ``.z`` in Stata, or a declared
          missing code in SPSS: the input's own if possible. Elsewhere they are blank.
        - Names that Stata or SPSS forbid are changed. Two codes that share a label get their
          numbers added to it, as in "Other (7)". Column labels are cut at 80 characters for Stata,
          and 255 bytes for SPSS.
        - ``mi_id`` and ``Case_`` may have labels for negative numbers, which no row has. They tell
          gerbil which columns are ordered or boolean.
        """
        exports.export(self._cells, self.rule, self._orders, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data, imputations, plan and fitted model to one file, for `gerbil.load`.

        The usual extension is ".gerbil". An existing file stays whole until the new one is.
        """
        saved_format.save(path, self._cells, self.rule, self._record, self._lineage)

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
        return Imputations(cells, self.rule, None, self._lineage.of_new_rows())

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
        cells, columns = self._cells, self._original.shape[1]
        sizes = [len(cells.positions(k)) for k in range(len(self) if cells.selections else 1)]
        rows = " to ".join(dict.fromkeys(f"{end(sizes):,}" for end in (min, max)))
        count = sum(cells.present(0)[filled.rows].sum() for filled in cells.filled.values())
        method = f", method {self._record.engine.name}" if self._record else ""
        return (
            f"{len(self)} imputations of {rows} rows by {columns:,} columns, with {count:,} "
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
