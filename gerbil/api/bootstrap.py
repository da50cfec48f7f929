"""`bootstrap`: resample, impute, analyse, and pool (von Hippel and Bartlett 2021)."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gerbil.api.changes import Changes
from gerbil.api.imputations import Imputations
from gerbil.api.impute import impute
from gerbil.compute.runner import Runner, seed_sequence
from gerbil.engines.registry import Method, engine_for
from gerbil.engines.running import pinned_transforms
from gerbil.errors import GerbilError, check_count, listed
from gerbil.inference.analyses import Analyses
from gerbil.inference.pooling.rules import BootstrapRule
from gerbil.inference.regression.fitting import Regression
from gerbil.inference.regression.row_options import CLUSTERS
from gerbil.inference.survey.design import SurveyDesign
from gerbil.inference.survey.samples import Sample
from gerbil.inference.survey.selection import ROW, design_columns
from gerbil.plan import Plan, plan_of
from gerbil.plan.clusters.grouping import names_of
from gerbil.plan.frames import as_frame
from gerbil.run.changing.merging import keys_of
from gerbil.run.changing.tables import Column, Step, Tables
from gerbil.run.lineage import Lineage
from gerbil.run.resamples import WEIGHTS, Source, resamples
from gerbil.spec import Analysis, Spec


class _Usual(str):
    """The default method, which gives way to clusters, a declared analysis or a trial."""


_USUAL = _Usual("ml")
_FREQUENTIST = (
    "The errors are frequentist ones, from the bootstrap. They take that assumption as known, and "
    "so are usually smaller than those of Rubin's rules, which gerbil.impute gives."
)


class Bootstrap(Changes, Analyses):
    """b resamples of a table, each imputed m times. Get one from `gerbil.bootstrap`.

    It offers `fit`, `analyze`, `mean` and the other analyses of `Imputations`, and iterates over
    its b times m completed tables. It stores none of them: each use draws the same ones again.
    So `assign`, `query`, `merge` and `map` run again on each use, within every resample.
    """

    def __init__(
        self,
        first: Imputations,
        source: Source,
        seeds: list[np.random.SeedSequence],
        runner: Callable[[], Runner],
        steps: tuple[Step, ...] = (),
    ) -> None:
        """The `steps` have been applied to the `first`, and wait for each resample."""
        self._first, self._source, self._seeds, self._runner = first, source, seeds, runner
        self._original, self._orders, design = first._original, first._orders, source.design
        self._codebook, self._types, self._steps = first._codebook, first._types, steps
        self._inputs = first._inputs
        df = source.sample.df(np.arange(source.plan.n)) if source.sample else np.inf
        self._rule = BootstrapRule(source.m, df)
        if design is not None and design.weights is None and not steps:
            self._original = self._original.assign(**{WEIGHTS: 1.0})

    def __getitem__(self, columns: list[Hashable]) -> "Bootstrap":
        if not isinstance(columns, list | pd.Index):
            raise TypeError("A Bootstrap is indexed by a list of columns. For its tables, loop.")
        return self._select(columns)

    def _changed(self, name: str, step: Step) -> Self:
        first = self._first
        if WEIGHTS in self._original and WEIGHTS not in first._original:
            first = first.assign(**{WEIGHTS: 1.0})
        steps = (*self._steps, step)
        return type(self)(
            first._changed(name, step), self._source, self._seeds, self._runner, steps
        )

    def _to_merge(self, other: Changes) -> Tables:
        raise GerbilError(
            "Resamples cannot be paired with other imputations. Merge the tables first, and then "
            "call gerbil.bootstrap."
        )

    def _check_merge(self, other: pd.Index, options: Mapping[str, Any]) -> None:
        design, keys = self._source.design, keys_of(self.columns, other, options)[0]
        renumbered = [*names_of(self._source.plan), *([design.clusters] if design else [])]
        if options["how"] not in ("left", "inner") or set(keys) & set(renumbered):
            raise GerbilError(
                "Resamples number their clusters afresh, and have only their own rows. So for this "
                "merge, merge the tables first, and then call gerbil.bootstrap."
            )

    def _per_row(self, values: Any, original: pd.DataFrame, what: str) -> np.ndarray:
        if self._steps:
            raise GerbilError(f"Here {what} cannot be an array. Make it a column, with assign.")
        return super()._per_row(values, original, what)

    def _is_computed(self, name: Hashable) -> bool:
        return name == WEIGHTS or self._first._is_computed(name)

    @property
    def plan(self) -> pd.DataFrame:
        """What was decided for each column, and why. Every resample keeps these types."""
        return self._first.plan

    def __len__(self) -> int:
        return len(self._seeds) * self._source.m

    def _resampled(self) -> Iterator[tuple[Imputations, np.ndarray]]:
        """Each resample's imputations, and its rows of the table."""
        for resample in resamples(self._source, self._seeds, self._runner()):
            tables, index = (
                Tables(resample.cells, Lineage(orders=self._source.orders)),
                pd.RangeIndex(len(resample.rows)),
            )
            columns = {name: tables.column(name) for name in tables.names}
            columns |= {k: Column(pd.Series(v)) for k, v in resample.design_columns.items()}
            tables = tables.with_columns(columns, {name: name for name in tables.names}, index)
            for step in self._steps:
                tables = step(tables)
            yield Imputations(tables.cells, "rubin", None, tables.lineage), resample.rows

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (frame for imputations, _ in self._resampled() for frame in imputations)

    def _frames(self, columns: Sequence[Hashable]) -> Iterator[pd.DataFrame]:
        for imputations, rows in self._resampled():
            for frame in imputations._frames(columns):
                if len(frame) == len(rows):  # or else it has rows of its own
                    frame[ROW] = rows[frame[ROW]]
                yield frame

    def _passes(
        self, columns: Sequence[Hashable]
    ) -> tuple[list[pd.DataFrame], Iterable[pd.DataFrame]]:
        columns = list(dict.fromkeys(columns))
        present = [name for name in columns if name in self._first._original]
        examples = list(self._first._frames(present))
        if len(present) < len(columns):
            examples = [frame.assign(**{WEIGHTS: 1.0}) for frame in examples]
        return examples, self._frames(columns)

    def _recorded(self, columns: Sequence[Hashable]) -> pd.DataFrame:
        return self._first._recorded([name for name in columns if name in self._first._original])

    def _assumed(self) -> list[str]:
        return [self._first.assumption, _FREQUENTIST] if self._first.assumption else []

    def _design_for(self, design: SurveyDesign | None) -> SurveyDesign | None:
        """Resampling carries the strata and clusters, so each table needs only its weights."""
        drawn = self._source.design or SurveyDesign()
        design_columns(design, self._original.columns)
        plain = design is not None and design == SurveyDesign(weights=design.weights)
        if design and plain and (drawn.strata is None or design.weights == drawn.weights):
            return design
        unclustered = replace(drawn, clusters=None) if self._source.plan.clusters else drawn
        if design not in (None, drawn, unclustered):
            raise GerbilError(
                "The resamples were not drawn by this design, so their errors would ignore it. "
                + (
                    "For replicates or an fpc, use gerbil.impute."
                    if design and (design.replicates or design.fpc is not None)
                    else f"Pass it to gerbil.bootstrap: design={design!r}."
                )
            )
        if drawn.weights is None and drawn.strata is None:
            return None
        return SurveyDesign(weights=WEIGHTS if drawn.weights is None else drawn.weights)

    def _shortfall(self, design: SurveyDesign) -> float:
        """A resample has k - 1 of k clusters, and only its own weights make up for the last."""
        resampled, sample = self._source.design, self._source.sample
        if resampled is None or sample is None:
            return 1.0
        rescaled = design.weights == (WEIGHTS if resampled.weights is None else resampled.weights)
        return 1.0 if rescaled else sample.sizes[0] / (sample.sizes[0] - 1)

    def _declared(self) -> list[Analysis]:
        return self._first._declared()

    def _stated(self, facts: list[tuple[str, str]]) -> list[tuple[str, str]]:
        replaced = {"Covariance Type": "bootstrap"}
        if self._source.design is not None:
            replaced["Complete-data df"] = "design"
        stated = [(name, replaced.get(name, value)) for name, value in facts]
        unit = self._source.design and self._source.design.clusters
        return stated if unit is None else [*stated, ("Resampled By", str(unit))]

    def _review(
        self, regression: Regression
    ) -> tuple[list[str], Callable[[pd.DataFrame], pd.DataFrame]]:
        named, design = regression.row_options.columns, self._source.design
        resampled, nested = [] if design is None else [design.clusters], names_of(self._source.plan)
        resampled += nested[nested.index(resampled[0]) :] if set(resampled) & set(nested) else []
        for columns in (named[option] for option in CLUSTERS if option in named):
            if not columns or not set(columns) <= set(resampled):
                raise GerbilError(
                    "The resamples were not drawn by this fit's clusters, so their errors would "
                    "ignore them. Pass gerbil.bootstrap design=gerbil.SurveyDesign(clusters="
                    f"{listed(columns[:1]) or '...'}), and give the fit that column's name."
                )
        if regression.model.needs_order:
            raise GerbilError(
                "Resampling loses the order of the rows, which HAC errors need. Use gerbil.impute."
            )
        return self._first._review(regression)

    def __repr__(self) -> str:
        engine = self._source.engine.name
        return (
            f"<Bootstrap: {len(self._seeds)} resamples, each imputed {self._source.m} times by "
            f"{engine}>"
        )


def _sample(design: SurveyDesign | None, frame: pd.DataFrame) -> Sample | None:
    if design is None:
        return None
    if design.replicates or design.fpc is not None or design.lonely != "fail":
        raise GerbilError(
            "The bootstrap draws its own resamples, with replacement, so it takes no replicates, "
            "fpc or lonely. Use gerbil.impute, and give the design to each analysis."
        )
    (sample := Sample(design, frame)).check_strata(np.arange(len(frame)))
    return sample


def _needs_gibbs(plan: Plan) -> bool:
    declared = plan.spec.analysis or plan.spec.trial
    return bool(plan.clusters or declared)


def bootstrap(
    data: Any,
    spec: Spec | dict[Any, Any] | None = None,
    b: int = 200,
    m: int = 2,
    *,
    method: Method = _USUAL,
    design: SurveyDesign | None = None,
    rng: Any = None,
    n_jobs: int = -1,
    progress: bool | str = "auto",
    executor: Any = None,
) -> Bootstrap:
    """Resample the rows b times, and impute each resample m times.

    Its intervals hold for any engine, and where the analysis and the imputation model disagree.
    The work is done when an analysis asks for it.

    Parameters
    ----------
    data, spec, rng, n_jobs, progress, executor
        As in `impute`.
    b : int
        The number of resamples.
    m : int
        Imputations of each, at least 2.
    method : {"ml", "gibbs", "hotdeck"}, or a `Gibbs`, `ML` or `HotDeck` with options
        By default "ml", or "gibbs" if the rows are clustered, or the `Spec` has an analysis or a
        trial. Clustered rows are resampled as whole clusters.
    design : SurveyDesign, optional
        Resample clusters within strata. `fit` and `mean` then use each resample's weights; for
        `analyze` they are in the weights column, or in "bootstrap_weight" if the design has none.
        A fit whose groups or clusters are not the design's is refused.

    Returns
    -------
    Bootstrap

    Notes
    -----
    It pools by the analysis of variance of von Hippel and Bartlett (2021). It holds a batch of
    resamples at a time, so each analysis imputes them again. With `design`, it draws k - 1 of each
    stratum's k clusters and rescales the weights, as Rao and Wu do. That design takes no
    replicates, `fpc` or `lonely`.
    """
    check_count(b, "b", 2)
    check_count(m, "m", 2)
    frame = as_frame(data)
    design_columns(design, frame.columns)
    _sample(design, frame)  # to refuse a bad design before the work
    if isinstance(spec, Spec) and spec.crossed is not None:
        raise GerbilError(
            "With crossed clusters no set of rows is independent of the rest, so the bootstrap has "
            "nothing to resample. Use gerbil.impute."
        )
    gives_way = isinstance(method, _Usual) and _needs_gibbs(plan_of(data, spec))
    engine = engine_for("gibbs" if gives_way else method)
    first_seed, *seeds = seed_sequence(rng).spawn(b + 1)
    options: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress, "executor": executor}
    given = data if isinstance(data, pd.DataFrame) else frame
    first = impute(given, spec, m, method=engine.options, rng=first_seed, **options)
    record = first._made("bootstrap")
    plan = record.plan
    transforms = pinned_transforms(engine, plan)
    if plan.clusters and (design is None or design.clusters is None):
        design = replace(design or SurveyDesign(), clusters=names_of(plan)[0])
    source = Source(
        plan,
        record.dtypes,
        engine,
        transforms,
        m,
        design,
        _sample(design, plan.frame),
        first._lineage.orders,
    )
    return Bootstrap(first, source, seeds, lambda: Runner(n_jobs, progress, executor))
