"""Pooled means, totals, ratios, quantiles, correlations and two-way tests."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed, warn
from gerbil.inference.descriptive import association, estimators
from gerbil.inference.descriptive.data_sets import DataSets, SummaryRequest
from gerbil.inference.descriptive.estimators import GroupedRows, outcomes
from gerbil.inference.estimates.each import on_each
from gerbil.inference.estimates.estimate import Estimate, Estimates, align, from_numbers
from gerbil.inference.formula.design import is_labelled
from gerbil.inference.pooling import joint
from gerbil.inference.pooling.origin import Origin
from gerbil.inference.results.mi_results import MIResults
from gerbil.inference.survey.design import SurveyDesign, covariance_type


class Summaries(DataSets):
    def mean(
        self,
        columns: Any,
        by: Any = None,
        *,
        subset: Any = None,
        design: SurveyDesign | None = None,
    ) -> MIResults:
        """Means of numeric columns, and the proportion in each level of labelled ones.

        Parameters
        ----------
        columns : column name or list of them
            ``"codes(x)"`` gives the mean of a labelled scale's numbers.
        by : column name or list of them, optional
            Gives the figures within each group.
        subset, design
            As in `fit`.

        Notes
        -----
        A share within five standard errors of 0 or 1 gets an interval that is symmetric in its log
        odds. N counts the rows that an estimate used.
        """
        request = self._request(self._measures(columns), by, subset, self._design_for(design))
        wanted, origin = _levels_wanted(request), self._origin("Pooled Means", request)

        def are_shares(name: Hashable) -> list[bool]:
            if (levels := wanted[name]) is not None:
                return [True] * len(levels)
            each = (frame[name].dropna().isin([0, 1]).all() for frame in request.examples)
            return [request.names[name] == name and all(each)]

        flags = [flag for name in wanted for flag in are_shares(name)]
        origin.shares = np.tile(flags, len(request.labels))
        found = _each(request, lambda rows: estimators.means(rows, outcomes(rows.frame, wanted)))
        return MIResults(found, self._rule, origin)

    def total(
        self,
        columns: Any,
        by: Any = None,
        *,
        subset: Any = None,
        design: SurveyDesign | None = None,
    ) -> MIResults:
        """Weighted totals of numeric columns, and the weight in each level of labelled ones.

        Its arguments are those of `mean`. With no design, every row has a weight of 1.
        """
        design = self._design_for(design) or SurveyDesign()
        request = self._request(self._measures(columns), by, subset, design)
        wanted, factor = _levels_wanted(request), self._shortfall(design)
        found = _each(
            request,
            lambda rows: estimators.totals(rows, outcomes(rows.frame, wanted)).times(factor),
        )
        return MIResults(found, self._rule, self._origin("Pooled Totals", request))

    def ratio(
        self,
        numerators: Any,
        denominator: Hashable,
        by: Any = None,
        *,
        subset: Any = None,
        design: SurveyDesign | None = None,
    ) -> MIResults:
        """The ratio of two columns' totals, over the rows that have both.

        Parameters
        ----------
        numerators : column name or list of them
        denominator : column name
        by, subset, design
            As in `mean`.
        """
        tops = self._measures(numerators)
        names = tops | self._measures([denominator])
        request = self._request(names, by, subset, self._design_for(design))

        def estimate(groups: GroupedRows) -> Estimate:
            bottom = estimators.numbers(groups.frame[denominator])
            above = outcomes(groups.frame, dict.fromkeys(tops))
            return estimators.ratios(groups, above, denominator, bottom)

        origin = self._origin("Pooled Ratios", request)
        return MIResults(_each(request, estimate), self._rule, origin)

    def quantile(
        self,
        columns: Any,
        q: float | Sequence[float] = 0.5,
        by: Any = None,
        *,
        subset: Any = None,
        design: SurveyDesign | None = None,
    ) -> MIResults:
        """Quantiles of numeric columns, with Woodruff's errors, and a warning if ties spoil them.

        Parameters
        ----------
        columns : column name or list of them
        q : float or list of them
            Between 0 and 1.
        by, subset, design
            As in `mean`. Under a design a quantile is one of the values, as in R's survey.
            Otherwise it may lie between two, as in pandas.
        """
        shares = list(dict.fromkeys(np.ravel(q).tolist()))
        if not shares or not all(isinstance(share, float) and 0 < share < 1 for share in shares):
            raise GerbilError(f"q must lie between 0 and 1, such as 0.5, not {q!r}.")
        request = self._request(self._measures(columns), by, subset, self._design_for(design))

        def estimate(frame: pd.DataFrame, _: int) -> tuple[Estimate, np.ndarray]:
            groups = request.groups(frame)
            values = outcomes(groups.frame, dict.fromkeys(request.names))
            return estimators.quantiles(groups, values, shares)

        each, ties = zip(*on_each(request.frames, estimate), strict=True)
        found, tied = align(each), np.any(ties, axis=0)
        if tied.any():
            warn(
                f"So many values are tied at {listed(found.names[tied])} that its standard error "
                "shows only their spacing. Report the share at or below that value instead."
            )
        return MIResults(found, self._rule.separately(), self._origin("Pooled Quantiles", request))

    def _origin(self, title: str, request: SummaryRequest) -> Origin:
        facts = [("Covariance Type", covariance_type(request.design))]
        notes = self._unclustered(request.inside, request.by, request.design) + self._assumed()
        return Origin(title, self._stated(facts), notes, value_labels=self._codebook.value_labels)

    def corr(
        self,
        columns: Sequence[Hashable],
        *,
        subset: Any = None,
        design: SurveyDesign | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Pearson correlations, pooled by Fisher's z. Under a design they are weighted.

        A labelled scale is given as ``"codes(x)"``.

        Returns
        -------
        DataFrame
            A row for each pair of columns, with "r", its interval, "p_value" and "fmi".
        """
        if len(names := self._measures(columns)) < 2:
            raise GerbilError("corr needs two or more columns.")
        request = self._request(names, None, subset, self._design_for(design))
        self._unclustered(request.inside, [], request.design)
        each = on_each(
            request.frames, lambda f, _: association.fisher_z(request.groups(f), [*names])
        )
        pooled = [
            MIResults(
                align([replace(from_numbers(z, v), df=df) for z, v, df in pair]), self._rule
            ).to_frame(alpha)
            for pair in np.transpose(each, (2, 0, 1))
        ]
        pairs = pd.MultiIndex.from_tuples(itertools.combinations(names, 2))
        table = pd.concat(pooled).set_axis(pairs)
        back = np.tanh(table[["estimate", "lower", "upper"]]).rename(columns={"estimate": "r"})
        return pd.concat([back, table[["p_value", "fmi"]]], axis=1)

    def chi_square(
        self, a: Hashable, b: Hashable, *, subset: Any = None, design: SurveyDesign | None = None
    ) -> joint.JointTest:
        """A test that two columns are independent.

        Parameters
        ----------
        a, b : column name
        subset, design
            As in `fit`. With no design this is Pearson's test, pooled by D2. With one it is Rao and
            Scott's second-order F test, of the pooled table.
        """
        if (design := self._design_for(design)) is not None:
            return self._rao_scott(self._names([a, b], "chi_square"), subset, design)
        if self._rule.name != "rubin":
            raise GerbilError(
                "Chi-square statistics pool only under Rubin's rules. For Rao and Scott's test, "
                "which holds under any, pass design=gerbil.SurveyDesign()."
            )
        names, chosen = self._names([a, b], "chi_square"), self._subset(subset)
        (first, *_), frames = self._passes([*names, *chosen.columns])
        self._unclustered(first[chosen.rows(first, names)], [], None)
        tests = on_each(frames, lambda f, _: association.pearson(f[chosen.rows(f, names)], a, b))
        if len({df for _, df in tests}) > 1:
            raise GerbilError(
                f"A level of {a!r} or {b!r} is absent from some imputations. Merge it."
            )
        return joint.d2(np.array([statistic for statistic, _ in tests]), tests[0][1])

    def _rao_scott(
        self, names: list[Hashable], subset: Any, design: SurveyDesign
    ) -> joint.JointTest:
        request = self._request({}, names, subset, design)
        self._unclustered(request.inside, [], design)
        levels = {name: request.levels(name) for name in names}
        rows, columns = (len(levels[name]) for name in names)
        if len(levels) < 2 or min(rows, columns) < 2 or rows * columns > association.MOST_CELLS:
            raise GerbilError(
                f"A test of {names[0]!r} by {names[1]!r} needs two columns with at least two "
                f"levels each, and at most {association.MOST_CELLS} cells."
            )
        cells = _each(request, lambda groups: association.cell_shares(groups, levels))
        return association.rao_scott(cells, (rows, columns), self._rule)


def _levels_wanted(request: SummaryRequest) -> dict[Hashable, list[Any] | None]:
    own = (name for name, column in request.names.items() if column == name)
    coded = (k for k in own if k in request.codes.unordered or is_labelled(request.inside[k]))
    levels = {name: request.levels(name) for name in coded}
    return {name: levels.get(name) for name in request.names}


def _each(request: SummaryRequest, estimate: Callable[[GroupedRows], Estimate]) -> Estimates:
    return align(on_each(request.frames, lambda frame, _: estimate(request.groups(frame))))
