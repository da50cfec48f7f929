"""Pool estimates that were made elsewhere."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, check_choice
from gerbil.inference.estimates.estimate import align, from_numbers
from gerbil.inference.estimates.foreign import from_result
from gerbil.inference.pooling.rules import RULES, check_enough
from gerbil.inference.results.mi_results import MIResults


def pool(
    params: Iterable[Any], covs: Any = None, df_complete: float | None = None, rule: str = "rubin"
) -> MIResults:
    """Pool one analysis of each imputation. Terms are matched by name where they have names.

    Parameters
    ----------
    params : iterable
        Fits from statsmodels, lifelines, linearmodels or pyfixest; or, with `covs`, each
        imputation's estimate or vector of estimates.
    covs : iterable, optional
        Each imputation's variance, variances or covariance matrix.
    df_complete : float, optional
        The degrees of freedom that complete data would have. By default the results' own, and
        infinity for plain numbers.
    rule : {"rubin", "ml"}
        Imputations from ``method="ml"`` need "ml". `Imputations.analyze` chooses for you.

    Examples
    --------
    >>> round(float(pool([13, 14, 15, 16, 17], [3, 4, 5, 6, 7]).df.iloc[0]), 3)
    28.444
    """
    check_choice(rule, RULES, "rule")
    given = _by_imputation(params)
    check_enough(len(given))
    if covs is None:
        estimates = [from_result(result) for result in given]
    elif len(covs := _by_imputation(covs)) == len(given):
        estimates = [from_numbers(*pair) for pair in zip(given, covs, strict=True)]
    else:
        raise GerbilError(f"There are {len(given)} estimates but {len(covs)} variances.")
    for estimate in estimates if df_complete is not None else ():
        estimate.df = np.float64(df_complete)
    return MIResults(align(estimates), RULES[rule])


def _by_imputation(values: Any) -> list[Any]:
    if isinstance(values, pd.DataFrame):
        return [row for _, row in values.iterrows()]
    if not isinstance(values, Iterable):
        raise GerbilError("pool needs a list with one entry for each imputation.")
    return list(values)
