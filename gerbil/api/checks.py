"""The diagnostics that `Imputations` offers."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import pandas as pd

from gerbil.compute.runner import Runner
from gerbil.diagnostics import concerns, predictive
from gerbil.diagnostics.audit import Audit, audited, by_kind
from gerbil.diagnostics.overimputation import calibration
from gerbil.diagnostics.review import Review
from gerbil.diagnostics.view import View
from gerbil.errors import GerbilError, check_count
from gerbil.run.cells import ImputedCells


class Checks(ABC):
    @abstractmethod
    def _view(self) -> View: ...

    @cached_property
    def _checked(self) -> Review:
        return Review(self._view())

    def _simulating(self) -> View:
        """For a check that draws from the fitted parameters."""
        return self._checked.view

    def concerns(self) -> pd.DataFrame:
        """The columns, with those that need attention first.

        It gathers convergence, the plan's warnings, donor reuse and `goodness_of_fit`, with
        an allowance for the number of tests.

        Returns
        -------
        DataFrame
            With "missing_share", "flagged", and the "finding" and its "remedy".
        """
        view = self._checked.view
        found = concerns.findings(view, self._checked.agreement)
        return concerns.concern_table(concerns.ranked(view, found))

    def distributions(self) -> pd.DataFrame:
        """Each imputed column's mean, or its levels' shares, in observed and in imputed cells.

        Returns
        -------
        DataFrame
            "delta" is Robbins' ``abs(imputed - observed) / abs(observed)``. A large one is no
            fault if "imputed" is near "expected", which is what observed rows with the same
            response propensity predict. "sd_ratio" is the imputed spread over the observed.
        """
        return self._checked.named(self._checked.agreement.distributions)

    def goodness_of_fit(self, ways: int = 1) -> pd.DataFrame:
        """Test the first imputation's cells against observed cells of the same propensity.

        Parameters
        ----------
        ways : {1, 2}
            1 tests each column's distribution, and 2 its relation with each other column.

        Returns
        -------
        DataFrame
            Smallest "p_value" first, with no allowance for the number of tests. "size" is the
            difference in standard deviations, or for two ways in correlation.

        Notes
        -----
        Each column is cut into at most eight groups. Each test is a score test of those groups in a
        logistic model of being imputed, which already holds the terms that predict that, and a
        curve of the column's own prediction. A large table's rows are sampled.
        """
        if ways not in (1, 2):
            raise GerbilError(f"ways must be 1 or 2, not {ways!r}.")
        tests = self._checked.agreement
        return self._checked.named(tests.one_way if ways == 1 else tests.two_way)

    def correlations(self) -> pd.DataFrame:
        """Each pair's correlation where both cells are observed, and where either is imputed.

        Returns
        -------
        DataFrame
            Smallest "p_value" first. MAR alone can make the correlations differ, so the p-value
            is that of the pair's two-way `goodness_of_fit`, which allows for it.
        """
        return self._checked.correlations()

    def synthetic(
        self, count: int = 1, *, rng: Any = None, n_jobs: int = -1, progress: bool | str = "auto"
    ) -> list[pd.DataFrame]:
        """Data sets in which every cell of the imputed columns is drawn from the model.

        The model conditions on complete columns and on gates, so those keep their values, as do
        ignored columns. These data sets are for checking the model, and protect nobody's privacy.

        Parameters
        ----------
        count : int
        rng, n_jobs, progress
            As in `impute`. By default the seed follows from the run's own.
        """
        check_count(count, "count")
        view = self._simulating()
        with Runner(n_jobs, progress).running("simulating", count) as runner:
            plan, tables = predictive.replicates(view, count, view.record.seed_for(rng, 3), runner)
            runs = (ImputedCells.from_tables(plan, view.record.dtypes, [t]) for t in tables)
            return [run.frame(0) for run in runs]

    def posterior_predictive(
        self,
        statistic: Callable[[pd.DataFrame], Any] | None = None,
        replicates: int = 100,
        *,
        rng: Any = None,
        n_jobs: int = -1,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """Compare statistics of the completed data sets with those of `synthetic` ones.

        Parameters
        ----------
        statistic : callable, optional
            Takes a DataFrame, and returns a number, or a Series or dict of them. By default each
            column's mean or shares, its spread, and its correlation with its closest column.
        replicates : int
            The smallest possible p-value is 2 / (replicates + 1).
        rng, n_jobs, progress
            As in `synthetic`.

        Returns
        -------
        DataFrame
            The "completed" and "synthetic" averages, and a two-sided "p_value", smallest first.
        """
        check_count(replicates, "replicates", 2)
        view = self._simulating()
        with Runner(n_jobs, progress).running("simulating", replicates) as runner:
            seed = view.record.seed_for(rng, 3)
            plan, tables = predictive.replicates(view, replicates, seed, runner)
            if statistic is None:
                table = self._checked.named(predictive.built_in_p_values(view, plan, tables))
            else:
                table = predictive.statistic_p_values(view, plan, tables, statistic)
        return table.sort_values("p_value", kind="stable")

    def overimpute(
        self,
        share: float = 0.1,
        m: int = 20,
        *,
        rng: Any = None,
        n_jobs: int = -1,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """Hide some observed cells, impute the table again, and check the draws against them.

        It takes as long as `impute` did. Gates and censored columns are not hidden.

        Parameters
        ----------
        share : float
            Of each imputed column's observed cells, up to a half.
        m : int
            The number of draws.
        rng, n_jobs, progress
            As in `synthetic`.

        Returns
        -------
        DataFrame
            Calibrated draws have "inside_50" and "mean_rank" near 0.5 and "inside_90" near 0.9,
            which "p_value" tests. "rmse" is the error of the draws' mean, and "exact" the share
            of draws that equal the hidden value.
        """
        check_count(m, "m", 2)
        if not isinstance(share, float) or not 0 < share <= 0.5:
            raise GerbilError(f"share must be above 0 and at most 0.5, not {share!r}.")
        view = self._checked.view
        with Runner(n_jobs, progress).running("over-imputing") as runner:
            return calibration(view, share, m, view.record.seed_for(rng, 4), runner)

    def audit(
        self, m: int = 8, *, rng: Any = None, n_jobs: int = -1, progress: bool | str = "auto"
    ) -> pd.DataFrame:
        """Hide known cells in half the columns, impute them, and check thousands of statistics.

        About a quarter of each such column is hidden, more often at one end of a complete column.
        It takes about as long as `impute` did.

        Parameters
        ----------
        m : int
            The number of imputations.
        rng, n_jobs, progress
            As in `synthetic`.

        Returns
        -------
        DataFrame
            For means, correlations and interactions: how many were "checked", and the share whose
            real value the imputations "covered", which should be near 0.95. The mean "error", the
            "margin" that was allowed for it, and the "shrinkage" of correlations over 0.3 are in
            standard errors.
        """
        return by_kind(self._audit(m, rng, Runner(n_jobs, progress)).compared)

    def _audit(self, m: int, rng: Any, runner: Runner) -> Audit:
        check_count(m, "m", 3)
        view = self._checked.view
        with runner.running("auditing"):
            return audited(view, m, view.record.seed_for(rng, 5), runner)

    def report(self, path: str | os.PathLike[str], audit: bool = False) -> None:
        """Write one HTML page: what needs attention, the plan, plots and a methods paragraph.

        It works offline, and holds no respondent's row. It needs the "plot" extra.

        Parameters
        ----------
        path : path
        audit : bool
            Add a section on the results of `audit`, which imputes the table once more.
        """
        from gerbil.diagnostics.report import write_report

        def run() -> Audit:
            return self._audit(8, None, Runner(-1, "auto"))

        write_report(self._checked, path, run if audit else None)


def review_of(imputations: Checks) -> Review:
    if not isinstance(imputations, Checks):
        raise GerbilError(
            f"This needs the result of gerbil.impute, not {type(imputations).__name__}."
        )
    return imputations._checked
