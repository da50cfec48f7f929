"""What the hot deck's imputations share: each variable's terms, predictors and donors."""

import copy
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gerbil.compute.machine import release_memory
from gerbil.compute.memo import Memo
from gerbil.compute.runner import by_column, tick
from gerbil.engines.donors.counts import ceiling, is_smooth_count
from gerbil.engines.donors.nonlinearity import LINEAR, Nonlinearity, NonlinearityFinder, pilot_step
from gerbil.engines.donors.shortlists import shortlist
from gerbil.engines.donors.strata import stratified
from gerbil.engines.donors.terms import Terms, make_terms
from gerbil.errors import listed
from gerbil.plan import EFFECTS, Plan, Role, Table, Variable
from gerbil.plan.analysis.design import NONLINEAR, Design
from gerbil.plan.clusters.grouping import effect_owners
from gerbil.plan.scales import heaps, raised
from gerbil.plan.screening import Screen
from gerbil.plan.size import is_wide
from gerbil.plan.thresholds import SHARE_FOR_BALANCE, SPLINE_ROWS, TAIL_ROWS, thinned

_SINGLE_FROM = 2_000_000  # cells, from which single precision halves the matrix
_SHORTLISTED = 120  # terms, past which shortlists keep a step's cost from growing with the width
_SHORTEST_TAIL = 0.25  # a shorter tail, against the distance on to the median, is a bound


@dataclass
class Target:
    """A variable that is filled from donors."""

    terms: Terms
    predictors: np.ndarray  # columns, from the intercept on
    forced: np.ndarray  # which of them always enter
    contrasts: np.ndarray  # its outcomes, as combinations of its own columns
    residuals: bool  # whether a donor gives its residual, in place of its value
    balanced: bool  # see balance.py
    ceiling: float | None  # of a count whose donors are rescaled: see counts.py
    nonlinearity: Nonlinearity

    @cached_property
    def donors(self) -> np.ndarray:
        return donor_rows(self.terms.variable)

    @cached_property
    def seen(self) -> np.ndarray:
        """The rows that its model is fitted to."""
        return np.flatnonzero(~np.isnan(self.terms.variable.observed))

    @cached_property
    def unseen(self) -> np.ndarray:
        return np.flatnonzero(np.isnan(self.terms.variable.observed))

    @property
    def moves(self) -> bool:
        """Whether a donor's value is moved to its recipient's prediction."""
        return self.residuals or self.ceiling is not None

    def describe(self) -> str:
        if self.ceiling is not None:
            limit = f", up to {self.ceiling:g}" if np.isfinite(self.ceiling) else ""
            return f"donors' counts, rescaled to each row's mean{limit}"
        scale = {0.0: " of its log", 0.5: " of its root"}.get(self.terms.power, "")  # type: ignore[arg-type]
        if self.terms.power is None and self.terms.width > 1:
            return "donors from clusters of the predictions for each level"
        donated = "residuals" if self.residuals else "values"
        return f"donors' {donated}, matched on predictions{scale}"


class DonorPool:
    def __init__(self, plan: Plan, as_printed: bool = False, design: Design | None = None) -> None:
        """A `design`'s products and curves predict too. Their inputs must stay as they are."""
        self.plan, self.as_printed = plan, as_printed
        variables = plan.covariates + plan.sequence
        made = by_column(lambda v: make_terms(v, as_printed), variables, plan.n)
        self.terms = {terms.variable.index: terms for terms in made}
        wide = is_wide(plan)
        self.d = 1
        for terms in self.terms.values():
            if terms.power is not None and (
                as_printed or plan.n < SPLINE_ROWS or (wide and terms.variable.discrete)
            ):
                terms.basis = terms.basis.without_curves()
            terms.start = self.d
            self.d += terms.width
        self.owners = np.repeat([-1, *self.terms], [1, *(t.width for t in self.terms.values())])
        self.curves = np.concatenate([[False], *(t.curves() for t in self.terms.values())])
        self.effect_owners = effect_owners(plan)
        self.effects = slice(self.d, self.d + len(self.effect_owners))
        self.program = design.program.only(design.places(NONLINEAR)) if design else None
        self._declared = {*design.outcome_columns, *design.predictors} if design else set()
        self._outcome_columns = design.outcome_columns if design else []
        self.d = self.effects.stop + (len(self.program.outputs) if self.program else 0)
        self.analysed = slice(self.effects.stop, self.d)
        self.owners = np.r_[self.owners, np.full(self.d - self.effects.start, -1)]
        self.curves = np.r_[self.curves, np.zeros(self.d - self.effects.start, bool)]
        self.dtype = np.float32 if plan.n * self.d >= _SINGLE_FROM else np.float64
        self.shortlisted = self.d > _SHORTLISTED and not as_printed
        self.stratified = stratified(plan)
        self._targets: dict[tuple[int, bool], Target] = {}
        self._spare: list[np.ndarray] = []
        self.read = set(self.terms)  # the variables whose terms a matrix holds
        self._children: dict[int, list[int]] = {}
        for child in plan.rules:
            for parent in plan.ancestors(child):
                self._children.setdefault(parent.index, []).append(child.index)

    def for_rows(self, plan: Plan) -> "DonorPool":
        """With the same terms and the targets that are prepared, for other rows and donors."""
        other = copy.copy(self)
        other.plan, other._spare = plan, []
        other.terms = {k: terms.for_rows(plan.variables[k]) for k, terms in self.terms.items()}
        other._targets = {
            key: replace(target, terms=other.terms[key[0]]) for key, target in self._targets.items()
        }
        return other

    def narrow_to(self, targets: Sequence[Target]) -> None:
        """From now on it serves these alone, and so needs only the terms on their shortlists."""
        if self.shortlisted:
            used = [part for t in targets for part in (t.predictors, t.nonlinearity.features)]
            used += [t.nonlinearity.products.ravel() for t in targets]
            self.read = {*self.owners[np.concatenate(used)].tolist()} - {-1}
            self.read |= {t.terms.variable.index for t in targets}

    def rest(self) -> None:
        """Free what only the preparing of targets needs. It is made again on demand."""
        vars(self).pop("_screen", None)
        vars(self).pop("_finder", None)
        release_memory(self.plan.n * self.d)

    @property
    def imputed(self) -> list[Variable]:
        return [v for v in self.plan.sequence if v.role == Role.IMPUTED]

    def curved(self) -> set[int]:
        return {index for index, t in self.terms.items() if t.basis.width > t.basis.straight}

    def matrix(self, table: Table) -> np.ndarray:
        """The terms of each row. A blank cell's are zero, which is their mean.

        The last columns are the effects of the row's cluster, which `table` may hold by row.
        """
        shape = len(table[next(iter(self.terms))]), self.d
        matrix = np.zeros(shape, self.dtype, "F" if self.shortlisted else "C")
        matrix[:, 0] = 1
        for index in self.read:
            matrix[:, self.terms[index].columns] = self.terms[index].of(table[index])
        matrix[:, self.effects] = table.get(EFFECTS, 0)
        matrix[:, self.analysed] = self.analysed_terms(table)
        return matrix

    def analysed_terms(self, table: Table) -> np.ndarray | float:
        if self.program is None:
            return 0.0
        return np.nan_to_num(self.program.evaluate(table).T, posinf=0, neginf=0)

    def reused_matrix(self, user: object) -> np.ndarray:
        """The terms of its own rows, with stale values in the target cells.

        They are reused once `user` is collected, so each thread needs only one copy.
        """
        try:
            terms = self._spare.pop()
        except IndexError:
            terms = self.matrix({v.index: v.observed for v in self.plan.variables})
        weakref.finalize(user, self._spare.append, terms)
        return terms

    def predictors(self, variable: Variable) -> np.ndarray:
        """The columns that a variable's model may use."""
        # A child's terms would reveal its gate in the observed rows alone.
        banned = [variable.index, *variable.unlinked, *self._children.get(variable.index, ())]
        if self.as_printed:
            asked = ~variable.skipped
            banned += [v.index for v in self.plan.variables if (v.skipped & asked).any()]
        usable = ~np.isin(self.owners, banned)
        usable[self.effects] = ~np.isin(self.effect_owners, banned[1:])
        return np.flatnonzero(usable)

    def _effects_of(self, indices: Sequence[int] | np.ndarray) -> np.ndarray:
        return self.effects.start + np.flatnonzero(np.isin(self.effect_owners, indices))

    @cached_property
    def _finder(self) -> NonlinearityFinder:
        step = pilot_step(self.plan.n)
        pilot = self.matrix({v.index: v.observed[::step] for v in self.plan.variables})
        return NonlinearityFinder(self.plan, self.terms, pilot, step, self._declared)

    @cached_property
    def _screen(self) -> Screen:
        return Screen(self.matrix({v.index: v.observed for v in self.plan.variables}).T)

    def prepare(self, variables: Sequence[Variable], mending: bool = False) -> list[Target]:
        """Their targets, which are made once for all imputations."""
        # A sampler's copy of a variable may have another type, and fewer predictors.
        variables = self.plan.at(v.index for v in variables)
        if new := [v for v in variables if (v.index, mending) not in self._targets]:
            finder = None if self.as_printed else self._finder
            screen = self._screen if self.shortlisted else None
            target = partial(self._target, mending=mending, screen=screen, finder=finder)
            made = by_column(target, new, self.plan.n, self.d)
            self._targets |= {(t.terms.variable.index, mending): t for t in made}
        return [self._targets[v.index, mending] for v in variables]

    def describe(self, target: Target) -> str:
        text, local = target.describe(), target.nonlinearity
        if local:
            others = self.plan.at(np.setdiff1d(self.owners[local.features], [-1]).tolist())
            text += f", and by a tree on {listed(v.name for v in others)}"
        found = ", ".join(term.describe(self.plan) for term in local.nonlinear)
        return f"{text}, with {found} (found)" if found else text

    def links(self, targets: list[Target]) -> dict[int, list[int]]:
        """The variables on each target's shortlist."""
        owners = {t.terms.variable.index: self.owners[t.predictors] for t in targets}
        return {k: np.setdiff1d(owners[k], [-1]).tolist() for k in owners if self.shortlisted}

    def _target(
        self,
        variable: Variable,
        mending: bool,
        screen: Screen | None,
        finder: NonlinearityFinder | None,
    ) -> Target:
        tick()
        plan, terms, values = self.plan, self.terms[variable.index], variable.observed
        predictors, always = self.predictors(variable), [0, *self._effects_of([variable.index])]
        if variable.index in self._outcome_columns:
            always += range(self.analysed.start, self.d)
        weighted = plan.spec.weights is not None
        if weighted and (weights := self.terms.get(plan[plan.spec.weights].index)):
            always.append(weights.start)
        if screen is not None:
            outcomes = terms.start + np.arange(terms.width if terms.power is None else 1)
            usable = np.isin(np.arange(self.d), predictors)
            forced = usable & np.isin(np.arange(self.d), always)
            predictors = shortlist(screen, variable, outcomes, usable, forced)
            effects = self._effects_of([variable.index, *self.owners[predictors]])
            predictors = np.union1d(predictors, effects)
        forced = np.isin(predictors, always)
        contrasts = np.eye(terms.width, 1)
        if terms.power is None and terms.width > 1:
            contrasts = np.c_[-np.ones(terms.width), np.eye(terms.width)]
        residuals = variable.kind == "continuous" and variable.name not in plan.spec.bounds
        if residuals and not self.as_printed:
            residuals = _is_unbounded(raised(values[~np.isnan(values)], terms.power or 0))
        balanced = variable.missing_share >= SHARE_FOR_BALANCE and not self.as_printed
        top = None
        if mending and is_smooth_count(variable):
            top = ceiling(variable, variable.name in plan.spec.types)
        local = finder.of(terms, predictors, contrasts) if finder else LINEAR
        if local.curved:
            contrasts = np.eye(terms.width)[:, [0, terms.width - terms.curves().sum()]]
        return Target(terms, predictors, forced, contrasts, residuals, balanced, top, local)


def shared_pool(memo: Memo, plan: Plan, design: Design | None) -> DonorPool:
    """The `memo` is of that plan, whose model has one design at most."""
    return memo.get(("donors", design is None), lambda: DonorPool(plan, design=design))


def donor_rows(variable: Variable) -> np.ndarray:
    values = variable.observed
    return np.flatnonzero((values >= variable.low) & (values <= variable.high))


def _is_unbounded(values: np.ndarray) -> bool:
    """Whether the values have two tails and no heap, which a shifted value would blur."""
    values = thinned(values, TAIL_ROWS)
    lowest, low, middle, high, highest = np.quantile(values, [0, 0.05, 0.5, 0.95, 1])
    lower_tail = low - lowest > _SHORTEST_TAIL * (middle - low)
    tails = lower_tail and highest - high > _SHORTEST_TAIL * (high - middle)
    return bool(tails and not heaps(np.unique(values, return_counts=True)[1], 0.05).any())
