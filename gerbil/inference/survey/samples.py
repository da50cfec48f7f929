"""Design-based variances, by linearisation."""

import numpy as np
import pandas as pd
from scipy import sparse

from gerbil.errors import GerbilError, listed
from gerbil.inference.survey.design import SurveyDesign, check_recorded, sampled_shares, weights_of
from gerbil.inference.survey.selection import present


class Sample:
    """A design's strata and clusters, applied to the rows of one table."""

    def __init__(self, design: SurveyDesign, frame: pd.DataFrame) -> None:
        # A row that a match left out has no weight or pair, and so is no unit of the design.
        outside = ~present(frame) & frame[design.columns].isna().any(axis=1).to_numpy()
        rows = np.where(outside, outside.argmin(), np.arange(len(frame)))
        check_recorded(frame := frame[design.columns].iloc[rows])
        n, self.weights, self._choice = len(frame), weights_of(design, frame), design.lonely
        strata, labels = np.zeros(n, np.intp), [0]
        if design.strata is not None:
            strata, labels = pd.factorize(frame[design.strata])
        units = rows if design.clusters is None else pd.factorize(frame[design.clusters])[0]
        keys, self.units = np.unique(strata * n + units, return_inverse=True)
        self.strata = keys // n  # of each unit
        self.sizes = np.bincount(self.strata)
        self._labels = np.asarray(labels)
        shares = sampled_shares(design, frame, strata, self.sizes)
        if design.weights is None and design.fpc is not None:
            self.weights = 1 / shares[strata]
        self.lonely = (self.sizes == 1) & (shares < 1)
        # What multiplies the squared deviations of each stratum's units.
        self.scales = (1 - shares) * self.sizes / np.maximum(self.sizes - 1, 1)
        self.scales[self.lonely] *= design.lonely == "adjust"

    def _reached(self, rows: np.ndarray) -> np.ndarray:
        strata = self.strata[self.units[rows][self.weights[rows] > 0]]
        return np.bincount(strata, minlength=len(self.sizes)) > 0

    def check_strata(self, rows: np.ndarray) -> None:
        """A stratum of one unit matters only if the given rows reach it."""
        reached = self._reached(rows)
        if (lonely := reached & self.lonely).any() and (
            self._choice == "fail" or (self._choice != "adjust" and (lonely == reached).all())
        ):
            remedy = ", or say how to treat it with lonely=" * (self._choice == "fail")
            raise GerbilError(
                f"Stratum {listed(self._labels[lonely])} has one sampling unit, so its variance "
                f"cannot be estimated. Merge it with a similar stratum{remedy}."
            )

    def stratum_scales(self, rows: np.ndarray) -> np.ndarray:
        """`scales` for an estimate from these rows."""
        self.check_strata(rows)
        reached = self._reached(rows)
        others = (reached & ~self.lonely).sum()
        return self.scales * reached * (reached.sum() / others if self._choice == "average" else 1)

    def covariance(
        self, influence: np.ndarray, rows: np.ndarray, domains: np.ndarray | None = None
    ) -> np.ndarray:
        """Of the sum of the given rows' influence. Other rows stay in the design, as zeros.

        `domains` marks those of the rows that each estimate uses, if it is not all of them.
        """
        if domains is None or not self.lonely.any():
            scales = self.stratum_scales(rows)[:, None]
        else:
            scales = np.column_stack([self.stratum_scales(rows[domain]) for domain in domains.T])
        totals = sums_by(self.units[rows], len(self.strata), influence)
        means = sums_by(self.strata, len(self.sizes), totals) / self.sizes[:, None]
        means[self.lonely] = totals.mean(axis=0)
        deviations = (totals - means[self.strata]) * np.sqrt(scales)[self.strata]
        return deviations.T @ deviations

    def df(self, rows: np.ndarray) -> int:
        """Units less strata, among those that the rows reach."""
        units = np.count_nonzero(np.bincount(self.units[rows][self.weights[rows] > 0]))
        return max(int(units - self._reached(rows).sum()), 1)


class PlainSample:
    """Rows with no design, whose errors are those of a t test."""

    def __init__(self, n: int) -> None:
        self.weights = np.ones(n)

    def covariance(
        self, influence: np.ndarray, rows: np.ndarray, domains: np.ndarray
    ) -> np.ndarray:
        counts = domains.sum(axis=0)
        influence = influence * np.sqrt(counts / (counts - 1))
        return influence.T @ influence

    def df(self, rows: np.ndarray) -> int:
        return len(rows) - 1


def sums_by(groups: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    members = (np.ones(len(groups)), (groups, np.arange(len(groups))))
    return sparse.csr_array(members, shape=(count, len(groups))) @ values
