"""Where an analysis knows of clusters that the imputation did not."""

from collections.abc import Hashable, Iterator

import pandas as pd

from gerbil.inference.regression.fitting import Regression
from gerbil.inference.regression.row_options import CLUSTERS
from gerbil.inference.survey.design import SurveyDesign
from gerbil.plan import Plan
from gerbil.plan.clusters.grouping import grouped, is_within, names_of, nested


def unknown_clusters(plan: Plan, regression: Regression) -> Iterator[str]:
    for names in _groupings(plan, regression):
        if not names:
            if not plan.clusters:
                yield _warning("this fit's groups", "a column of them, named in Spec's clusters")
            continue
        codes = grouped(plan.frame, names)[0].codes
        known = (is_within(c.codes, codes) and is_within(codes, c.codes) for c in plan.clusters)
        if codes.max() + 1 == plan.n or any(known):
            continue
        if plan.clusters and is_within(nested(plan)[-1].codes, codes):
            names = [names[-1], names_of(plan)[-1]]
        elif plan.clusters and is_within(codes, plan.clusters[0].codes):
            names = [names_of(plan)[-1], names[-1]]
        elif plan.clusters and len(names) == 1:
            remedy = f"Spec(clusters={names_of(plan)!r}, crossed={names[0]!r})"
            yield _warning("this fit's clusters", remedy)
            continue
        elif len(names) > 1 and is_within(
            pd.factorize(plan.frame[names[-1]], use_na_sentinel=False)[0], codes
        ):
            names = names[-1:]
        wanted = names[-2:] if len(names) > 1 else names[0]
        yield _warning("this fit's clusters", f"Spec(clusters={wanted!r})")


def unknown_cluster_note(name: Hashable) -> str:
    return _warning("this fit's clusters", f"Spec(clusters={name!r})")


def _warning(what: str, remedy: str) -> str:
    return (
        f"The imputation model did not know {what}, so the variance between them and the standard "
        f"errors may be wrong. Impute again with {remedy}."
    )


def _groupings(plan: Plan, regression: Regression) -> Iterator[list[Hashable]]:
    """The columns that together give each of its clusterings. An array has none."""
    named, design = regression.row_options.columns, regression.survey or SurveyDesign()
    for option in (option for option in CLUSTERS if option in named):
        names = named[option]
        is_nested = option == "groups"  # two columns for robust errors are crossed
        yield from ([*names[: k * is_nested], name] for k, name in enumerate(names))
        if not names:
            yield []
    # Strata that predict carry the design into the imputations (Reiter and others 2006).
    predicts = design.strata in plan.frame.columns and plan[design.strata].modelled
    if design.clusters is not None and not predicts:
        yield [name for name in (design.strata, design.clusters) if name is not None]
