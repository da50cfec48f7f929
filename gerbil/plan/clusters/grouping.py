"""Each row's clusters, from the columns that name them."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError
from gerbil.plan.model import Clusters, Plan
from gerbil.plan.size import latent_width
from gerbil.spec import Spec


def grouped(frame: pd.DataFrame, names: Sequence[Hashable]) -> tuple[Clusters, ...]:
    """From names with the outermost first. An inner label need only be distinct within its outer.

    A row with a blank label is a cluster of its own.
    """
    found, codes = list[Clusters](), np.zeros(len(frame), np.intp)
    for count, name in enumerate(names, 1):
        try:
            inner = pd.factorize(frame[name])[0]
        except TypeError:
            raise GerbilError(
                f"The cells of {name!r} are not single values, so it cannot name clusters."
            ) from None
        inner = np.where(inner < 0, len(frame) + np.arange(len(frame)), inner)
        codes = pd.factorize(2 * len(frame) * codes + inner)[0]
        clusters = Clusters(frame.columns.get_loc(name), codes)
        labels = frame[list(names[:count])].iloc[clusters.rows()].astype(object)
        rows = zip(labels.to_numpy(), labels.isna().any(axis=1), strict=True)
        keys = [None if blank else tuple(row) for row, blank in rows]
        found.insert(0, Clusters(clusters.column, codes, pd.Index(keys, tupleize_cols=False)))
    return tuple(found)


def clusters_of(frame: pd.DataFrame, spec: Spec) -> tuple[Clusters, ...]:
    crossed = () if spec.crossed is None else grouped(frame, [spec.crossed])
    return (*grouped(frame, spec.clusters or ()), *(replace(c, crossed=True) for c in crossed))


def renumbered(clusters: Clusters, rows: np.ndarray, copies: np.ndarray | int = 0) -> Clusters:
    """Those of some rows. Where `copies` differ, so do the clusters."""
    codes, kept = pd.factorize(copies * len(clusters) + clusters.codes[rows])
    keys = None if clusters.keys is None or np.ndim(copies) else clusters.keys[kept]
    return replace(clusters, codes=codes, keys=keys)


def matches(old: Clusters, new: Clusters) -> np.ndarray:
    """Each new cluster's number among the old, or -1."""
    if old.keys is None or new.keys is None:
        return np.full(len(new), -1)
    numbers = {key: k for k, key in enumerate(old.keys) if key is not None}
    return np.array([numbers.get(key, -1) for key in new.keys], np.intp)


def is_within(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether rows that share an inner code share an outer one."""
    seen = np.zeros(inner.max() + 1, outer.dtype)
    seen[inner] = outer
    return bool((seen[inner] == outer).all())


def nested(plan: Plan) -> list[Clusters]:
    """The innermost first."""
    return [clusters for clusters in plan.clusters if not clusters.crossed]


def names_of(plan: Plan) -> list[Hashable]:
    """Of the nested clusters, with the outermost first, as a `Spec` gives them."""
    return [plan.variables[clusters.column].name for clusters in reversed(nested(plan))]


def effect_units(plan: Plan) -> np.ndarray:
    """Each row's place in an array of effects: its cluster, unless their sum varies within one."""
    by_row = plan.time is not None or plan.clusters[-1].crossed
    return np.arange(plan.n) if by_row else plan.clusters[0].codes


def effect_owners(plan: Plan) -> np.ndarray:
    """The variable of each of an imputation's effects. One has as many as it has latent columns."""
    by_row = [v for v in plan.sequence if plan.clusters and not v.depth]
    widths = [latent_width(v) + (v.kind == "semicontinuous") for v in by_row]
    return np.repeat([v.index for v in by_row], widths).astype(np.intp)
