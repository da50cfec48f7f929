"""Rows that break a rule, drawn again from the imputation's own model.

A candidate has all of a row's imputed cells afresh, under that imputation's parameters and its
clusters' effects. So any that obeys is a draw from the model within the rules, whatever its
analyses and its trial. For an equation the nearest is taken, and solved for one of its cells.
"""

from dataclasses import replace

import numpy as np

from gerbil.engines.constraints.outputs import Outputs
from gerbil.engines.constraints.systems import System, merged, systems
from gerbil.engines.latent.model.description import Model
from gerbil.engines.latent.posterior import within_clusters
from gerbil.engines.latent.running.conditional import successive_imputations
from gerbil.engines.latent.running.decoding import Imputation
from gerbil.plan import CLUSTER_COLUMNS, Plan, Role, Table
from gerbil.plan.clusters.grouping import effect_units
from gerbil.plan.completion import filled_table
from gerbil.plan.rows.other_rows import taken, with_known
from gerbil.plan.trial.visits import Visits

_CANDIDATES, _MORE_CANDIDATES = 24, 200  # for every unit, and for those left. Donors come after
_CELLS = 2_000_000  # of the rows that are drawn at once, to bound memory


class ModelRedrawer:
    """For the rows of a working `plan`, under a model of the `fitted` ones.

    A unit is a row, or in a trial's long format a subject's rows.
    """

    def __init__(self, model: Model, fitted: Plan, plan: Plan) -> None:
        self._model, self._fitted, self._plan = model, fitted, plan
        self._units = Visits(plan).subjects if model.trial else np.arange(plan.n)
        self._sampled = model.sampled_plan(plan)
        is_long = model.trial is not None and model.trial.outcome is not None
        self._shared = {v.index for v in plan.imputed if v.depth > is_long}
        able = [system for system in systems(Outputs(plan)) if self._can_draw(system)]
        by_chance = [system for system in able if system.is_met_by_chance]
        self._systems = [merged(by_chance)] if by_chance else []
        self._systems += [system for system in able if not system.is_met_by_chance]

    def __bool__(self) -> bool:
        return bool(self._systems)

    def _can_draw(self, system: System) -> bool:
        """Donors redraw the columns that they finish, unless there is an analysis to keep.

        A wide row's candidates are dear and seldom obey, so there the model needs a stage to keep.
        """
        model, imputed = self._model, {v.index for v in system.variables if v.role == Role.IMPUTED}
        if model.sparse and not (model.analysis or model.trial or self._plan.clusters):
            return False
        is_drawn = imputed - self._shared and imputed <= model.drawn(self._plan)
        return bool(is_drawn and (model.analysis or imputed.isdisjoint(model.mended)))

    def __call__(self, imputation: Imputation, rng: np.random.Generator) -> Imputation:
        values, settled = dict(imputation.values), set(self._shared)
        imputation = replace(imputation, values=values)
        for system in self._systems:
            units = self._broken(system, values)
            known = with_known(self._plan, values, settled & values.keys())
            for count in (_CANDIDATES, _MORE_CANDIDATES):
                parts = self._parts(units)
                left = [self._redraw(system, known, imputation, part, count, rng) for part in parts]
                units = np.concatenate([units[:0], *left])
            settled |= {v.index for v in system.variables if v.role == Role.IMPUTED}
        return imputation

    def _broken(self, system: System, values: Table) -> np.ndarray:
        """The units, but for those whose rule rests on a cell of their cluster, or cannot hold."""
        if (broken := system.broken(table := filled_table(self._plan, values))) is None:
            return np.zeros(0, np.intp)
        rows, block = broken
        left_out = [rows[mask] for v, mask in block.items() if v.index in self._shared]
        if not system.is_met_by_chance:  # no candidate can help where an equation has one unknown
            unsolved = system.solve_equations(system.take(table, rows), rows, block, False) > 0
            left_out.append(rows[unsolved & (np.sum([*block.values()], axis=0) == 1)])
        return np.setdiff1d(self._units[rows], self._units[np.concatenate([rows[:0], *left_out])])

    def _parts(self, units: np.ndarray) -> list[np.ndarray]:
        plan = self._plan
        size = max(_CELLS * (self._units.max() + 1) // (plan.n * len(plan.variables)), 1)
        return [units[first : first + size] for first in range(0, len(units), size)]

    def _redraw(
        self,
        system: System,
        known: Plan,
        imputation: Imputation,
        units: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """This changes the imputation's values. Returns the units for which none was found."""
        rows = np.flatnonzero(np.isin(self._units, units))
        places, plan = np.searchsorted(units, self._units[rows]), taken(known, rows)
        held = self._held(imputation.values, plan, rows)
        model, dtype = self._model, np.float32 if self._model.sparse else np.float64
        posterior = within_clusters(model, self._fitted, plan, imputation.parameters, held, dtype)
        candidates, scores = successive_imputations(posterior, count, rng), []
        needed = {v.index for v in system.variables}
        for candidate in candidates:
            table = system.take(filled_table(plan, candidate(needed).values), slice(None))
            scores.append(np.bincount(places, system.distances(table, rows).sum(axis=0)))
        # The first that obeys would lie too near the edge, since it follows one that did not.
        chosen = np.where(np.array(scores) > 0, scores, -rng.random(np.shape(scores))).argmin(
            axis=0
        )
        best, least = Table(), np.min(scores, axis=0)
        for k in np.unique(chosen):
            table, taking = filled_table(plan, candidates[k](None).values), chosen[places] == k
            best = {i: np.where(taking, own, best.get(i, own)) for i, own in table.items()}
        failed = least > 0
        if not system.is_met_by_chance:
            block = {v: np.isin(rows, known.variables[v.index].targets) for v in system.variables}
            nearest = system.take(best, slice(None))
            failed = np.bincount(places, system.solve_equations(nearest, rows, block, False)) > 0
            best |= nearest
        for v in (v for v in known.imputed if v.index in imputation.values):
            found = ~failed[places] & np.isin(rows, v.targets)
            column = imputation.values[v.index] = imputation.values[v.index].copy()
            column[np.searchsorted(v.targets, rows[found])] = best[v.index][found]
        return units[failed]

    def _held(self, values: Table, plan: Plan, rows: np.ndarray) -> Table:
        """The effects of the clusters, for each row of the sampled `plan` of those `rows`."""
        model, sampled = self._model, self._sampled
        own = Visits(plan).subjects if model.trial else np.arange(plan.n)
        units = self._units[rows[np.unique(own, return_index=True)[1]]]
        count = len(model.design.random_depths) if model.design else 0
        held = {v.index: values[v.index][units] for v in sampled.variables[::-1][:count]}
        if CLUSTER_COLUMNS in values:
            held[CLUSTER_COLUMNS] = values[CLUSTER_COLUMNS][effect_units(sampled)[units]]
        return held
