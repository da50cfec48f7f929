"""Cut a Dask frame between its clusters, so that each lies in one partition."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from gerbil.compute.partitions import MOST_CELLS, Partitions
from gerbil.errors import GerbilError, listed
from gerbil.plan.frames import blank_codes, known_columns
from gerbil.spec import Spec

_FEWEST_CLUSTERS = 100  # of a partition, which estimates their variances by itself
_OVERSIZE = 4  # times the usual cap on a partition's cells


def label_hashes(rows: pd.DataFrame, name: Hashable, spec: Spec) -> pd.Series:
    """By the row's position. A row with a blank label has none."""
    labels = blank_codes(rows, spec.missing_codes)[name].reset_index(drop=True).dropna()
    if labels.dtype.kind in "iuf":  # a blank turns a partition's integers into floats
        labels = labels.astype(float)
    return pd.util.hash_pandas_object(labels, index=False)


def keep_clusters_whole(partitions: Partitions, spec: Spec) -> int:
    """Move the cuts, and count the outermost clusters."""
    names = [spec.clusters[0], *[spec.crossed] * (spec.crossed is not None)]
    known_columns(names, partitions.meta.columns, "Spec's clusters")
    shared = partitions.share((names, spec, partitions.starts))
    spans = [
        pd.concat(parts).groupby(level=0).agg({"min": "min", "max": "max"})
        for parts in zip(*partitions.gathered(partitions.tasks(_spans, shared)), strict=True)
    ]
    firsts, lasts = pd.concat(spans).sort_values("min").to_numpy().T
    cuts = firsts[1:][firsts[1:] > np.maximum.accumulate(lasts)[:-1]]
    before = np.sort(spans[0]["min"].to_numpy()).searchsorted(cuts)  # clusters, before each cut
    starts, counted = [0], 0
    while True:
        k = max(
            cuts.searchsorted(starts[-1] + partitions.least_rows),
            before.searchsorted(counted + _FEWEST_CLUSTERS),
        )
        if k == len(cuts) or len(spans[0]) - before[k] < _FEWEST_CLUSTERS:
            break
        if partitions.n - cuts[k] < partitions.least_rows:
            break
        starts.append(int(cuts[k]))
        counted = before[k]
    partitions.cut_at(starts)
    if (largest := max(partitions.sizes)) * partitions.meta.shape[1] > _OVERSIZE * MOST_CELLS:
        raise GerbilError(
            f"One worker would need {largest:,} rows to hold {_FEWEST_CLUSTERS} whole clusters of "
            f"{listed(names)}. Sort the frame with sort_values({names[0]!r}), or name smaller "
            "clusters that are not crossed."
        )
    return len(spans[0])


def _spans(
    shared: tuple[list[Hashable], Spec, list[int]], rows: pd.DataFrame, number: int
) -> list[pd.DataFrame]:
    """Each label's first and last row in the whole table."""
    names, spec, starts = shared
    each = (label_hashes(rows, name, spec) for name in names)
    places = (pd.Series(starts[number] + own.index, own.to_numpy()) for own in each)
    return [own.groupby(level=0).agg(["min", "max"]) for own in places]
