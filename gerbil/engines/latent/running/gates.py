"""Redraw missing gates in the light of their children.

The chain treats a missing gate as missing at random, which is valid for the parameters. Each
imputation then conditions the affected rows on which children were answered.
"""

import numpy as np
from scipy import special

from gerbil._ext.rows import Rows
from gerbil._ext.stream import Stream
from gerbil.compute.runner import tick
from gerbil.engines.latent.data.layout import Layout, blocked, unblocked
from gerbil.engines.latent.model.encodings.base import FROZEN
from gerbil.engines.latent.model.structure import Parameters, Structure
from gerbil.plan import Plan, Table, Variable
from gerbil.plan.clusters.sharing import shared
from gerbil.plan.completion import filled_table
from gerbil.plan.skips.evidence import Evidence, choose

_ROUNDS = 8  # of the gates, the other cells and the chances of blanks, in turn


class GateSampler:
    """Works on z[column, row] for the evidence's rows."""

    def __init__(
        self,
        evidence: Evidence,
        structure: Structure,
        parameters: Parameters,
        layout: Layout,
        bounds: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.evidence, self.structure, self.parameters = evidence, structure, parameters
        self.offsets, self.bounds, self.rng = layout.offsets, bounds.astype(float), rng
        self.codes = layout.codes[layout.at(evidence.rows, np.arange(structure.q))]
        self.stream = Stream(np.random.SeedSequence(rng.integers(2**63)))
        self.precision = parameters.precision()
        self.gates = [gate for gate in evidence.gates if gate.index in structure.encodings]

    def condition(self, z: np.ndarray, table: Table) -> tuple[np.ndarray, dict[str, float]]:
        """From draws that ignore the children, and the whole table that they decode to."""
        evidence, table = self.evidence, self.evidence.select(table)
        rates = evidence.blank_rates(table, self.rng, weighted=False)
        others = self.codes.copy()
        for gate in self.gates:
            others[self.structure.columns(gate) - self.structure.p] = FROZEN
        layout = Layout.plain(others, self.offsets)
        no_relaxation = np.zeros(self.structure.q)
        rows = Rows(blocked(z.astype(float)), self.bounds, layout, no_relaxation, no_relaxation)
        for turn in range(_ROUNDS):
            tick()
            z = unblocked(rows.z, len(evidence.rows))
            for gate in self.gates:
                self._redraw(gate, z, table, rates)
            if turn == 0:
                self._repair(z, table)
            rows.z[:] = blocked(z)
            rows.draw(self.parameters.coefficients, self.parameters.variances, self.stream)
            rates = evidence.blank_rates(table, self.rng, weighted=True)
        return unblocked(rows.z, len(evidence.rows)), evidence.named(rates)

    def _redraw(self, gate: Variable, z: np.ndarray, table: Table, rates: np.ndarray) -> None:
        """Split each latent column into ranges, draw a candidate in each, and pick one by its
        range's probability times its evidence. The current value stands for its own range."""
        encoding, columns = self.structure.encodings[gate.index], self.structure.columns(gate)
        knots = self.parameters.knots.get(gate.index)
        places = np.flatnonzero(np.isin(self.evidence.rows, gate.targets))
        for part, k in enumerate(columns if len(places) else ()):
            j = k - self.structure.p
            sd = self.precision[j, k] ** -0.5
            current = z[k, places]
            mean = current - (self.precision[j] @ z)[places] * sd**2
            low, high = self.bounds[self.offsets[j] + self.codes[j, places]].T
            breaks = encoding.breaks(part, knots)
            edges = np.r_[-np.inf, breaks, np.inf][:, None].clip(low, high)
            ranges = np.column_stack([edges[:-1].ravel(), edges[1:].ravel()])
            count = len(edges) - 1
            candidates = self.stream.truncated_normal(np.tile(mean, count), sd, ranges)
            candidates = np.nan_to_num(candidates).reshape(count, -1)
            candidates[np.searchsorted(breaks, current), np.arange(len(places))] = current
            latent = np.tile(z[columns][:, places], count)
            latent[part] = candidates.ravel()
            repeated = np.tile(places, count)
            trial = {index: values[repeated] for index, values in table.items()}
            trial[gate.index] = values = encoding.decode(latent, knots)
            weight = self.evidence.log_weight(trial, self.evidence.rows[repeated], rates)
            chosen = choose(weight.reshape(count, -1) + _log_mass((edges - mean) / sd), self.rng)
            z[k, places] = candidates[chosen, np.arange(len(places))]
            table[gate.index][places] = values.reshape(count, -1)[chosen, np.arange(len(places))]

    def _repair(self, z: np.ndarray, table: Table) -> None:
        """Move the rows that no change of one latent column can make agree with their children."""
        before = {gate: table[gate.index].copy() for gate in self.gates}
        self.evidence.repair(table, self.rng)
        for gate, old in before.items():
            moved = np.flatnonzero((table[gate.index] != old) & ~np.isnan(old))
            if len(moved):
                cells = gate.changed(values=table[gate.index][moved], ineligible=None, ranges=None)
                knots = self.parameters.knots.get(gate.index)
                encoded = self.structure.encodings[gate.index].encode(cells, knots)
                z[np.ix_(self.structure.columns(gate), moved)] = [c.values for c in encoded]


def agreeing_across_levels(plan: Plan, values: Table, rng: np.random.Generator) -> Table:
    """No level sees the whole of a condition on both a cluster's gate and a row's."""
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


def _log_mass(edges: np.ndarray) -> np.ndarray:
    mirror = edges[:-1] > 0
    low = special.log_ndtr(np.where(mirror, -edges[1:], edges[:-1]))
    high = special.log_ndtr(np.where(mirror, -edges[:-1], edges[1:]))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(high > low, high + np.log(-np.expm1(low - high)), -np.inf)
