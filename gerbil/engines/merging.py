"""One account of several runs, each on its own rows."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import pandas as pd

from gerbil.engines.interface import Choices, Log


def merged_choices(
    runs: dict[str, Choices], wording: Callable[[dict[str, str], int], str]
) -> Choices:
    """`wording` gets a variable's text in each run that has one, and the number of runs."""

    def merged(texts: list[Mapping[int, str]]) -> dict[int, str]:
        named = list(zip(runs, texts, strict=True))
        return {
            k: wording({name: own[k] for name, own in named if k in own}, len(runs))
            for k in dict.fromkeys(index for own in texts for index in own)
        }

    every = list(runs.values())
    models, priors = merged([c.models for c in every]), merged([c.priors for c in every])
    chosen = set.intersection(*(set(c.links) for c in every))
    links = {index: sorted({k for c in every for k in c.links[index]}) for index in chosen}
    held = [a for a in every[0].analyses if all(a in c.analyses for c in every)]
    return Choices(models, links, frozenset.intersection(*(c.curved for c in every)), held, priors)


def merged_log(logs: list[Log]) -> Log:
    """The first run's, with each column's worst checks and heaviest use of a donor."""
    table = pd.concat([log.convergence for log in logs])
    order = [name for name in ("converged", "ess") if name in table]
    ranked = table.sort_values(order, kind="stable")
    worst = ranked[~ranked.index.duplicated()].reindex(table.index.unique())
    use = {k: max(log.donor_use.get(k, 0) for log in logs) for each in logs for k in each.donor_use}
    return replace(logs[0], convergence=worst, donor_use=use)
