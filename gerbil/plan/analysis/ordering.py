"""Several analyses as one joint model: each outcome has one law, given those before it."""

from dataclasses import replace

from gerbil.errors import GerbilError, listed
from gerbil.plan.analysis.formulas import Compiled
from gerbil.plan.analysis.outcomes import HAZARDS


def in_order(analyses: list[Compiled]) -> list[Compiled]:
    """One for each outcome, after any that predicts it.

    Otherwise latent outcomes come last, since they can read the others as they are.
    """
    waiting = sorted(_merged(analyses), key=lambda c: (not c.law.family, c.law.family == HAZARDS))
    done: list[Compiled] = []
    while waiting:
        pending = {v for each in waiting for v in each.law.columns}
        ready = next((each for each in waiting if pending.isdisjoint(each.predictors)), None)
        if ready is None:
            circle = sorted(pending & {v for each in waiting for v in each.predictors}, key=str)
            raise GerbilError(
                f"In the analyses, the outcomes {listed(v.name for v in circle)} predict each "
                "other, which no one joint model can hold. Leave one of those analyses out."
            )
        waiting = [each for each in waiting if each is not ready]
        if ready.law.family:  # its likelihood reads terms alone
            latent = [v for each in done if not each.law.family for v in each.law.columns]
            ready = replace(ready, predictors=list(dict.fromkeys([*ready.predictors, *latent])))
        _check_complete(ready, done)
        done.append(ready)
    return done


def _merged(analyses: list[Compiled]) -> list[Compiled]:
    """Those that share an outcome column take the law that covers most columns, or the first."""
    merged: list[Compiled] = []
    for each in sorted(analyses, key=lambda c: -len(c.law.columns)):
        first = next((c for c in merged if _shares_a_law(c, each)), None)
        if first is None:
            merged.append(each)
            continue
        if not set(each.law.columns) <= set(first.law.columns):
            raise GerbilError(
                f"The outcomes of {first.analyses[0]!r} and {each.analyses[0]!r} share only some "
                "of their columns. Leave one out, and add its terms to the other."
            )
        first.analyses += each.analyses
        first.terms += each.terms
        first.predictors += [v for v in each.predictors if v not in first.predictors]
        first.slopes += [slope for slope in each.slopes if slope not in first.slopes]
    return merged


def _shares_a_law(first: Compiled, second: Compiled) -> bool:
    """Two causes of one survival time each have a hazard."""
    a, b = set(first.law.columns), set(second.law.columns)
    if first.law.family == second.law.family == HAZARDS:
        return a == b and first.law.cause == second.law.cause
    return not a.isdisjoint(b)


def _check_complete(later: Compiled, earlier: list[Compiled]) -> None:
    timed = (v for each in earlier if each.law.family == HAZARDS for v in each.law.columns)
    if blank := [v.name for v in timed if v in later.predictors and len(v.targets)]:
        raise GerbilError(
            f"{listed(blank)} has blanks that a Cox Analysis cannot draw, and is a predictor in "
            f"{later.analyses[0]!r}. Fill it, or leave it out of that formula."
        )
