"""Metropolis draws of an analysis's incomplete predictors, and of its outcome's parameters."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gerbil._ext.compatible import Cells, Compatible, LatentCells, OutcomeCells
from gerbil._ext.gibbs import Step
from gerbil._ext.inputs import Acceptances, OutcomePrior, OutcomeState, Prior
from gerbil._ext.outcome import Counts, Hazards, Logistic, Outcome
from gerbil.engines.latent.analysis.cells import MissingCells, latent_cells, outcome_cells
from gerbil.engines.latent.analysis.curvature import fit_curvature
from gerbil.engines.latent.analysis.risk import Risk
from gerbil.engines.latent.analysis.terms import free_parameters, outcome_prior, stated_scales
from gerbil.engines.latent.data.prior import set_unit_scale
from gerbil.engines.latent.data.start import gram_of
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.interface import Kernel, ParameterDraw, Stage
from gerbil.engines.latent.model.analysis import AnalysisModel
from gerbil.errors import ConvergenceWarning, listed, warn
from gerbil.plan import Plan, Role, Table
from gerbil.plan.analysis.outcomes import COUNTS, LOGISTIC

SELDOM_MOVED = "cells that seldom moved"
_SELDOM = 0.05  # accepted moves an iteration, at which successive imputations would repeat
_FIRST_STEPS = 4  # toward the outcome's mode, from slopes of zero
_FIRST_DISPERSION = 0.3  # of counts: between Poisson's 0 and the geometric's 1
_OF_TERMS = ("term's mean", "term's mean square", "term's product with the outcome")


@dataclass
class AnalysisState:
    values: np.ndarray  # [input, slot]
    outcome: OutcomeState
    acceptances: list[Acceptances]


@dataclass
class AnalysisDraw:
    values: Table  # of each variable's targets
    parameters: list[np.ndarray]  # the outcome's theta and baseline
    seldom: dict[int, int]  # how many of each variable's cells have seldom moved


class CompatibleAnalysis(Stage):
    name = "analysis"
    scans = 100

    def __init__(
        self,
        analysis: AnalysisModel,
        plan: Plan,
        tables: Sequence[LatentTable],
        risk: Risk | None,
        prior: OutcomePrior | None,
        fixed: list[np.ndarray] | None,
    ) -> None:
        """`plan` is the sampled one. This settles the starting cells of the `tables`.

        With no `prior` it chooses one. `fixed` are the parameters of an earlier draw.
        """
        self._plan = plan
        self._tables = tables
        self._design = analysis.design
        self._fixed = fixed is not None
        design, table = analysis.design, tables[0]
        slots, size = table.blocks.layout.slots, table.blocks.layout.codes[:, 0].size
        table.codes = table.blocks.layout.codes.astype(np.int32)
        self._risk = risk and risk.by_slot(slots, size)
        values = np.zeros((len(design.program.inputs), size))
        for row, v in zip(values, plan.at(design.program.inputs), strict=True):
            is_constant = v.role == Role.CONSTANT
            row[slots] = np.nan_to_num(v.values, nan=v.high) if is_constant else v.values
        self._random = range(len(plan.variables) - len(design.random_depths), len(plan.variables))
        self._cells = [
            latent_cells(tables, design, v, values)
            for v in plan.at([*analysis.incomplete_predictors, *self._random])
            if v.index in design.program.inputs and (v.index in self._random or not v.complete)
        ]
        if design.family in (LOGISTIC, COUNTS):
            blank = (v for v in plan.at(design.outcome_columns) if len(v.targets))
            self._cells += [outcome_cells(table, design, v, values) for v in blank]
        self.statistics = [(cells.variable, _OF_TERMS) for cells in self._cells]

        y, acceptances = self._write_terms(values)
        known = y[~np.isnan(y)]
        intervals = len(risk.deaths) if risk else 0
        theta, baseline = fixed or (self._first_theta(known), np.zeros(intervals))
        extra = len(theta) - table.structure.p
        self._free = free_parameters(table.level, design, extra, len(tables) > 1)
        self.prior = prior or outcome_prior(table.structure, design, self._free, len(known))
        outcome = OutcomeState(y, theta, np.eye(len(theta))[self._free], baseline)
        self._first = AnalysisState(values, outcome, acceptances)

    def _write_terms(self, values: np.ndarray) -> tuple[np.ndarray, list[Acceptances]]:
        """Put the starting values' terms in the rows. Returns the outcome, and acceptances."""
        table, program = self._tables[0], self._design.program
        layout = table.blocks.layout
        outputs = np.full((len(program.outputs), values.shape[1]), np.nan)
        outputs[:, layout.slots] = program.evaluate(
            dict(zip(program.inputs, values[:, layout.slots], strict=True))
        )
        terms, acceptances = outputs[:-1, layout.slots], []
        at = layout.at(np.arange(self._plan.n), 1 + np.arange(len(terms)))
        table.blocks.z[at] = np.where(np.isfinite(terms), terms, 0)
        if table.start is not None:
            table.start.gram = gram_of(table.blocks.z[: layout.fitted_blocks])
        for dependents in (cells.dependents for cells in self._cells):
            wrong = ~np.isfinite(outputs[np.ix_(dependents.columns - 1, dependents.slots)]).all(0)
            undefined = np.logical_or.reduceat(wrong, dependents.starts[:-1]).view(np.uint8)
            acceptances.append(Acceptances(np.zeros(len(undefined), np.int32), undefined))
        return outputs[-1].copy(), acceptances

    def _first_theta(self, y: np.ndarray) -> np.ndarray:
        """With no slopes."""
        intercept, extra = 0.0, np.zeros(0)
        if self._design.family == LOGISTIC:
            shares = np.cumsum(np.bincount(y.round().astype(int)) + 0.5)
            cuts = np.log(shares[:-1] / (shares[-1] - shares[:-1]))
            intercept, extra = -cuts[0], np.log(np.diff(cuts))
        elif self._design.family == COUNTS:
            intercept, extra = np.log(y.mean()), np.array([_FIRST_DISPERSION])
        return np.r_[intercept, np.zeros(self._tables[0].structure.p - 1), extra]

    def adjust_priors(self, priors: list[Prior]) -> None:
        table = self._tables[0]
        structure, scales = table.structure, priors[0].cauchy
        outcome = np.isin(structure.owners[structure.p :], self._design.outcome_columns)
        stated = stated_scales(structure, self._design) * table.equations.predictors[outcome]
        scales[outcome] = np.maximum(scales[outcome], stated)
        for variable in self._plan.at(self._random):
            upper = self._tables[variable.depth].structure
            set_unit_scale(priors[variable.depth], upper.columns(variable) - upper.p)

    def first_state(self, kernels: Sequence[Kernel]) -> AnalysisState:
        state = copy.deepcopy(self._first)
        if not self._fixed:
            self.adapt(kernels, state, _FIRST_STEPS)
        return state

    def disperse(self, state: AnalysisState, rng: np.random.Generator) -> None:
        """By two standard errors."""
        state.outcome.theta += 2 * rng.standard_normal(len(state.outcome.root)) @ state.outcome.root

    def adapt(self, kernels: Sequence[Kernel], state: AnalysisState, steps: int = 0) -> None:
        if outcome := self._outcome(kernels[0], state):
            fit_curvature(outcome, state.outcome, self.prior, self._free, steps)

    def _outcome(self, kernel: Kernel, state: AnalysisState) -> Outcome | None:
        parts = kernel.rows, state.outcome, self.prior
        if self._risk is not None:
            return Hazards(*parts, self._risk.spans, self._risk.deaths)
        kind = {LOGISTIC: Logistic, COUNTS: Counts}.get(self._design.family)
        return kind(*parts) if kind else None

    def step(self, kernels: Sequence[Kernel], state: AnalysisState) -> Step:
        rows, outcome = kernels[0].rows, self._outcome(kernels[0], state)

        def compiled(cells: MissingCells, accepted: Acceptances) -> Cells:
            shared, kernel = (cells.dependents, state.values, accepted), kernels[cells.level]
            if cells.decoding is None:
                assert outcome is not None
                return OutcomeCells(rows, outcome, *shared, cells.levels, cells.ends)
            assert kernel.codes is not None
            moving = kernel.table.knots_by_variable(kernel.knots)
            knots = moving.get(cells.variable, cells.first_knots)
            own, codes = kernel.rows, kernel.codes
            return LatentCells(rows, outcome, *shared, own, cells.decoding, codes, knots)

        cells = list(map(compiled, self._cells, state.acceptances))
        return Compatible(rows, outcome, cells, len(self._design.kinds), self._fixed)

    def draw(self, kernels: Sequence[Kernel], state: AnalysisState) -> AnalysisDraw:
        cells, least = self._cells, _SELDOM * kernels[0].sampler.iteration
        reported = (c for c in cells if len(c.target_slots))
        values = {c.variable: state.values[c.dependents.source, c.target_slots] for c in reported}
        pairs = zip(cells, state.acceptances, strict=True)
        seldom = {c.variable: int((accepted.moves < least).sum()) for c, accepted in pairs}
        parameters = [state.outcome.theta.copy(), state.outcome.baseline.copy()]
        return AnalysisDraw(values, parameters, seldom)

    def decoded(self, drawn: AnalysisDraw, values: Table, parameters: ParameterDraw) -> Table:
        """A gate has since been drawn in the light of its children, and so keeps that value."""
        parameters.stages[self.name] = drawn.parameters
        gates = {gate.index for gate in self._plan.gates()}
        return values | {k: cells for k, cells in drawn.values.items() if k not in gates}

    def review(self, drawn: list[AnalysisDraw]) -> dict[str, Any]:
        """Of the chain in which the most cells seldom moved."""
        most = {v.name: max(d.seldom.get(v.index, 0) for d in drawn) for v in self._plan.imputed}
        if total := sum(most.values()):
            warn(
                f"{total:,} cells of {listed(name for name in most if most[name])} moved in under "
                f"{_SELDOM:.0%} of the iterations, so their imputations may vary too little. The "
                "analysis leaves them almost no room: look for outlying outcomes in their rows, or "
                "for an outcome that its terms fix.",
                ConvergenceWarning,
            )
        return {SELDOM_MOVED: total}
