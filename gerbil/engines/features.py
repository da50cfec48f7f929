"""Which features work together. A pair works unless it is listed here.

The manual prints `table()`, and a test runs every pair.
"""

from collections.abc import Collection, Hashable, Iterable

from gerbil.errors import GerbilError, listed
from gerbil.spec import Spec

WIDTH, CLUSTERS, ANALYSIS, TRIAL = "width", "clusters", "analysis", "trial"
CONSTRAINTS, SKIPS, WEIGHTS, BY, CENSORING = "constraints", "skips", "weights", "by=", "censoring"
GIBBS, AS_PRINTED, ML, HOTDECK = "gibbs", "as_printed", "ml", "hotdeck"
NEW_ROWS, SAVING, DASK = "new rows", "saving", "Dask"
METHODS = GIBBS, AS_PRINTED, ML, HOTDECK  # of which a run has one
FEATURES = (
    *(WIDTH, CLUSTERS, ANALYSIS, TRIAL, CONSTRAINTS, SKIPS, WEIGHTS, BY, CENSORING),
    *(*METHODS, NEW_ROWS, SAVING, DASK),
)

_METHOD_NAMES = {
    AS_PRINTED: "Gibbs(as_printed=True)",
    ML: "method='ml'",
    HOTDECK: "method='hotdeck'",
}
_BY_GIBBS = "Use method='gibbs'."
_OF_METHODS = {
    CLUSTERS: "takes the rows as independent, so it cannot model the clusters {}",
    ANALYSIS: "cannot make its imputations compatible with Spec's analysis",
    TRIAL: "cannot impute Spec's trial",
}
_IN_MEMORY = "Leave that out, or pass the frame's compute() if it fits in memory."
_ON_DASK = {
    TRIAL: "Spec's trial, whose subjects may span its partitions",
    BY: "by=, whose groups span its partitions",
    **{
        k: f"{name}: only the default Gibbs sampler runs there" for k, name in _METHOD_NAMES.items()
    },
}
# Why not, with a place for the columns' names; and the nearest thing that works.
REFUSALS: dict[frozenset[str], tuple[str, str]] = {
    **{
        frozenset([method, feature]): (f"{name} {reason}.", _BY_GIBBS)
        for method, name in _METHOD_NAMES.items()
        for feature, reason in _OF_METHODS.items()
    },
    frozenset([HOTDECK, CENSORING]): (
        "The hot deck cannot impute the censored column {}: no donor lies beyond a limit.",
        _BY_GIBBS,
    ),
    **{
        frozenset([DASK, feature]): (f"A Dask frame cannot be imputed with {what}.", _IN_MEMORY)
        for feature, what in _ON_DASK.items()
    },
    frozenset([DASK, WIDTH]): (
        "The table has too many columns or levels for the sampler that runs on a Dask cluster.",
        "Put unneeded columns in ignore, merge rare levels, or impute it in memory.",
    ),
    frozenset([DASK, NEW_ROWS]): (
        "A Dask frame's imputations have no transform().",
        "Add the new rows to the frame, and impute them together.",
    ),
}


def declared(spec: Spec) -> set[str]:
    """Those of a spec's features that some other refuses."""
    asked = {CLUSTERS: spec.clusters, ANALYSIS: spec.analysis, TRIAL: spec.trial}
    return {feature for feature, given in asked.items() if given}


def allows(*features: str) -> bool:
    return not any(pair.issubset(features) for pair in REFUSALS)


def check(features: Collection[str], columns: Iterable[Hashable] = ()) -> None:
    for pair, (reason, remedy) in REFUSALS.items():
        if pair.issubset(features):
            raise GerbilError(f"{reason.format(listed(columns))} {remedy}")


def table() -> str:
    """In Markdown. Two methods are alternatives, so they make no pair."""

    def cell(a: str, b: str) -> str:
        return "" if a == b or {a, b} <= set(METHODS) else "✓" if allows(a, b) else "no"

    rows = [["", *FEATURES], ["---"] * (1 + len(FEATURES))]
    rows += [[f"**{a}**", *(cell(a, b) for b in FEATURES)] for a in FEATURES]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
