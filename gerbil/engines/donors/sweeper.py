"""One imputation's table, and the step that fills one of its columns again."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from gerbil._ext.donors import forward_selection
from gerbil._ext.stream import Stream
from gerbil.compute.runner import tick
from gerbil.engines.donors import counts
from gerbil.engines.donors.balance import missing_odds
from gerbil.engines.donors.local import least_squares
from gerbil.engines.donors.matching import Matching, by_predictions, by_tree, cell_size
from gerbil.engines.donors.pool import DonorPool, Target
from gerbil.engines.donors.shortlists import MOST_TERMS, ROWS_A_TERM
from gerbil.engines.donors.spreads import Spreads
from gerbil.engines.donors.strata import forbidden
from gerbil.plan import EFFECTS, Plan, Role, Table, Variable
from gerbil.plan.clusters.grouping import matches
from gerbil.plan.clusters.sharing import shared
from gerbil.plan.completion import filled_table
from gerbil.plan.skips.evidence import Evidence, choose

_F_TO_ENTER, _WIDE_F_TO_ENTER = 4.0, 2.0
_FORGOTTEN = 0.003
_GATE_DONORS, _GATE_CANDIDATES = 30, 12
_CHUNK = 4096  # rows weighted at once, to bound memory


@dataclass
class Fit:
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
        self.terms = pool.lend(self) if plan is pool.plan else pool.matrix(self.table)
        self.terms[:, pool.effects] = 0
        if EFFECTS in draws:
            self.draws[EFFECTS] = draws[EFFECTS]
            self.terms[:, pool.effects] = draws[EFFECTS][plan.clusters[0].codes]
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
    """Fits models to `filled`, and fills `recipients`: the same filled, or one of new rows."""

    def __init__(
        self,
        filled: FilledRows,
        recipients: FilledRows,
        evidence: Evidence,
        rng: np.random.Generator,
        groups: int | None = None,
        bootstrap: bool = True,
    ) -> None:
        self.filled, self.recipients, self.evidence = filled, recipients, evidence
        self.rng, self.groups, self.bootstrap = rng, groups, bootstrap
        self.stream = Stream(np.random.SeedSequence(rng.integers(2**63)))
        self.most_used: dict[int, int] = {}
        self.rates = np.zeros(0)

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
        self._reweigh()
        self._begin_sweep()
        if self.evidence.gates:
            table = self.evidence.select(self.recipients.table)
            self.rates = self.evidence.blank_rates(table, self.rng, weighted=True)
        hidden, rsquared = np.zeros(self.filled.pool.d, bool), []
        for target in targets if in_order else ():
            hidden[target.terms.columns] = True
        for target in targets:
            rsquared.append(self._step(target, hidden))
            hidden[target.terms.columns] = False
            tick()
        return rsquared

    def _reweigh(self) -> None:
        """The Bayesian bootstrap of the models' rows."""
        n, dtype = len(self.filled.terms), self.filled.terms.dtype
        weights = self.rng.standard_exponential(n) if self.bootstrap else np.ones(n)
        self.roots = np.sqrt(weights).astype(dtype)[:, None]

    def _begin_sweep(self) -> None:
        self.gram = self._gram(np.arange(len(self.filled.terms)))

    def _predict(self, filled: FilledRows, fit: Fit) -> np.ndarray:
        return (filled.terms @ fit.coefficients).astype(float)

    def _gram(
        self, rows: np.ndarray, columns: slice | None = None, odds: np.ndarray | None = None
    ) -> np.ndarray:
        gram: np.ndarray = np.zeros(1)
        for first in range(0, max(len(rows), 1), _CHUNK):
            part = rows[first : first + _CHUNK]
            weighted = self.filled.terms.take(part, axis=0)
            weighted *= self.roots[part]
            if odds is not None:
                weighted *= np.sqrt(odds[part, None])
            gram = gram + (weighted if columns is None else weighted[:, columns]).T @ weighted
        return gram

    def _step(self, target: Target, hidden: np.ndarray) -> float:
        variable, own = target.terms.variable, target.terms.columns
        usable = ~hidden[target.predictors]
        if len(target.unseen) > len(target.seen):
            seen = self._gram(target.seen)
        else:
            seen = self.gram - self._gram(target.unseen)
        odds = None
        if target.balanced:
            skipped = len(variable.targets) < len(target.unseen)
            missed = self._gram(variable.targets) if skipped else self.gram - seen
            odds = missing_odds(
                self.filled.terms, seen + missed, missed[0], target.predictors[usable], target.seen
            )
        gram = seen if odds is None else self._gram(target.seen, odds=odds)
        fit = fit_target(self.filled.pool, target, gram, usable, target.predictors[usable], own)
        self.recipients.put(variable.index, self._donate(target, fit, odds))
        if self.recipients is self.filled:
            self.gram[own] = seen[own] + self._gram(target.unseen, own)
            self.gram[:, own] = self.gram[own].T
        return fit.rsquared

    def _donate(self, target: Target, fit: Fit, odds: np.ndarray | None) -> np.ndarray:
        source = target.terms.variable
        variable = self.recipients.plan.variables[source.index]
        # Donors carry their model's weights, or its noise would flatten every slope.
        weights = self.roots[target.donors, 0].astype(float) ** 2
        # Balance would rest a rescaled count's long tail on fewer donors still.
        weights *= 1 if odds is None or target.ceiling is not None else odds[target.donors]
        given, wanted = self._predictions(target, fit, weights)
        gate = variable in self.evidence.gates
        least = max(cell_size(len(given)), _GATE_DONORS * gate)
        if target.ceiling is not None:
            least = max(least, round(len(given) ** counts.CELL_POWER))
        matching = self._match(target, *self._stratified(target, given, wanted), least)
        places = matching.draw(
            weights, self.bootstrap, self.stream, _GATE_CANDIDATES if gate else 1
        )
        self.most_used[source.index] = int(np.bincount(places[0]).max())
        values = source.observed[target.donors[places]]
        if target.residuals:
            shift = wanted[:, 0] - given[places, 0]
            if EFFECTS in self.filled.draws and not variable.depth:
                shift += self._stretch(target, variable, given[:, 0], places)
            values = target.terms.shifted(values, shift)
        if target.ceiling is not None:
            lowest = source.support[0]
            excess = source.observed[target.donors] - lowest
            moved = counts.rescaled(excess, given[:, 0], weights, wanted[:, 0], places, self.rng)
            moved = np.minimum(lowest + moved, target.ceiling)
            values = np.where((moved >= source.low) & (moved <= source.high), moved, values)
        drawn = self._weigh(variable.index, values) if gate else values[0]
        return shared(self.recipients.plan, variable, drawn)

    def _rows(self, target: Target, columns: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Some terms of the donors, and of the recipients."""
        recipients = self.recipients.plan.variables[target.terms.variable.index].targets
        return self.filled.terms[:, columns][target.donors], self.recipients.terms[:, columns][
            recipients
        ]

    def _predictions(
        self, target: Target, fit: Fit, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the donors, and of the recipients."""
        predicted = self._predict(self.filled, fit)
        given = predicted[target.donors]
        if self.recipients is not self.filled:
            predicted = self._predict(self.recipients, fit)
        wanted = predicted[self.recipients.plan.variables[target.terms.variable.index].targets]
        if not len(products := target.local.products):
            return given, wanted
        sides = (
            self._rows(target, products[:, 0]),
            self._rows(target, products[:, 1]),
            (given, wanted),
        )
        theirs, own = (
            np.c_[np.ones(len(a)), a, b, a * b, own] for a, b, own in zip(*sides, strict=True)
        )
        slopes = least_squares(theirs, self._outcomes(target), weights)
        return theirs @ slopes, own @ slopes

    def _outcomes(self, target: Target) -> np.ndarray:
        return self.filled.terms[target.donors, target.terms.columns] @ target.contrasts

    def _match(self, target: Target, given: np.ndarray, wanted: np.ndarray, least: int) -> Matching:
        if not target.local:
            return by_predictions(given, wanted, self.groups, least)
        least = max(len(given) // self.groups, 1) if self.groups else least
        features = np.vstack(self._rows(target, target.local.features))
        return by_tree(np.vstack([given, wanted]), features, self._outcomes(target), least)

    def _stratified(
        self, target: Target, given: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """With the predictions of rows that have different choices set far apart."""
        source = target.terms.variable
        theirs, own = (forbidden(s.plan, s.draws, source) for s in (self.filled, self.recipients))
        if theirs is None or own is None:
            return given, wanted
        bits = np.r_[
            theirs[target.donors], own[self.recipients.plan.variables[source.index].targets]
        ]
        both = np.vstack([given, wanted])
        both[:, 0] += 3 * (np.ptp(both) + 1) * np.unique(bits, return_inverse=True)[1]
        return both[: len(given)], both[len(given) :]

    def _stretch(
        self, target: Target, variable: Variable, given: np.ndarray, places: np.ndarray
    ) -> np.ndarray:
        """What turns each donor's residual into one of the size that its recipient's cluster has."""
        old, new = self.filled.plan.clusters[0], self.recipients.plan.clusters[0]
        residuals = self.filled.terms[target.donors, target.terms.start] - given
        spreads = Spreads(residuals, old.codes[target.donors], len(old))
        own = theirs = spreads.draw(np.arange(len(old)), self.rng)
        if self.recipients is not self.filled:
            own = spreads.draw(matches(old, new), self.rng)
        ratios = own[new.codes[variable.targets]] / theirs[old.codes[target.donors[places]]]
        return (ratios - 1) * residuals[places]

    def _weigh(self, index: int, candidates: np.ndarray) -> np.ndarray:
        """Choose a gate's values by their children's evidence.

        The current value stands among the candidates, which makes this an exact Gibbs step.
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

    def _predict(self, filled: FilledRows, fit: Fit) -> np.ndarray:
        used = np.flatnonzero(fit.coefficients.any(axis=1))
        return (filled.terms.T[used].T @ fit.coefficients[used]).astype(float)

    def _step(self, target: Target, hidden: np.ndarray) -> float:
        variable, usable = target.terms.variable, ~hidden[target.predictors]
        inputs = np.arange(usable.sum())
        columns = np.r_[target.predictors[usable], target.terms.columns]
        terms, roots = self.filled.terms.T[columns], self.roots[:, 0]
        seen, odds = terms.take(target.seen, axis=1) * roots[target.seen], None
        gram = seen @ seen.T
        if target.balanced:
            missed = terms.take(variable.targets, axis=1) * roots[variable.targets]
            missed = missed @ missed.T
            odds = missing_odds(
                terms.T, (gram + missed).astype(float), missed[0], inputs, target.seen
            )
        if odds is not None:
            seen *= np.sqrt(odds[target.seen]).astype(seen.dtype)
            gram = seen @ seen.T
        fit = fit_target(
            self.filled.pool, target, gram.astype(float), usable, inputs, slice(len(inputs), None)
        )
        self.recipients.put(variable.index, self._donate(target, fit, odds))
        return fit.rsquared


def fit_target(
    pool: DonorPool,
    target: Target,
    gram: np.ndarray,
    usable: np.ndarray,
    inputs: np.ndarray,
    own: slice,
) -> Fit:
    """`inputs` and `own` are the places in `gram` of the usable predictors and the target."""
    n = len(target.seen)
    columns, forced = target.predictors[usable], target.forced[usable]
    most = min(MOST_TERMS, max(n // ROWS_A_TERM, 2))
    if (straight := ~pool.curves[columns]).sum() <= most and not pool.as_printed:
        # Selection pulls weak effects to zero, so it is kept for curves and for wide tables.
        forced, most = straight, min(2 * MOST_TERMS, max(n // ROWS_A_TERM, 2))
    enter = _F_TO_ENTER if forced is straight or pool.as_printed else _WIDE_F_TO_ENTER
    tolerance = 1e-5 if pool.dtype == np.float32 else 1e-9
    cross = gram[inputs, own] @ target.contrasts
    squares = np.einsum("ij,ik,kj->j", target.contrasts, gram[own, own], target.contrasts)
    padded = np.append(inputs, 0)
    square = gram.take(padded, axis=0).take(padded, axis=1)
    coefficients, unexplained = np.zeros((pool.d, len(squares))), 0.0
    for k in range(len(squares)):
        square[-1, :-1], square[-1, -1] = cross[:, k], squares[k]
        coefficients[columns, k], rest = forward_selection(
            square.copy(), forced.view(np.uint8), n, enter, most, tolerance
        )
        unexplained += rest
    total = (squares - cross[0] ** 2 / gram[0, 0]).sum()
    return Fit(coefficients.astype(pool.dtype), 1 - unexplained / max(total, 1e-300))


def make_sweeper(filled: FilledRows, *arguments: Any) -> Sweeper:
    return (ShortlistSweeper if filled.pool.shortlisted else Sweeper)(filled, *arguments)


def forgetting_sweeps(rate: float) -> int:
    """After which little of the start remains, if each sweep keeps this share of it."""
    return math.ceil(math.log(_FORGOTTEN) / math.log(rate)) if rate else 1


def simple_draws(
    source: Plan, plan: Plan, rng: np.random.Generator, only: Collection[int] | None = None
) -> Table:
    """A simple hot deck: any of the `source` rows' donors for each target cell of `plan`."""
    draws = {}
    for variable in plan.sequence:
        if variable.role == Role.IMPUTED and (only is None or variable.index in only):
            own = source.variables[variable.index]
            donors = own.observed[(own.observed >= own.low) & (own.observed <= own.high)]
            draws[variable.index] = rng.choice(donors, len(variable.targets))
    return draws
