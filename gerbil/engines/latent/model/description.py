"""The imputation model. The data and the spec fix it, before any seeded draw.

It refers to a plan's variables by position, and so holds for other rows of the same columns.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gerbil._ext.inputs import OutcomePrior, Prior
from gerbil.engines.latent.model.analysis import AnalysisModel
from gerbil.engines.latent.model.structure import Structure
from gerbil.plan import Plan
from gerbil.plan.analysis.design import Design
from gerbil.plan.analysis.outcomes import HAZARDS
from gerbil.plan.model import Constraint
from gerbil.plan.trial.visits import Visits
from gerbil.spec import Trial
from gerbil.spec.trial import outcomes_of


@dataclass(frozen=True, eq=False)
class Equations:
    """One level's sequential regressions: z_j = sum of beta_jk x_k over its predictors, + e_j."""

    predictors: np.ndarray  # [equation, column]: whether it enters
    prior: Prior | None  # None is flat
    # By equation, the cut point that is held in place, with the residual variance, to set a scale.
    anchors: Mapping[int, int] = field(default_factory=dict)
    fixed_knots: Mapping[int, np.ndarray] = field(default_factory=dict)  # by variable

    def __post_init__(self) -> None:
        parts = vars(self.prior).values() if self.prior else ()
        for array in (self.predictors, *self.fixed_knots.values(), *parts):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False


@dataclass(frozen=True, eq=False)
class Model:
    """A table with no clusters has one level. One with no missing cell has none."""

    structures: Mapping[int, Structure]  # by depth: rows are 0, and then the plan's clusters
    # Of each level, from the lowest. Empty until they are chosen, and in an older saved run.
    equations: tuple[Equations, ...] = ()
    # Whether each equation has selected predictors, and is fitted to the rows that were asked.
    sparse: bool = False
    analysis: AnalysisModel | None = None
    outcome_priors: tuple[OutcomePrior, ...] = ()  # of the outcomes that have their own likelihoods
    trial: Trial | None = None
    constraints: tuple[Constraint, ...] = ()
    mended: Mapping[int, str] = field(default_factory=dict)  # variables that donors finish, and why
    restarted: frozenset[int] = frozenset()  # those of them that donors impute from a fresh start

    @property
    def design(self) -> Design | None:
        return self.analysis.design if self.analysis else None

    def sampled_plan(self, plan: Plan) -> Plan:
        """The rows and variables that the equations are of."""
        plan = Visits(plan).plan if self.trial else plan
        return self.analysis.plan(plan) if self.analysis else plan

    def linked(self, plan: Plan) -> set[int]:
        """The variables of the analyses and the trial, whose links no selection may drop."""
        analysed = [*self.design.predictors, *self.design.outcome_columns] if self.design else []
        trial = [plan[self.trial.arm].index, *Visits(plan).columns] if self.trial else []
        return {*analysed, *trial, *self._trial_outcomes(plan)}

    def is_found(self, plan: Plan) -> bool:
        """Whether it holds an analysis that nobody declared."""
        return self.analysis is not None and plan.spec.analysis is None

    def draws(self, index: int) -> bool:
        """Whether the chains draw a variable's cells."""
        if self.design and (response := self.design.response_of(index)):
            return response.family != HAZARDS
        return any(index in structure.encodings for structure in self.structures.values())

    def drawn(self, plan: Plan) -> set[int]:
        """With a trial's outcome, which in the long format is drawn as a column for each visit."""
        return self._trial_outcomes(plan) | {v.index for v in plan.variables if self.draws(v.index)}

    def _trial_outcomes(self, plan: Plan) -> set[int]:
        return {plan[name].index for name in outcomes_of(self.trial)} if self.trial else set()

    def conditioned_on(self, plan: Plan) -> list[int]:
        """The incomplete variables whose values the chains need, and have no law for."""
        bases = {index for structure in self.structures.values() for index in structure.bases}
        undrawn = {v.index for v in plan.imputed} - self.drawn(plan)
        return sorted(k for k in undrawn if k in bases or k not in self.mended)
