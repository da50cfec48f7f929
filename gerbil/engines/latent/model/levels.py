"""A table as a stack of flat ones: its rows, its clusters, and their outer clusters.

Each latent column of a level has a random effect in the level above. There it is a latent column
that is always known, and below it is a predictor of every equation. Both levels also have the
cluster means of the complete columns. So the effects' scale and predictors are stated twice over
(parameter expansion), and the chains mix whether the clusters differ much or hardly at all.
"""

import dataclasses
import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from gerbil.engines.latent.model.encodings.base import FROZEN
from gerbil.engines.latent.model.encodings.power import Power
from gerbil.engines.latent.model.structure import Structure, make_structure
from gerbil.plan import Plan, Role, Variable
from gerbil.plan.clusters.sharing import telling_rows
from gerbil.plan.columns.terms import Basis, make_basis
from gerbil.plan.model import Clusters
from gerbil.plan.roles import with_roles

_MOST_AVERAGED_LEVELS = 12  # each level's share is one more predictor of every equation
_CLUSTERS_FOR_CURVES = 100  # a column of the clusters has only that many cases
AS_PREDICTOR = Basis("none", np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(1), np.eye(1), 1)
_AS_LATENT = Power(1.0, 0.0, 1.0, False, -np.inf, np.inf)


@dataclass
class Level:
    """Its plan has the whole plan's variables, and then the means and effects."""

    depth: int
    plan: Plan
    structure: Structure
    sources: list[int]  # the whole plan's variable behind each of its own
    units: np.ndarray  # its row for each of the whole plan's
    parents: np.ndarray | None = None  # the next level's row for each of its own

    @classmethod
    def flat(cls, plan: Plan, structure: Structure) -> "Level":
        return cls(0, plan, structure, list(range(len(plan.variables))), np.zeros(0, np.intp))

    def add(self, source: int, values: np.ndarray) -> int:
        index, support = len(self.sources), np.array([values.min(), values.max()])
        name, blank = f"(added {index})", np.zeros(0, np.intp)
        variable = Variable(name, index, None, values, blank, "continuous")
        variable = variable.changed(role=Role.PREDICTOR, transform="none", support=support)
        self.plan = dataclasses.replace(self.plan, variables=(*self.plan.variables, variable))
        self.sources.append(source)
        return index

    @property
    def added(self) -> np.ndarray:
        """Which of its structure's columns are means or effects."""
        owners = self.structure.owners
        return (np.array(self.sources)[owners] != owners) & (owners >= 0)

    @property
    def owners(self) -> np.ndarray:
        """The whole plan's variable behind each latent column."""
        return np.array(self.sources)[self.structure.owners[self.structure.p :]]


def choose_levels(
    plan: Plan, rng: np.random.Generator, only_predicting: Collection[int]
) -> list[Level]:
    """From the lowest that has an incomplete column."""
    levels = [_with_means(plan, plan, depth) for depth in range(len(plan.clusters) + 1)]
    levels = list(itertools.dropwhile(lambda level: not level.plan.sequence, levels))
    for level in levels:
        level.structure = _structure(plan, level.plan, only_predicting)
    for lower, upper in itertools.pairwise(levels):
        below, above = _join(lower, upper, rng)
        bases = lower.structure.bases | dict.fromkeys(below, AS_PREDICTOR)
        encodings = upper.structure.encodings | dict.fromkeys(above, _AS_LATENT)
        lower.structure = Structure(bases, lower.structure.encodings)
        upper.structure = Structure(upper.structure.bases, encodings)
    return [_with_links_cut(level) for level in levels]


def levels_like(
    plan: Plan, fitted: Plan, structures: Mapping[int, Structure], rng: np.random.Generator
) -> list[Level]:
    """With the structures, by depth, that were chosen for the `fitted` plan."""
    levels = [_with_means(plan, fitted, depth) for depth in sorted(structures)]
    for level in levels:
        level.structure = structures[level.depth]
    for lower, upper in itertools.pairwise(levels):
        _join(lower, upper, rng)
    return [_with_links_cut(level) for level in levels]


def _with_means(plan: Plan, fitted: Plan, depth: int) -> Level:
    clusters = plan.clusters[depth - 1] if depth else None
    units, rows = (clusters.codes, clusters.rows()) if clusters else (np.arange(plan.n),) * 2
    sources = list(range(len(plan.variables)))
    level = Level(depth, _flat(plan, depth, clusters), Structure({}, {}), sources, units)
    for outer_depth, outer in enumerate(plan.clusters, 1):
        for source in (v for v in fitted.covariates if max(v.depth + 1, depth) <= outer_depth):
            for values in _averaged(source, plan.variables[source.index].observed):
                means = outer.means(np.nan_to_num(values))[outer.codes[rows]]
                if np.ptp(means) < 1e-9 * np.ptp(values):  # as in a balanced design
                    means[:] = means[0]
                level.add(source.index, means)
    return level


def _averaged(variable: Variable, values: np.ndarray) -> Iterator[np.ndarray]:
    if variable.kind != "categorical":
        yield values
    elif len(variable.support) <= _MOST_AVERAGED_LEVELS:
        yield from (1.0 * (values == level) for level in variable.support[1:])


def _flat(plan: Plan, depth: int, clusters: Clusters | None) -> Plan:
    """One row for each unit. It models its own columns, and the complete ones of outer clusters."""
    if not plan.clusters:
        return plan

    def by_unit(v: Variable) -> Variable:
        if v.modelled and not (v.depth == depth or (v.depth > depth and v.given)):
            v = v.changed(role=Role.CARRIED)
        if clusters is None:
            return v
        return v.at_rows(telling_rows(clusters, v), np.isnan(v.values) & ~v.skipped)

    ruled = (v for v in plan.rules if all(a.depth >= depth for a in plan.ancestors(v)))
    frame = plan.frame if clusters is None else plan.frame.iloc[clusters.rows()]
    order, own = tuple(v.index for v in ruled), map(by_unit, plan.variables)
    flat = plan.changed(own, frame=frame, rule_order=order, copies=(), constraints=(), clusters=())
    return with_roles(flat)


def _structure(whole: Plan, flat: Plan, only_predicting: Collection[int]) -> Structure:
    constant = (v for v in flat.covariates if not np.ptp(v.values))
    flat = flat.changed(v.changed(role=Role.CARRIED) for v in constant)
    if not flat.sequence:
        return Structure({v.index: make_basis(v).without_curves() for v in flat.covariates}, {})
    structure = make_structure(flat, "all", only_predicting)
    for v in flat.covariates:
        if v.depth and len(whole.clusters[v.depth - 1]) < _CLUSTERS_FOR_CURVES:
            structure.bases[v.index] = structure.bases[v.index].without_curves()
    return structure


def _join(lower: Level, upper: Level, rng: np.random.Generator) -> tuple[list[int], list[int]]:
    """Add the effects to both levels. They start near each cluster's mean of the known cells."""
    lower.parents = parents = np.zeros(lower.plan.n, np.intp)
    parents[lower.units] = upper.units
    count, below, above = upper.plan.n, [], []
    for index, encoding in lower.structure.encodings.items():
        for column in encoding.encode(lower.plan.variables[index]):
            known = column.codes >= FROZEN
            values = column.values[known] - column.values[known].sum() / max(known.sum(), 1)
            sizes = np.bincount(parents[known], minlength=count) + 1
            start = np.bincount(parents[known], values, count) / sizes
            start += rng.standard_normal(count) * (values.std() if values.any() else 1) / sizes**0.5
            start /= np.sqrt(np.mean(start**2))
            below.append(lower.add(lower.sources[index], start.astype(np.float32)[parents]))
            above.append(upper.add(lower.sources[index], start))
    return below, above


def _with_links_cut(level: Level) -> Level:
    """Means and effects are as unlinked as the columns behind them."""
    if level.sources == list(range(len(level.sources))):
        return level
    plan, sources = level.plan, np.array(level.sources)

    def cut(v: Variable) -> Variable:
        unlinked = np.isin(sources, list(plan.variables[sources[v.index]].unlinked))
        return v.changed(unlinked=frozenset(np.flatnonzero(unlinked).tolist()))

    level.plan = plan.changed(map(cut, plan.at(level.structure.encodings)))
    return level
