"""Pooled estimates, with their intervals and tests."""

import contextlib
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gerbil.errors import GerbilError, listed
from gerbil.inference.estimates.estimate import Estimates
from gerbil.inference.pooling import joint
from gerbil.inference.pooling.intervals import Scale, check_alpha, critical, two_sided
from gerbil.inference.pooling.origin import Origin
from gerbil.inference.pooling.rules import Rule, Variances, check_enough
from gerbil.inference.tables.terms import labelled_terms
from gerbil.spec.formulas import linear_constraints

_NEAR_AN_END = 5  # standard errors, which is about 25 rows


class PooledEstimates:
    """The part of `MIResults` that needs only each data set's estimates."""

    def __init__(self, estimates: Estimates, rule: Rule, origin: Origin | None = None) -> None:
        rule = rule if estimates.has_covariances else rule.separately()
        self.m, self.rule = len(estimates.params), rule.name
        check_enough(self.m)
        self._estimates, self._rule, self._origin = estimates, rule, origin or Origin()
        self._variances = rule.combine(estimates.params, estimates.covs)
        variances = self._variances.along(np.eye(len(estimates.names)))
        df = rule.df(variances, self.m, estimates.df_complete)
        self.params = self._series(estimates.params.mean(axis=0))
        self.bse = self._series(variances.total**0.5)
        self.df, self.fmi = self._series(df), self._series(rule.fmi(variances, self.m, df))
        self.lambda_ = self._series(variances.missing_share)
        if not estimates.has_variances:
            self.fmi, self.lambda_ = self.fmi * np.nan, self.lambda_ * np.nan
        self.riv = self.lambda_ / (1 - self.lambda_)
        self.tvalues = self._series(self._t(self.params.to_numpy(), self.bse.to_numpy()))
        self.pvalues = self._series(self._p(self.tvalues.to_numpy(), df))
        nobs = float(estimates.nobs.mean())
        self.nobs = int(nobs) if nobs.is_integer() else nobs
        self.rsquared = by_fisher_z(estimates.rsquared.clip(0))
        # A resample repeats rows, so a model fits it better than these corrections allow for.
        valid = np.nan if rule.name == "bootstrap" else 1.0
        self.rsquared_adj = valid * by_fisher_z(estimates.rsquared_adj)
        self.mean_aic = valid * float(estimates.aic.mean())
        self.mean_bic = valid * float(estimates.bic.mean())
        rule.check(estimates.names, self.fmi.to_numpy(), nobs, self.m)

    @property
    def _shown(self) -> list[str]:
        """The terms as tables print them, with labels for their codes."""
        return labelled_terms(self._estimates.names, self._origin.value_labels)

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, self._estimates.names)

    def _t(self, estimates: np.ndarray, errors: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            if (scales := self._origin.scales) is None:
                return estimates / errors
            return np.array([*map(Scale.t, scales, estimates, errors)])

    def _p(self, t: np.ndarray, df: np.ndarray) -> np.ndarray:
        family = self._origin.family
        if (draws := self._origin.draws) is not None:
            fewer = np.minimum((draws <= 0).sum(axis=0), (draws >= 0).sum(axis=0))
            return np.minimum(2 * (fewer + 1) / (len(draws) + 1), 1)
        return two_sided(t, df) if family is None else family.p_values(t, df)

    @cached_property
    def _overall(self) -> joint.JointTest | None:
        if (slopes := self._origin.slopes) is None or not slopes.any():
            return None
        try:
            return self.wald_test(np.eye(len(slopes))[slopes])
        except GerbilError:  # with fewer clusters than terms, their covariance is singular
            return None

    @property
    def fvalue(self) -> float:
        """The F of the joint test that every slope is zero. NaN where there is no such test."""
        return np.nan if self._overall is None else self._overall.statistic

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return np.nan if self._overall is None else self._overall.pvalue

    def cov_params(self) -> pd.DataFrame:
        """The pooled covariance matrix of the estimates."""
        names = self._estimates.names
        known = self._estimates.has_covariances | np.eye(len(names), dtype=bool)
        return pd.DataFrame(np.where(known, self._variances.total, np.nan), names, names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals of coverage 1 - alpha, in columns 0 and 1 as in statsmodels."""
        family, scales = self._origin.family, self._origin.scales
        if (draws := self._origin.draws) is not None:
            check_alpha(alpha)
            ends = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T
            return pd.DataFrame(ends, self.params.index)
        multiple = (critical if family is None else family.critical)(self.df.to_numpy(), alpha)
        estimate, reach = self.params, self.bse * multiple
        if scales is not None:
            each = zip(scales, estimate, reach, strict=True)
            return pd.DataFrame([scale.ends(*figures) for scale, *figures in each], estimate.index)
        ends = pd.DataFrame({0: estimate - reach, 1: estimate + reach})
        if (rare := self._rare_shares(alpha)).any():
            share = estimate[rare].to_numpy()
            stretch = np.outer(reach[rare] / (share * (1 - share)), [-1, 1])
            ends.loc[rare] = special.expit(special.logit(share)[:, None] + stretch)
        return ends

    def _rare_shares(self, alpha: float) -> np.ndarray:
        """The proportions so near 0 or 1 that a symmetric interval would mislead."""
        if self._origin.shares is None:
            return np.zeros(len(self.params), bool)
        room = np.minimum(self.params, 1 - self.params).to_numpy()
        errors = np.maximum(critical(self.df.to_numpy(), alpha), _NEAR_AN_END)
        return self._origin.shares & (room > 1e-14) & (room < errors * self.bse.to_numpy())

    def to_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """One row for each term.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        exponentiate : bool
            Give odds, rate or hazard ratios. Their standard errors come from the delta method.
        """
        table = self._contrasts(np.eye(len(self.params)), np.zeros(1), self._estimates.names, alpha)
        table[["lower", "upper"]] = self.conf_int(alpha).to_numpy()
        table["t"], table["p_value"] = self.tvalues.to_numpy(), self.pvalues.to_numpy()
        table = table.assign(fmi=self.fmi, riv=self.riv, **{"lambda": self.lambda_})
        if exponentiate and self._origin.scales is not None:
            raise GerbilError(
                "These results are not logs, so they cannot be exponentiated. For ratios, use "
                "pairwise(..., measure='ratio')."
            )
        if exponentiate:
            table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
            table["std_error"] *= table["estimate"]
        return table

    def _contrasts(
        self, matrix: np.ndarray, null: np.ndarray, names: Any, alpha: float
    ) -> pd.DataFrame:
        variances, estimate = self._variances.along(matrix), matrix @ self.params.to_numpy()
        df = self._rule.df(variances, self.m, self._df_complete(matrix))
        error = np.sqrt(variances.total.clip(0))
        table = pd.DataFrame({"estimate": estimate, "std_error": error}, names)
        table["t"] = (table["estimate"] - null) / table["std_error"]
        reach = error * critical(df, alpha)
        p_value = two_sided(table["t"].to_numpy(), df)
        return table.assign(df=df, p_value=p_value, lower=estimate - reach, upper=estimate + reach)

    def _df_complete(self, matrix: np.ndarray) -> np.ndarray:
        return np.where(matrix != 0, self._estimates.df_complete, np.inf).min(axis=1)

    def _restrictions(self, hypotheses: Any) -> tuple[np.ndarray, np.ndarray]:
        labels = self._estimates.labels
        with contextlib.suppress(ValueError, TypeError):
            return linear_constraints(labels, hypotheses)
        try:
            return linear_constraints(labels := self._shown, hypotheses)
        except (ValueError, TypeError) as error:
            raise GerbilError(
                f"The hypothesis {hypotheses!r} cannot be read: {error}. Write it like "
                f"'x = 0, w = 2 * x', with the terms {listed(labels)}."
            ) from None

    def _check_covariances(self, terms: int) -> None:
        if terms > 1 and not self._estimates.has_covariances:
            raise GerbilError(
                "These fits keep their robust errors but not the covariances, so no test can join "
                "two terms. For a Cox model, use fit(..., 'cox', groups=...)."
            )

    def t_test(self, hypotheses: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        hypotheses : str, array or (array, array)
            As in statsmodels: ``"x = 0, w = 2 * x"``, a matrix R, or (R, q) for R params = q.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            The estimate of each left side, with its test and its interval.
        """
        matrix, null = self._restrictions(hypotheses)
        self._check_covariances((matrix != 0).sum(axis=1).max())
        return self._contrasts(matrix, null, [f"c{k}" for k in range(len(null))], alpha)

    def wald_test(self, hypotheses: Any, df_complete: float | None = None) -> joint.JointTest:
        """Test linear hypotheses jointly, by D1.

        Parameters
        ----------
        hypotheses : str, array or (array, array)
            As in `t_test`.
        df_complete : float, optional
            The complete data's degrees of freedom, by default the model's. Infinity gives the
            large-sample test.
        """
        matrix, null = self._restrictions(hypotheses)
        self._check_covariances(matrix.any(axis=0).sum())
        values, v = matrix @ self.params.to_numpy() - null, self._variances
        df = self._df_complete(matrix).min() if df_complete is None else df_complete
        if self.rule != "rubin":
            return joint.wald(values, matrix, v, self._rule, self.m, df)
        within, between = (matrix @ part @ matrix.T for part in (v.within, v.between))
        return joint.d1(values, within, between, self.m, df)

    def monte_carlo_errors(self) -> pd.DataFrame:
        """How much each estimate, standard error and p-value would vary between reruns.

        These are jackknife errors over the imputations. "m_needed" is the number of imputations
        that holds the standard error's own error to 5% of it (von Hippel 2020).
        """
        e, each = self._estimates, getattr(self._rule, "each", 1)
        if (count := self.m // each) < 3:
            raise GerbilError("Monte Carlo errors need three or more imputations.")
        figures = []
        for left_out in range(count):
            kept = np.arange(self.m) // each != left_out
            combined = self._rule.combine(e.params[kept], e.covs[kept])
            v: Variances = combined.along(np.eye(len(e.names)))
            estimate, error = e.params[kept].mean(axis=0), np.sqrt(v.total)
            df = self._rule.df(v, self.m - each, e.df_complete)
            figures.append([estimate, error, self._p(self._t(estimate, error), df)])
        errors = np.sqrt((count - 1) * np.var(figures, axis=0))
        table = pd.DataFrame(errors.T, e.names, ["estimate", "std_error", "p_value"])
        return table.assign(m_needed=self._needed(table["std_error"]))

    def _needed(self, noise: pd.Series | None = None) -> pd.Series:
        if self.rule == "rubin" or noise is None:
            return np.ceil(1 + (self.lambda_ / 0.05) ** 2 / 2).clip(2).astype(int)
        return np.ceil(self.m * (noise / (0.05 * self.bse)).fillna(0) ** 2).clip(2).astype(int)

    def __getstate__(self) -> dict[str, Any]:
        # A formula's coding cannot be pickled, so a copy loses `predict`, the margins and D3.
        kept = replace(self._origin, regression=None, frames=None, observed=None)
        return vars(self) | {"_origin": kept}


def by_fisher_z(squares: np.ndarray) -> float:
    """An adjusted R-squared below zero has no root, so those are only averaged."""
    if (squares < -1e-12).any():
        return float(squares.mean())
    return float(np.tanh(np.arctanh(np.sqrt(squares.clip(0, 1 - 1e-16))).mean()) ** 2)
