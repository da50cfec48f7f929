"""Metropolis draws of the analyses' incomplete predictors, and of their outcomes' parameters."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gerbil._ext.compatible import Cells, Compatible, LatentCells, OutcomeCells
from gerbil._ext.gibbs import Step
from gerbil._ext.inputs import Acceptances, OutcomePrior, OutcomeState, Prior
from gerbil.engines.latent.analysis.cells import MissingCells, latent_cells, outcome_cells
from gerbil.engines.latent.analysis.likelihood import Likelihood
from gerbil.engines.latent.analysis.risk import risk_of
from gerbil.engines.latent.analysis.terms import stated_scales
from gerbil.engines.latent.data.prior import set_unit_scale
from gerbil.engines.latent.data.start import gram_of
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.interface import Kernel, ParameterDraw, Stage
from gerbil.engines.latent.model.description import Model
from gerbil.errors import ConvergenceWarning, listed, warn
from gerbil.plan import Plan, Role, Table
from gerbil.plan.analysis.outcomes import HAZARDS

SELDOM_MOVED = "cells that seldom moved"
_SELDOM = 0.05  # accepted moves an iteration, at which successive imputations would repeat
_FIRST_STEPS = 4  # toward the outcome's mode, from slopes of zero
_OF_TERMS = ("term's mean", "term's mean square", "term's product with the outcome")


@dataclass
class AnalysisState:
    values: np.ndarray  # [input, slot]
    outcomes: list[OutcomeState]  # of those that have their own likelihoods
    acceptances: list[Acceptances]


@dataclass
class AnalysisDraw:
    values: Table  # of each variable's targets, and of a random coefficient in every row
    parameters: list[list[np.ndarray]]  # each outcome's theta and baseline
    seldom: dict[int, int]  # how many of each variable's cells have seldom moved


class CompatibleAnalysis(Stage):
    name = "analysis"
    scans = 100

    def __init__(
        self,
        model: Model,
        plan: Plan,
        fitted: Plan,
        tables: Sequence[LatentTable],
        fixed: list[list[np.ndarray]] | None,
    ) -> None:
        """Both plans are sampled ones. This settles the starting cells of the `tables`.

        It chooses any priors that the model lacks. `fixed` are the parameters of an earlier draw.
        A column of a level that has no table keeps its values.
        """
        assert model.analysis is not None
        self._plan, self._tables, self._fixed = plan, tables, fixed is not None
        self._design = design = model.analysis.design
        table, layout = tables[0], tables[0].blocks.layout
        table.codes = layout.codes.astype(np.int32)
        values = np.zeros((len(design.program.inputs), layout.codes[:, 0].size))
        for row, v in zip(values, plan.at(design.program.inputs), strict=True):
            is_constant = v.role == Role.CONSTANT
            row[layout.slots] = np.nan_to_num(v.values, nan=v.high) if is_constant else v.values
        self._random = range(len(plan.variables) - len(design.random_depths), len(plan.variables))
        drawn = (v for v in plan.at(model.analysis.incomplete_predictors) if not v.complete)
        self._cells = [
            latent_cells(tables, design, v, values)
            for v in (*drawn, *plan.at(self._random))
            if v.index in design.program.inputs and v.depth < len(tables)
        ]
        for response in (r for r in design.with_likelihoods if r.family != HAZARDS):
            blank = (v for v in plan.at(response.columns) if len(v.targets))
            self._cells += [outcome_cells(table, design, v, values) for v in blank]
        self.statistics = [(cells.variable, _OF_TERMS) for cells in self._cells]

        outputs, acceptances = self._write_terms(values)
        self._likelihoods, outcomes = list[Likelihood](), []
        for k, response in enumerate(design.with_likelihoods):
            y, risk = outputs[design.output_of(response)], risk_of(design, response, fitted, plan)
            prior = model.outcome_priors[k] if model.outcome_priors else None
            given = fixed[k] if fixed else None
            self._likelihoods.append(
                own := Likelihood(model, response, table, y, risk, prior, given)
            )
            outcomes.append(own.first_state)
        self._first = AnalysisState(values, outcomes, acceptances)

    @property
    def priors(self) -> tuple[OutcomePrior, ...]:
        return tuple(likelihood.prior for likelihood in self._likelihoods)

    def _write_terms(self, values: np.ndarray) -> tuple[np.ndarray, list[Acceptances]]:
        """Put the starting values' terms in the rows. Returns every output, and acceptances."""
        table, program = self._tables[0], self._design.program
        layout = table.blocks.layout
        outputs = np.full((len(program.outputs), values.shape[1]), np.nan)
        outputs[:, layout.slots] = program.evaluate(
            dict(zip(program.inputs, values[:, layout.slots], strict=True))
        )
        terms, acceptances = outputs[: len(self._design.kinds), layout.slots], []
        at = layout.at(np.arange(self._plan.n), 1 + np.arange(len(terms)))
        table.blocks.z[at] = np.where(np.isfinite(terms), terms, 0)
        if table.start is not None:
            table.start.gram = gram_of(table.blocks.z[: layout.fitted_blocks])
        for dependents in (cells.dependents for cells in self._cells):
            wrong = ~np.isfinite(outputs[np.ix_(dependents.columns - 1, dependents.slots)]).all(0)
            undefined = np.logical_or.reduceat(wrong, dependents.starts[:-1]).view(np.uint8)
            acceptances.append(Acceptances(np.zeros(len(undefined), np.int32), undefined))
        return outputs, acceptances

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
        for outcome in state.outcomes:
            outcome.theta += 2 * rng.standard_normal(len(outcome.root)) @ outcome.root

    def adapt(self, kernels: Sequence[Kernel], state: AnalysisState, steps: int = 0) -> None:
        for likelihood, outcome in zip(self._likelihoods, state.outcomes, strict=True):
            likelihood.adapt(kernels[0].rows, outcome, steps)

    def step(self, kernels: Sequence[Kernel], state: AnalysisState) -> Step:
        rows, design = kernels[0].rows, self._design
        pairs = zip(self._likelihoods, state.outcomes, strict=True)
        outcomes = [likelihood.compiled(rows, own) for likelihood, own in pairs]

        def compiled(cells: MissingCells, accepted: Acceptances) -> Cells:
            shared = rows, outcomes, cells.dependents, state.values, accepted
            if cells.decoding is None:
                own = [cells.variable in r.columns for r in design.with_likelihoods].index(True)
                return OutcomeCells(*shared, own, cells.levels, cells.ends)
            kernel = kernels[cells.level]
            assert kernel.codes is not None
            moving = kernel.table.knots_by_variable(kernel.knots)
            knots = moving.get(cells.variable, cells.first_knots)
            return LatentCells(*shared, kernel.rows, cells.decoding, kernel.codes, knots)

        cells = list(map(compiled, self._cells, state.acceptances))
        return Compatible(rows, outcomes, cells, len(design.kinds), self._fixed)

    def draw(self, kernels: Sequence[Kernel], state: AnalysisState) -> AnalysisDraw:
        cells, least = self._cells, _SELDOM * kernels[0].sampler.iteration
        reported = (c for c in cells if len(c.target_slots))
        values = {c.variable: state.values[c.dependents.source, c.target_slots] for c in reported}
        inputs, slots = self._design.program.inputs, self._tables[0].blocks.layout.slots
        values |= {k: state.values[inputs.index(k), slots] for k in self._random}
        pairs = zip(cells, state.acceptances, strict=True)
        seldom = {c.variable: int((accepted.moves < least).sum()) for c, accepted in pairs}
        parameters = [[own.theta.copy(), own.baseline.copy()] for own in state.outcomes]
        return AnalysisDraw(values, parameters, seldom)

    def cells(self, drawn: AnalysisDraw) -> Table:
        return drawn.values

    def decoded(
        self,
        drawn: AnalysisDraw,
        values: Table,
        parameters: ParameterDraw,
        rng: np.random.Generator,
    ) -> Table:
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
