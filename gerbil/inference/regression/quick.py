"""Fits that share the threads, each starting from the first data set's estimate.

A start from the one before would make the result depend on the number of threads.
"""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np

from gerbil.compute.runner import Runner
from gerbil.inference.estimates.estimate import Estimate
from gerbil.inference.models.base import Adapter, Data

_THREADED_ROWS = 20_000  # with fewer, NumPy holds the GIL for most of a fit


def quick_fits(
    model: Adapter, each: Iterator[Data], runner: Runner
) -> Iterator[tuple[Data, Estimate | None]]:
    """Each data set, with its fit or else None. Only one for each thread is held at a time."""

    def attempt(near: Estimate | None, data: Data) -> Estimate | None:
        try:
            with np.errstate(all="ignore"):
                return model.quick_fit(data, near)
        except (TypeError, ValueError):
            return None

    near, size = None, 1
    while batch := list(itertools.islice(each, size)):
        # SciPy's optimisers change the warning filters, which threads would restore out of turn.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = runner.map(attempt, near, batch)
        yield from zip(batch, found, strict=True)
        if near is None and (near := found[0]) and len(batch[0].terms) >= _THREADED_ROWS:
            size = runner.n_jobs
