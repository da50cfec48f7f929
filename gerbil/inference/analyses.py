"""The analyses that any collection of completed data sets offers."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from gerbil.compute.runner import Runner, one_blas_thread
from gerbil.errors import GerbilError
from gerbil.inference.descriptive.curves import SurvivalCurves, curves_of
from gerbil.inference.descriptive.description import Description, description_of
from gerbil.inference.descriptive.summaries import Summaries
from gerbil.inference.estimates.bare import bare_or_fitted, from_resamples
from gerbil.inference.estimates.each import on_each
from gerbil.inference.estimates.estimate import align
from gerbil.inference.estimates.foreign import from_result
from gerbil.inference.models import MODELS, WITH_EFFECTS
from gerbil.inference.pooling.origin import Origin
from gerbil.inference.pooling.rules import check_enough
from gerbil.inference.regression.fitting import Regression
from gerbil.inference.regression.row_options import CLUSTERS, WEIGHTS
from gerbil.inference.results.mi_results import MIResults
from gerbil.inference.results.selection import selected
from gerbil.inference.survey.design import SurveyDesign, covariance_type
from gerbil.inference.survey.selection import ROW
from gerbil.spec.analysis import Analysis, named, options_of


def _check_fittable(analysis: Analysis, model: Any) -> None:
    if model not in ("ols", analysis.model):
        raise GerbilError(
            f"fit needs a formula to fit the model {model!r}, since the Analysis has its own, "
            f"{analysis.model!r}."
        )
    if analysis.groups is not None and MODELS[analysis.model] not in WITH_EFFECTS:
        raise GerbilError(
            f"fit has no {analysis.model!r} model with random effects. Fit one with analyze, or "
            "export the imputations. For the population-averaged model, give the formula, with "
            f"design=gerbil.SurveyDesign(clusters={named(analysis, 'groups')[0]!r})."
        )


class Analyses(Summaries):
    def _check_fitted_rows(self, regression: Regression, fitted: pd.DataFrame) -> list[str]:
        """Returns notes."""
        given = regression.row_options.columns
        columns = (name for option in (*WEIGHTS, *CLUSTERS) for name in given.get(option, ()))
        self._check_recorded(columns, fitted[ROW].to_numpy())
        is_grouped = regression.model.needs_order or not given.keys().isdisjoint(
            (*CLUSTERS, "strata")
        )
        if is_grouped or not set(self._clusters[:1]).isdisjoint(regression.formula.columns):
            return []
        return self._unclustered(fitted, [], regression.survey)

    def _declared(self) -> list[Analysis]:
        """Those that the imputations were made for."""
        return []

    def _only_analysis(self) -> Analysis:
        if len(declared := self._declared()) > 1:
            raise GerbilError(
                f"The Spec has {len(declared)} analyses. Say which to fit, as in "
                "fit(spec.analysis[0]), or give a formula."
            )
        if not declared:
            raise GerbilError(
                "fit needs a formula such as 'y ~ x', since the Spec has no analysis."
            )
        return declared[0]

    @abstractmethod
    def _review(
        self, regression: Regression
    ) -> tuple[list[str], Callable[[pd.DataFrame], pd.DataFrame]]:
        """Warn where a model outruns the imputation. Returns notes, and a step for each frame."""

    def fit(
        self,
        formula: str | Analysis | None = None,
        model: Any = "ols",
        *,
        subset: Any = None,
        design: SurveyDesign | None = None,
        n_jobs: int = -1,
        **options: Any,
    ) -> MIResults:
        """Fit a regression to every imputation, and pool the fits.

        Parameters
        ----------
        formula : str or Analysis, optional
            As in statsmodels, such as ``"np.log(wage) ~ age + C(region)"``. ``codes(x)`` gives a
            labelled scale as its numbers, and a linear model takes such an outcome that way. By
            default the `Spec`'s analysis is fitted. An `Analysis` brings its own model and options.
        model : str or statsmodels class
            "ols", "wls", "glm", "logit", "probit", "poisson", "negativebinomial", "multinomial",
            "ordinal", "quantile", "mixed", "gee", "cox", "finegray" or "conditionallogit". A term
            such as ``(1 + t | id)`` gives a linear, logit, probit or Poisson model random effects.
        subset : str, callable or boolean array, optional
            The rows to use, such as ``"age >= 18"``. It is evaluated in each imputation.
        design : SurveyDesign, optional
            Gives design-based estimates and errors. A subset is then a domain.
        n_jobs : int
            Threads for large logit, Poisson, Cox and mixed fits. The result does not depend on it.
        **options
            Passed to the statsmodels model or to its ``fit``: ``family=``, ``q=``, ``cov_type=``
            and so on. Options with a value for each row, such as ``weights=``, ``groups=``,
            ``status=`` and ``cov_kwds={"groups": ...}``, take a column's name. An option that
            would be ignored is refused.

        Notes
        -----
        - A binary outcome is 0 and 1, or two labels, of which the summary names the one that counts
          as 1. Successes and failures are ``"s + f ~ x"``. For 1 and 2, write ``I(y == 2)``.
        - A Cox status is 0 and 1, or R's 1 (censored) and 2 (event). A row is at risk on (entry,
          time].
        - Rows of zero weight are left out, and with a note so are those that skip logic leaves
          blank. Weights and clusters that were blank are refused, since they cannot be imputed.
        - ``x^2`` and a bare ``x ** 2`` are refused, with the way to write what they mean. So is an
          outcome that the model cannot take.
        - Levels, knots and centres are learned once, from all imputations together, and terms align
          by name. No fit depends on a predictor's units.
        - Every iterative model takes ``maxiter=``. A fit that fails or does not converge is named.
          So is a term that separates the outcome, or a variance that is estimated as zero.
        - Plain logit and Poisson fits, Cox models and mixed models are gerbil's own code, and use
          threads from 20,000 rows.

        ``cov_type=`` is "HC0" to "HC3", "cluster" with one or two groupings, "HAC", "hac-panel" or
        "hac-groupsum", for the models up to "ordinal". Multinomial and ordinal models have no
        leverages, and so no HC2 or HC3. Clustered fits have clusters - 1 degrees of freedom, and
        "hac-groupsum" has periods - 1.
        """
        formula = self._only_analysis() if formula is None else formula
        if isinstance(formula, Analysis):
            _check_fittable(analysis := formula, model)
            formula, model = analysis.formula, analysis.model
            options = options_of(analysis) | options
        design, runner = self._design_for(design), Runner(n_jobs)
        regression = Regression(
            formula,
            model,
            subset,
            design,
            options,
            self._original,
            self._codes,
            None,
            self._per_row,
        )
        self._check_design(design)
        notes, prepare = self._review(regression)
        with one_blas_thread:
            examples, frames = self._passes(regression.columns)
            fitted = regression.learn(map(prepare, examples), self._orders)
            notes += self._check_fitted_rows(regression, fitted[0])
            del fitted
            estimates = align(regression.estimates(map(prepare, frames), runner))
        facts = self._stated(regression.facts())
        notes = [*regression.notes(examples[0]), *notes, *self._assumed()]

        def again() -> Iterator[pd.DataFrame]:
            return map(prepare, self._frames(regression.columns))

        title = f"Pooled {regression.model.title} Regression Results"
        origin = Origin(title, facts, notes, regression, again, self._observed(regression.columns))
        origin.slopes, origin.inputs = regression.slopes(estimates.names), self._inputs
        origin.value_labels = self._codebook.value_labels
        return MIResults(estimates, self._rule, origin)

    def select(
        self,
        formula: str,
        model: Any = "ols",
        *,
        alpha: float = 0.05,
        keep: str | Sequence[str] = (),
        **options: Any,
    ) -> MIResults:
        """Drop the weakest term in turn, until each one's pooled test passes, and fit the rest.

        The p-values and intervals that result are optimistic, and the summary says so.

        Parameters
        ----------
        formula, model, **options
            As in `fit`, with every term that may be chosen. A factor's levels go together.
        alpha : float
            The p-value above which a term is dropped.
        keep : term or list of them
            These stay, whatever their tests.
        """
        kept = [keep] if isinstance(keep, str) else list(keep)
        return selected(lambda text: self.fit(text, model, **options), formula, alpha, kept)

    def analyze(self, function: Callable[[pd.DataFrame], Any]) -> MIResults:
        """Run your own analysis on every imputation, and pool it by the rule that fits them.

        Parameters
        ----------
        function : callable
            Takes a completed DataFrame. Returns a fit from statsmodels, lifelines, linearmodels
            or pyfixest; or (estimates, variances); or (estimates, variances, complete-data df). The
            variances may be a covariance matrix. After `bootstrap`, which needs no variance, it may
            return just a number, or a Series, dict or list of them.

        Notes
        -----
        A test's statistic and p-value are refused. A library's fit keeps the degrees of freedom
        that its own tests use. A robust lifelines fit keeps its errors but not their covariances,
        so it has no joint tests. After `bootstrap`, a bare estimate has no FMI, and in a tuple of
        two numbers the second is taken as a variance only if it is from 0.02 to 5 times the
        variance of the first.
        """
        check_enough(len(self))
        if self._rule.name == "bootstrap":
            estimates = from_resamples(
                on_each(self, lambda frame, _: bare_or_fitted(function(frame)))
            )
        else:
            estimates = on_each(self, lambda frame, _: from_result(function(frame)))
        return MIResults(align(estimates), self._rule, Origin(notes=self._assumed()))

    def describe(
        self,
        columns: Any,
        by: Any = None,
        *,
        subset: Any = None,
        design: SurveyDesign | None = None,
        medians: Any = None,
        categorical: Any = (),
        labels: Mapping[Hashable, str] | None = None,
        p_values: bool = False,
    ) -> Description:
        """A paper's Table 1, averaged over the imputations.

        Amounts get a mean with its standard deviation, and a median with its quartiles. Levels, and
        0/1 columns, get counts and shares. Each column has its share imputed and, with `by`, its
        standardised difference between the groups.

        Parameters
        ----------
        columns, by, subset, design
            As in `mean`. A design weights every figure but the counts and the share imputed.
        medians : column name or list of them, optional
            These amounts get only their median, and the others only their mean.
        categorical : column name or list of them
            Numeric columns whose values are levels, besides those that are declared or labelled.
        labels : dict, optional
            What to call each column. By default the labels of the file that it came from.
        p_values : bool
            Add a pooled test of each column's difference among the groups: an F test for an amount,
            on its ranks if it is in `medians`, and the test of `chi_square` for levels.

        Returns
        -------
        Description
            Print it, or call its ``as_text()``, ``as_html()``, ``as_latex()`` or ``export(path)``.
            ``to_frame()`` gives the figures unrounded.

        Notes
        -----
        - Counts, shares, means and quartiles are the means of the imputations' own. A bootstrap
          uses the m imputations of the table itself. SD is the root of the mean variance.
        - "Imputed" is the share of the cells with a value that were blank or censored. Rows that
          skip logic leaves blank count in no share.
        - SMD is the difference of two groups' pooled means, over the root of their mean variance.
          For levels it is the Mahalanobis distance between their shares. With more groups it is the
          largest.
        - Tables print value labels, while ``to_frame()`` keeps the codes. A spreadsheet's second
          sheet has every figure unrounded.
        """
        request = self._request(self._measures(columns), by, subset, self._design_for(design))
        recorded = self._recorded(list(dict.fromkeys([*request.names.values(), *request.by])))
        kinds = None if medians is None else self._listed(medians), self._listed(categorical)
        titles = self._codebook.column_labels, labels or {}
        notes = self._unclustered(request.inside, [], request.design) if p_values else []
        rule = self._rule if p_values else None
        return description_of(request, recorded, *kinds, *titles, notes + self._assumed(), rule)

    def survival(
        self,
        time: Hashable,
        status: Hashable,
        by: Any = None,
        *,
        event: int | None = None,
        entry: Hashable | None = None,
        subset: Any = None,
        design: SurveyDesign | None = None,
    ) -> SurvivalCurves:
        """Kaplan-Meier curves, pooled at each time. `gerbil.plot.survival` draws them.

        Parameters
        ----------
        time : column name
        status : column name
            0 for censored and 1 for an event, or 1 and 2 as in R.
        by, subset, design
            As in `mean`.
        event : int, optional
            For competing risks, the cause whose cumulative incidence is wanted. The status is then
            0 for censored, and a number for each cause.
        entry : column name, optional
            A row is at risk on (entry, time].

        Returns
        -------
        SurvivalCurves
            With ``at(times)``, ``medians()``, ``to_frame()`` and ``summary()``.

        Notes
        -----
        A curve is the mean of the imputations' curves. Greenwood's variance is pooled at each time,
        and the interval is symmetric in log(-log S), as with R's ``conf.type="log-log"``. A
        median's interval runs between the times at which that band's ends fall to one half. Past a
        group's follow-up, survival is NaN.
        """
        names = self._names([time, status, *([] if entry is None else [entry])], "survival")
        design = self._design_for(design)
        request = self._request({name: name for name in names}, by, subset, design)
        # The like Cox model gets the same warnings, and the same handling of censored times.
        terms = " + ".join(f"Q({str(name)!r})" for name in request.by) or "1"
        options = {"status": status, "entry": entry}
        like = Regression(
            f"Q({str(time)!r}) ~ {terms}", "cox", None, design, options, self._original, self._codes
        )
        notes, prepare = self._review(like)
        plain = "Greenwood" if event is None else "Aalen"
        facts = [("Covariance Type", covariance_type(design) if design else plain)]
        title = "Pooled " + ("Kaplan-Meier Estimates" if event is None else "Cumulative Incidence")
        origin = Origin(title, self._stated(facts), notes + self._assumed())
        origin.notes += self._unclustered(request.inside, request.by, design)
        return curves_of(request, like, prepare, self._rule, origin, event)
