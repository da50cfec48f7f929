"""`load`: from a saved run or an export to its imputations."""

import os
from typing import Any, cast

from gerbil.api.dask import DaskImputations
from gerbil.api.imputations import Imputations
from gerbil.compute.partitions import client_for
from gerbil.io import reopening, saved_format, saved_partitions


def load(path: str | os.PathLike[str], *, executor: Any = None) -> Imputations:
    """Open what `Imputations.save` or `export` wrote, in this release or an earlier one.

    An export gives the imputations and their pooling rule, for analysis. So does a long file from
    mice, Stata or SPSS. Only a saved run has the plan and the fitted model.

    Parameters
    ----------
    path : path
    executor : dask.distributed.Client, optional
        Holds the rows of a Dask frame's saved run. By default it is the current client.

    Returns
    -------
    Imputations
        Or, for a Dask frame's saved run, `DaskImputations`.

    Raises
    ------
    GerbilError
        If the file is damaged, is too large for this machine, has a newer format, or holds a
        table that is not imputed. Also if a workbook's sheets disagree on an observed cell, as
        after sorting one of them.
    """
    if saved_partitions.is_saved_in_parts(path):
        cells, sample, record = saved_partitions.restore(path, client_for(executor))
        return cast(Imputations, DaskImputations(cells, record, sample))
    if reopening.is_table(path):
        return Imputations(*reopening.reopen(path))
    return Imputations(*saved_format.restore(path))
