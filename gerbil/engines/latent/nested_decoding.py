"""From a draw of every tier to the table's values."""

from dataclasses import dataclass

import numpy as np

from gerbil.engines.latent.chain import Draw
from gerbil.engines.latent.decoding import decode
from gerbil.engines.latent.model import Model
from gerbil.engines.latent.stages import Draft
from gerbil.engines.latent.tiers import Tier
from gerbil.plan import EFFECTS, Plan, Table
from gerbil.plan.clusters.sharing import shared
from gerbil.plan.completion import filled_table
from gerbil.plan.skips.evidence import Evidence


@dataclass
class NestedDecoder:
    plan: Plan
    tiers: list[Tier]
    effect_owners: np.ndarray

    def __call__(self, model: Model, draw: Draw, rng: np.random.Generator) -> Draft:
        stack = [(model, draw)]
        while (above := stack[-1][0].above) and (drawn := stack[-1][1].above):
            stack.append((above.model, drawn))
        table = self.plan.table()
        for tier, own in reversed(list(zip(self.tiers, stack, strict=True))):
            self._decode(tier, *own, table, rng)
        values = {v.index: table[v.index][v.targets] for v in self.plan.imputed}
        if draw.analysed is not None:  # a gate has since been drawn in the light of its children
            gates = {gate.index for gate in self.plan.gates()}
            values |= {k: own for k, own in draw.analysed.values.items() if k not in gates}
        values = self._agreeing(values, rng)
        if self.plan.clusters and not self.tiers[0].depth:
            values[EFFECTS] = self._effects(draw)
        outer = tuple(drawn.parameters for _, drawn in stack[1:])
        return Draft(values, draw.parameters, outer_parameters=outer, analysed=draw.analysed)

    def _decode(
        self, tier: Tier, model: Model, draw: Draw, table: Table, rng: np.random.Generator
    ) -> None:
        """Put the tier's own columns in `table`, which holds those of the tiers above."""
        rows = np.zeros(tier.plan.n, np.intp)
        rows[tier.units] = np.arange(self.plan.n)
        outer = (v for v in model.evidence.inputs if v.depth > tier.depth)
        given = {v.index: table[v.index][rows[v.targets]] for v in outer}
        for index, drawn in decode(model, draw, rng, given).items():
            if len(drawn):
                own, targets = tier.plan.variables[index], self.plan.variables[index].targets
                by_unit, table[index] = own.values.copy(), table[index].copy()
                by_unit[own.targets] = drawn
                table[index][targets] = by_unit[tier.units[targets]]

    def _effects(self, draw: Draw) -> np.ndarray:
        """In the places that the donors expect."""
        assert draw.effects is not None
        owners, wanted = self.tiers[0].owners, self.effect_owners
        effects = np.zeros((len(draw.effects), len(wanted)), np.float32)
        for index in np.unique(wanted):
            places, own = np.flatnonzero(wanted == index), draw.effects[:, owners == index]
            effects[:, places[: own.shape[1]]] = own[:, : len(places)]
        return effects

    def _agreeing(self, values: Table, rng: np.random.Generator) -> Table:
        """No tier sees the whole of a condition on both a cluster's gate and a row's."""
        plan = self.plan
        if not any(gate.depth and len(gate.targets) for gate in plan.gates()):
            return values
        evidence, table = Evidence(plan), filled_table(plan, values)
        before, after = evidence.select(table), evidence.select(table)
        evidence.repair(after, rng)
        for gate in evidence.gates:
            moved, differs = np.full(plan.n, np.nan), after[gate.index] != before[gate.index]
            moved[evidence.rows[differs]] = after[gate.index][differs]
            moved = shared(plan, gate, moved[gate.targets])
            values[gate.index] = np.where(np.isnan(moved), values[gate.index], moved)
        return values
