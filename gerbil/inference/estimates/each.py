"""Run an analysis on every data set, and say on which it went wrong."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from statsmodels.tools import sm_exceptions

from gerbil.errors import ConvergenceWarning, GerbilError, listed, warn

_TROUBLE = (
    sm_exceptions.ConvergenceWarning,
    sm_exceptions.HessianInversionWarning,
    sm_exceptions.IterationLimitWarning,
    sm_exceptions.PerfectSeparationWarning,
)


def on_each(frames: Iterable[Any], analysis: Callable[[Any, int], Any]) -> list[Any]:
    results, troubled = [], {}
    for number, frame in enumerate(frames, 1):
        with _watching(number) as trouble:
            results.append(analysis(frame, number))
        if trouble:
            troubled[number] = trouble[0]
    if troubled:
        cause = next(iter(troubled.values())).rstrip(".")
        remedy = " Simplify the model, or raise maxiter." * (
            "converge" in cause or ". " not in cause
        )
        warn(
            f"The fit had trouble in imputation {listed(troubled)}, and is pooled as it stands: "
            f"{cause}.{remedy}",
            ConvergenceWarning,
        )
    return results


@contextlib.contextmanager
def naming_failure(number: int) -> Iterator[None]:
    try:
        yield
    except GerbilError:
        raise
    except Exception as error:
        raise GerbilError(
            f"The analysis failed on imputation {number}: {type(error).__name__}: {error}. "
            f"Try it on imp[{number - 1}] to see why."
        ) from error


@contextlib.contextmanager
def _watching(number: int) -> Iterator[list[str]]:
    trouble: list[str] = []
    with warnings.catch_warnings(record=True) as caught, naming_failure(number):
        warnings.simplefilter("always")
        yield trouble
    for item in caught:
        if issubclass(item.category, _TROUBLE):
            trouble.append(str(item.message))
        elif not _is_noise(item):
            warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)


def _is_noise(item: warnings.WarningMessage) -> bool:
    """Overflow on the way to an optimum, and statsmodels' alarm at keywords that it does use."""
    if issubclass(item.category, FutureWarning) and "passed to the optimizer" in str(item.message):
        unused = str(item.message).partition("include: ")[2].partition(".")[0].split(", ")
        return set(unused) <= {"cov_kwds", "warn_convergence"}
    return issubclass(item.category, RuntimeWarning)
