"""One imputation's table, and the step that fills one of its columns again."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from gerbil._ext.donors import forward_selection
from gerbil._ext.stream import Stream
from gerbil._ext.submatrix import gathered, sparse_product, weighted_gram
from gerbil.compute.runner import tick
from gerbil.engines.donors import counts
from gerbil.engines.donors.balance import MissingOdds, missing_odds
from gerbil.engines.donors.heteroscedasticity import ClusterScales
from gerbil.engines.donors.matching import (
    Matching,
    beyond_donors,
    by_predictions,
    by_tree,
    cell_size,
)
from gerbil.engines.donors.nonlinearity import least_squares
from gerbil.engines.donors.pool import DonorPool, Target, donor_rows
from gerbil.engines.donors.shortlists import MOST_TERMS, ROWS_A_TERM
from gerbil.engines.donors.strata import forbidden
from gerbil.plan import EFFECTS, Plan, Role, Table, Variable
from gerbil.plan.clusters.grouping import effect_units, matches
from gerbil.plan.clusters.sharing import shared
from gerbil.plan.completion import filled_table
from gerbil.plan.skips.evidence import Evidence, choose

_F_TO_ENTER = 4.0  # about the 5% point
_WIDE_F_TO_ENTER = 2.0  # lower where linear terms are selected too, to keep weak effects
_START_LEFT = 0.003  # the share of the starting values' effect that may remain after the burn-in
_GATE_DONORS, _GATE_CANDIDATES = 30, 12  # many, so that some agree with a gate's children
_LAST_RESORT = 1e-9  # the weight of a donor that grew the tree, which counts if a leaf has no other
_CHUNK = 4096  # rows weighted at once, to bound memory


@dataclass
class TargetFit:
    coefficients: np.ndarray  # a column for each outcome
    rsquared: float


class FilledRows:
    """Rows with a value in every target cell, and their terms.

    `table` is kept up to date only for the columns that skip logic reads.
    """

    def __init__(self, pool: DonorPool, plan: Plan, draws: Table) -> None:
        self.pool, self.plan = pool, plan
        self.draws: Table = {}
        self.table = {v.index: v.observed for v in plan.variables}
        self.terms = pool.reused_matrix(self) if plan is pool.plan else pool.matrix(self.table)
        self.terms[:, pool.effects] = 0
        if EFFECTS in draws:
            self.draws[EFFECTS] = draws[EFFECTS]
            self.terms[:, pool.effects] = draws[EFFECTS][effect_units(plan)]
        self._gates = {gate.index for gate in plan.gates(formulas=True)}
        for variable in plan.variables:
            if variable.index in draws:
                if variable.index in self._gates:
                    self.table[variable.index] = variable.observed.copy()
                self.put(variable.index, draws[variable.index])
            elif variable.role == Role.CONSTANT:
                self.table[variable.index] = np.full(plan.n, variable.high)
        if pool.program is not None:
            self.terms[:, pool.analysed] = pool.analysed_terms(filled_table(plan, draws))

    def put(self, index: int, values: np.ndarray) -> None:
        rows, terms = self.plan.variables[index].targets, self.pool.terms[index]
        self.draws[index] = values
        if index in self.pool.read:
            self.terms[rows, terms.columns] = terms.of(values)
        if index in self._gates:
            self.table[index][rows] = values


class Sweeper:
    """Models and donors come from `training`. The `recipients` are the same rows, or new ones."""

    def __init__(
        self,
        training: FilledRows,
        recipients: FilledRows,
        evidence: Evidence,
        rng: np.random.Generator,
        groups: int | None = None,
        bootstrap: bool = True,
    ) -> None:
        self.training, self.recipients, self.evidence = training, recipients, evidence
        self.rng, self.groups, self.bootstrap = rng, groups, bootstrap
        self.stream = Stream(np.random.SeedSequence(rng.integers(2**63)))
        self.most_used: dict[int, int] = {}
        self.rates = np.zeros(0)
        self._odds: dict[int, MissingOdds | None] = {}
        self.model_draws: Table = {}  # of the recipients, if a model has imputed them first

    def respect_children(self) -> None:
        """Make first guesses at gates agree with the children that were answered."""
        if self.evidence.gates:
            table = self.evidence.select(self.recipients.table)
            self.evidence.repair(table, self.rng)
            for gate in self.evidence.gates:
                column = self.recipients.table[gate.index].copy()
                column[self.evidence.rows] = table[gate.index]
                self.recipients.put(gate.index, column[gate.targets])

    def sweep(self, targets: list[Target], in_order: bool = False) -> list[float]:
        """Fill each target again, and return their R-squared.

        `in_order` keeps later targets out of each model, for when they hold only first guesses.
        """
        n, dtype = len(self.training.terms), self.training.terms.dtype
        weights = self.rng.standard_exponential(n) if self.bootstrap else np.ones(n)
        self.roots = np.sqrt(weights).astype(dtype)[:, None]  # of the Bayesian bootstrap's weights
        self._begin_sweep()
        if self.evidence.gates:
            table = self.evidence.select(self.recipients.table)
            self.rates = self.evidence.blank_rates(table, self.rng, weighted=True)
        hidden, rsquared = np.zeros(self.training.pool.d, bool), []
        for target in targets if in_order else ():
            hidden[target.terms.columns] = True
        for target in targets:
            rsquared.append(self._step(target, hidden))
            hidden[target.terms.columns] = False
            tick()
        return rsquared

    def _begin_sweep(self) -> None:
        self.gram = self._gram(np.arange(len(self.training.terms)))

    def _predict(self, filled: FilledRows, fit: TargetFit) -> np.ndarray:
        return (filled.terms @ fit.coefficients).astype(float)

    def _gram(
        self, rows: np.ndarray, columns: slice | None = None, odds: np.ndarray | None = None
    ) -> np.ndarray:
        gram: np.ndarray = np.zeros(1)
        for first in range(0, max(len(rows), 1), _CHUNK):
            part = rows[first : first + _CHUNK]
            weighted = self.training.terms.take(part, axis=0)
            weighted *= self.roots[part]
            if odds is not None:
                weighted *= np.sqrt(odds[part, None])
            gram = gram + (weighted if columns is None else weighted[:, columns]).T @ weighted
        return gram

    def _step(self, target: Target, hidden: np.ndarray) -> float:
        variable, outcome = target.terms.variable, target.terms.columns
        usable = ~hidden[target.predictors]
        inputs = target.predictors[usable]
        if len(target.unseen) > len(target.seen):
            seen = self._gram(target.seen)
        else:
            seen = self.gram - self._gram(target.unseen)

        def grams() -> tuple[np.ndarray, np.ndarray]:
            skipped = len(variable.targets) < len(target.unseen)
            missed = self._gram(variable.targets) if skipped else self.gram - seen
            return seen[np.ix_(inputs, inputs)], missed[np.ix_(inputs, inputs)]

        odds = self._balance(target, inputs, grams)
        gram = seen if odds is None else self._gram(target.seen, odds=odds)
        columns = np.append(inputs, target.terms.places)
        fit = fit_target(self.training.pool, target, gram.take(columns, 0).take(columns, 1), usable)
        self.recipients.put(variable.index, self._donate(target, fit, odds))
        if self.recipients is self.training:
            self.gram[outcome] = seen[outcome] + self._gram(target.unseen, outcome)
            self.gram[:, outcome] = self.gram[outcome].T
        return fit.rsquared

    def _balance(
        self, target: Target, inputs: np.ndarray, grams: Callable[[], tuple[np.ndarray, np.ndarray]]
    ) -> np.ndarray | None:
        """The rows' odds. `grams` gives those of the inputs in the observed and the missing rows.

        Any function of the inputs is a valid weight, so later sweeps keep the first one's.
        """
        if not target.balanced:
            return None
        index, terms = target.terms.variable.index, self.training.terms
        if index in self._odds:
            odds = self._odds[index]
        else:
            seen, missed = grams()
            odds = missing_odds(terms, seen + missed, missed[0], inputs, target.seen)
            if len(inputs) == len(target.predictors):
                self._odds[index] = odds
        return None if odds is None else odds.of(terms, target.seen)

    def _donate(self, target: Target, fit: TargetFit, odds: np.ndarray | None) -> np.ndarray:
        source = target.terms.variable
        variable = self.recipients.plan.variables[source.index]
        # The odds would rest a rescaled count's long tail on fewer donors still.
        balance = 1.0 if odds is None or target.ceiling is not None else odds[target.donors]
        # Donors carry their model's weights, or its noise would flatten every slope.
        weights = balance * self.roots[target.donors, 0].astype(float) ** 2
        yhat_obs, yhat_mis = self._predictions(target, fit, weights)
        gate = variable in self.evidence.gates
        least = max(cell_size(len(yhat_obs)), _GATE_DONORS * gate)
        if target.ceiling is not None:
            least = max(least, round(len(yhat_obs) ** counts.CELL_POWER))
        growing, chances = np.ones(len(weights), bool), weights
        if target.nonlinearity and self.bootstrap:
            # Donors that shaped a leaf are too alike. So half grow the tree, and the rest give.
            growing = self.rng.permutation(len(weights)) % 2 == 0
            chances = np.where(growing, _LAST_RESORT, balance)
        matching = self._match(
            target, *self._stratified(target, yhat_obs, yhat_mis), least, growing
        )
        repeats = _GATE_CANDIDATES if gate else 1
        places = matching.draw(chances, self.bootstrap, self.stream, repeats)
        self.most_used[source.index] = int(np.bincount(places[0]).max())
        values = source.observed[target.donors[places]]
        if target.residuals:
            shift = yhat_mis[:, 0] - yhat_obs[places, 0]
            if EFFECTS in self.training.draws and not variable.depth:
                shift += self._rescaling(target, variable, yhat_obs[:, 0], places)
            values = target.terms.shifted(values, shift)
        if target.ceiling is not None:
            lowest = source.support[0]
            above = source.observed[target.donors] - lowest
            obs, mis = yhat_obs[:, 0], yhat_mis[:, 0]
            moved = counts.rescaled(above, obs, weights, mis, places, self.rng)
            moved = np.minimum(lowest + moved, target.ceiling)
            values = np.where((moved >= source.low) & (moved <= source.high), moved, values)
        if not (gate or target.moves or self.training.pool.as_printed):
            values[0] = self._extrapolated(target, values[0], yhat_obs, yhat_mis, places[0])
        drawn = self._choose_gate(variable.index, values) if gate else values[0]
        return shared(self.recipients.plan, variable, drawn)

    def _extrapolated(
        self,
        target: Target,
        values: np.ndarray,
        yhat_obs: np.ndarray,
        yhat_mis: np.ndarray,
        places: np.ndarray,
    ) -> np.ndarray:
        """Recipients beyond the donors keep the model's draws, or else their values are moved."""
        index = target.terms.variable.index
        if index in self.training.pool.stratified:
            return values
        far = np.flatnonzero(beyond_donors(yhat_obs, yhat_mis, places, self._outcomes(target)))
        if index in self.model_draws:
            values[far] = self.model_draws[index][far]
        elif target.terms.power is not None:
            shift = yhat_mis[far, 0] - yhat_obs[places[far], 0]
            values[far] = target.terms.shifted_to_observed(
                values[far], shift, self.rng.random(len(far))
            )
        return values

    def _recipient_rows(self, target: Target) -> np.ndarray:
        return self.recipients.plan.variables[target.terms.variable.index].targets

    def _terms(self, target: Target, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the donors, and of the recipients."""
        donors = gathered(self.training.terms, target.donors, columns)
        return donors, gathered(self.recipients.terms, self._recipient_rows(target), columns)

    def _predictions(
        self, target: Target, fit: TargetFit, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The predictive means of the donors, and of the recipients."""
        predicted = self._predict(self.training, fit)
        yhat_obs = predicted.take(target.donors, axis=0)
        if self.recipients is not self.training:
            predicted = self._predict(self.recipients, fit)
        yhat_mis = predicted.take(self._recipient_rows(target), axis=0)
        if not len(products := target.nonlinearity.products):
            return yhat_obs, yhat_mis
        first, second = (self._terms(target, factor) for factor in products.T.copy())
        x_obs, x_mis = (
            np.c_[np.ones(len(a)), a, b, a * b, yhat]
            for a, b, yhat in zip(first, second, (yhat_obs, yhat_mis), strict=True)
        )
        slopes = least_squares(x_obs, self._outcomes(target), weights)
        return x_obs @ slopes, x_mis @ slopes

    def _outcomes(self, target: Target) -> np.ndarray:
        own = gathered(self.training.terms, target.donors, target.terms.places)
        return np.dot(own, target.contrasts)

    def _match(
        self, target: Target, obs: np.ndarray, mis: np.ndarray, least: int, growing: np.ndarray
    ) -> Matching:
        """From the predictions of the donors and the recipients."""
        if not target.nonlinearity:
            return by_predictions(obs, mis, self.groups, least)
        least = max(len(obs) // self.groups, 1) if self.groups else least
        features = np.vstack(self._terms(target, target.nonlinearity.features))
        return by_tree(np.vstack([obs, mis]), features, self._outcomes(target), least, growing)

    def _stratified(
        self, target: Target, yhat_obs: np.ndarray, yhat_mis: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """With the predictions of different strata set far apart."""
        source = target.terms.variable
        if source.index not in self.training.pool.stratified:
            return yhat_obs, yhat_mis
        old, new = (forbidden(s.plan, s.draws, source) for s in (self.training, self.recipients))
        if old is None or new is None:
            return yhat_obs, yhat_mis
        bits = np.r_[old[target.donors], new[self._recipient_rows(target)]]
        both = np.vstack([yhat_obs, yhat_mis])
        both[:, 0] += 3 * (np.ptp(both) + 1) * np.unique(bits, return_inverse=True)[1]
        return both[: len(yhat_obs)], both[len(yhat_obs) :]

    def _rescaling(
        self, target: Target, variable: Variable, yhat_obs: np.ndarray, places: np.ndarray
    ) -> np.ndarray:
        """(recipient's scale / donor's scale - 1) residual, for the scales of their clusters."""
        old, new = self.training.plan.clusters[0], self.recipients.plan.clusters[0]
        residuals = self.training.terms[target.donors, target.terms.start] - yhat_obs
        model = ClusterScales(residuals, old.codes[target.donors], len(old))
        new_scales = scales = model.draw(np.arange(len(old)), self.rng)
        if self.recipients is not self.training:
            new_scales = model.draw(matches(old, new), self.rng)
        ratios = new_scales[new.codes[variable.targets]] / scales[old.codes[target.donors[places]]]
        return (ratios - 1) * residuals[places]

    def _choose_gate(self, index: int, candidates: np.ndarray) -> np.ndarray:
        """Choose a gate's values by their children's evidence.

        The current value is among the candidates, which makes this an exact Gibbs step.
        """
        table, targets = self.recipients.table, self.recipients.plan.variables[index].targets
        places = np.flatnonzero(np.isin(targets, self.evidence.rows))
        options = np.vstack([table[index][targets[places]], candidates[:, places]])
        rows = np.tile(targets[places], len(options))
        trial = {v.index: table[v.index][rows] for v in self.evidence.inputs}
        weights = self.evidence.log_weight(trial | {index: options.ravel()}, rows, self.rates)
        chosen = choose(weights.reshape(options.shape), self.rng)
        candidates[0, places] = options[chosen, np.arange(len(places))]
        return candidates[0]


class ShortlistSweeper(Sweeper):
    """Forms each target's small Gram matrix afresh, in place of one for the whole table."""

    def _begin_sweep(self) -> None:
        pass

    def _predict(self, filled: FilledRows, fit: TargetFit) -> np.ndarray:
        return sparse_product(filled.terms, fit.coefficients).astype(float, order="C")

    def _step(self, target: Target, hidden: np.ndarray) -> float:
        variable, usable = target.terms.variable, ~hidden[target.predictors]
        inputs, terms, roots = target.predictors[usable], self.training.terms, self.roots[:, 0]

        def grams() -> tuple[np.ndarray, np.ndarray]:
            seen, missed = target.seen, variable.targets
            first = weighted_gram(terms, seen, inputs, roots[seen])
            return first, weighted_gram(terms, missed, inputs, roots[missed])

        odds, weights = self._balance(target, inputs, grams), roots[target.seen]
        if odds is not None:
            weights *= np.sqrt(odds[target.seen])
        gram = weighted_gram(terms, target.seen, np.append(inputs, target.terms.places), weights)
        fit = fit_target(self.training.pool, target, gram, usable)
        self.recipients.put(variable.index, self._donate(target, fit, odds))
        return fit.rsquared


def fit_target(
    pool: DonorPool, target: Target, gram: np.ndarray, usable: np.ndarray | slice = slice(None)
) -> TargetFit:
    """From the Gram matrix of the usable predictors and then the target's terms."""
    n = len(target.seen)
    columns, forced = target.predictors[usable], target.forced[usable]
    most = min(MOST_TERMS, max(n // ROWS_A_TERM, 2))
    if (straight := ~pool.curves[columns]).sum() <= most and not pool.as_printed:
        # Selection shrinks weak effects to zero, so it is kept for curves and for wide tables.
        forced, most = straight, min(2 * MOST_TERMS, max(n // ROWS_A_TERM, 2))
    enter = _F_TO_ENTER if forced is straight or pool.as_printed else _WIDE_F_TO_ENTER
    tolerance = 1e-5 if pool.dtype == np.float32 else 1e-9
    p = len(columns)
    cross = gram[:p, p:] @ target.contrasts
    squares = np.einsum("ij,ik,kj->j", target.contrasts, gram[p:, p:], target.contrasts)
    square = np.zeros((p + 1, p + 1))
    square[:p, :p] = gram[:p, :p]
    coefficients, unexplained = np.zeros((pool.d, len(squares))), 0.0
    for k in range(len(squares)):
        square[-1, :-1], square[-1, -1] = cross[:, k], squares[k]
        coefficients[columns, k], rest = forward_selection(
            square.copy(), forced.view(np.uint8), n, enter, most, tolerance
        )
        unexplained += rest
    total = (squares - cross[0] ** 2 / gram[0, 0]).sum()
    return TargetFit(coefficients.astype(pool.dtype), 1 - unexplained / max(total, 1e-300))


def make_sweeper(training: FilledRows, *arguments: Any) -> Sweeper:
    return (ShortlistSweeper if training.pool.shortlisted else Sweeper)(training, *arguments)


def burn_in_sweeps(rate: float) -> int:
    """The least k with rate^k <= _START_LEFT, for a rate of convergence."""
    return math.ceil(math.log(_START_LEFT) / math.log(rate)) if rate else 1


def simple_draws(
    source: Plan, plan: Plan, rng: np.random.Generator, only: Collection[int] | None = None
) -> Table:
    """A simple hot deck: any of the `source` rows' donors for each target cell of `plan`."""
    draws = {}
    for variable in plan.sequence:
        if variable.role == Role.IMPUTED and (only is None or variable.index in only):
            old = source.variables[variable.index]
            draws[variable.index] = rng.choice(old.observed[donor_rows(old)], len(variable.targets))
    return draws
