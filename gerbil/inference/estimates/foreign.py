"""Estimates from what other libraries return."""

import contextlib
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gerbil.errors import GerbilError
from gerbil.inference.estimates.estimate import Estimate, from_numbers


def is_test(result: Any) -> bool:
    """SciPy's results name their p-value. statsmodels' plain tuples show one by its size."""
    if not hasattr(result, "cov_params") and any(hasattr(result, n) for n in ("pvalue", "p_value")):
        return True
    if not (isinstance(result, tuple) and len(result) in (2, 3)):
        return False
    if not all(isinstance(part, numbers.Real) for part in result) or not 0 < result[1] < 1:
        return False
    statistic, second, *df = result
    tails = [special.ndtr(-abs(statistic)), *(special.stdtr(k, -abs(statistic)) for k in df)]
    p_values = np.r_[2 * np.array(tails), tails, 1 - np.array(tails)]
    p_values = np.r_[p_values, special.chdtrc(np.arange(1, 101), statistic)]
    gaps = np.abs(p_values - second)
    return bool(statistic) and bool((gaps < 1e-11 * min(second, 1 - second)).any())


def from_result(result: Any) -> Estimate:
    """From a fitted model, or a (params, cov) or (params, cov, df) tuple."""
    if isinstance(result, Estimate):
        return result
    libraries = (kind.__module__.partition(".")[0] for kind in type(result).__mro__)
    if library := next((name for name in libraries if name in _READERS), None):
        try:
            return _READERS[library](result)
        except AttributeError:
            raise GerbilError(
                f"This {type(result).__name__} from {library} is not one fitted model with "
                "coefficients and their covariance. Give one regression at a time; for "
                "Kaplan-Meier curves use survival()."
            ) from None
    if is_test(result):
        raise GerbilError(
            "A test's statistic and p-value are not an estimate and its variance, so they cannot "
            "be pooled. Return the difference that it tests and its squared standard error; or fit "
            "the model, as in fit('y ~ group'), and use wald_test_terms(); or use chi_square()."
        )
    if isinstance(result, tuple) and len(result) in (2, 3):
        estimate = from_numbers(*result[:2])
        estimate.df = result[2] if len(result) == 3 else np.inf
        return estimate
    if not (hasattr(result, "params") and hasattr(result, "cov_params")):
        raise GerbilError(
            "Each analysis must give a fit from statsmodels, lifelines, linearmodels or pyfixest, "
            f"or an (estimates, variances) pair, not {type(result).__name__}."
        )
    return from_statsmodels(result)


def from_statsmodels(result: Any) -> Estimate:
    params = result.params
    cov = np.asarray(result.cov_params())
    model = getattr(result, "model", None)
    if hasattr(result, "fe_params"):  # a mixed model's other parameters are scaled variances
        params = result.fe_params
        cov = cov[: len(params), : len(params)]
    names = getattr(model, "exog_names", None)
    if np.ndim(params) == 2:
        table = pd.DataFrame(params)
        levels = list(getattr(model, "_ynames_map", {}).values())[1:] or table.columns
        index = pd.MultiIndex.from_product([levels, table.index], names=["equation", "term"])
        params = pd.Series(table.to_numpy().ravel(order="F"), index)
    elif not isinstance(params, pd.Series) and names is not None and len(names) == len(params):
        params = pd.Series(params, names)
    estimate = from_numbers(params, cov)
    estimate.df = getattr(result, "df_resid_inference", getattr(result, "df_resid", np.inf))
    estimate.nobs = getattr(result, "nobs", len(getattr(model, "endog", ())) or np.nan)
    estimate.rsquared = getattr(result, "rsquared", np.nan)
    if not hasattr(result, "prsquared") and hasattr(result, "rsquared_adj"):
        estimate.rsquared_adj = result.rsquared_adj
    if not hasattr(result, "qic"):  # GEE inherits criteria, though it has no likelihood
        with contextlib.suppress(AttributeError, NotImplementedError), np.errstate(all="ignore"):
            # A GLM's plain `bic` comes from its deviance.
            bic = result.bic_llf if hasattr(result, "bic_llf") else result.bic
            estimate.aic, estimate.bic = result.aic, bic
    return estimate


def _from_lifelines(fit: Any) -> Estimate:
    estimate = from_numbers(fit.params_, np.asarray(fit.variance_matrix_))
    variances = np.asarray(getattr(fit, "standard_errors_", np.nan)) ** 2
    # A robust fit keeps its errors, but its matrix is still the model's.
    if np.isfinite(variances).all() and not np.allclose(variances, estimate.cov.diagonal(), atol=0):
        estimate = replace(estimate, cov=np.diag(variances), has_covariances=False)
    return replace(estimate, nobs=len(fit.event_observed))


def _from_linearmodels(fit: Any) -> Estimate:
    debiased = fit.debiased if hasattr(fit, "debiased") else getattr(fit, "_debiased", False)
    rsquared = fit.rsquared if fit.rsquared >= 0 else np.nan  # with instruments it may not be
    df = fit.df_resid if debiased else np.inf
    return replace(from_numbers(fit.params, fit.cov), df=df, nobs=fit.nobs, rsquared=rsquared)


def _from_pyfixest(fit: Any) -> Estimate:
    params = fit.coef()
    is_normal = fit._method.startswith(("fepois", "feglm"))
    estimate = from_numbers(params.set_axis([str(name) for name in params.index]), fit._vcov)
    df = np.inf if is_normal else fit._df_t
    return replace(estimate, df=df, nobs=fit._N, rsquared=getattr(fit, "_r2", np.nan))


# Each takes the complete data's degrees of freedom that the library's own tests use.
_READERS: dict[str, Callable[[Any], Estimate]] = {
    "lifelines": _from_lifelines,
    "linearmodels": _from_linearmodels,
    "pyfixest": _from_pyfixest,
}
