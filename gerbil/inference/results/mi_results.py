"""Pooled results."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, check_choice, check_count
from gerbil.inference.estimates.each import on_each
from gerbil.inference.estimates.estimate import align
from gerbil.inference.margins import questions
from gerbil.inference.pooling import components, joint
from gerbil.inference.pooling.intervals import check_alpha, critical
from gerbil.inference.pooling.pooled import PooledEstimates
from gerbil.inference.regression.fitting import Regression
from gerbil.inference.regression.prediction import linearise
from gerbil.inference.results import deriving
from gerbil.inference.results.anova import anova_table
from gerbil.inference.results.printing import summary_of
from gerbil.inference.tables.summary import Summarised, Summary
from gerbil.plan.frames import as_frame


class MIResults(PooledEstimates, Summarised):
    """Estimates pooled over imputations. Get one from `fit`, `analyze`, `mean` or `gerbil.pool`.

    Attributes
    ----------
    params, bse, tvalues, pvalues, df : Series
        Estimates, standard errors, t statistics, two-sided p-values and degrees of freedom.
    fmi, riv, lambda_ : Series
        As in R's mice: the fraction of missing information, the relative increase in variance,
        and the share of the variance that is due to missing data.
    m : int
        The number of data sets pooled.
    nobs : int or float
        The rows used, averaged where they vary between imputations.
    rsquared, rsquared_adj : float
        Pooled by Fisher's z. NaN for models without one.
    mean_aic, mean_bic : float
        Plain means over the imputations, which no pooling rule backs. NaN without a likelihood.
    rule : str
        "rubin", "ml" or "bootstrap".

    Notes
    -----
    - R-squared is given for least squares without a design. If any adjusted value is below zero,
      those are pooled by their mean.
    - `fvalue` and `f_pvalue` are the joint test that every slope is zero, for a model with a
      constant, cut points or a baseline.
    - AIC and BIC need a full or partial likelihood: not REML, GEE, a design, a quasi-likelihood or
      binomial trials. As in statsmodels, a linear model's do not count its residual variance, which
      R's do. A Cox model's BIC counts events. To test nested models, use `compare`.
    - The bootstrap gives no adjusted R-squared, AIC or BIC.
    """

    def wald_test_terms(self) -> pd.DataFrame:
        """A joint test of each term of the formula, such as all the levels of a factor."""
        names, regression = self._estimates.names, self._origin.regression
        labels = names.get_level_values(-1)
        groups = {name: [name] for name in labels}
        if regression is not None:
            coding = regression.design.right
            groups = {term: coding.names[part] for term, part in coding.slices.items()}
        held = {term: labels.isin(columns) for term, columns in groups.items()}
        unit = np.eye(len(names))
        tests = {term: self.wald_test(unit[rows]) for term, rows in held.items() if rows.any()}
        fields = ["statistic", "df_num", "df_denom", "pvalue"]
        figures = [[getattr(test, field) for field in fields] for test in tests.values()]
        return pd.DataFrame(figures, list(tests), fields)

    def anova(self, type: int = 2, alpha: float = 0.05) -> pd.DataFrame:
        """A pooled test of each term, with effect sizes for an unweighted linear model.

        Parameters
        ----------
        type : {2, 3}
            Type II tests a term after all that do not contain it. Type III tests it after all
            others, with the levels of each factor weighted equally, and each amount at zero.
        alpha : float
            One minus the coverage of the interval for d.

        Returns
        -------
        DataFrame
            "F", "df_num", "df_denom" and "p_value" are of the D1 test. A linear model adds
            "partial_eta_squared", pooled by Fisher's z; "standardised", for a term of one column;
            and for a term of two values Cohen's "d", in residual standard deviations, with
            "d_lower" and "d_upper".
        """
        if type not in (2, 3):
            raise GerbilError(f"type must be 2 or 3, not {type!r}.")
        return anova_table(self, self._regression("anova"), type, alpha)

    def compare(
        self, smaller: "MIResults", method: str = "D1", df_complete: float | None = None
    ) -> joint.JointTest:
        """Test the terms that a smaller model, fitted to the same imputations, leaves out.

        Parameters
        ----------
        smaller : MIResults
        method : {"D1", "D2", "D3"}
            D1 pools the estimates, D2 the Wald statistics, and D3 the likelihood ratios.
        df_complete : float, optional
            As in `wald_test`. Only D1 uses it.
        """
        check_choice(method, ("D1", "D2", "D3"), "method")
        dropped = self._dropped(smaller)
        if method == "D1":
            return self.wald_test(np.eye(len(dropped))[dropped], df_complete)
        if self.rule != "rubin":
            raise GerbilError(f"{method} holds only under Rubin's rules. Use method='D1'.")
        if method == "D2":
            self._check_covariances(dropped.sum())
            pairs = zip(self._estimates.params[:, dropped], self._estimates.covs, strict=True)
            walds = [joint.quadratic_form(p, cov[np.ix_(dropped, dropped)]) for p, cov in pairs]
            return joint.d2(np.array(walds), int(dropped.sum()))
        if not self._regression("D3").row_options.same_as(smaller._regression("D3").row_options):
            raise GerbilError("D3 needs the same weights, offsets and strata in both models.")
        at_each, at_pooled = 2 * (self._log_likelihoods() - smaller._log_likelihoods())
        return joint.d3(at_each, at_pooled, int(dropped.sum()))

    def _dropped(self, smaller: "MIResults") -> np.ndarray:
        if not isinstance(smaller, MIResults):
            raise GerbilError("compare needs the MIResults of the smaller model.")
        dropped = ~self.params.index.isin(smaller.params.index)
        if not dropped.any() or not smaller.params.index.isin(self.params.index).all():
            raise GerbilError(
                "The smaller model's terms must be some, but not all, of this one's. "
                "Call larger.compare(smaller)."
            )
        if not np.array_equal(self._estimates.nobs, smaller._estimates.nobs, equal_nan=True):
            raise GerbilError("The models use different rows or imputations. Give both one subset.")
        if self._origin.facts[:2] != smaller._origin.facts[:2]:
            raise GerbilError("The models must be of one kind, and have the same outcome.")
        return dropped

    def _regression(self, what: str) -> Regression:
        if self._origin.regression is None:
            raise GerbilError(f"{what} needs results that came straight from fit().")
        return self._origin.regression

    def _log_likelihoods(self) -> np.ndarray:
        regression = self._regression("D3")
        assert self._origin.frames is not None
        return regression.log_likelihoods(self._origin.frames, self._estimates.params)

    def predict(self, new_rows: Any, alpha: float = 0.05) -> pd.DataFrame:
        """The expected outcome for new rows, with a confidence interval.

        Multinomial and ordinal models give each level's probability, Cox models a hazard ratio,
        and mixed models the fixed part.

        Returns
        -------
        DataFrame
            With the columns "predicted", "std_error", "lower" and "upper".
        """
        regression, params = self._regression("predict"), self.params.to_numpy()
        index, values, gradient, inverse = linearise(
            regression, params, self.bse.to_numpy(), as_frame(new_rows)
        )
        table = self._contrasts(gradient, np.zeros(1), index, alpha)
        error = table["std_error"].to_numpy()
        reach = (table["upper"] - table["estimate"]).to_numpy()
        ends = np.sort([inverse(values - reach), inverse(values + reach)], axis=0)
        error = np.abs(inverse(values + 1e-4 * error) - inverse(values - 1e-4 * error)) / 2e-4
        columns = {"predicted": inverse(values), "std_error": error}
        columns |= {"lower": ends[0], "upper": ends[1]}
        return pd.DataFrame(columns, index)

    def marginal_effects(
        self, columns: Any = None, *, at: Mapping[Hashable, Any] | None = None
    ) -> "MIResults":
        """How the expected outcome changes with each column, on average over the fitted rows.

        An amount gets its slope, through every term that holds it. Each level, or the 1 of a 0/1
        column, gets its difference from the reference: for a binary outcome, a risk difference.

        Parameters
        ----------
        columns : column name or list of them, optional
            By default every predictor.
        at : dict, optional
            A value at which to hold some columns in every row, such as ``{"sex": "F"}``.

        Notes
        -----
        A slope is pooled as it is, and a difference of risks by Fisher's z. They equal statsmodels'
        ``get_margeff(dummy=True)``. A column is refused, or left out with a note, if it cannot be
        moved alone or has no slope:

        - For ``I(x - x.mean())``, ``qcut`` and others that read other rows, write ``center(x)``, or
          make a column.
        - For a derived column beside its input, write the term itself, such as ``I(x ** 2)``.
        - For a step, such as ``I(x > 50)``, use ``pairwise("x", at={"x": [40, 60]})``.
        """
        self._regression("marginal_effects")
        return MIResults(*questions.effects(self, columns, at))

    def marginal_means(
        self, columns: Any, *, at: Mapping[Hashable, Any] | None = None
    ) -> "MIResults":
        """The mean expected outcome, had every fitted row each level: a standardised mean.

        Parameters
        ----------
        columns : column name or list of them
            Several give each combination of their levels.
        at : dict, optional
            The values to give an amount among `columns`, such as ``{"age": [30, 50, 70]}``, and
            one value at which to hold any other column.

        Notes
        -----
        A risk is pooled as log odds, and a mean under another curved link as its log. For a linear
        model they equal those of R's emmeans. Under a curved link, emmeans by default predicts at
        the predictors' means, which is another quantity.
        """
        self._regression("marginal_means")
        return MIResults(*questions.means(self, columns, at))

    def pairwise(
        self,
        column: Hashable,
        *,
        measure: str = "difference",
        adjust: str = "holm",
        at: Mapping[Hashable, Any] | None = None,
    ) -> "MIResults":
        """Each of a column's `marginal_means` against each earlier one.

        Parameters
        ----------
        column : column name
        measure : {"difference", "ratio", "odds_ratio"}
            For a binary outcome, the first two are the risk difference and the risk ratio.
        adjust : {"holm", "tukey", "bonferroni", "fdr", "none"}
            How p-values and intervals allow for the number of pairs. Holm's method and the false
            discovery rate have no intervals of their own, and get Bonferroni's.
        at : dict, optional
            As in `marginal_means`.

        Notes
        -----
        A difference of risks is pooled by Fisher's z, and a ratio as its log.
        """
        self._regression("pairwise")
        return MIResults(*questions.pairs(self, column, measure, adjust, at))

    def derive(
        self, function: Callable[[pd.Series], Any], *, draws: int | None = None, rng: Any = None
    ) -> "MIResults":
        """A function of the coefficients, such as a ratio, a difference or an indirect effect.

        Its variance comes from the delta method within each imputation, and it is then pooled.

        Parameters
        ----------
        function : callable
            Takes a Series like `params`, and returns a number, or a Series or dict of them.
        draws : int, optional
            For a skewed function, give Monte Carlo intervals and p-values from so many draws of
            the pooled coefficients, such as 20,000.
        rng : int, SeedSequence or Generator, optional
            For those draws. By default they are the same each time.
        """
        estimates, origin = deriving.derived(self, function)
        if draws is not None:
            check_count(draws, "draws", 100)
            generator = np.random.default_rng(0 if rng is None else rng)
            origin.draws = deriving.simulated(self, function, draws, generator)
            origin.notes.insert(1, f"Intervals and p-values are from {draws:,} Monte Carlo draws.")
        return MIResults(estimates, self._rule.separately(), origin)

    def complete_cases(self, alpha: float = 0.05) -> pd.DataFrame:
        """The same model, fitted to the rows in which all its columns were observed.

        Returns
        -------
        DataFrame
            With "estimate", "std_error", "lower", "upper" and "nobs".
        """
        regression, observed = self._origin.regression, self._origin.observed
        if regression is None or observed is None:
            raise GerbilError("complete_cases needs results that came from Imputations.fit.")
        try:
            fit = align(on_each([observed()], regression.estimate))
        except GerbilError as error:
            raise GerbilError(
                "The complete cases are too few for this model, or lack one of its levels. Use "
                "fewer terms."
            ) from error
        table = pd.DataFrame(
            {"estimate": fit.params[0], "std_error": fit.covs[0].diagonal() ** 0.5}, fit.names
        )
        reach = table["std_error"] * critical(fit.df_complete, alpha)
        estimate, nobs = table["estimate"], int(fit.nobs[0])
        return table.assign(lower=estimate - reach, upper=estimate + reach, nobs=nobs)

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """A mixed model's variances, and its intraclass correlations if it has no random slope.

        A group's "ICC" is the correlation of two of its rows, given the fixed terms.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            With "estimate", "std_error", "lower", "upper" and "fmi".

        Notes
        -----
        Each is pooled as the log of its value plus what sampling alone adds to it, with errors from
        the expected information. For a balanced design that is the log of a mean square or of an F
        ratio, and it holds at a variance of zero. The errors assume normal effects and residuals.
        With other options than ``reml=`` and ``maxiter=``, statsmodels makes the fit, and the
        variances are only averaged in a note.
        """
        if not self._estimates.components:
            raise GerbilError(
                "variance_components needs a fit with random effects. A linear one may have no "
                "options but groups, re_formula, reml and maxiter."
            )
        check_alpha(alpha)
        return components.pooled(self._estimates.components, self._rule, alpha / 2)

    def summary(self, alpha: float = 0.05, exponentiate: bool = False) -> Summary:
        """The table of results. Its arguments are those of `to_frame`.

        Returns
        -------
        Summary
            Print it, or call its ``as_text()``, ``as_html()``, ``as_latex()`` or ``export(path)``.
        """
        return summary_of(self, alpha, exponentiate)
