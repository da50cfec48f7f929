"""Terms that predict the outcome perfectly in some rows, so that their estimates are infinite."""

import warnings
from collections.abc import Callable

import numpy as np
from statsmodels.tools import sm_exceptions

from gerbil.errors import listed
from gerbil.inference.estimates.estimate import Estimate
from gerbil.inference.models.base import Adapter, Data

# On the link's scale, for a term's usual change: an error, and a slope that has not converged.
_LARGEST_ERROR, _LARGEST_SLOPE = 100, 10


def checked_fit(model: Adapter, data: Data, fit: Callable[[Data], Estimate]) -> Estimate:
    """It warns first of any such terms. A sandwich's errors stay small, so slopes count too."""
    if not model.can_separate():
        return fit(data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = fit(data)
    stopped = any(issubclass(item.category, sm_exceptions.ConvergenceWarning) for item in caught)
    sizes = np.sqrt(np.abs(estimate.cov.diagonal())) / _LARGEST_ERROR
    sizes = np.fmax(sizes, stopped * np.abs(estimate.params) / _LARGEST_SLOPE)
    labels, changes = estimate.names.get_level_values(-1), _usual_changes(data.terms)
    terms = zip(model.names.terms, changes, strict=True)
    if found := [term for term, change in terms if (sizes[labels == term] * change > 1).any()]:
        warnings.warn(
            f"{listed(found)} predicts the outcome perfectly in some rows, so its estimate has no "
            "finite value. Merge its rare levels, or drop it",
            sm_exceptions.PerfectSeparationWarning,
            stacklevel=1,
        )
    for item in caught:
        warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
    return estimate


def _usual_changes(terms: np.ndarray) -> np.ndarray:
    """Each term's median distance from its median, less the share that other terms explain."""
    changes, varying = np.zeros(terms.shape[1]), np.flatnonzero(np.ptp(terms, axis=0))
    if not len(varying):
        return changes
    inverse = np.linalg.pinv(np.atleast_2d(np.corrcoef(terms[:, varying].T)), hermitian=True)
    for k, inflation in zip(varying, inverse.diagonal(), strict=True):
        distances = np.abs(terms[:, k] - np.median(terms[:, k]))
        changes[k] = np.median(distances[distances > 0]) / np.sqrt(inflation)
    return changes
