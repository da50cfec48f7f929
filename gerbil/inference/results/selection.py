"""Backward elimination by pooled tests (Wood, White and Royston 2008)."""

from collections.abc import Callable, Collection

from gerbil.errors import GerbilError, listed, quietly, suggestion, warn
from gerbil.inference.pooling.intervals import check_alpha
from gerbil.inference.results.mi_results import MIResults
from gerbil.spec.random_terms import random_terms


def selected(
    fit: Callable[[str], MIResults], formula: str, alpha: float, keep: Collection[str]
) -> MIResults:
    """A term stays for as long as an interaction contains it."""
    check_alpha(alpha)
    random = random_terms(formula) if isinstance(formula, str) else None
    dropped: list[str] = []
    while True:
        with quietly() as warnings:
            results = fit(formula)
        regression = results._regression("select")
        parsed, p_values = regression.formula, results.wald_test_terms()["pvalue"]
        for name in (name for name in keep if name not in parsed.terms):
            raise GerbilError(
                f"keep names {name!r}, which is no term. {suggestion(name, parsed.terms)}"
            )
        free = [
            k for k in parsed.terms if k not in (*keep, "Intercept") and not parsed.higher_terms(k)
        ]
        if not free or len(p_values) == 1 or p_values[free].max() <= alpha:
            break
        dropped.append(p_values[free].idxmax())
        left = [name for name in parsed.terms if name not in (dropped[-1], "Intercept")]
        parts = [str(int("Intercept" in parsed.terms)), *left, *([random.text] if random else [])]
        formula = f"{parsed.text.partition('~')[0]}~ {' + '.join(parts)}"
    for warning in warnings:
        warn(str(warning), type(warning))
    gone = f" Dropped in turn: {listed(dropped, len(dropped))}." if dropped else ""
    results._origin.notes.append(
        f"The terms were chosen by pooled tests at {alpha:g}, so these p-values and intervals are "
        f"optimistic.{gone}"
    )
    return results
