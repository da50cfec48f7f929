"""What the analyses need of a collection of completed data sets."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, warn
from gerbil.inference.descriptive.estimators import GroupedRows
from gerbil.inference.formula.codes import Codes, source_of
from gerbil.inference.formula.design import levels_of
from gerbil.inference.pooling.rules import Rule, check_enough
from gerbil.inference.survey.design import SurveyDesign, check_recorded
from gerbil.inference.survey.sampling import Sampling
from gerbil.inference.survey.selection import ROW, Subset, per_row
from gerbil.plan.frames import known_columns
from gerbil.plan.labels.codebook import Codebook


@dataclass
class SummaryRequest:
    """Some measures, in a subset's groups, under a design."""

    names: dict[Hashable, Hashable]  # each measure, and its column
    by: list[Hashable]
    design: SurveyDesign | None
    labels: list[tuple[Any, ...]]  # of the groups
    examples: list[pd.DataFrame]  # whole data sets, as `DataSets._passes` gives them
    frames: Iterable[pd.DataFrame]
    groups: Callable[[pd.DataFrame], GroupedRows]
    levels: Callable[[Hashable], list[Any]]  # of a column, in the subset
    codes: Codes
    inside: pd.DataFrame  # the first data set's rows in the subset


class DataSets(ABC):
    _original: pd.DataFrame  # with its missing cells blank
    _rule: Rule
    _orders: Mapping[Hashable, Sequence[Any]]  # label orders that the dtypes do not give
    _codebook: Codebook
    _types: Mapping[Hashable, str]  # see `Codes`
    _inputs: Mapping[Hashable, list[Hashable]]  # of each computed column
    _clusters: Sequence[Hashable] = ()  # that its errors must allow for, the outermost first

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __iter__(self) -> Iterator[pd.DataFrame]: ...

    @abstractmethod
    def _frames(self, columns: Sequence[Hashable]) -> Iterator[pd.DataFrame]:
        """The given columns of each data set, and ROW."""

    def _passes(
        self, columns: Sequence[Hashable]
    ) -> tuple[list[pd.DataFrame], Iterable[pd.DataFrame]]:
        """The data sets from which to learn levels and knots, and the data sets to analyse."""
        check_enough(len(self))
        frames = list(self._frames(list(dict.fromkeys(columns))))
        return frames, frames

    @property
    def _codes(self) -> Codes:
        return Codes(self._codebook, self._orders, self._types)

    def _observed(self, columns: Sequence[Hashable]) -> Callable[[], pd.DataFrame] | None:
        """What gives these columns before imputing, and ROW, if a fit to them would be valid."""
        return None

    def _recorded(self, columns: Sequence[Hashable]) -> pd.DataFrame:
        """These columns before imputing, with derived cells wherever they could be computed."""
        observed = self._observed(columns)
        return (self._original if observed is None else observed())[list(columns)]

    def _design_for(self, design: SurveyDesign | None) -> SurveyDesign | None:
        """The design to analyse each data set with, given the one that the caller named."""
        return design

    def _stated(self, facts: list[tuple[str, str]]) -> list[tuple[str, str]]:
        """What the summary should say of the errors."""
        return facts

    def _assumed(self) -> list[str]:
        """Notes on any departure from "missing at random", for every table."""
        return []

    def _per_row(self, values: Any, original: pd.DataFrame, what: str) -> np.ndarray:
        """From a value for each row that the user sees, to one for each row of the original."""
        return per_row(values, original, what)

    def _subset(self, subset: Any) -> Subset:
        return Subset(subset, self._original, self._per_row)

    def _is_computed(self, name: Hashable) -> bool:
        """Whether a column was made within each imputation, as propensity weights are."""
        return False

    def _check_recorded(self, columns: Iterable[Hashable], rows: np.ndarray | slice) -> None:
        if names := [name for name in dict.fromkeys(columns) if not self._is_computed(name)]:
            check_recorded(self._recorded(names).iloc[rows])

    def _check_design(self, design: SurveyDesign | None) -> None:
        self._check_recorded(design.columns if design else [], slice(None))

    def _unclustered(
        self, used: pd.DataFrame, apart: Sequence[Hashable], design: SurveyDesign | None
    ) -> list[str]:
        """Warn if errors take clustered rows as independent. Rows that differ in `apart` are."""
        if not self._clusters or (design and (design.clusters is not None or design.replicates)):
            return []
        name = self._clusters[0]
        keys = used[list(apart)].assign(
            **{ROW: self._original[name].array.take(used[ROW].to_numpy())}
        )
        if name in apart or not keys.dropna().duplicated().any():
            return []
        warn(
            note := f"The rows are clustered in {name!r}, and these standard errors take them as "
            f"independent, so they may be far too small. Pass design=gerbil.SurveyDesign(clusters="
            f"{name!r}), or fit a mixed model."
        )
        return [note]

    def _shortfall(self, design: SurveyDesign) -> float:
        """What a data set's totals under this design must be multiplied by."""
        return 1.0

    def _request(
        self, names: dict[Hashable, Hashable], by: Any, subset: Any, design: SurveyDesign | None
    ) -> SummaryRequest:
        """`design` is what `_design_for` gave."""
        by, chosen = [] if by is None else self._names(by, "by"), self._subset(subset)
        sampling = Sampling(design, self._original)
        self._check_design(design)
        examples, frames = self._passes([*names.values(), *by, *chosen.columns, *sampling.columns])

        def taken(frame: pd.DataFrame, weighted: bool) -> pd.DataFrame:
            rows = chosen.rows(frame, by)
            if weighted and design is not None and design.weights is not None:
                rows &= sampling.of(frame).weights > 0
            return frame if rows.all() else frame[rows]

        inside = [taken(frame, weighted=False) for frame in examples]
        if inside[0].empty:
            raise GerbilError("No row is in the subset. Check it, and the skip logic.")
        self._codes.check(inside[0], names.values())
        # A level with no weight has a share of zero, but a group with none has no figures.
        seen = [taken(frame, weighted=True) for frame in examples] if by and design else inside

        def levels(name: Hashable) -> list[Any]:
            relevant = seen if name in by else inside
            return levels_of([frame[name] for frame in relevant], self._orders.get(name))

        labels = list(itertools.product(*map(levels, by)))
        if not labels:
            raise GerbilError("Every row in the subset has a weight of zero. Check the subset.")
        if len(by) > 1:
            found = set().union(*(zip(*(f[name] for name in by), strict=True) for f in seen))
            labels = [group for group in labels if group in found]

        def groups(frame: pd.DataFrame) -> GroupedRows:
            rows = chosen.rows(frame, by)
            coded = self._coded(frame if rows.all() else frame[rows], names)
            return GroupedRows(coded, np.flatnonzero(rows), sampling.of(frame), by, labels)

        return SummaryRequest(
            names, by, design, labels, examples, frames, groups, levels, self._codes, inside[0]
        )

    def _names(self, names: Any, what: str) -> list[Hashable]:
        return known_columns(self._listed(names), self._original.columns, what)

    def _listed(self, names: Any) -> list[Any]:
        single = isinstance(names, Hashable) and names in self._original.columns
        return list(names) if pd.api.types.is_list_like(names) and not single else [names]

    def _measures(self, names: Any) -> dict[Hashable, Hashable]:
        """Each of the names, which may be "codes(x)", and its column."""
        names = self._listed(names)
        sources = [source_of(name, self._original.columns) or name for name in names]
        return dict(zip(names, self._names(sources, "columns"), strict=True))

    def _coded(self, frame: pd.DataFrame, measures: Mapping[Hashable, Hashable]) -> pd.DataFrame:
        coded = {str(k): self._codes(frame[name]) for k, name in measures.items() if k != name}
        return frame.assign(**coded) if coded else frame
