"""The imputations of a Dask frame."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from gerbil.api.checks import Checks
from gerbil.api.frames import Frames
from gerbil.api.imputations import Imputations
from gerbil.compute.partitions import Partitions, client_for
from gerbil.compute.runner import Runner, one_blas_thread, seed_sequence
from gerbil.diagnostics.overview import summary_table
from gerbil.diagnostics.view import View
from gerbil.engines import features
from gerbil.engines.dask.apart import impute_apart
from gerbil.engines.dask.recipe import impute_partitions
from gerbil.engines.fits import LatentFit
from gerbil.engines.interface import Engine, Outcome
from gerbil.errors import GerbilError, warn
from gerbil.inference.dask.fits import DaskFit
from gerbil.inference.dask.means import pooled_means
from gerbil.inference.dask.rows import check_choices
from gerbil.inference.estimates.each import on_each
from gerbil.inference.estimates.estimate import align
from gerbil.inference.estimates.foreign import from_result
from gerbil.inference.formula.codes import Codes
from gerbil.inference.pooling.origin import Origin
from gerbil.inference.pooling.rules import RULES, check_enough
from gerbil.inference.results.mi_results import MIResults
from gerbil.inference.survey.design import SurveyDesign, covariance_type
from gerbil.io import saved_partitions
from gerbil.io.checkpoint import Folder
from gerbil.io.exports import data_set
from gerbil.io.layouts import refuse_stacked
from gerbil.plan.codecs import label_orders
from gerbil.plan.frames import known_columns
from gerbil.plan.notes import report_notes
from gerbil.plan.rows.sampled import plan_from_sample
from gerbil.run.cells import ImputedCells
from gerbil.run.congeniality import spec_line
from gerbil.run.dask import DaskCells
from gerbil.run.lineage import types_of_codes
from gerbil.run.record import Record
from gerbil.spec import Spec

_IN_MEMORY = "impute a sample in memory"


class DaskImputations(Frames[Any], Checks):
    """m completed versions of a Dask frame. Get them from `gerbil.impute`.

    ``len(imp)`` is m. ``imp[i]`` and iteration give lazy Dask frames, with the input's index,
    columns and partitions, though gerbil repartitions the rows for its work. The imputed cells
    stay on the workers, so the client must stay open. The diagnostics read the imputations of
    the rows that the plan was made from, 30,000 to 100,000 of them.

    Attributes
    ----------
    rule : str
        "rubin".

    Notes
    -----
    - The rows are repartitioned. Consecutive partitions are joined, or a long one is cut, into
      working partitions of about 40 √n rows. An export has a file for each.
    - The plan is made from the sample, with rows added that show each level, each sign, each
      column's blanks and its extremes. Every row is then checked against the rules that were found,
      and the plan is made again with any that object. Counts in its reasons and warnings are the
      sample's.
    - A pilot run on the sample chooses the transforms, finds what needs donors, and gives the
      start. No analysis is searched for, so donors alone keep products and curves. Margins are
      counted in every row, so that the sample's error does not reach the imputations.
    - One chain runs on all the rows, unless ``Gibbs(chains=)`` asks for more. Each working
      partition keeps its latent rows on its worker, takes the parameters, and returns its Gram
      matrix. A column whose cut points move adds a round trip to each iteration.
    - Each working partition draws its cells from each imputation's parameters, and is mended from
      its own donors. Where it has under 100, its latent draws stand. Dask may spill those cells to
      disk. In sorted rows the donors are of the same time or place, so estimates can differ from
      one machine's.

    With clusters or an analysis, each working partition runs the in-memory recipe on its own rows
    instead. The cuts then fall between clusters, and leave each partition at least 100 of them. The
    partitions' parameters are independent draws, whose errors average out in a pooled estimate.
    `plan` says where their models differ, and `convergence` gives each column's worst partition.

    The draws depend on the lengths of the input's partitions, and not on the workers. A lost
    worker's rows are read again, and replay the parameters that they missed, from the last
    checkpoint if there is one.
    """

    rule = "rubin"
    _cells: DaskCells

    def __init__(
        self, cells: DaskCells, record: Record, sample: ImputedCells | None = None
    ) -> None:
        """The record's plan is of a sample, whose imputed cells are fetched when first needed."""
        plan, self._record, self._sample = record.plan, record, sample
        self._cells, self._log, self._spec = cells, record.log, plan.spec
        self._table, self._knowledge = record.table, record.knowledge
        self._codes = Codes(
            plan.codebook, label_orders(v.codec for v in plan.variables), types_of_codes(plan)
        )
        self._unrecorded = [v.name for v in plan.variables if len(v.blank) and not v.formula]
        self._cluster = (plan.spec.clusters or [None])[0]

    def _view(self) -> View:
        record, n = self._record, self._cells.partitions.n
        self._sample = self._sample or self._cells.of_sample(record.plan, record.dtypes)
        return View(
            record.plan, self._sample, record, sampled_from=n if record.plan.n < n else None
        )

    def _simulating(self) -> View:
        raise GerbilError(
            "A Dask frame's imputations keep no parameters to simulate from. Use overimpute or "
            f"audit, or {_IN_MEMORY}."
        )

    def summary(self) -> pd.DataFrame:
        """As `Imputations.summary`. The count of missing cells is of all the rows."""
        table = summary_table(self._view().cells, {})
        missing = self._table["missing"].reindex(table.index)
        table["imputed"] *= missing / table["missing"].clip(lower=1)
        return table.assign(missing=missing, missing_share=missing / self._cells.partitions.n)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rows, imputations and plan for `gerbil.load`. The workers write their own rows.

        Parameters
        ----------
        path : path
            A new or empty folder that every machine shares.
        """
        saved_partitions.save(path, self._cells, self._view().cells, self._record)

    @property
    def plan(self) -> pd.DataFrame:
        """What was decided for each column, and why. The reasons' counts are the sample's."""
        return self._table.copy()

    def convergence(self) -> pd.DataFrame:
        """As `Imputations.convergence`, over all the rows."""
        return self._log.convergence.copy()

    def mean(
        self,
        columns: Any,
        by: Any = None,
        *,
        subset: str | None = None,
        design: SurveyDesign | None = None,
    ) -> MIResults:
        """Means of numeric columns, and the proportion in each level of labelled ones.

        Parameters
        ----------
        columns : column name or list of them
        by : column name or list of them, optional
            Gives the figures within each group.
        subset, design
            As in `fit`.
        """
        self._check(subset, design)
        names = self._names(columns, "columns"), [] if by is None else self._names(by, "by")
        found, shares = pooled_means(self._cells, *names, subset, design, self._codes.orders)
        facts = [("Covariance Type", covariance_type(design))]
        origin = Origin("Pooled Means", facts, self._unclustered())
        return MIResults(found, RULES[self.rule], replace(origin, shares=shares))

    def fit(
        self,
        formula: str,
        model: Any = "ols",
        *,
        subset: str | None = None,
        design: SurveyDesign | None = None,
        **options: Any,
    ) -> MIResults:
        """Fit a regression to every imputation, and pool the fits. Only sums leave the workers.

        Parameters
        ----------
        formula : str
            As in `Imputations.fit`.
        model : {"ols", "wls", "glm", "logit", "probit", "poisson"}
        subset : str, optional
            The rows to use, such as ``"age >= 18"``.
        design : SurveyDesign, optional
            With weights alone.
        **options
            ``family=``, ``maxiter=``, a ``cov_type=`` of "HC0" or "HC1", and the name of a column
            as ``offset=``, ``exposure=`` or ``weights=``. With clusters, also
            ``cov_type="cluster", cov_kwds={"groups": name}``, for the outermost ones.
        """
        self._check(subset, design, options.get("weights"))
        self._check_groups(options.get("cov_kwds"))
        with one_blas_thread:
            fit = DaskFit(self._cells, formula, model, subset, design, options, self._codes)
            regression, remedy = fit.regression, f"Impute again with {spec_line(fit.regression)}."
            notes = list(self._knowledge.shortfalls(regression, remedy))
            for note in notes:
                warn(note)
            estimates = fit.estimates()
        if "cov_kwds" not in options and self._cluster not in regression.formula.columns:
            notes += self._unclustered()
        if self._spec.weights is not None and design is None and "weights" not in options:
            notes.append(f"This fit does not use the weights in {self._spec.weights!r}.")
        if not isinstance(subset, str) and (
            lost := self._cells.partitions.n - estimates.nobs.mean()
        ):
            notes.append(f"About {lost:,.0f} rows are left out, for a blank or a weight of zero.")
        title = f"Pooled {regression.model.title} Regression Results"
        origin = Origin(title, regression.facts(), notes + fit.notes, regression, _no_rows)
        origin.slopes = regression.slopes(estimates.names)
        return MIResults(estimates, RULES[self.rule], origin)

    def analyze(self, function: Callable[[Any], Any]) -> MIResults:
        """As `Imputations.analyze`. The function is given each lazy Dask frame."""
        check_enough(len(self))
        estimates = align(on_each(self, lambda frame, _: from_result(function(frame))))
        return MIResults(estimates, RULES[self.rule])

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a Parquet data set in mice's long layout. The workers write their own rows.

        Parameters
        ----------
        path : path or URL
            A new or empty folder that every machine shares. Its ".imp" column numbers the
            imputations from 1, with 0 for the original, and ".id" numbers the rows.
        """
        censored = [v.index for v in self._record.plan.variables if v.kind == "censored"]
        data_set.export(self._cells, censored, path)

    def _unclustered(self) -> list[str]:
        if self._cluster is None:
            return []
        warn(
            note := f"These standard errors ignore the clusters of {self._cluster!r}. Use fit with "
            f"cov_type='cluster' and cov_kwds={{'groups': {self._cluster!r}}}."
        )
        return [note]

    def _check_groups(self, keywords: Any) -> None:
        """Only the outermost clusters are known to lie each in one partition."""
        groups = keywords.get("groups") if isinstance(keywords, dict) and len(keywords) == 1 else []
        is_outermost = pd.api.types.is_hashable(groups) and groups == self._cluster
        if keywords is not None and (self._cluster is None or not is_outermost):
            raise GerbilError(
                "On a Dask frame, cov_kwds holds only the groups, which must be the name of the "
                "outermost of Spec's clusters."
            )

    def _names(self, names: Any, what: str) -> list[Any]:
        listing = list(names) if pd.api.types.is_list_like(names) else [names]
        return known_columns(listing, self._cells.example.columns, what)

    def _check(self, subset: Any, design: SurveyDesign | None, weights: Any = None) -> None:
        check_enough(len(self))
        check_choices(self._cells, subset, design)
        for name in (weights, design and design.weights):
            if pd.api.types.is_hashable(name) and name in self._unrecorded:
                raise GerbilError(
                    f"The weights in {name!r} have blanks, and weights cannot be imputed. Before "
                    "imputing, fill those cells or drop those rows."
                )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Imputations, name):
            raise AttributeError(f"'DaskImputations' object has no attribute {name!r}")
        if name == "transform":
            pair = frozenset([features.DASK, features.NEW_ROWS])
            raise _Unavailable(" ".join(features.REFUSALS[pair]))
        raise _Unavailable(
            f"{name} needs the rows in memory, so a Dask frame's imputations lack it. They have "
            "mean, fit, analyze, export, save and the diagnostics. For the rest, "
            f"{_IN_MEMORY}, or read a part of an export with Imputations.from_long."
        )

    def __repr__(self) -> str:
        partitions, columns = self._cells.partitions, len(self._table)
        return (
            f"<DaskImputations: {len(self)} imputations of {partitions.n:,} rows by {columns:,} "
            f"columns, with {self._table['missing'].sum():,} missing cells>"
        )


class _Unavailable(GerbilError, AttributeError):
    pass


def _no_rows() -> NoReturn:
    raise GerbilError(
        "This needs the fitted rows, which are on a cluster. Use predict, wald_test or method='D1'."
    )


def impute_dask(
    data: Any,
    spec: Spec,
    m: int,
    by: Any,
    engine: Engine,
    seed: np.random.SeedSequence,
    runner: Runner,
    checkpoint: Folder | None,
) -> DaskImputations:
    """The `runner`'s executor is the cluster."""
    _refuse_what_needs_memory(spec, by, engine)
    client, runner.executor = client_for(runner.executor), None
    with runner.running("imputing"):
        runner.progress.stage("planning")
        partitions, own_seed = Partitions(data, client), seed_sequence(seed)
        with partitions.cancelled_on_error():
            planned = plan_from_sample(partitions, spec)
            refuse_stacked(planned.rows)
            if checkpoint:
                checkpoint.claim(planned.whole, m, engine.options, partitions.sizes)
            report_notes(planned.whole)
            if features.declared(spec):
                folders = checkpoint.of_partition if checkpoint else None
                outcome = impute_apart(partitions, planned, engine, m, own_seed, runner, folders)
            else:
                outcome = impute_partitions(
                    partitions, planned, m, engine.options, own_seed, runner
                )
    fitted = LatentFit(outcome.model, []) if outcome.model else None
    ran = Outcome([], outcome.choices, outcome.log, fitted)
    record = Record.of(planned.whole, engine, ran, seed, planned.rows)
    record = replace(record, table=record.table.assign(missing=outcome.blanks))
    return DaskImputations(DaskCells.of_run(partitions, planned, outcome.cells), record)


def _refuse_what_needs_memory(spec: Spec, by: Any, engine: Engine) -> None:
    asked = [*features.declared(spec), *[features.BY] * (by is not None)]
    features.check([features.DASK, engine.feature, *asked], spec.clusters or ())
    if spec.ineligible:
        raise GerbilError(
            "A Dask frame cannot be imputed with Spec's ineligible masks. State them with asked_if."
        )
