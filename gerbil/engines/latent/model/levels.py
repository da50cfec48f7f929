"""A table as a stack of flat ones: its rows, its clusters, and their outer clusters.

Each latent column of a level has a random effect in the level above. There it is a latent column
that is always known, and below it is a predictor of every equation. Both levels also have the
cluster means of the complete columns. So the effects' scale and predictors are stated twice over
(parameter expansion), and the chains mix whether the clusters differ much or hardly at all.

Crossed clusters are one more level above the rows. In a plan with a time, each latent column of the
rows also has a serial process, which is a predictor of its own equation.
"""

import dataclasses
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from gerbil.engines.latent.model.encodings.base import FROZEN
from gerbil.engines.latent.model.encodings.power import Power
from gerbil.engines.latent.model.structure import Structure, make_structure
from gerbil.errors import GerbilError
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
    # Its variables that hold each latent column's effect, by the depth of their level.
    effects: dict[int, list[int]] = field(default_factory=dict)
    serial: list[int] = field(default_factory=list)  # and each one's serial process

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

    def parents(self, upper: "Level") -> np.ndarray:
        """The upper level's row for each of its own."""
        parents = np.zeros(self.plan.n, np.intp)
        parents[self.units] = upper.units
        return parents

    def columns_of(self, variables: Collection[int]) -> np.ndarray:
        return np.flatnonzero(np.isin(self.structure.owners, list(variables)))

    def possible_predictors(self, sparse: bool) -> np.ndarray:
        """A serial process enters one equation alone, and so does an effect in a `sparse` model."""
        possible = self.structure.possible_predictors(self.plan)
        for variables in filter(None, [*(self.effects.values() if sparse else ()), self.serial]):
            possible[:, self.columns_of(variables)] = np.eye(len(variables), dtype=bool)
        return possible

    @property
    def random_columns(self) -> np.ndarray:
        """The fixed columns that hold effects or serial processes."""
        return self.columns_of([*(k for own in self.effects.values() for k in own), *self.serial])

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
    plan: Plan,
    rng: np.random.Generator,
    only_predicting: Collection[int],
    pooled: Collection[int],
    straight: bool,
) -> list[Level]:
    """From the lowest that has an incomplete column. Those that are `straight` have no curves."""
    levels = _needed(plan, [_with_means(plan, plan, k) for k in range(len(plan.clusters) + 1)])
    for level in levels:
        level.structure = _structure(plan, level.plan, only_predicting, straight).pooled(pooled)
    own = [len(level.sources) for level in levels]
    for lower, upper in joined(plan, levels):
        above = dict.fromkeys(_join(lower, upper, rng), _AS_LATENT)
        upper.structure = Structure(upper.structure.bases, upper.structure.encodings | above)
    _add_serial(plan, levels[0], rng)
    for level, first in zip(levels, own, strict=True):
        encodings = level.structure.encodings
        below = (k for k in range(first, len(level.sources)) if k not in encodings)
        bases = level.structure.bases | dict.fromkeys(below, AS_PREDICTOR)
        level.structure = Structure(bases, encodings)
    return [_with_links_cut(level) for level in levels]


def levels_like(
    plan: Plan, fitted: Plan, structures: Mapping[int, Structure], rng: np.random.Generator
) -> list[Level]:
    """With the structures, by depth, that were chosen for the `fitted` plan."""
    levels = [_with_means(plan, fitted, depth) for depth in sorted(structures)]
    for level in levels:
        level.structure = structures[level.depth]
    for lower, upper in joined(plan, levels):
        _join(lower, upper, rng)
    _add_serial(plan, levels[0], rng)
    return [_with_links_cut(level) for level in levels]


def joined(plan: Plan, levels: list[Level]) -> Iterator[tuple[Level, Level]]:
    """Each level but the lowest, after the one whose effects it holds."""
    for place, upper in enumerate(levels[1:]):
        yield levels[0 if plan.clusters[upper.depth - 1].crossed else place], upper


def _needed(plan: Plan, levels: list[Level]) -> list[Level]:
    """The lowest that has an incomplete column, and those that contain it."""
    incomplete = [level.depth for level in levels if level.plan.sequence]
    if not all(plan.contains(depth, incomplete[0]) for depth in incomplete):
        raise GerbilError(
            f"Only columns of the clusters and of the crossed {plan.spec.crossed!r} have blanks, "
            "and no row's own column joins them. Impute a table of each, and merge the results."
        )
    return [level for level in levels if plan.contains(level.depth, incomplete[0])]


def _with_means(plan: Plan, fitted: Plan, depth: int) -> Level:
    clusters = plan.clusters[depth - 1] if depth else None
    units, rows = (clusters.codes, clusters.rows()) if clusters else (np.arange(plan.n),) * 2
    sources = list(range(len(plan.variables)))
    level = Level(depth, _flat(plan, depth, clusters), Structure({}, {}), sources, units)
    for outer_depth, outer in enumerate(plan.clusters, 1):
        within = (v for v in fitted.covariates if v.depth != outer_depth and not _is_arm(plan, v))
        for source in (v for v in within if _contains_all(plan, outer_depth, depth, v.depth)):
            for values in _averaged(source, plan.variables[source.index].observed):
                means = outer.means(np.nan_to_num(values))[outer.codes[rows]]
                if np.ptp(means) < 1e-9 * np.ptp(values):  # as in a balanced design
                    means[:] = means[0]
                level.add(source.index, means)
    return level


def _contains_all(plan: Plan, outer: int, *inner: int) -> bool:
    return all(plan.contains(outer, depth) for depth in inner)


def _is_arm(plan: Plan, variable: Variable) -> bool:
    """A trial's arm predicts in the lowest level alone, so that its slopes are its whole effect."""
    return plan.spec.trial is not None and variable.name == plan.spec.trial.arm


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
        is_kept = v.depth == depth or (v.given and plan.contains(v.depth, depth))
        if v.modelled and (not is_kept or (depth and _is_arm(plan, v))):
            v = v.changed(role=Role.CARRIED)
        if clusters is None:
            return v
        return v.at_rows(telling_rows(clusters, v), np.isnan(v.values) & ~v.skipped)

    ruled = (v for v in plan.rules if all(plan.contains(a.depth, depth) for a in plan.ancestors(v)))
    frame = plan.frame if clusters is None else plan.frame.iloc[clusters.rows()]
    order, own = tuple(v.index for v in ruled), map(by_unit, plan.variables)
    flat = plan.changed(own, frame=frame, rule_order=order, copies=(), constraints=(), clusters=())
    return with_roles(flat)


def _structure(
    whole: Plan, flat: Plan, only_predicting: Collection[int], straight: bool
) -> Structure:
    constant = (v for v in flat.covariates if not np.ptp(v.values))
    flat = flat.changed(v.changed(role=Role.CARRIED) for v in constant)
    if not flat.sequence:
        return Structure({v.index: make_basis(v).without_curves() for v in flat.covariates}, {})
    structure = make_structure(flat, "all", only_predicting)
    for v in flat.covariates:
        if straight or (v.depth and len(whole.clusters[v.depth - 1]) < _CLUSTERS_FOR_CURVES):
            structure.bases[v.index] = structure.bases[v.index].without_curves()
    return structure


def _join(lower: Level, upper: Level, rng: np.random.Generator) -> list[int]:
    """Add the effects to both levels. They start near each cluster's mean of the known cells."""
    parents, count, above = lower.parents(upper), upper.plan.n, []
    below = lower.effects[upper.depth] = []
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
    return above


def _add_serial(plan: Plan, rows: Level, rng: np.random.Generator) -> None:
    """Each starts as the known cells' deviations from their cluster's mean, plus as much noise."""
    if plan.time is None or rows.depth:
        return
    codes = plan.clusters[0].codes
    for index, encoding in rows.structure.encodings.items():
        for column in encoding.encode(rows.plan.variables[index]):
            known = column.codes >= FROZEN
            means = np.bincount(codes, known * column.values) / np.bincount(codes, known).clip(1)
            start = known * (column.values - means[codes])
            start = start / (start.std() or 1) + rng.standard_normal(plan.n)
            rows.serial.append(rows.add(index, (start / np.sqrt(2)).astype(np.float32)))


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
